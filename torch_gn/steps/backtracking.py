"""Step control for the prox-linear method on a fixed objective."""

from __future__ import annotations

import math
from dataclasses import dataclass

from torch import Tensor

from torch_gn.solvers.nonsmooth.model import ProximalModel
from torch_gn.steps.damping import Search, levenberg_damping
from torch_gn.steps.rounding import FAINT, is_held_back, is_lost, rounding, untestable
from torch_gn.stored import Stored

_SOLVES = 30
_HALVINGS = {"weight": 2, "step": 40, "none": 40}


@dataclass(frozen=True)
class Backtracking(Stored):
    """Solves and tests until a step is acceptable.

    Attributes:
        rule: ``"weight"`` raises the weight after a failure and lowers it after a good step.
            ``"step"`` keeps it and halves the step. ``"none"`` takes any finite step.
        weight: The first proximal weight to try, or None for Levenberg's.
    """

    rule: str
    weight: float | None = None

    def step(self, model: ProximalModel) -> tuple[Search, Backtracking]:
        """One step, and the rule for the next."""
        search = _search(model, self.weight or levenberg_damping(model.problem) or 1.0, self.rule)
        return search, self.but(weight=search.following)


def _search(model: ProximalModel, weight: float, rule: str) -> Search:
    problem, first, rate = model.problem, weight, model.problem.rate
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
            return Search(None, weight, first, converged=model.is_certain() and not unsolved)
        move = rate * step
        if not failed and (trial := untestable(problem, move, gain, rate)):
            return Search(trial, weight, weight)
        for halving in range(_HALVINGS[rule] + 1):
            trial = problem.evaluate(move / 2**halving)
            predicted = min(mean_rate, 1.0) * solution.decrease / 2**halving
            quality = (problem.loss - trial.loss) / predicted
            if trial.loss < math.inf if rule == "none" else quality > 1e-3:
                if rule != "weight":
                    return Search(trial, weight, weight)
                pull = weight * float(solution.move @ solution.move) / solution.decrease
                factor = 3.0**halving if halving or failed else _factor(quality, pull)
                return Search(trial, weight, weight * (max(factor, 2.0) if hard else factor))
        if rule != "weight":
            break
        weight, failed = 10 * weight, True
    return Search(None, weight, first, converged=True)


def _factor(quality: float, pull: float) -> float:
    if quality < 0.25:
        return 2.0
    if quality < 0.6 or pull < 1e-3:  # A weight that holds nothing back need not fall.
        return 1.0
    return 0.1 if quality > 0.9 else 1 / 3
