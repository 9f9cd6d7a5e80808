"""Estimates how often the samples have come round, from the model's inputs alone.

Each input row is hashed to a number between 0 and 1. If the k-th smallest of all hashes so far is
h, there have been about (k - 1) / h distinct rows.
"""

from __future__ import annotations

import functools
import math

import torch
from torch import Tensor

from torch_gn.linalg import seeded
from torch_gn.objective.ranks import Ranks

_PATIENCE = 20.0
_SLOWEST = 128.0
_KEPT = 64
_COLUMNS = 256
_RANGE = 2**31 - 1  # A prime


@functools.lru_cache(maxsize=8)
def _multipliers(count: int, device: torch.device) -> Tensor:
    return torch.randint(1, 2**22, (count,), generator=seeded(), device="cpu").to(device)


def row_hashes(inputs: Tensor) -> Tensor:
    """A whole number for each entry of the first dimension, from some of its values."""
    rows = inputs.detach().real.reshape(len(inputs), -1)
    bits = rows[:, :: -(-rows.shape[1] // _COLUMNS)].float().contiguous().view(torch.int32)
    hashes = (bits * _multipliers(bits.shape[1], bits.device)).sum(1) % _RANGE
    return (hashes * hashes % _RANGE + 1) * hashes % _RANGE  # Regular inputs must scatter.


def sketch(inputs: Tensor | None, ranks: Ranks) -> tuple[int, list[int]]:
    """The number of a batch's rows on all ranks, and their smallest hashes."""
    count, smallest = 0, []
    if inputs is not None and inputs.numel():
        count, smallest = len(inputs), row_hashes(inputs).unique()[:_KEPT].tolist()
    parts = ranks.gather((count, smallest))
    return sum(part[0] for part in parts), merge(*(part[1] for part in parts))


def merge(*sketches: list[int]) -> list[int]:
    """The sketch of the union."""
    return sorted(set().union(*sketches))[:_KEPT]


def distinct(smallest: list[int]) -> float:
    """The estimated number of distinct rows."""
    return len(smallest) if len(smallest) < _KEPT else (_KEPT - 1) * _RANGE / smallest[-1]


def slowdown(epochs: float, loss: float, opening: float) -> float:
    """Divides the steps after some twenty passes, as further ones would mostly memorise noise."""
    # Fitting noise lowers a loss by a decade or two. A loss that has fallen by three has none.
    fall = loss / opening if min(loss, opening) > 0 else 1.0
    suspicion = min(max(3 + math.log10(fall), 0.0), 1.0)
    return float(min(1 + (epochs / _PATIENCE) ** 4, _SLOWEST) ** suspicion)
