"""Searches over the damping on a fixed objective. Damping is a scale times ``|grad h|``."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_gn.linalg import norm
from torch_gn.objective.piece import Trial
from torch_gn.objective.problem import Problem
from torch_gn.solvers.system import System

FIRST_DAMPING = 0.1
"""The first damping, relative to the mean curvature."""

FAINT = 100.0
"""A predicted decrease below this many rounding errors is not reliably seen."""

_FALL = 3.0
_GOOD_ENOUGH = 0.9  # A straight step that gains this much of the prediction is not bent.
_LARGEST_BEND = 0.375  # |acceleration| <= 0.75 |velocity|
_MOST_BENDS = 6
_FRACTIONS = (1.0, 0.5, 0.25, 0.125)
_MOST_ATTEMPTS = 200


@dataclass(frozen=True)
class Search:
    """The end of a search.

    Attributes:
        trial: The point to move to, or None if no step lowers the loss.
        damping: The damping of that step.
        following: The damping to start from next time, for the same outer gradient.
        indefinite: A factorisation failed on the way.
    """

    trial: Trial | None
    damping: float
    following: float
    indefinite: bool = False


def rounding(problem: Problem) -> float:
    """A decrease that is too small to show in the loss."""
    return problem.eps * abs(problem.loss)


def is_lost(problem: Problem, move: Tensor) -> bool:
    """Whether a move vanishes when it is added to the parameters."""
    return torch.equal(problem.start + move, problem.start)


def clamp_damping(damping: float, system: System) -> float:
    """Keep the damping away from zero and infinity, from which no factor brings it back."""
    limits = torch.finfo(system.problem.start.dtype)
    floor = max(limits.tiny**0.75, limits.eps**3 * system.mean_curvature())
    return min(max(damping, floor), limits.max**0.75)


def first_damping(system: System) -> float:
    """A start that does not depend on the units of the loss or of the parameters."""
    problem = system.problem
    # Where the loss has no curvature yet, Levenberg's rule aims at a loss of zero.
    flat = problem.gradient_norm**2 / (abs(problem.loss) or 1.0)
    return clamp_damping(FIRST_DAMPING * system.mean_curvature() or flat, system)


def doubling_search(system: System, damping: float, rate: Tensor | float) -> Search:
    """Algorithm 1: double the damping until the loss is at most the model's minimum."""
    problem = system.problem
    for _ in range(_MOST_ATTEMPTS):
        if system.factor(damping):
            step = system.step()
            decrease = -float(problem.gradient @ step) / 2
            if math.isfinite(decrease):
                if decrease <= rounding(problem) or is_lost(problem, step):
                    break
                trial = problem.evaluate(step)
                if trial.loss <= problem.loss - decrease:
                    if isinstance(rate, Tensor) or rate != 1:
                        trial = problem.evaluate(rate * step)
                    if trial.loss < math.inf:
                        return Search(trial, damping, damping)
        damping *= 2
    return Search(None, damping, damping)


def adaptive_search(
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
    for _ in range(_MOST_ATTEMPTS):
        if not system.factor(damping):
            indefinite = True
        else:
            step = system.step()
            slope = -float(problem.gradient @ step)
            lost = is_lost(problem, step)
            if not failed and (lost or abs(slope) <= FAINT * rounding(problem)):
                # Either this is the solution, or the damping hides the way on.
                lower = clamp_damping(damping / 1e3, system)
                pull, squares = damping * system.metric * step, system.column_squares()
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


def uneven_search(
    search: Callable[[System, float, Tensor | float], Search],
    system: System,
    damping: float,
    rate: Tensor,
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


def is_held_back(
    problem: Problem, step: Tensor, pull: Tensor, squares: Tensor, gain: float
) -> bool:
    """Whether the damping, which pulls on a step with this force, hides a decrease beyond ``gain``.

    Along a direction in which the loss is flat, it holds back only the gradient's rounding error.
    ``squares`` is the diagonal of ``J^T J``, from which that error is estimated.
    """
    return float(_above_rounding(problem, pull, squares + problem.diagonal) @ step) > 0.01 * gain


def _above_rounding(problem: Problem, force: Tensor, squares: Tensor) -> Tensor:
    error = (2 * abs(problem.loss) * squares).sqrt() + squares * problem.start.abs()
    return force * (force.abs() > 8 * problem.eps * error)


def is_drowned(problem: Problem, squares: Tensor) -> bool:
    """Whether one parameter has much to give, but is too soft to be seen beside the stiffest."""
    squares = squares + problem.diagonal
    soft = (squares > 0) & (squares < problem.eps * squares.max())
    gains = _above_rounding(problem, problem.gradient, squares).square() / (2 * squares)
    return bool((soft & (gains > 0.01 * abs(problem.loss))).any())


def untestable(problem: Problem, move: Tensor, gain: float, rate: Tensor | float) -> Trial | None:
    """The move, if only a tiny learning rate keeps a step's gain from showing in the loss."""
    largest = float(rate.max()) if isinstance(rate, Tensor) else rate
    if largest < 0.01 and (largest * gain <= FAINT * rounding(problem) or is_lost(problem, move)):
        trial = problem.evaluate(move)
        return trial if trial.loss < math.inf else None
    return None


def _follow(
    system: System, move: Tensor, slope: float, geodesic: bool
) -> tuple[Trial, float] | None:
    """A point on the path along ``move`` that lowers the loss, and a factor for the damping."""
    problem = system.problem
    straight = problem.evaluate(move, outputs=geodesic)
    if problem.loss - straight.loss >= _GOOD_ENOUGH * slope / 2:
        return straight, 1 / _FALL
    bend = None
    if geodesic and straight.loss < math.inf:
        bend = system.correction(straight)
        bend_ratio = norm(bend) / norm(move)
    for fraction in _FRACTIONS:
        predicted = fraction * slope * (1 - fraction / 2)
        if bend is not None and fraction * bend_ratio <= _LARGEST_BEND:
            wanted = problem.loss - _GOOD_ENOUGH * predicted
            trial = _bent(system, fraction * move, fraction**2 * bend, wanted)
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


def _bent(system: System, move: Tensor, bend: Tensor, wanted: float) -> Trial:
    """Bend a move; then, where a new matrix costs far more than a trial, bend it again from there.

    Each round takes the outputs closer to where the linear model put them, which lets a much
    smaller damping succeed in a curved valley.
    """
    problem = system.problem
    size = problem.parameters.size
    rounds = min(_MOST_BENDS, min(problem.rows, size) ** 2 // (100 * size)) if system.direct else 0
    trial = problem.evaluate(move + bend, outputs=rounds > 0)
    for _ in range(rounds):
        if not wanted < trial.loss < math.inf:
            break
        before, again = trial, problem.evaluate(move + system.correction(trial), outputs=True)
        trial = min(before, again, key=lambda point: point.loss)
        if before.loss - trial.loss < 0.1 * (before.loss - wanted):
            break
    return trial
