"""The default search on fixed data: a falling damping, and geodesic acceleration."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_gn.linalg import read
from torch_gn.objective.batch import Trial
from torch_gn.objective.data import Data
from torch_gn.objective.problem import SmoothProblem
from torch_gn.solvers.quadratic.system import System
from torch_gn.steps import loop, search
from torch_gn.steps.reach import may_run_away, within_reach
from torch_gn.steps.search import Damped, Search, Step
from torch_gn.stored import Stored

_FAST_FALL = 30.0  # From a fair start, where each needless factorisation is dear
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
        large = system.fair_start
        if self.poor_start:
            system.assume_poor_start()
        if isinstance(problem.rate, Tensor):
            ceiling = problem.loss + _CEILING_MEMORY * max(ceiling - problem.loss, 0.0)
        model = _Geodesic(system, self.geodesic and system.bends, ceiling)
        model.polishes = problem.gradient_norm < _POLISHED * self.gradient_norm
        scale = self.scale
        damping = search.first_damping(system) if scale is None else scale * problem.outer_norm
        found = model.at_rate(damping)
        if large or may_run_away(system):
            found = within_reach(system, found, model.at_rate)
        poor_start = large and not system.fair_start
        return found, self.after(problem, found).but(ceiling=ceiling, poor_start=poor_start)

    def after(self, problem: SmoothProblem, found: Search) -> AdaptiveSearch:
        """The rule that goes on from a step, whichever rule took that."""
        scale = found.following / problem.outer_norm
        return self.but(scale=scale, gradient_norm=problem.gradient_norm)


class InnerSolve(NamedTuple):
    """The end of several steps. It has ``converged`` if the first one was the last."""

    point: Tensor
    rule: AdaptiveSearch
    converged: bool
    report: dict[str, Any]


def descend(
    data: Data,
    rule: AdaptiveSearch,
    build: Callable[[SmoothProblem], System],
    is_last: Callable[[System, Search], bool],
    limit: int,
) -> InnerSolve:
    """Up to ``limit`` whole steps from the data's start, as the inner solve of another method."""
    point = data.start
    steps = 0
    finished = False
    while steps < limit and not finished:
        data.closure.replay.rewind()
        with data.at(point), contextlib.closing(data.anew()) as here:
            problem = SmoothProblem(here)
            problem.rate = 1.0
            found, rule = rule.step(system := build(problem))
        point = point if found.trial is None else point + found.trial.move
        steps = steps + 1
        finished = found.converged or is_last(system, found)
    report = system.report() | {"inner_iterations": steps, "damping": found.damping}
    report["stationarity"] = float(problem.gradient.abs().max())
    return InnerSolve(point, rule, finished and steps == 1, report)


class _Geodesic(Damped):
    """Bends and shortens a step before giving it up."""

    problem: SmoothProblem
    growth_ratio = loop.RISE  # Each solve is a factorisation.

    def __init__(self, system: System, bends: bool, ceiling: float) -> None:
        self.problem = system.problem
        self._system = system
        self._bends = bends
        self._ceiling = ceiling

    def at_rate(self, damping: float) -> Search:
        """With uneven rates, each group covers its own share of the way to the model's minimum.

        That converges, but the loss need not fall at every step. It has to stay under the ceiling.
        """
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
        move = system.unchecked_step(min(damping, search.largest_damping(self.problem)))
        if move is None:
            return None
        figures = self.problem.gradient @ move, (start + move == start).all(), system.trace
        slope, lost, system.trace = read(*figures)
        return None if math.isnan(slope) else Step(move, -slope, bool(lost))

    def bounded(self, damping: float) -> float:
        return search.clamp_damping(damping, self._system)

    def squares(self) -> Tensor:
        return self._system.column_squares() + self.problem.diagonal

    def follow(self, move: Tensor, step: Step) -> tuple[Trial, float] | None:
        system = self._system
        problem = self.problem
        slope = step.gain if move is step.move else -float(problem.gradient @ move)
        if not 0 < slope < math.inf:
            return None
        straight = problem.evaluate(move, outputs=self._bends)
        if problem.loss - straight.loss >= _GOOD_ENOUGH * slope / 2:
            return straight, 1 / (_FAST_FALL if system.fair_start else loop.FALL)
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
            if (ratio := (problem.loss - trial.loss) / predicted) > loop.SUFFICIENT:
                return trial, loop.next_factor(ratio if fraction == 1 else 0.0, _GOOD_BENT)
        return None

    def _bent(self, move: Tensor, bend: Tensor, wanted: float) -> Trial:
        """Bend a move; then, where a new matrix costs far more than a trial, bend it again.

        Each round takes the outputs closer to where the linear model put them, which lets a much
        smaller damping succeed in a curved valley. That is a chord method, which Anderson's
        acceleration keeps converging on longer moves.
        """
        system = self._system
        problem = self.problem
        rounds = system.corrections * (min(problem.rows, problem.size) > _SMALL)
        best = trial = problem.evaluate(move + bend, outputs=rounds > 0)
        bends = [bend]
        misses = [bend]
        idle = 0
        for _ in range(rounds):
            if best.loss <= wanted or trial.loss == math.inf or idle == _IDLE_BENDS:
                break
            bends.append(system.correction(trial))
            misses.append(move + bends[-1] - trial.move)
            trial = problem.evaluate(move + _anderson(bends, misses, system.metric), outputs=True)
            idle = (idle + 1) * (best.loss - trial.loss < _WORTH_A_BEND * (best.loss - wanted))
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
