"""Step rules for a Gram matrix that serves many steps."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_gn.linalg import norm
from torch_gn.objective.batch import Trial
from torch_gn.objective.objective import Objective
from torch_gn.solvers.quadratic.bfgs import Secant, with_secant
from torch_gn.solvers.quadratic.spectral import Spectrum
from torch_gn.steps.damping import (
    FIRST_DAMPING,
    Search,
    levenberg_damping,
)
from torch_gn.steps.rounding import FAINT, is_held_back, is_lost, rounding, untestable
from torch_gn.stored import Stored

_SECANTS = 10
_STALE_ATTEMPTS = 3
_FRESH_ATTEMPTS = 60


@dataclass(frozen=True)
class FixedDamping(Stored):
    """The step of Liu, Luo and Lui's Algorithm 1, which evaluates no trial point."""

    c: float
    gradient_norm: float = math.inf

    def step(self, problem: Objective, spectrum: Spectrum, age: int) -> tuple[Search, FixedDamping]:
        """One step, and the rule for the next. The trial's loss is NaN."""
        damping = math.sqrt(self.c * problem.gradient_norm)
        step = spectrum.solve(problem.gradient, damping)
        if problem.gradient_norm >= self.gradient_norm and (
            -float(problem.gradient @ step) <= rounding(problem)
            or norm(step) <= 4 * torch.finfo(step.dtype).eps * norm(problem.start)
        ):
            return Search(None, damping, damping, converged=True), self
        trial = Trial(problem.rate * step, math.nan)
        return Search(trial, damping, damping), self.but(gradient_norm=problem.gradient_norm)


@dataclass(frozen=True)
class TunedDamping(Stored):
    """Undoes a step that raises the loss, tunes ``c``, and corrects the matrix by BFGS updates.

    Attributes:
        given_c: The user's constant, if any. ``c`` is the tuned one.
        secants: Those since the snapshot.
        last: The last move, and the gradient before it.
        gain: The fall of the loss's logarithm since the snapshot.
        recent_gain: That of the last steps, for each.
    """

    given_c: float | None = None
    c: float | None = None
    secants: tuple[Secant, ...] = ()
    last: tuple[Tensor, Tensor] | None = None
    gain: float = 0.0
    recent_gain: float = 0.0

    def wants_snapshot(self, spectrum: Spectrum, age: int) -> bool:
        """Whether a step gains less than the average of a cycle, its snapshot included."""
        return age > 0 and self.recent_gain < self.gain / (age + spectrum.price)

    def _secants(self, problem: Objective) -> tuple[Secant, ...]:
        if self.last is not None:
            change = problem.gradient - self.last[1]
            return with_secant(self.secants, self.last[0], change, problem.eps, _SECANTS)
        return self.secants

    def step(self, problem: Objective, spectrum: Spectrum, age: int) -> tuple[Search, TunedDamping]:
        """One step with a snapshot that has served ``age`` steps, and the rule for the next."""
        floor = 4 * torch.finfo(spectrum.values.dtype).eps * spectrum.largest()
        c, rate = self.given_c or self.c, problem.rate
        if c is None:
            mean = float(spectrum.values.mean()) + spectrum.shift
            damping = FIRST_DAMPING * mean or levenberg_damping(problem)
        else:
            damping = max(math.sqrt(c * problem.gradient_norm), floor)
        rule, failed = self if age else self.but(gain=0.0), False
        secants = self._secants(problem) if age else ()
        for _ in range(_STALE_ATTEMPTS if age else _FRESH_ATTEMPTS):
            step = spectrum.solve_updated(problem.gradient, damping, secants)
            slope, lost = -float(problem.gradient @ step), is_lost(problem, step)
            if not failed and damping > 2 * floor and (lost or slope <= FAINT * rounding(problem)):
                squares = spectrum.squares + problem.decay
                if is_held_back(problem, step, damping * step, squares, slope):
                    damping = max(damping / 1e3, floor)
                    continue
            if lost or abs(slope) <= rounding(problem):
                break
            move = rate * step
            if not failed and (trial := untestable(problem, move, slope, rate)):
                return Search(trial, damping, damping), rule.but(last=None, secants=secants)
            trial, slope = problem.evaluate(move), abs(float(problem.gradient @ move))
            decrease = problem.loss - trial.loss
            if decrease > 0:
                quality = 2 * decrease / slope if slope else 1.0
                factor = 2.0 if quality < 0.25 else 1 / 3 if quality > 0.75 and not failed else 1.0
                gain = math.log1p(min(decrease / abs(trial.loss), 1e16) if trial.loss else 1e16)
                return Search(trial, damping, factor * damping), rule.but(
                    c=(factor * damping) ** 2 / problem.gradient_norm,
                    secants=secants,
                    last=(move, problem.gradient.clone()),
                    gain=rule.gain + gain,
                    recent_gain=(self.recent_gain + gain) / 2 if age else gain,
                )
            damping, failed = 4 * damping, True
        return Search(None, damping, damping, converged=True), rule
