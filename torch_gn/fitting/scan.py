"""Looks for a better start, over the signs and magnitudes of the parameters.

Parameters that enter linearly are solved for at each candidate, as in variable projection (Golub
and Pereyra: The differentiation of pseudo-inverses and nonlinear least squares problems whose
variables separate). Otherwise a wrong amplitude would hide every good rate.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torch_gn.fitting.dense import triangularise
from torch_gn.fitting.function import ROUNDING, Box, Function
from torch_gn.fitting.settings import Settings
from torch_gn.fitting.system import length, times

_COARSE = [sign * 10 ** (power / 2) for power in range(-8, 9) for sign in (1, -1)]  # Of the start
_FINE = [0.5, 0.7, 0.85, 1.2, 1.4, 2.0]  # Of the best of those, to fill the gaps between them
_PROBES = (1.0, 0.013)  # A model that is flat at the start may show its curvature nearer to zero.
_STRIDE = 0.37  # Long, so that a bend shows, and no round number, so that no period hides one
_DIFFERENCED = 0.75  # The share of the digits that differences keep,
_SOLVED = 0.4  # and a solve on them
EVALUATIONS = len(_COARSE) + len(_FINE)
"""The candidates for one parameter."""


class Scan:
    """A search by coordinates, for some fits at once.

    Attributes:
        curved: The parameters that are free and do not enter linearly, ``(fits, p)``.
    """

    def __init__(
        self, function: Function, members: Tensor, start: Tensor, box: Box, settings: Settings
    ) -> None:
        self._values = lambda x: function.values(x.clamp(*box), members)
        self._eps = function.eps
        self._box = box
        self._settings = settings
        self._unit = start.where(start != 0, 1)
        self._axes = torch.eye(start.shape[1], dtype=torch.bool, device=start.device)
        self._linear = torch.stack([self._is_linear(axis) for axis in self._axes], 1)
        self.curved = ~self._linear & (box[0] < box[1])

    def _strides(self, x: Tensor) -> Tensor:
        """Long moves that stay in the box when they are doubled."""
        below = x - self._box[0]
        above = self._box[1] - x
        size = _STRIDE * torch.maximum(x.abs(), self._unit.abs())
        return torch.where(above >= below, size.minimum(above / 2), -size.minimum(below / 2))

    def _is_linear(self, axis: Tensor) -> Tensor:
        bent = []
        felt = []
        for x in ((factor * self._unit).clamp(*self._box) for factor in _PROBES):
            a, b, c = (self._values(x + k * axis * self._strides(x)) for k in range(3))
            rounding = ROUNDING * self._eps * (length(a) + length(c))
            bent.append(length(a - 2 * b + c) > rounding)
            felt.append(length(b - a) > ROUNDING * rounding)
        return torch.stack(felt).any(0) & ~torch.stack(bent).any(0)

    def _solved(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The point with the best linear parameters, and its cost."""
        values = self._values(x)
        if len(axes := self._axes[self._linear.any(0)]):
            moves = axes * (self._strides(x) * self._linear)[:, None]
            columns = torch.stack([self._values(x + move) - values for move in moves.unbind(1)], 2)
            norms = length(columns.mT)
            seen = norms > self._eps**_DIFFERENCED * length(values)[:, None]
            columns = (columns / norms[:, None]).where(seen[:, None], 0).nan_to_num(0, 0, 0)
            factor, projected = triangularise(columns.mT, values.nan_to_num(0, 0, 0))
            inverse = torch.linalg.pinv(factor.mT, rtol=self._eps**_SOLVED)
            shares = (times(inverse, projected) / norms).nan_to_num(0, 0, 0)
            values = self._values(x := (x - times(moves.mT, shares)).clamp(*self._box))
        return x, self._settings.cost(values).nan_to_num(torch.inf, torch.inf)

    def best(self, x: Tensor, backwards: bool) -> Tensor:
        """One sweep from ``x``. The linear parameters always start from their first sizes."""
        x = self._unit.where(self._linear, x).clamp(*self._box)
        best, lowest = self._solved(x)
        axes = self._axes[self.curved.any(0)]
        for axis in axes.flip(0) if backwards else axes:
            for factors in (_COARSE, _FINE):
                origin = self._unit if factors is _COARSE else x
                for factor in factors:
                    candidate = (factor * origin).where(axis & self.curved, x).clamp(*self._box)
                    point, cost = self._solved(candidate)
                    better = cost < lowest * (1 - self._eps**_SOLVED)
                    x = candidate.where(better[:, None], x)
                    lowest = cost.where(better, lowest)
                    best = point.where(better[:, None], best)
        return best
