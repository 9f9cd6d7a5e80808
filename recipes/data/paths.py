"""The best monotone paths across a grid: from top left to bottom right, by right, down or both."""

from __future__ import annotations

import torch
from torch import Tensor

_IMPOSSIBLE = -1e30


def best_paths(rewards: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The ``count`` best paths of each grid as masks, ``(grids, count, height, width)``, and their
    rewards. Where a grid has fewer paths, the rest have a reward of about -1e30.

    Dynamic programming runs over anti-diagonals, whose cells do not depend on each other.
    """
    grids, height, width = rewards.shape
    stride, device = width + 1, rewards.device
    # Cells are numbered on a grid with an extra row above and column to the left, and a path
    # enters from cell 0.
    padded = torch.nn.functional.pad(rewards, (1, 0, 1, 0)).flatten(1)
    totals = rewards.new_full((grids, padded.shape[1], count), _IMPOSSIBLE)
    totals[:, 0, 0] = 0
    choices = torch.zeros_like(totals, dtype=torch.long)
    moves = torch.tensor([stride + 1, stride, 1], device=device)
    for diagonal in range(2, height + width + 1):
        rows = torch.arange(max(1, diagonal - width), min(height, diagonal - 1) + 1, device=device)
        cells = rows * stride + diagonal - rows
        best, choice = totals[:, cells[:, None] - moves].flatten(2).topk(count)
        totals[:, cells], choices[:, cells] = best + padded[:, cells, None], choice
    masks = rewards.new_zeros(grids, count, padded.shape[1])
    cell = torch.full((grids, count), padded.shape[1] - 1, device=device)
    rank = torch.arange(count, device=device).expand(grids, count)
    for _ in range(height + width - 1):
        masks.scatter_(2, cell[..., None], 1.0)
        choice = choices.flatten(1).gather(1, cell * count + rank)
        cell, rank = (cell - moves[choice // count]).clamp_min(0), choice % count
    return masks.unflatten(2, (height + 1, stride))[..., 1:, 1:], totals[:, -1]


class HammingOracle:
    """The oracle of the structural hinge. The task loss is wrong tiles over the grid's side."""

    def __init__(self, count: int) -> None:
        self.count = count

    def __call__(self, rewards: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        side = rewards.shape[-1]
        masks, totals = best_paths(rewards + (1 - 2 * target) / side, self.count)
        wrong = (masks - target[:, None]).abs().sum((2, 3)) / side
        return masks, torch.where(totals > _IMPOSSIBLE / 2, wrong, _IMPOSSIBLE)
