"""Levenberg-Marquardt's method on fixed data, from the rule down to a single trial point.

A step minimises a model of the loss plus a damping. It is kept if it gains enough of what the model
has predicted, and that share decides on the next damping. Otherwise the damping rises, and the step
is tried again. `DampedModel.search` is that loop, which tuned `GRLM` and `ProxLinear` share.
`RGGN`'s model also bends a poor step by geodesic acceleration (Transtrum and Sethna).
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_gn.linalg import read
from torch_gn.objective.batch import Trial
from torch_gn.objective.problem import Problem
from torch_gn.solvers.quadratic.system import System
from torch_gn.steps.method import Search
from torch_gn.steps.reach import may_run_away, within_reach
from torch_gn.steps.rounding import FAINT, is_held_back, is_negligible, rounding, untestable
from torch_gn.stored import Stored

SUFFICIENT = 1e-3  # A step is kept if it gains this share of the prediction.
POOR = 0.25  # Below this share the damping rises, as in any trust-region method,
GOOD = 0.75  # and above this one it falls.
RISE = 2.0
FALL = 3.0  # It differs from the rise, so that the damping cannot cycle.
MOST_ATTEMPTS = 200  # Enough doublings to cross the range of float32
FIRST_DAMPING = 0.1  # Of the mean curvature. Less throws a fresh network's units into saturation.
_LOW_DAMPING = 1e-4  # From a fair start, nearly a plain Gauss-Newton step
_RELEASE = 1e3  # The damping's fall while it hides all decrease. Such a try needs no trial.
_RANGE = 0.75  # The damping keeps to this share of the exponents, so that products stay finite.
_FAST_FALL = 30.0  # From a fair start, where each needless factorisation is expensive
_GOOD_ENOUGH = 0.9  # A straight step that gains this much of the prediction is not bent.
_GOOD_BENT = 0.5  # Bent steps lower the damping sooner, as the next one can be bent too.
_LARGEST_BEND = 0.375  # Transtrum and Sethna's |acceleration| <= 0.75 |velocity|
_FRACTIONS = (1.0, 0.5, 0.25, 0.125)  # Of a step. Each costs a trial, and spares a factorisation.
_SMALL = 200  # Up to this side, a new matrix costs little more than a trial.
_WORTH_A_BEND = 0.1  # A bend that closes a smaller share of the gap is idle,
_IDLE_BENDS = 2  # and so many in a row end them. The first may only teach the acceleration.
_POLISHED = 0.5  # Below the loss's rounding, steps go on while they leave this of the gradient.
_CEILING_MEMORY = 0.8  # The last few steps set the ceiling under uneven rates.


@dataclass(frozen=True)
class AdaptiveSearch(Stored, tag="adaptive search"):
    """Levenberg-Marquardt's rule for the scale.

    Attributes:
        scale: The damping over ``|grad h|``, or None to take it from the curvature.
        geodesic: Whether steps bend along the model's second derivative.
        gradient_norm: That of the last step.
        ceiling: For uneven learning rates, what the loss has to stay under.
        poor_start: A step has shown that the start was no fair one.
    """

    scale: float | None = None
    geodesic: bool = True
    gradient_norm: float = math.inf
    ceiling: float = -math.inf
    poor_start: bool = False

    def step(self, system: System) -> tuple[Search, AdaptiveSearch]:
        """One step, and the rule for the next."""
        problem = system.problem
        ceiling = self.ceiling
        was_fair = system.fair_start
        if self.poor_start:
            system.assume_poor_start()
        if isinstance(problem.rate, Tensor):
            ceiling = problem.loss + _CEILING_MEMORY * max(ceiling - problem.loss, 0.0)
        model = _Geodesic(system, self.geodesic and system.bends, ceiling)
        model.polishes = problem.gradient_norm < _POLISHED * self.gradient_norm
        found = model.at_rate(None if self.scale is None else self.scale * problem.outer_norm)
        if was_fair or may_run_away(system):
            found = within_reach(system, found, model.at_rate)
        poor_start = was_fair and not system.fair_start
        return found, self.after(problem, found).replace(ceiling=ceiling, poor_start=poor_start)

    def after(self, problem: Problem, found: Search) -> AdaptiveSearch:
        """The rule that goes on from a step, whichever rule took that."""
        scale = found.following / problem.outer_norm
        return self.replace(scale=scale, gradient_norm=problem.gradient_norm)


class Step(NamedTuple):
    """A model's minimiser, the fall that its slope promises, and whether rounding loses it."""

    move: Tensor
    gain: float
    lost: bool


