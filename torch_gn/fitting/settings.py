"""The options of a fit, its statuses, and what it ends with."""

from __future__ import annotations

import enum
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_gn.losses.robust import Robust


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


@dataclass
class State:
    """Where some fits stand. Each tensor has a row for each.

    Attributes:
        transposed: The Jacobian, ``(fits, p, n)``.
        culprit: For `Status.UNDETERMINED`, the parameter that has run away or lost its effect.
    """

    x: Tensor
    residuals: Tensor
    transposed: Tensor
    cost: Tensor
    status: Tensor
    nfev: Tensor
    njev: Tensor
    culprit: Tensor


@dataclass(frozen=True)
class Settings:
    """The options of `least_squares`.

    Attributes:
        loss: None is the plain sum of squares.
        scale: The columns' scale, if the user has fixed it.
        monitor: Sees the state after each iteration, and returns whether to stop.
    """

    ftol: float
    xtol: float
    gtol: float
    max_nfev: int
    loss: Robust | None
    f_scale: float
    scale: Tensor | None = None
    monitor: Callable[[State], bool] | None = None

    def cost(self, residuals: Tensor) -> Tensor:
        """Half the sum of the (robust) squares of each fit."""
        if self.loss is None:
            return residuals.square().sum(-1) / 2
        return self.loss.value((residuals / self.f_scale).square()).sum(-1) * self.f_scale**2 / 2

    def weighted(
        self, transposed: Tensor, residuals: Tensor, floor: Tensor | float = 1.0
    ) -> tuple[Tensor, Tensor]:
        """A plain least-squares model with the robust cost's gradient and curvature.

        The curvature is kept above ``floor`` times that of reweighted least squares.
        """
        if self.loss is None:
            return transposed, residuals
        squares = (residuals / self.f_scale).square()
        slope = self.loss.slope(squares)
        root = torch.maximum(self.loss.bend(squares), floor * slope).sqrt()
        return transposed * root[:, None], torch.where(root > 0, residuals * slope / root, 0)
