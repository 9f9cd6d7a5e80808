"""Levenberg-Marquardt in trust-region form, for many independent fits at once."""

from __future__ import annotations

import enum
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_gn.fitting.residuals import Residuals
from torch_gn.fitting.subproblem import length, triangularise, trust_step
from torch_gn.losses.robust import Robust

_RUNNING = -9


class Status(enum.IntEnum):
    """Why a fit stopped. The values from 0 up are SciPy's."""

    NO_JACOBIAN = -2
    NO_RESIDUALS = -1
    LIMIT = 0
    GRADIENT = 1
    COST = 2
    STEP = 3


@dataclass(frozen=True)
class Settings:
    """The options of `least_squares`. A loss of None is the plain sum of squares."""

    ftol: float
    xtol: float
    gtol: float
    max_nfev: int
    loss: Robust | None
    f_scale: float

    def cost(self, residuals: Tensor) -> Tensor:
        """Half the sum of the (robust) squares of each fit."""
        if self.loss is None:
            return residuals.square().sum(-1) / 2
        return self.loss.value((residuals / self.f_scale).square()).sum(-1) * self.f_scale**2 / 2

    def weighted(
        self, transposed: Tensor, residuals: Tensor, floor: float = 0.05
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


class Fits:
    """The state of all fits. Algebra runs on the unfinished ones only, each on its own rows."""

    def __init__(
        self, function: Residuals, x: Tensor, bounds: tuple[Tensor, Tensor], settings: Settings
    ) -> None:
        self.function, self.x, self.bounds, self.settings = function, x, bounds, settings
        residuals, jacobian = function(x)
        self.residuals, self.transposed = residuals.clone(), jacobian().contiguous()
        self.cost = settings.cost(self.residuals)
        self.status = torch.full((len(x),), _RUNNING, device=x.device)
        self.status[~self.transposed.sum((1, 2)).isfinite()] = Status.NO_JACOBIAN
        self.status[~self.cost.isfinite()] = Status.NO_RESIDUALS
        self.nfev, self.njev = torch.ones_like(self.status), torch.ones_like(self.status)
        usable = self.status == _RUNNING
        self.factor, self.projected = triangularise(
            *settings.weighted(
                self.transposed.where(usable[:, None, None], 0),
                self.residuals.where(usable[:, None], 0),
            )
        )
        columns = length(self.factor.mT)
        self.scale = columns.where(columns > 0, 1)
        reach = length(self.scale * x)
        # A start at or near zero says nothing about the size of the solution.
        self.radius = reach.where(reach > 1e-3 * length(self.projected), length(self.projected))
        self._attainable = torch.full_like(self.cost, torch.inf)
        self._moved = torch.ones_like(usable)

    def run(self) -> None:
        """Iterate until every fit has stopped."""
        for evaluations in range(1, self.settings.max_nfev + 1):
            live = (self.status == _RUNNING).nonzero()[:, 0]
            if not len(live):
                return
            self._iterate(live, may_evaluate=evaluations < self.settings.max_nfev)
        self.status[self.status == _RUNNING] = Status.LIMIT

    def _iterate(self, live: Tensor, may_evaluate: bool) -> None:
        settings, eps = self.settings, self.function.eps
        x, cost, scale, radius = self.x[live], self.cost[live], self.scale[live], self.radius[live]
        bounds = (self.bounds[0][live], self.bounds[1][live])
        noise = 8 * eps * self.residuals.shape[1] ** 0.25
        step = trust_step(self.factor[live], self.projected[live], x, scale, radius, bounds, noise)

        # Near the end the cost is too coarse to judge a step, but the model still can.
        # Each residual is a difference of numbers of about the size of the model's values.
        values = length(length(self.factor[live].mT) * x)
        rounding = eps * (20 * cost + values * (2 * cost / self.residuals.shape[1]).sqrt())
        fine = step.attainable <= rounding
        stalled = fine & (~self._moved[live] | (step.attainable > 0.99 * self._attainable[live]))
        status = torch.where(stalled, Status.COST, self.status[live])
        status = torch.where(step.attainable <= settings.gtol**2 * cost, Status.GRADIENT, status)
        self.status[live], self._attainable[live] = status, step.attainable
        running = status == _RUNNING
        if not may_evaluate or not running.any():
            return

        trial = self.x.index_put((live,), step.point.where(running[:, None], x))
        residuals, jacobian = self.function(trial)
        decrease = (cost - settings.cost(residuals[live])).nan_to_num(-torch.inf)
        quality = torch.where(step.predicted > 0, decrease / step.predicted, -1)
        quality = torch.where(fine & (decrease >= -rounding), 0.5, quality)
        accepted = running & (quality > 1e-4)
        if accepted.any():
            transposed = jacobian()
            accepted &= transposed.sum((1, 2)).isfinite()[live]
            self._accept(live[accepted], trial, residuals, transposed)
        self.nfev[live] += running
        self._moved[live] = accepted
        grown = torch.where(quality > 0.75, torch.maximum(radius, 2 * step.reach), radius)
        self.radius[live] = torch.where(accepted & (quality >= 0.25), grown, step.reach / 4)

        size = (scale * x).abs()
        tolerance = max(settings.xtol, eps) * (size + 1e-3 * length(size)[:, None])
        small = (step.reach[:, None] <= tolerance).all(-1) | ~step.reach.isfinite()
        flat = accepted & (quality >= 0.25) & (step.attainable <= settings.ftol * cost)
        status = torch.where(running & flat, Status.COST, status)
        self.status[live] = torch.where(running & small, Status.STEP, status)

    def _accept(self, fits: Tensor, x: Tensor, residuals: Tensor, transposed: Tensor) -> None:
        residuals, transposed = residuals[fits], transposed[fits]
        self.x[fits], self.residuals[fits], self.transposed[fits] = x[fits], residuals, transposed
        self.cost[fits] = self.settings.cost(residuals)
        self.njev[fits] += 1
        factor, projected = triangularise(*self.settings.weighted(transposed, residuals))
        self.factor[fits], self.projected[fits] = factor, projected
        # Moré's scaling: a column that fades must not invite ever longer steps.
        self.scale[fits] = torch.maximum(self.scale[fits], length(factor.mT))