class Kept(NamedTuple):
    """A trial point that has gained enough, and the factor for the next damping."""

    trial: Trial
    factor: float


class DampedModel(ABC):
    """A model of the loss that can be minimised under any damping.

    Attributes:
        growth: The damping's rise after a first failure. Each further one is ``growth_ratio``
            times the last.
        polishes: Whether to try a step whose predicted decrease is lost in rounding.
    """

    problem: Problem
    metric: Tensor | float = 1.0
    attempts = MOST_ATTEMPTS
    growth = RISE**2
    growth_ratio = 1.0
    polishes = False

    def search(self, damping: float, rate: Tensor | float) -> Search:
        """Raise the damping until a step lowers the loss, or is too short to tell."""
        first = damping
        failures = 0
        indefinite = False
        for _ in range(self.attempts):
            step = self.solve(damping)
            # The bounds may rest on what the first solve has read.
            if damping != self.bounded(damping):
                damping = self.bounded(damping)
                continue
            if step is None:
                indefinite = True
            elif not failures and self._is_hidden(step, damping):
                damping = self.bounded(damping / _RELEASE)
                continue
            elif step.lost or is_negligible(self.problem, step.gain):
                if trial := self._polished(step, rate):
                    return Search(trial, damping, damping, indefinite)
                break
            elif kept := self._tested(step, rate, is_first=not failures):
                # Right after a failure, the damping does not fall.
                factor = max(kept.factor, 1.0) if failures else kept.factor
                return Search(kept.trial, damping, damping * factor, indefinite)
            raised = self.bounded(damping * (self.growth * self.growth_ratio**failures))
            if raised == damping:
                break
            damping = raised
            failures += 1
        return Search(None, damping, min(first, damping), indefinite, converged=True)

    def _tested(self, step: Step, rate: Tensor | float, is_first: bool) -> Kept | None:
        move = step.move if isinstance(rate, float) and rate == 1 else rate * step.move
        if is_first and (trial := untestable(self.problem, move, step.gain, rate)):
            return Kept(trial, 1.0)
        return self.follow(move, step)

    def _polished(self, step: Step, rate: Tensor | float) -> Trial | None:
        if step.lost or not self.polishes:
            return None
        trial = self.problem.evaluate(rate * step.move)
        return trial if trial.loss <= self.problem.loss else None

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
    def follow(self, move: Tensor, step: Step) -> Kept | None:
        """A better point along a step times the rate, and a factor for the next damping."""


def next_factor(ratio: float, good: float = GOOD) -> float:
    """The factor for the damping after a step that gained this share of the prediction."""
    if ratio > good:
        return 1 / FALL
    return 1.0 if ratio > POOR else RISE


