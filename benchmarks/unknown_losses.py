"""Losses that were written for L-BFGS: the time that RGGN takes to its final loss."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Callable, Iterator

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.problems import with_backward
from benchmarks.report import Table, seconds
from torch_gn import RGGN

Task = tuple[Tensor, Callable[[], Tensor]]


def _gaussian_process() -> Task:
    t, w = torch.linspace(0, 1, 200, dtype=torch.float64), torch.zeros(3, dtype=torch.float64)
    y = torch.sin(6 * t) + 0.2 * torch.randn(200)

    def loss() -> Tensor:
        size, length, noise = F.softplus(w)
        kernel = size * torch.exp(-(((t[:, None] - t) / length) ** 2) / 2) + noise * torch.eye(200)
        value: Tensor = (y @ torch.linalg.solve(kernel, y) + kernel.logdet()) / 200
        return value

    return w, loss


def _style_transfer() -> Task:
    """Gatys et al.'s loss on a 48 by 48 image, with random features."""
    layers = [nn.Conv2d(a, 16, 3, padding=1).requires_grad_(False) for a in (3, 16, 16)]
    content, style = (F.interpolate(torch.rand(1, 3, n, n), 48, mode="bilinear") for n in (4, 24))

    def features(image: Tensor) -> list[Tensor]:
        maps = [(image := layer(image).relu()).flatten(0, 1).flatten(1) for layer in layers]
        return [maps[1], *(100 * m @ m.T / m.shape[1] for m in maps)]

    goals, image = [features(content)[0], *features(style)[1:]], content.clone()
    return image, lambda: torch.stack([*map(F.mse_loss, features(image), goals)]).sum()


def _race(build: Callable[[], Task], iterations: int) -> tuple[float, float, str]:
    torch.manual_seed(0)
    unknowns, loss = build()
    start = unknowns.clone()
    peer = torch.optim.LBFGS(
        [unknowns.requires_grad_()], 1, iterations, line_search_fn="strong_wolfe"
    )
    theirs = seconds(lambda: peer.step(with_backward(peer, loss)))
    goal = loss().item()
    unknowns.data.copy_(start)
    optimizer, began = RGGN([unknowns]), time.perf_counter()
    while (spent := time.perf_counter() - began) < 20 * theirs + 0.1:
        if optimizer.step(loss).item() <= goal + 1e-6 * abs(goal) and optimizer.last_step:
            return theirs, spent, optimizer.last_step.solver
    return theirs, math.inf, ""


def run() -> Iterator[Table]:
    """Each race runs twice, and the second counts."""
    table = Table("unknown-losses", ["loss", "L-BFGS, s", "RGGN, s", "ratio", "last solver"])
    for name, build in (
        ("Gaussian process", _gaussian_process),
        ("style transfer", _style_transfer),
    ):
        with warnings.catch_warnings(action="ignore"):
            theirs, ours, solver = [_race(build, 200) for _ in range(2)][1]
        table.add(name, theirs, ours, ours / theirs, solver)
    yield table
