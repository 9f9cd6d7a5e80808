"""Step control for the prox-linear method on a fixed objective."""

from __future__ import annotations

import math
from dataclasses import dataclass

from torch import Tensor

from torch_gn.control.damping import FAINT, is_held_back, is_lost, rounding, untestable
from torch_gn.objective.piece import Trial
from torch_gn.objective.problem import Problem
from torch_gn.solvers.proximal import ProximalModel

_SOLVES = 30
_HALVINGS = {"weight": 2, "step": 40, "none": 40}


@dataclass(frozen=True)
class Result:
    """A trial point or None, the weight that gave it, and the weight for the next step."""

    trial: Trial | None
    weight: float
    following: float
    converged: bool = False


def levenberg_weight(problem: Problem) -> float:
    """The weight at which a gradient step would take the linearised loss to zero."""
    return problem.gradient_norm**2 / (abs(problem.loss) or 1.0) or 1.0


def backtrack(model: ProximalModel, weight: float, rate: Tensor | float, rule: str) -> Result:
    """Solve and test until a step is acceptable.

    Args:
        model: The subproblem.
        weight: The first proximal weight to try.
        rate: The learning rate of each coordinate.
        rule: ``"weight"`` raises the weight after a failure and lowers it after a good step.
            ``"step"`` keeps it and halves the step. ``"none"`` takes any finite step.
    """
    problem, first = model.problem, weight
    mean_rate = float(rate.mean()) if isinstance(rate, Tensor) else rate
    failed = unsolved = False
    for _ in range(_SOLVES):
        solution = model.solve(weight)
        step, gain = solution.move, solution.decrease
        hard, lost = rule == "weight" and model.gave_up(solution), is_lost(problem, step)
        if hard and gain <= 0:
            weight, failed, unsolved = 10 * weight, True, True  # That makes the subproblem easier.
            continue
        if rule == "weight" and not failed and (lost or gain <= FAINT * rounding(problem)):
            squares = model.column_squares()
            if squares is not None and is_held_back(problem, step, weight * step, squares, gain):
                weight /= 1e3
                continue
        if lost or gain <= 2 * rounding(problem):
            return Result(None, weight, first, converged=model.is_certain() and not unsolved)
        move = rate * step
        if not failed and (trial := untestable(problem, move, gain, rate)):
            return Result(trial, weight, weight)
        for halving in range(_HALVINGS[rule] + 1):
            trial = problem.evaluate(move / 2**halving)
            predicted = min(mean_rate, 1.0) * solution.decrease / 2**halving
            quality = (problem.loss - trial.loss) / predicted
            if trial.loss < math.inf if rule == "none" else quality > 1e-3:
                if rule != "weight":
                    return Result(trial, weight, weight)
                pull = weight * float(solution.move @ solution.move) / solution.decrease
                factor = 3.0**halving if halving or failed else _factor(quality, pull)
                return Result(trial, weight, weight * (max(factor, 2.0) if hard else factor))
        if rule != "weight":
            break
        weight, failed = 10 * weight, True
    return Result(None, weight, first, converged=True)


def _factor(quality: float, pull: float) -> float:
    if quality < 0.25:
        return 2.0
    if quality < 0.6 or pull < 1e-3:  # A weight that holds nothing back need not fall.
        return 1.0
    return 0.1 if quality > 0.9 else 1 / 3
