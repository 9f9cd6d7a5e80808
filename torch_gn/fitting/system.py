"""What Levenberg-Marquardt iterates on: the linear model of some fits, and its step in a box."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from torch_gn.fitting.function import Box, Function
from torch_gn.fitting.numbers import Number
from torch_gn.fitting.settings import PerFit, Settings
from torch_gn.linalg import is_held

_CLIPPED = (1, 1 / 4, 1 / 16)  # Shares of a step. With 1 alone, many bounds are met one by one.


def length(vectors: Tensor) -> Tensor:
    """The norm of each row."""
    result: Tensor = torch.linalg.vector_norm(vectors, dim=-1)
    return result


def times(matrices: Tensor, vectors: Tensor) -> Tensor:
    """The product of each matrix with its vector."""
    return (matrices * vectors.unsqueeze(-2)).sum(-1)


@dataclass
class Step(PerFit):
    """A trial step for each fit.

    Attributes:
        move: The change of the parameters.
        length: Its scaled length, before it met the box.
        predicted: The model's decrease on the way.
        attainable: The model's largest decrease in the parameters that no bound holds.
    """

    move: Tensor
    length: Number
    predicted: Number
    attainable: Number


class System(PerFit, ABC):
    """The linear model of the weighted residuals at ``x``.

    Args:
        floor: That of `Settings.curvatures`.

    Attributes:
        columns: The norms of the weighted Jacobian's columns, ``(fits, p)``.
    """

    columns: Tensor
    RADIUS_AT_ZERO = 1.0
    """The first radius from a start near zero, over the residuals' norm."""

    def __init__(
        self,
        function: Function,
        settings: Settings,
        x: Tensor,
        residuals: Tensor,
        jacobian: Any,
        cost: Number,
        floor: Number = 1.0,
    ) -> None:
        self.function = function
        self.settings = settings
        self.x = x
        self.residuals = residuals.clone()
        self.jacobian = jacobian
        self.cost = cost
        self._factor(floor)

    @staticmethod
    def number(values: Tensor) -> Number:
        """A tensor with one entry for each fit, as a `Number`."""
        return values

    def total(self, formula: Callable[..., Any], *vectors: Tensor) -> Number:
        """The sum over the parameters of a formula of their entries, and of other numbers."""
        return formula(*(vector.T for vector in vectors)).sum(0)

    def size(self, x: Tensor, scale: Tensor) -> Number:
        """A vector's length under a scale."""
        return self.total(lambda a, b: (a * b) * (a * b), scale, x) ** 0.5

    @abstractmethod
    def follow(self, previous: Self, scale: Tensor, overshot: Number) -> Tensor:
        """Learn from the step that led here, and return the next scale."""

    @abstractmethod
    def gradient(self) -> Tensor:
        """The cost's gradient."""

    @abstractmethod
    def _factor(self, floor: Number) -> None:
        """Set ``columns``, and do the work that all steps from this point share."""

    @abstractmethod
    def _solve(self, scale: Tensor, radius: Number) -> Step:
        """Minimise the model over ``|scale * move| <= radius``. An infinite scale holds still."""

    @abstractmethod
    def _decrease(self, move: Tensor) -> Tensor:
        """The model's decrease along a move."""

    def step(self, scale: Tensor, radius: Number, box: Box | None) -> tuple[Tensor, Step]:
        """The trial point in the box, and the step there. Parameters can end exactly on a bound."""
        x = self.x
        if box is None:
            step = self._solve(scale, radius)
            return x + step.move, step
        scale = scale.masked_fill(is_held(x, self.gradient(), box), torch.inf)
        step = self._solve(scale, radius)
        attainable = step.attainable
        point = x + step.move
        if torch.equal(point.clamp(*box), point):
            return point, step
        while (blocked := is_held(x, -step.move, box) & (step.move != 0)).any():
            step = self._solve(scale.masked_fill_(blocked, torch.inf), radius)
        # Clipping may ruin a step. Stopping at the first bound never does, but may go nowhere.
        move = step.move
        limit = torch.where(step.move > 0, box[1], box[0])
        room = torch.where(move != 0, (limit - x) / move, torch.inf)
        fraction = room.amin(-1, keepdim=True).clamp_max(1)
        point = torch.where(room <= fraction, limit, x + fraction * move).clamp(*box)
        gain = self._decrease(fraction * move)
        for share in (share for share in _CLIPPED if share > fraction.min()):
            other = self._decrease((clipped := (x + share * move).clamp(*box)) - x)
            point = clipped.where((other > gain)[:, None], point)
            gain = gain.maximum(other)
        return point, Step(move, step.length, self.number(gain), attainable)
