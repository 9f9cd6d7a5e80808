"""Levenberg-Marquardt for fits, with trust regions (Moré: The Levenberg-Marquardt Algorithm)."""

from __future__ import annotations

import functools
import math

import torch
from torch import Tensor

from torch_gn.fitting.dense import Batched, Small
from torch_gn.fitting.diagnosis import is_stationary
from torch_gn.fitting.function import MARGIN, Box, Function
from torch_gn.fitting.numbers import Number, some, where
from torch_gn.fitting.settings import PerFit, Settings, State, Status
from torch_gn.fitting.system import System
from torch_gn.steps.levenberg_marquardt import FALL, GOOD, POOR, RISE, SUFFICIENT
from torch_gn.steps.reach import has_vanished

_RUNNING = Status.RUNNING
_NEUTRAL = (POOR + GOOD) / 2  # A gain ratio that leaves the radius as it is
_AS_PREDICTED = 0.98  # A step that gains this share of its promise shows nothing that is missing.
_NEAR_END = 100  # Times the rounding of the cost. From there, a good fit takes one more step.
_SUMMATION = 20  # Times the machine epsilon, the error of a sum of squares
_RESTARTS = 10  # A fit that stops on a slope so often is at a kink or a jump.
_VETOES = 6  # They shrink the radius 4,000-fold. If a parameter still evaporates, it may have to.
_NEAR_ZERO = 1e-3  # A start that explains less of the residuals says nothing about the sizes.
_PROGRESS = 0.99  # Below rounding, steps go on while they leave at most this of what is attainable.
# Far from the answer, a robust cost's own curvature is near zero and invites wild steps. So while a
# step leaves less than the first share of the cost, the model is that of reweighted least squares.
# That is slow near the end, where its curvature counts only with the second share.
_FALLING = 0.9
_REWEIGHTED = 0.05


