"""One step of a self-tuning optimizer on fixed data: the loop, until a trial point is kept."""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from torch_gn.objective.batch import Trial
from torch_gn.objective.objective import Objective
from torch_gn.solvers.quadratic.system import System
from torch_gn.steps.loop import Loop
from torch_gn.steps.rounding import FAINT, is_held_back, is_negligible, rounding, untestable

MOST_ATTEMPTS = 200  # Enough doublings to cross the range of float32
FIRST_DAMPING = 0.1  # Of the mean curvature. Less throws a fresh network's units into saturation.
_LOW_DAMPING = 1e-4  # From a fair start, nearly a plain Gauss-Newton step
_RELEASE = 1e3  # The damping's fall while it hides all decrease. Such a try needs no trial.
_RANGE = 0.75  # The damping keeps to this share of the exponents, so that products stay finite.


class Search(NamedTuple):
    """The end of a search.

    Attributes:
        trial: The point to move to, or None if no step lowers the loss.
        damping: The damping of that step.
        following: The damping to start from next time, for the same outer gradient.
        indefinite: A solve failed on the way.
        converged: No step can lower the loss any more.
    """

    trial: Trial | None
    damping: float
    following: float
    indefinite: bool = False
    converged: bool = False


class Step(NamedTuple):
    """A model's minimiser, the fall that its slope promises, and whether rounding loses it."""

    move: Tensor
    gain: float
    lost: bool


class Damped(Loop):
    """A model of the loss that can be minimised under any damping.

    Attributes:
        polishes: Whether to try a step whose predicted decrease is lost in rounding.
    """

    problem: Objective
    metric: Tensor | float = 1.0
    attempts = MOST_ATTEMPTS
    polishes = False

    @abstractmethod
    def solve(self, damping: float) -> Step | None:
        """None if the solve fails."""

    @abstractmethod
    def bounded(self, damping: float) -> float:
        """The nearest damping that may be used."""

    @abstractmethod
    def squares(self) -> Tensor | None:
        """The diagonal of the curvature, if it is known."""

    @abstractmethod
    def follow(self, move: Tensor, step: Step) -> tuple[Trial, float] | None:
        """A better point along a step times the rate, and a factor for the next damping."""

    def search(self, damping: float, rate: Tensor | float) -> Search:
        """Raise the damping until a step lowers the loss, or is too short to tell."""
        self.failures = 0
        self._rate = rate
        self._end = Search(None, damping, following=damping)
        self.iterate(self.attempts)
        if (end := self._end).trial is None:
            return end._replace(following=min(damping, end.damping), converged=True)
        return end

    def attempt(self) -> float:
        problem = self.problem
        damping = self._end.damping
        rate = self._rate
        step = self.solve(damping)  # The bounds may rest on what the first solve has read.
        if damping != self.bounded(damping):
            return 1.0
        if step is None:
            self._end = self._end._replace(indefinite=True)
            return 0.0
        if not self.failures and self._is_hidden(step, damping):
            return 1 / _RELEASE
        move = step.move if isinstance(rate, float) and rate == 1 else rate * step.move
        trial = None
        factor = 1.0
        if step.lost or is_negligible(problem, step.gain):
            trial = problem.evaluate(move) if self.polishes and not step.lost else None
            trial = trial if trial and trial.loss <= problem.loss else None
        elif self.failures or not (trial := untestable(problem, move, step.gain, rate)):
            trial, factor = self.follow(move, step) or (None, 0.0)
        self._end = self._end._replace(trial=trial)
        return factor

    def adapt(self, factor: float) -> bool:
        """The search ends with a trial point, or with a damping that stays as it is."""
        end = self._end
        if end.trial is not None:
            self._end = end._replace(following=end.damping * factor)
            return False
        self._end = end._replace(damping=self.bounded(end.damping * factor))
        return self._end.damping != end.damping

    def _is_hidden(self, step: Step, damping: float) -> bool:
        """Whether a step is negligible because of its damping, and not because of a minimum."""
        faint = step.lost or abs(step.gain) <= FAINT * rounding(self.problem)
        if not faint or self.bounded(damping / _RELEASE) >= damping:
            return False
        squares = self.squares()
        pull = damping * self.metric * step.move
        return squares is not None and is_held_back(
            self.problem, step.move, pull, squares, step.gain
        )


def largest_damping(problem: Objective) -> float:
    """What the parameters' dtype allows."""
    return math.pow(torch.finfo(problem.start.dtype).max, _RANGE)


def clamp_damping(damping: float, system: System) -> float:
    """Keep the damping away from zero and infinity, from which no factor brings it back."""
    limits = torch.finfo(system.problem.start.dtype)
    floor = max(math.pow(limits.tiny, _RANGE), limits.eps**3 * system.mean_curvature())
    return min(max(damping, floor), largest_damping(system.problem))


def levenberg_damping(problem: Objective) -> float:
    """The damping at which a gradient step would take the linearised loss to zero."""
    return problem.gradient_norm**2 / (abs(problem.loss) or 1.0)


def first_damping(system: System) -> float:
    """A start that does not depend on the units of the loss or of the parameters."""
    flat = levenberg_damping(system.problem)  # For a loss that has no curvature yet
    share = _LOW_DAMPING if system.fair_start else FIRST_DAMPING
    return clamp_damping(share * system.mean_curvature() or flat, system)
