"""Finishes fits that have stalled at a kink of their cost, as a broken line does at a data point.

No step that one side's slope suggests lowers the cost there. A point is a minimum if some mix of
the slopes around it vanishes, and otherwise the shortest mix leads along the kink (Wolfe: A method
of conjugate subgradients for minimizing nondifferentiable functions).
"""

from __future__ import annotations

import torch
from torch import Tensor

from torch_gn.fitting.function import Box, Function
from torch_gn.fitting.settings import Settings
from torch_gn.fitting.system import length, times
from torch_gn.linalg import is_held

_ROUNDS = 40
_NEAR = 1e-3  # A move that changes the residuals by this share of their norm stays at the point.
_LEVEL = 1e-3  # The cosine up to which a slope counts as none, as in `is_stationary`
_SHARES = (1.0, 0.25, 0.06, 0.015)  # Of a move
EVALUATIONS = len(_SHARES) + 2
"""In one round."""


def _inner(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum(-1)


class _Slide:
    def __init__(self, function: Function, fits: Tensor, box: Box, settings: Settings) -> None:
        self._function = function
        self._fits = fits
        self._box = box
        self._settings = settings

    def cost(self, x: Tensor) -> Tensor:
        cost = self._settings.cost(self._function.values(x, self._fits))
        return cost.nan_to_num(torch.inf, torch.inf)

    def slope(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient, and the transposed Jacobian."""
        residuals, jacobian = self._function(x, self._fits)
        transposed, residuals = self._settings.weighted(jacobian(), residuals)
        transposed = transposed.nan_to_num(0, 0, 0)
        return times(transposed, residuals), transposed

    def inverse(self, x: Tensor, mix: Tensor, transposed: Tensor) -> Tensor:
        """``(J^T J)^+`` of the parameters that no bound holds."""
        scale = (~is_held(x, mix, self._box) / length(transposed)).nan_to_num(0, 0, 0)
        scaled = transposed * scale[..., None]
        inverse: Tensor = torch.linalg.pinv(scaled @ scaled.mT)
        return inverse * scale[..., None] * scale[:, None]

    def searched(self, x: Tensor, cost: Tensor, move: Tensor, least: Tensor) -> Tensor:
        """The best point along a move, of those whose share of it is at least ``least``."""
        best = x
        for share in _SHARES:
            point = (x + least.clamp(min=share)[:, None] * move).clamp(*self._box)
            found = self.cost(point)
            best = point.where((found < cost)[:, None], best)
            cost = cost.minimum(found)
        return best


def slide(
    function: Function, fits: Tensor, x: Tensor, box: Box, settings: Settings, rounds: int
) -> tuple[Tensor, Tensor, int]:
    """Returns the new points, which of them are minima, and the rounds that were taken."""
    model = _Slide(function, fits, box, settings)
    cost = model.cost(x)
    mix, transposed = model.slope(x)
    found = torch.zeros_like(cost, dtype=torch.bool)
    running = ~found
    taken = 0
    while taken < min(rounds, _ROUNDS):
        inverse = model.inverse(x, mix, transposed)
        move = -times(inverse, mix)
        cosine = (-_inner(mix, move) / (2 * cost)).clamp(min=0).sqrt()
        found |= running & (cosine <= _LEVEL)
        running &= ~found
        if not running.any():
            break
        taken += 1
        move = move.where(running[:, None], 0)
        near = (_NEAR / cosine).nan_to_num(1.0).clamp(max=1)
        best = model.searched(x, cost, move, near)
        moved = (best != x).any(-1)
        point = best.where(moved[:, None], (x + near[:, None] * move).clamp(*box))
        beyond = model.cost(point)
        slope, other = model.slope(point)
        # At a kink the cost rises no faster than the slope beyond it. A jump or noise does.
        running &= moved | (beyond - cost <= 2 * _inner(slope, point - x))
        change = slope - mix
        share = _inner(change, move) / _inner(change, times(inverse, change))
        share = share.nan_to_num(0.0).clamp(0, 1).masked_fill(moved, 1)
        mix = mix + share[:, None] * change
        transposed = other.where(moved[:, None, None], transposed)
        cost = beyond.where(moved, cost)
        x = best
    return x, found, taken
