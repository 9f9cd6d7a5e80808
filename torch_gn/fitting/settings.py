"""The options of a fit, its statuses, and what it ends with."""

from __future__ import annotations

import copy
import enum
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

from torch import Tensor

from torch_gn.losses.robust import ROBUST, Robust

EVALUATIONS = 1000
"""A single fit's default limit, for each parameter. The slowest of NIST's fits take a third."""
BUDGET = 2**32
XTOL = 1e-11
GTOL = 1e-8
"""By default, a fit goes on until NIST's problems have six digits."""


class Status(enum.IntEnum):
    """Why a fit stopped. The values from 0 up are SciPy's."""

    RUNNING = -9
    STOPPED = -5
    UNDETERMINED = -4
    STALLED = -3
    NO_JACOBIAN = -2
    NO_RESIDUALS = -1
    LIMIT = 0
    GRADIENT = 1
    COST = 2
    STEP = 3


class PerFit:
    """An object whose every tensor has a row for each of some fits."""

    def take(self, rows: Tensor) -> Self:
        """The same for some of them."""
        part = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, Tensor | PerFit):
                taken = (
                    value.take(rows) if isinstance(value, PerFit) else value.index_select(0, rows)
                )
                setattr(part, name, taken)
        return part

    def put(self, rows: Tensor, part: Self) -> None:
        """Overwrite some of them."""
        for name, value in vars(part).items():
            if isinstance(value, Tensor):
                getattr(self, name).index_copy_(0, rows, value)


@dataclass
class State(PerFit):
    """Where some fits stand.

    Attributes:
        jacobian: Transposed, ``(fits, p, n)``, or a single fit's ``SparseJacobian``.
        culprit: For `Status.UNDETERMINED`, the parameter that has run away or lost its effect.
        inverse: ``(J^T J)^-1`` of a single fit off its bounds, if the iteration has found it.
    """

    x: Tensor
    residuals: Tensor
    jacobian: Any
    cost: Tensor
    status: Tensor
    nfev: Tensor
    njev: Tensor
    culprit: Tensor
    inverse: Tensor | None = None


@dataclass(frozen=True)
class Settings:
    """The options of `least_squares`.

    Attributes:
        loss: None is the plain sum of squares.
        scale: The columns' scale, if the user has fixed it.
        monitor: Sees the state after each iteration, and returns whether to stop.
        budget: The bytes that a Jacobian or a factorisation may take.
        sparse_ftol: What stands in for an ``ftol`` of zero where the steps are sparse.
    """

    ftol: float = 0.0
    xtol: float = XTOL
    gtol: float = GTOL
    max_nfev: int = EVALUATIONS
    loss: Robust | None = None
    f_scale: float = 1.0
    scale: Tensor | None = None
    monitor: Callable[[State], bool] | None = None
    budget: float = math.inf
    sparse_ftol: float = 0.0

    def cost(self, residuals: Tensor) -> Tensor:
        """Half the sum of the (robust) squares of each fit."""
        if self.loss is None:
            return residuals.mul(residuals).sum(-1).mul_(0.5)
        return self.loss.value((residuals / self.f_scale).square()).sum(-1) * self.f_scale**2 / 2

    def slopes(self, residuals: Tensor) -> Tensor:
        """The cost's derivative in each residual."""
        if self.loss is None:
            return residuals
        return residuals * self.loss.slope((residuals / self.f_scale).square())

    def curvatures(self, residuals: Tensor, floor: Any = None) -> Tensor:
        """Its second derivative, kept above ``floor`` times that of reweighted least squares."""
        loss = self.loss or ROBUST["linear"]
        squares = (residuals / self.f_scale).square()
        if floor is None:
            return loss.bend(squares)
        return loss.bend(squares).maximum((floor * loss.slope(squares).mT).mT.to(squares))

    def weighted(
        self, transposed: Tensor, residuals: Tensor, floor: Any = 1.0
    ) -> tuple[Tensor, Tensor]:
        """A plain least-squares model with the cost's gradient and those curvatures."""
        if self.loss is None:
            return transposed, residuals
        root = self.curvatures(residuals, floor).sqrt()
        return transposed * root[:, None], (self.slopes(residuals) / root).where(root > 0, 0)
