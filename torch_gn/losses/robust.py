"""Robust losses as functions ``rho`` of a squared residual, with ``rho(s) = s`` near zero."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Robust:
    """``rho``, its slope, and ``rho' + 2 s rho''``, which is the curvature in the residual."""

    value: Callable[[Tensor], Tensor]
    slope: Callable[[Tensor], Tensor]
    bend: Callable[[Tensor], Tensor]


ROBUST = {
    "linear": Robust(lambda s: s, torch.ones_like, torch.ones_like),
    "huber": Robust(
        lambda s: torch.where(s <= 1, s, 2 * s.clamp_min(1).sqrt() - 1),
        lambda s: s.clamp_min(1).rsqrt(),
        lambda s: (s <= 1).to(s.dtype),
    ),
    "soft_l1": Robust(
        lambda s: 2 * s / ((1 + s).sqrt() + 1),  # 2 (sqrt(1 + s) - 1), without the cancellation
        lambda s: (1 + s).rsqrt(),
        lambda s: (1 + s) ** -1.5,
    ),
    "cauchy": Robust(torch.log1p, lambda s: 1 / (1 + s), lambda s: (1 - s) / (1 + s).square()),
    "arctan": Robust(
        torch.atan, lambda s: 1 / (1 + s**2), lambda s: (1 - 3 * s**2) / (1 + s**2).square()
    ),
}
