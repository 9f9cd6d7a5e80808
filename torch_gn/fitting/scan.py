"""Looks for a better start, over the signs and magnitudes of the parameters.

Parameters that enter linearly are solved for at each candidate, as in variable projection (Golub
and Pereyra: The differentiation of pseudo-inverses and nonlinear least squares problems whose
variables separate). Otherwise a wrong amplitude would hide every good rate.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torch_gn.fitting.function import Box, Function
from torch_gn.fitting.settings import Settings
from torch_gn.fitting.trust_region import length

_COARSE = [sign * 10 ** (power / 2) for power in range(-8, 9) for sign in (1, -1)]
_FINE = [0.5, 0.7, 0.85, 1.2, 1.4, 2.0]
EVALUATIONS = len(_COARSE) + len(_FINE)
"""The candidates for one parameter."""


class Scan:
    """A search by coordinates, for some fits at once.

    Attributes:
        curved: The parameters that do not enter linearly.
    """

    def __init__(
        self, function: Function, members: Tensor, start: Tensor, box: Box, settings: Settings
    ) -> None:
        self._function, self._members, self._box, self._settings = function, members, box, settings
        self._unit = start.where(start != 0, 1)
        self._linear = [j for j in range(start.shape[1]) if self._is_linear(j)]
        self.curved = [j for j in range(start.shape[1]) if j not in self._linear]

    def _with(self, x: Tensor, column: int, values: Tensor) -> Tensor:
        x = x.clone()
        x[:, column] = values
        return x.clamp(*self._box)

    def _step(self, x: Tensor, column: int) -> Tensor:
        """A long move that stays in the box when it is doubled."""
        below, above = (x - self._box[0])[:, column], (self._box[1] - x)[:, column]
        size = 0.37 * torch.maximum(x.abs(), self._unit.abs())[:, column]
        return torch.where(above >= below, size.minimum(above / 2), -size.minimum(below / 2))

    def _is_linear(self, column: int) -> bool:
        verdicts = []
        for factor in (1.0, 0.013):
            x = (factor * self._unit).clamp(*self._box)
            step = self._step(x, column)
            a, b, c = (
                self._function.values(self._with(x, column, x[:, column] + k * step), self._members)
                for k in range(3)
            )
            change, bend = length(b - a), length(a - 2 * b + c)
            rounding = 100 * self._function.eps * (length(a) + length(c))
            verdicts.append(torch.where(bend > rounding, -1, (change > 100 * rounding).long()))
        verdict = torch.stack(verdicts)
        return bool((verdict >= 0).all() and (verdict > 0).any())

    def _solved(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The point with the best linear parameters, and its cost."""
        function, members = self._function, self._members
        values = function.values(x, members)
        if self._linear:
            steps = torch.stack([self._step(x, j) for j in self._linear], 1)
            points = (self._with(x, j, x[:, j] + steps[:, i]) for i, j in enumerate(self._linear))
            columns = torch.stack([function.values(p, members) - values for p in points], 2)
            norms = length(columns.mT)
            seen = norms > function.eps**0.75 * length(values)[:, None]
            columns = (columns / norms[:, None]).where(seen[:, None], 0).nan_to_num(0, 0, 0)
            inverse = torch.linalg.pinv(columns, rtol=function.eps**0.4)
            shares = (inverse * values.nan_to_num(0, 0, 0)[:, None]).sum(-1) / norms
            x = x.clone()
            x[:, self._linear] -= (steps * shares).nan_to_num(0, 0, 0)
            values = function.values(x := x.clamp(*self._box), members)
        return x, self._settings.cost(values).nan_to_num(torch.inf, torch.inf)

    def best(self, x: Tensor, backwards: bool = False) -> Tensor:
        """One sweep from ``x``. The linear parameters always start from their first sizes."""
        x = x.clone()
        x[:, self._linear] = self._unit.clamp(*self._box)[:, self._linear]
        best, lowest = self._solved(x)
        for column in self.curved[:: -1 if backwards else 1]:
            for factors in (_COARSE, _FINE):
                origin = (self._unit if factors is _COARSE else x)[:, column]
                for factor in factors:
                    candidate = self._with(x, column, factor * origin)
                    point, cost = self._solved(candidate)
                    better = cost < lowest * (1 - 1e-6)
                    x, best = (
                        a.where(better[:, None], b) for a, b in ((candidate, x), (point, best))
                    )
                    lowest = cost.where(better, lowest)
        return best