class Descent(PerFit):
    """The iteration on some fits. Its own tensors have a row for each that is still running.

    Args:
        members: Which of the function's fits these are.
        reach: If given, the steps begin by changing the parameters by about this share of
            their sizes, whatever their columns are.
        kind: The system. By default a dense one.
    """

    def __init__(
        self,
        function: Function,
        members: Tensor,
        x: Tensor,
        box: Box,
        settings: Settings,
        reach: float | None = None,
        kind: type[System] | None = None,
    ) -> None:
        self._function = function
        self._members = members
        self._settings = settings
        self._kind = kind or (Small if x.numel() == x.shape[1] <= Small.PARAMETERS else Batched)
        bounded = torch.cat(box).abs().min().item() < math.inf
        self._low, self._high = box
        self._start = x
        self._bounded = bounded
        self._rows = torch.arange(len(x), device=x.device)
        self._ended = list[State]()
        self._nfev = self._kind.number(torch.ones_like(members))
        self._njev = self._nfev
        self._restarts = self._nfev * _RESTARTS
        self._vetoes = self._nfev * _VETOES
        system = self._linearise(x.clone())
        status = where(system.total(abs, system.columns) < math.inf, _RUNNING, Status.NO_JACOBIAN)
        self._status = where(system.cost < math.inf, status, Status.NO_RESIDUALS)
        self._scale, self._radius = self._trust_region()
        if reach is not None:
            sizes = x.abs().where(x != 0, 1)
            largest = (self._scale * sizes).amax(-1)
            self._scale = largest[:, None] / sizes
            self._radius = reach * system.number(largest)
        # What was attainable before the last step: infinite at a start, and -1 if it has failed
        self._before: Number = math.inf
        self._failed: Number = False
        if self._retire():
            self._solve()
            self._confirm()

    def run(self, evaluations: int) -> State:
        """Iterate until every fit has stopped, or for so many more evaluations."""
        for _ in range(evaluations):
            if not self._retire():
                break
            self._resize(*self._attempt())
            self._solve()
            self._confirm()
            monitor = self._settings.monitor
            if monitor and monitor(self._state(self._status)):
                self._status = where(self._status == _RUNNING, Status.STOPPED, self._status)
        return self._state(where(self._status == _RUNNING, Status.LIMIT, self._status))

    def _resize(self, accepted: Number, ratio: Number) -> None:
        """Adapt the radius to a step's gain ratio. Right after a failure, it does not grow."""
        good = where(self._failed, 1.0, 1 / FALL)
        factor = where(accepted, where(ratio > GOOD, good, where(ratio > POOR, 1.0, RISE)), RISE**2)
        self._failed = where(accepted, False, True)
        factor = factor.to(self._radius) if isinstance(factor, Tensor) else factor
        radius = self._step.length / factor  # A good step within the radius does not shrink it.
        changes = (factor > 1) | ((factor < 1) & (radius > self._radius))
        self._radius = where(changes, radius, self._radius)

    def _linearise(self, x: Tensor) -> System:
        residuals, jacobian = self._function(x, self._members)
        settings = self._settings
        cost = self._kind.number(settings.cost(residuals))
        self._forward_differences = self._function.forward_differences
        self.system = self._kind(self._function, settings, x, residuals, jacobian(), cost)
        return self.system

    def _trust_region(self) -> tuple[Tensor, Number]:
        """The scale and the radius, from the current point alone."""
        system = self.system
        given = self._settings.scale
        x = system.x
        distance = (2 * system.cost) ** 0.5
        own = system.columns + system.columns.logical_not()
        scale = own if given is None else given.expand_as(x)
        size = system.size(x, scale)
        return scale, where(size > _NEAR_ZERO * distance, size, system.RADIUS_AT_ZERO * distance)

    def _solve(self) -> None:
        """Find the next step, and stop fits that it cannot help."""
        system = self.system
        box = (self._low, self._high) if self._bounded else None
        self._point, self._step = system.step(self._scale, self._radius, box)
        attainable = self._step.attainable
        cost = system.cost
        eps = self._function.eps
        before = self._before
        # Each residual is a difference of numbers of about the size of the model's values.
        values = system.size(system.x, system.columns)
        count = system.residuals.shape[1]
        self._rounding = eps * (_SUMMATION * cost + values * (2 * cost / count) ** 0.5)
        floor = self._rounding + eps**0.5 * cost if self._forward_differences else self._rounding
        goal = self._settings.gtol**2 * cost
        stalled = (attainable <= floor) & (attainable > _PROGRESS * before)
        # Differences err by about the default gtol. A second true Jacobian would gain no digit.
        stalled |= (before == math.inf) & (attainable <= floor) & (attainable <= MARGIN * goal)
        status = where(attainable <= goal, Status.GRADIENT, where(stalled, Status.COST, _RUNNING))
        self._status = where(self._status == _RUNNING, status, self._status)

    def _attempt(self) -> tuple[Number, Number]:
        """Try the step. Returns whether it was taken, and its gain over the prediction."""
        system = self.system
        step = self._step
        settings = self._settings
        function = self._function
        eps = function.eps
        xtol = max(settings.xtol, function.eps)
        vectors = (step.move, system.x, self._start)
        moving = system.total(lambda d, x, x0: abs(d) > xtol * (abs(x) + eps * abs(x0)), *vectors)
        # Near the end the cost is too coarse to judge a step, but the model still can.
        unresolved = step.attainable <= self._rounding
        far = step.attainable > _NEAR_END * self._rounding
        # If the steps keep their rate, this is the last, and its end needs a true Jacobian.
        goal = MARGIN * settings.gtol**2 * system.cost * self._before
        last = function.forward_differences and step.attainable * step.attainable <= goal < math.inf
        function.forward_differences = (
            function.forward_differences and far and moving > 0 and not last
        )
        residuals, jacobian = function(self._point, self._members)
        cost = system.number(settings.cost(residuals))
        decrease = system.cost - cost
        promising = step.predicted > 0
        ratio = where(promising, decrease / where(promising, step.predicted, 1), -1)
        ratio = where(unresolved & (decrease >= -self._rounding), _NEUTRAL, ratio)
        before = (
            math.inf
            if self._forward_differences and not function.forward_differences
            else step.attainable
        )
        if some(accepted := ratio > SUFFICIENT):
            floor = where(cost < _FALLING * system.cost, 1.0, _REWEIGHTED)
            trial = self._kind(function, settings, self._point, residuals, jacobian(), cost, floor)
            accepted = self._accept(trial, accepted, far & (ratio < _AS_PREDICTED))
        self._nfev = self._nfev + 1
        self._njev = self._njev + where(accepted, 1, 0)
        flat = accepted & (ratio > POOR) & (step.attainable <= settings.ftol * system.cost)
        self._status = where(moving == 0, Status.STEP, where(flat, Status.COST, self._status))
        self._before = where(accepted, before, -1)
        return accepted, ratio

    def _accept(self, trial: System, accepted: Number, overshot: Number) -> Number:
        """Move on, except where the Jacobian is not finite or a parameter would evaporate."""
        accepted = accepted & (trial.total(abs, trial.columns) < math.inf)
        test = functools.partial(has_vanished, old_cost=self.system.cost, new_cost=trial.cost)
        lost = trial.total(test, self.system.columns, trial.columns) > 0
        vetoed = accepted & lost & (self._vetoes > 0)
        self._vetoes = self._vetoes - where(vetoed, 1, 0)
        accepted = accepted ^ vetoed
        if some(accepted):
            if some(rejected := where(accepted, False, True)):
                trial.put(rows := rejected.nonzero()[:, 0], self.system.take(rows))
            scale = trial.follow(self.system, self._scale, overshot)
            self._scale = scale if self._settings.scale is None else self._scale
            self.system = trial
            self._forward_differences = self._function.forward_differences
        return accepted

    def _confirm(self) -> None:
        """A fit that stopped on a slope was stopped by its scale, its radius or its differences."""
        while some(again := self._status > 0):
            if self._forward_differences:
                self._function.forward_differences = False
                self._linearise(self.system.x)
            else:
                level = is_stationary(self.system, (self._low, self._high), self._start)
                if not some(again := where(level, False, again)):
                    return
            scale, radius = self._trust_region()
            self._scale = where(again, scale.T, self._scale.T).T
            self._radius = where(again, radius, self._radius)
            self._restarts = self._restarts - where(again, 1, 0)
            status = where(self._restarts < 0, Status.STALLED, _RUNNING)
            self._status = where(again, status, self._status)
            self._before = where(again, math.inf, self._before)
            self._solve()

    def _running(self, status: Number) -> State:
        system = self.system
        counts = [status, self._nfev, self._njev, 0 * self._nfev]
        if isinstance(status, Tensor):
            numbers = [system.cost, *torch.stack(counts)]
        else:
            numbers = [system.x.new_tensor([system.cost]), *self._rows.new_tensor([counts]).T]
        return State(system.x, system.residuals, system.jacobian, *numbers)

    def _state(self, status: Number) -> State:
        """Where all fits stand."""
        if not self._ended:
            return self._running(status)
        self._ended[0].put(self._rows, self._running(status))
        return self._ended[0]

    def _retire(self) -> bool:
        """Take the fits that have stopped out of the batch. Returns whether any are left."""
        running = self._status == _RUNNING
        if some(running) and some(self._status != _RUNNING):
            self._ended = [self._state(self._status)]  # In a list, which `take` leaves whole
            vars(self).update(vars(self.take(running.nonzero()[:, 0])))
        return some(running)
