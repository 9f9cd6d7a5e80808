"""Levenberg-Marquardt in trust-region form, for many independent fits at once."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_gn.fitting.function import Box, Function
from torch_gn.fitting.settings import Settings, State, Status
from torch_gn.fitting.trust_region import length, triangularise, trust_step

_RESTARTS = 10
_FADING = 1e-3
_VETOES = 6


class Fits(State):
    """A descent of some fits. Algebra runs on the unfinished ones only, each on its own rows.

    Args:
        members: Which of the function's fits these are.
        reach: If given, the steps begin by changing the parameters by about this share of
            their sizes, whatever their columns are.
    """

    def __init__(
        self,
        function: Function,
        members: Tensor,
        x: Tensor,
        bounds: Box,
        settings: Settings,
        reach: float | None = None,
    ) -> None:
        self.function, self.members, self.bounds, self.settings = (
            function,
            members,
            bounds,
            settings,
        )
        self.x, self.status = x.clone(), torch.full_like(members, Status.RUNNING)
        self.nfev, self.njev, self.culprit, self._restarts, self._vetoes = (
            torch.full_like(members, count) for count in (1, 1, 0, 0, _VETOES)
        )
        self._linearise()
        self.scale, self.radius = torch.empty_like(x), torch.empty_like(self.cost)
        self._attainable, self._moved = torch.empty_like(self.cost), members < 0
        self._sizes = x.abs().where(x != 0, 1)
        self._smallest, self._missed = function.eps * x.abs(), torch.empty_like(x)
        self._restart(torch.arange(len(x), device=x.device), cautious=True)
        if reach is not None:
            sizes = self._sizes
            largest = (self.scale * sizes).amax(-1)
            self.scale, self.radius = largest[:, None] / sizes, reach * largest

    def _linearise(self) -> None:
        residuals, jacobian = self.function(self.x, self.members)
        self.residuals, self.transposed = residuals.clone(), jacobian().contiguous()
        self.cost = self.settings.cost(self.residuals)
        self.status[~self.transposed.sum((1, 2)).isfinite()] = Status.NO_JACOBIAN
        self.status[~self.cost.isfinite()] = Status.NO_RESIDUALS
        usable = self.status == Status.RUNNING
        self.factor, self.projected = triangularise(
            *self.settings.weighted(
                self.transposed.where(usable[:, None, None], 0),
                self.residuals.where(usable[:, None], 0),
            )
        )

    def _restart(self, fits: Tensor, cautious: bool = False) -> None:
        """Take the scale and the trust region from the current point alone."""
        columns, x, distance = (
            length(self.factor[fits].mT),
            self.x[fits],
            length(self.projected[fits]),
        )
        given = self.settings.scale
        scale = columns.where(columns > 0, 1) if given is None else given.expand_as(x)
        reach = length(scale * x)
        # A point at or near zero says nothing about the size of the solution, and there a tiny
        # amplitude makes all other columns tiny. So the first step stays of the order of 1.
        informative = reach > 1e-3 * distance
        if cautious and given is None:
            floor = distance[:, None] / x.abs().clamp_min(1)
            scale = scale.where(informative[:, None], torch.maximum(scale, floor))
        self.scale[fits], self.radius[fits] = scale, reach.where(informative, distance)
        self._attainable[fits], self._moved[fits], self._missed[fits] = torch.inf, True, 0

    def _verify(self, fits: Tensor) -> None:
        """A fit that stopped on a clear slope was stopped by its scale or its trust region."""
        settings, factor, x = self.settings, self.factor[fits], self.x[fits]
        gradient, columns = (factor * self.projected[fits, :, None]).sum(1), length(factor.mT)
        held = torch.where(gradient > 0, x <= self.bounds[0][fits], x >= self.bounds[1][fits])
        # A column that vanishes, as at the minimum of x^2 + 1, is left to the diagnosis.
        distance = (2 * self.cost[fits]).sqrt()
        held |= columns * torch.maximum(x.abs(), self._sizes[fits]) < _FADING**2 * distance[:, None]
        slope = (gradient.abs() / columns).nan_to_num(0.0).where(~held, 0).amax(-1)
        eps, sizes = self.function.eps, length(columns * (x.abs() + self._smallest[fits]))
        cosine = 10 * max(eps**0.25, settings.gtol, settings.ftol**0.5)
        loose = settings.xtol if settings.xtol > 1e-10 else 0.0
        steep = slope > cosine * distance + 10 * max(10 * eps, loose) * sizes
        fits = fits[steep]
        self._restart(fits)
        self._restarts[fits] += 1
        self.status[fits] = torch.where(
            self._restarts[fits] > _RESTARTS, Status.STALLED, Status.RUNNING
        )

    def run(self, evaluations: int) -> None:
        """Iterate until every fit has stopped, or for so many more evaluations."""
        self.status[self.status == Status.LIMIT] = Status.RUNNING
        monitor = self.settings.monitor
        for left in range(evaluations, -1, -1):
            live = (self.status == Status.RUNNING).nonzero()[:, 0]
            if not len(live):
                return
            self._iterate(live, may_evaluate=left > 0)
            stopped = live[self.status[live] > 0]
            if len(stopped) and self.function.rough:
                self._sharpen(stopped)
            elif len(stopped):
                self._verify(stopped)
            if monitor is not None and monitor(self):
                self.status[self.status == Status.RUNNING] = Status.STOPPED
        self.status[self.status == Status.RUNNING] = Status.LIMIT

    def _sharpen(self, fits: Tensor) -> None:
        """Differences have brought a single fit near its end. Only a true Jacobian may end it."""
        self.function.rough, self.status[fits] = False, Status.RUNNING
        self._linearise()
        self._restart(fits)
        self.njev += 1

    def _iterate(self, live: Tensor, may_evaluate: bool) -> None:
        settings, eps = self.settings, self.function.eps
        x, cost, scale, radius = self.x[live], self.cost[live], self.scale[live], self.radius[live]
        bounds = (self.bounds[0][live], self.bounds[1][live])
        noise = 8 * self.function.noise * self.residuals.shape[1] ** 0.25
        factor = torch.cat([self.factor[live], self._missed[live, None]], 1)
        projected = torch.nn.functional.pad(self.projected[live], (0, 1))
        step = trust_step(factor, projected, x, scale, radius, bounds, noise)

        # Near the end the cost is too coarse to judge a step, but the model still can.
        # Each residual is a difference of numbers of about the size of the model's values.
        values = length(length(self.factor[live].mT) * x)
        rounding = eps * (20 * cost + values * (2 * cost / self.residuals.shape[1]).sqrt())
        fine = step.attainable <= rounding
        stalled = fine & (~self._moved[live] | (step.attainable > 0.99 * self._attainable[live]))
        status = torch.where(stalled, Status.COST, self.status[live])
        status = torch.where(step.attainable <= settings.gtol**2 * cost, Status.GRADIENT, status)
        self.status[live], self._attainable[live] = status, step.attainable
        running = status == Status.RUNNING
        if not may_evaluate or not running.any():
            return

        trial = step.point.where(running[:, None], x)
        residuals, jacobian = self.function(trial, self.members[live])
        reached = settings.cost(residuals)
        decrease = (cost - reached).nan_to_num(-torch.inf)
        quality = torch.where(step.predicted > 0, decrease / step.predicted, -1)
        quality = torch.where(fine & (decrease >= -rounding), 0.5, quality)
        accepted = running & (quality > 1e-4)
        if accepted.any():
            transposed = jacobian()
            columns = length(transposed)
            accepted &= columns.sum(1).isfinite()
            accepted &= ~self._is_wild(live, accepted, columns, reached)
            kept = accepted.nonzero()[:, 0]
            self._accept(
                live[kept], *(part.index_select(0, kept) for part in (trial, residuals, transposed))
            )
        self.nfev[live] += running
        self._moved[live] = accepted
        grown = torch.where(quality > 0.75, torch.maximum(radius, 2 * step.reach), radius)
        self.radius[live] = torch.where(accepted & (quality >= 0.25), grown, step.reach / 4)

        size = scale * (x.abs() + self._smallest[live])
        tolerance = max(settings.xtol, eps) * (size + 1e-3 * length(size)[:, None])
        small = (step.reach[:, None] <= tolerance).all(-1) | ~step.reach.isfinite()
        flat = accepted & (quality >= 0.25) & (step.attainable <= settings.ftol * cost)
        status = torch.where(running & flat, Status.COST, status)
        self.status[live] = torch.where(running & small, Status.STEP, status)

    def _is_wild(self, live: Tensor, accepted: Tensor, columns: Tensor, cost: Tensor) -> Tensor:
        """Whether a step has thrown a parameter to where it has lost nearly all its effect.

        A few such steps are refused, however much they lower the cost.
        """
        before = length(self.transposed.index_select(0, live))
        faded = columns < _FADING * before * (cost / self.cost[live]).sqrt()[:, None]
        wild = accepted & faded.any(-1) & (self._vetoes[live] > 0)
        self._vetoes[live] -= wild.long()
        return wild

    def _missed_curvature(
        self, fits: Tensor, move: Tensor, residuals: Tensor, transposed: Tensor, cost: Tensor
    ) -> Tensor:
        """One more row for the next model, from how the Jacobian changed along the last move.

        Where residuals stay large, Gauss-Newton leaves out curvature and overshoots to and fro.
        """
        if self.settings.loss is not None:
            residuals = residuals * self.settings.loss.slope(
                (residuals / self.settings.f_scale) ** 2
            )
        change = (
            self.transposed.index_select(0, fits).sub_(transposed).mul_(-residuals[:, None]).sum(-1)
        )
        along, scale = (change * move).sum(-1), self.scale[fits]
        known = length((self.factor[fits] * move[:, None]).sum(-1)).square()
        aligned = along > 0.1 * length(change / scale) * length(move * scale)
        useful = aligned & (along > 0.02 * known) & (cost > 0.8 * self.cost[fits])
        return torch.where(useful[:, None], change * along.rsqrt()[:, None], 0)

    def _accept(self, fits: Tensor, x: Tensor, residuals: Tensor, transposed: Tensor) -> None:
        cost = self.settings.cost(residuals)
        self._missed[fits] = self._missed_curvature(
            fits, x - self.x[fits], residuals, transposed, cost
        )
        for whole, part in (
            (self.x, x),
            (self.residuals, residuals),
            (self.transposed, transposed),
        ):
            whole.index_copy_(0, fits, part)
        # Far from the answer, a robust cost's own curvature is near zero and invites wild steps.
        # Reweighted least squares is safe there, and slow only near the end.
        floor = torch.where(cost < 0.9 * self.cost[fits], 1.0, 0.05).to(cost)[:, None]
        self.cost[fits] = cost
        self.njev[fits] += 1
        factor, projected = triangularise(*self.settings.weighted(transposed, residuals, floor))
        self.factor[fits], self.projected[fits] = factor, projected
        # Moré's scaling: a column that fades must not invite ever longer steps.
        if self.settings.scale is None:
            self.scale[fits] = torch.maximum(self.scale[fits], length(factor.mT))
