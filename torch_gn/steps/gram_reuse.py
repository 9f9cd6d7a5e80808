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
from torch_gn.steps import loop, search
from torch_gn.steps.rounding import is_lost, rounding
from torch_gn.steps.search import Damped, Search, Step
from torch_gn.stored import Stored

_SECANTS = 10  # A Gram matrix goes stale in few directions.
_STALE_ATTEMPTS = 3  # After so many failures, a new matrix is the better remedy.
_ROUNDINGS = 4  # A step within so many rounding errors of the parameters is noise.
_LARGEST_GAIN = 1e16  # A loss that reaches zero counts as having lost all its digits.


@dataclass(frozen=True)
class FixedDamping(Stored, tag="fixed damping"):
    """The step of Liu, Luo and Lui's Algorithm 1, which evaluates no trial point."""

    c: float
    gradient_norm: float = math.inf

    def step(self, problem: Objective, spectrum: Spectrum, age: int) -> tuple[Search, FixedDamping]:
        """One step, and the rule for the next. The trial's loss is NaN."""
        damping = math.sqrt(self.c * problem.gradient_norm)
        step = spectrum.solve(problem.gradient, damping)
        if problem.gradient_norm >= self.gradient_norm and (
            -float(problem.gradient @ step) <= rounding(problem)
            or norm(step) <= _ROUNDINGS * torch.finfo(step.dtype).eps * norm(problem.start)
        ):
            return Search(None, damping, damping, converged=True), self
        trial = Trial(problem.rate * step, math.nan)
        return Search(trial, damping, damping), self.but(gradient_norm=problem.gradient_norm)


@dataclass(frozen=True)
class TunedDamping(Stored, tag="tuned damping"):
    """Undoes a step that raises the loss, tunes ``c``, and corrects the matrix by BFGS updates.

    Attributes:
        given_c: The user's constant, if any. ``c`` is the tuned one.
        secants: Those since the snapshot.
        last: The last move, and the gradient before it.
        gain: The fall of the loss's logarithm since the snapshot.
        recent_gain: The last step's part of that.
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
        c = self.given_c or self.c
        rule = self if age else self.but(gain=0.0)
        model = _Reused(problem, spectrum, secants := self._secants(problem) if age else ())
        model.attempts = _STALE_ATTEMPTS if age else model.attempts
        if c is None:
            mean = float(spectrum.values.mean()) + spectrum.shift
            damping = search.FIRST_DAMPING * mean or search.levenberg_damping(problem)
        else:
            damping = math.sqrt(c * problem.gradient_norm)
        found = model.search(model.bounded(damping), problem.rate)
        if (trial := found.trial) is None:
            return found, rule
        decrease = max(problem.loss - trial.loss, 0.0)
        gain = math.log1p(
            min(decrease / abs(trial.loss) if trial.loss else math.inf, _LARGEST_GAIN)
        )
        return found, rule.but(
            c=found.following**2 / problem.gradient_norm,
            secants=secants,
            last=(trial.move, problem.gradient.clone()),
            gain=rule.gain + gain,
            recent_gain=gain,
        )


class _Reused(Damped):
    def __init__(self, problem: Objective, spectrum: Spectrum, secants: tuple[Secant, ...]) -> None:
        self.problem = problem
        self._spectrum = spectrum
        self._secants = secants
        self._floor = torch.finfo(spectrum.values.dtype).eps ** 2 * spectrum.largest()

    def solve(self, damping: float) -> Step:
        move = self._spectrum.solve_updated(self.problem.gradient, damping, self._secants)
        return Step(move, -float(self.problem.gradient @ move), is_lost(self.problem, move))

    def bounded(self, damping: float) -> float:
        return min(max(damping, self._floor), search.largest_damping(self.problem))

    def squares(self) -> Tensor:
        return self._spectrum.squares + self.problem.decay

    def follow(self, move: Tensor, step: Step) -> tuple[Trial, float] | None:
        trial = self.problem.evaluate(move)
        slope = abs(float(self.problem.gradient @ move))
        decrease = self.problem.loss - trial.loss
        ratio = 2 * decrease / slope if slope else 1.0
        return (trial, loop.next_factor(ratio)) if decrease > 0 else None
