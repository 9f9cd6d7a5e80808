"""The default search on fixed data: a falling damping, and geodesic acceleration."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_gn.linalg import read
from torch_gn.objective.batch import Trial
from torch_gn.objective.problem import SmoothProblem
from torch_gn.solvers.quadratic.system import System
from torch_gn.steps.damping import (
    MOST_ATTEMPTS,
    Search,
    clamp_damping,
    first_damping,
)
from torch_gn.steps.drift import carried_on, is_too_cautious
from torch_gn.steps.reach import may_run_away, within_reach
from torch_gn.steps.rounding import FAINT, is_held_back, rounding, untestable
from torch_gn.stored import Stored

_FALL = 3.0
_BOLD_FALL = 30.0
_GOOD_ENOUGH = 0.9  # A straight step that gains this much of the prediction is not bent.
_LARGEST_BEND = 0.375  # |acceleration| <= 0.75 |velocity|
_FRACTIONS = (1.0, 0.5, 0.25, 0.125)


@dataclass(frozen=True)
class AdaptiveSearch(Stored):
    """Levenberg-Marquardt's rule for the scale.

    Attributes:
        scale: The damping over ``|grad h|``, or None to take it from the curvature.
        geodesic: Whether steps bend along the model's second derivative.
        gradient_norm: That of the last step.
        ceiling: For uneven learning rates, what the loss has to stay under.
        drift: The last move, if it gained more than a sparse model predicted.
        wary: A bold step has shown that the start was poor, so the damping is the usual one.
    """

    scale: float | None = None
    geodesic: bool = True
    gradient_norm: float = math.inf
    ceiling: float = -math.inf
    drift: Tensor | None = None
    wary: bool = False

    def step(self, system: System) -> tuple[Search, AdaptiveSearch]:
        """One step, and the rule for the next."""
        problem, ceiling, large = system.problem, self.ceiling, system.bold
        if self.wary:
            system.turn_wary()
        damping = first_damping(system) if self.scale is None else self.scale * problem.outer_norm
        rate = problem.rate
        polish = problem.gradient_norm < self.gradient_norm / 2
        search: Callable[[System, float, Tensor | float], Search]
        search = functools.partial(_search, geodesic=self.geodesic, polish=polish)
        if isinstance(rate, Tensor):
            ceiling = problem.loss + 0.8 * max(ceiling - problem.loss, 0.0)
            search = functools.partial(_uneven_search, search, ceiling=ceiling)
        found = search(system, damping, rate)
        if large or may_run_away(system):
            found = within_reach(system, found, lambda damping: search(system, damping, rate))
        drift = None
        if found.trial is None:
            found = dataclasses.replace(found, converged=True)
        elif large and is_too_cautious(problem, found.trial):
            trial = carried_on(problem, found.trial, self.drift)
            found, drift = dataclasses.replace(found, trial=trial), trial.move
        wary = large and not system.bold
        return found, self.after(problem, found).but(ceiling=ceiling, drift=drift, wary=wary)

    def after(self, problem: SmoothProblem, search: Search) -> AdaptiveSearch:
        """The rule that goes on from a step, whichever rule took that."""
        scale = search.following / problem.outer_norm
        return self.but(scale=scale, gradient_norm=problem.gradient_norm)


def _search(
    system: System, damping: float, rate: Tensor | float, geodesic: bool, polish: bool
) -> Search:
    """Let the damping fall while steps succeed; bend and shorten a step before giving it up.

    Args:
        system: The step's system.
        damping: The first damping to try.
        rate: The learning rate of each coordinate.
        geodesic: Whether to use geodesic acceleration.
        polish: Whether to try a step whose predicted decrease is lost in rounding.
    """
    problem, first = system.problem, damping
    growth, failed, indefinite = 4.0, False, False
    for _ in range(MOST_ATTEMPTS):
        step = system.unchecked_step(min(damping, torch.finfo(problem.start.dtype).max ** 0.75))
        slope, lost = (math.nan, False) if step is None else _assess(system, step)
        if damping != (within := clamp_damping(damping, system)):
            damping = first = within
            continue
        if step is None or math.isnan(slope):
            indefinite = True
        else:
            if not failed and (lost or abs(slope) <= FAINT * rounding(problem)):
                # Either this is the solution, or the damping hides the way on.
                lower = clamp_damping(damping / 1e3, system)
                pull, squares = (
                    damping * system.metric * step,
                    system.column_squares() + problem.diagonal,
                )
                if lower < damping and is_held_back(problem, step, pull, squares, slope):
                    damping = lower
                    continue
            move = step if isinstance(rate, float) and rate == 1 else rate * step
            if lost or abs(slope) <= 2 * rounding(problem):
                trial = problem.evaluate(move) if polish and not lost else None
                keep = trial is not None and trial.loss <= problem.loss
                return Search(trial if keep else None, damping, min(first, damping), indefinite)
            if not failed and (trial := untestable(problem, move, slope, rate)):
                return Search(trial, damping, damping, indefinite)
            slope = slope if move is step else -float(problem.gradient @ move)
            if 0 < slope < math.inf:
                found = _follow(system, move, slope, geodesic)
                if found is not None:
                    trial, factor = found
                    factor = max(factor, 1.0) if failed else factor
                    return Search(trial, damping, damping * factor, indefinite)
        failed = True
        if damping == clamp_damping(damping * growth, system):
            break
        damping = clamp_damping(damping * growth, system)
        growth *= 2
    return Search(None, damping, first, indefinite)


def _assess(system: System, step: Tensor) -> tuple[float, bool]:
    """How fast the loss falls along a step, and whether rounding loses it, in one read."""
    start, gradient = system.problem.start, system.problem.gradient
    slope, lost, system.trace = read(gradient @ step, (start + step == start).all(), system.trace)
    return -slope, bool(lost)


def _uneven_search(
    search: Callable[[System, float, Tensor | float], Search],
    system: System,
    damping: float,
    rate: Tensor | float,
    ceiling: float,
) -> Search:
    """A search for groups with different learning rates.

    Each group covers its own share of the way to the model's minimum. That converges, but the loss
    need not fall at every step, so it only has to stay under a ceiling from recent steps.
    """
    found = search(system, damping, 1.0)
    if found.trial is None:
        return found
    trial = system.problem.evaluate(rate * found.trial.move)
    if trial.loss < ceiling:
        return dataclasses.replace(found, trial=trial)
    return search(system, damping, rate)


def _follow(
    system: System, move: Tensor, slope: float, geodesic: bool
) -> tuple[Trial, float] | None:
    """A point on the path along ``move`` that lowers the loss, and a factor for the damping."""
    problem = system.problem
    straight = problem.evaluate(move, outputs=geodesic)
    if problem.loss - straight.loss >= _GOOD_ENOUGH * slope / 2:
        return straight, 1 / (_BOLD_FALL if system.bold else _FALL)
    bend = None
    if geodesic and straight.loss < math.inf:
        bend = system.correction(straight)
        bend_ratio = _length_ratio(bend, move, system.metric)
    for fraction in _FRACTIONS:
        predicted = fraction * slope * (1 - fraction / 2)
        if bend is not None and fraction * bend_ratio <= _LARGEST_BEND:
            wanted = problem.loss - _GOOD_ENOUGH * predicted
            path = (move, bend) if fraction == 1 else (fraction * move, fraction**2 * bend)
            trial = _bent(system, *path, wanted)
            if fraction == 1 and straight.loss < trial.loss:
                trial = straight
        else:
            trial = straight if fraction == 1 else problem.evaluate(fraction * move)
        quality = (problem.loss - trial.loss) / predicted
        if quality > 1e-3:
            if fraction < 1:
                return trial, 2.0
            return trial, 1 / _FALL if quality > 0.5 else 1.0 if quality > 0.25 else 2.0
    return None


def _length_ratio(first: Tensor, second: Tensor, metric: Tensor | float) -> float:
    pair = torch.stack([first, second])
    pair = pair * metric.sqrt() if isinstance(metric, Tensor) else pair
    unit = torch.linalg.vector_norm(pair[1], math.inf)  # Keeps the squares within range
    above, below = torch.linalg.vector_norm(pair / unit, dim=1).tolist()
    return float(above / below)


def _bent(system: System, move: Tensor, bend: Tensor, wanted: float) -> Trial:
    """Bend a move; then, where a new matrix costs far more than a trial, bend it again from there.

    Each round takes the outputs closer to where the linear model put them, which lets a much
    smaller damping succeed in a curved valley.
    """
    problem = system.problem
    size = problem.size
    rounds = min(system.rebends, min(problem.rows, size) ** 2 // (100 * size))
    trial = problem.evaluate(move + bend, outputs=rounds > 0)
    for _ in range(rounds):
        if not wanted < trial.loss < math.inf:
            break
        before, again = trial, problem.evaluate(move + system.correction(trial), outputs=True)
        trial = min(before, again, key=lambda point: point.loss)
        if before.loss - trial.loss < 0.1 * (before.loss - wanted):
            break
    return trial