class _Geodesic(DampedModel):
    """Bends and shortens a step before giving it up."""

    growth_ratio = RISE  # Each solve is a factorisation.

    def __init__(self, system: System, bends: bool, ceiling: float) -> None:
        self.problem = system.problem
        self._system = system
        self._bends = bends
        self._ceiling = ceiling

    def at_rate(self, damping: float | None) -> Search:
        """The search from a damping, or else from the first one, under the groups' rates.

        With uneven rates, each group covers its own share of the way to the model's minimum. That
        converges, but the loss need not fall at every step. It has to stay under the ceiling.
        """
        if damping is None:
            damping = first_damping(self._system)
        rate = self.problem.rate
        self.metric = self._system.metric
        if isinstance(rate, Tensor):
            if (found := self.search(damping, 1.0)).trial is None:
                return found
            if (trial := self.problem.evaluate(rate * found.trial.move)).loss < self._ceiling:
                return found._replace(trial=trial)
        return self.search(damping, rate)

    def solve(self, damping: float) -> Step | None:
        system = self._system
        start = self.problem.start
        move = system.unchecked_step(min(damping, largest_damping(self.problem)))
        if move is None:
            return None
        figures = self.problem.gradient @ move, (start + move == start).all(), system.trace
        slope, lost, system.trace = read(*figures)
        return None if math.isnan(slope) else Step(move, -slope, bool(lost))

    def bounded(self, damping: float) -> float:
        return clamp_damping(damping, self._system)

    def squares(self) -> Tensor:
        return self._system.column_squares() + self.problem.diagonal

    def follow(self, move: Tensor, step: Step) -> Kept | None:
        system = self._system
        problem = self.problem
        slope = step.gain if move is step.move else -float(problem.gradient @ move)
        if not 0 < slope < math.inf:
            return None
        straight = problem.evaluate(move, outputs=self._bends)
        if problem.loss - straight.loss >= _GOOD_ENOUGH * slope / 2:
            return Kept(straight, 1 / (_FAST_FALL if system.fair_start else FALL))
        bend = None
        if self._bends and straight.loss < math.inf:
            bend = system.correction(straight)
            bend_ratio = _length_ratio(bend, move, system.metric)
        for fraction in _FRACTIONS:
            predicted = fraction * slope * (1 - fraction / 2)
            if bend is not None and fraction * bend_ratio <= _LARGEST_BEND:
                path = (move, bend) if fraction == 1 else (fraction * move, fraction**2 * bend)
                trial = self._bent(*path, wanted=problem.loss - _GOOD_ENOUGH * predicted)
                if fraction == 1 and straight.loss < trial.loss:
                    trial = straight
            else:
                trial = straight if fraction == 1 else problem.evaluate(fraction * move)
            if (ratio := (problem.loss - trial.loss) / predicted) > SUFFICIENT:
                return Kept(trial, next_factor(ratio if fraction == 1 else 0.0, _GOOD_BENT))
        return None

    def _bent(self, move: Tensor, bend: Tensor, wanted: float) -> Trial:
        """Bend a move; then, where a new matrix costs far more than a trial, bend it again.

        Each round takes the outputs closer to where the linear model put them, which lets a much
        smaller damping succeed in a curved valley. That is a chord method, which Anderson's
        acceleration keeps converging on longer moves.
        """
        system = self._system
        problem = self.problem
        rounds = system.corrections if min(problem.rows, problem.size) > _SMALL else 0
        trial = problem.evaluate(move + bend, outputs=rounds > 0)
        best = trial
        bends = [bend]
        misses = [bend]
        idle = 0
        for _ in range(rounds):
            if best.loss <= wanted or trial.loss == math.inf or idle == _IDLE_BENDS:
                break
            bends.append(system.correction(trial))
            misses.append(move + bends[-1] - trial.move)
            trial = problem.evaluate(move + _anderson(bends, misses, system.metric), outputs=True)
            gains = best.loss - trial.loss >= _WORTH_A_BEND * (best.loss - wanted)
            idle = 0 if gains else idle + 1
            best = min(best, trial, key=lambda point: point.loss)
        return best


def _anderson(images: list[Tensor], misses: list[Tensor], metric: Tensor | float) -> Tensor:
    """The affine mix of a fixed-point map's images in which their misses cancel best."""
    changes = torch.stack([miss - misses[-1] for miss in misses[:-1]])
    products = changes * metric @ torch.cat([changes, misses[-1][None]]).T
    shares = torch.linalg.pinv(products[:, :-1].nan_to_num(0, 0, 0)) @ products[:, -1]
    mix: Tensor = images[-1] - shares @ (torch.stack(images[:-1]) - images[-1])
    return mix


def _length_ratio(first: Tensor, second: Tensor, metric: Tensor | float) -> float:
    pair = torch.stack([first, second])
    pair = pair * metric.sqrt() if isinstance(metric, Tensor) else pair
    unit = torch.linalg.vector_norm(pair[1], math.inf)  # Keeps the squares within range
    above, below = torch.linalg.vector_norm(pair / unit, dim=1).tolist()
    return float(above / below)


def largest_damping(problem: Problem) -> float:
    """What the parameters' dtype allows."""
    return math.pow(torch.finfo(problem.start.dtype).max, _RANGE)


def clamp_damping(damping: float, system: System) -> float:
    """Keep the damping away from zero and infinity, from which no factor brings it back."""
    limits = torch.finfo(system.problem.start.dtype)
    floor = max(math.pow(limits.tiny, _RANGE), limits.eps**3 * system.mean_curvature())
    return min(max(damping, floor), largest_damping(system.problem))


def levenberg_damping(problem: Problem) -> float:
    """The damping at which a gradient step would take the linearised loss to zero."""
    return problem.gradient_norm**2 / (abs(problem.loss) or 1.0)


def first_damping(system: System) -> float:
    """A start that does not depend on the units of the loss or of the parameters."""
    flat = levenberg_damping(system.problem)  # For a loss that has no curvature yet
    share = _LOW_DAMPING if system.fair_start else FIRST_DAMPING
    return clamp_damping(share * system.mean_curvature() or flat, system)
