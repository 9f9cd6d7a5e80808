"""Step control for the prox-linear method on a fixed objective."""

from __future__ import annotations

import math
from dataclasses import dataclass

from torch import Tensor

from torch_gn.objective.batch import Trial
from torch_gn.solvers.nonsmooth.model import ProximalModel
from torch_gn.steps import loop, search
from torch_gn.steps.rounding import is_lost, is_negligible
from torch_gn.steps.search import Damped, Search, Step
from torch_gn.stored import Stored

_HALVINGS = {"weight": 2, "step": 40, "none": 40}  # Few where the weight can rise instead
_GOOD, _EXACT = 0.6, 0.9  # Shares of the prediction from which the weight falls, and falls fast
_FAST = 10.0  # The weight's fast changes. A kinked model holds up to a point, and then not at all.
_SOLVES = 30  # So many fast rises cross the range of any weight.
_SLACK = 1e-3  # A weight that holds back under this share of the decrease need not fall.


@dataclass(frozen=True)
class Backtracking(Stored, tag="backtracking"):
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
        problem = model.problem
        proximal = _Proximal(model, self)
        found = proximal.search(proximal.first, problem.rate)
        if found.converged and proximal.negligible:
            found = found._replace(converged=model.is_certain() and not found.indefinite)
        return found, self.but(weight=found.following)


class _Proximal(Damped):
    attempts = _SOLVES
    growth = _FAST

    def __init__(self, model: ProximalModel, rule: Backtracking) -> None:
        self.problem = model.problem
        self._model = model
        self._rule = rule.rule
        self.first = rule.weight or search.levenberg_damping(model.problem) or 1.0

    def solve(self, damping: float) -> Step | None:
        solution = self._model.solve(damping)
        move = solution.move
        gain = solution.decrease
        lost = is_lost(self.problem, solution.move)
        self._weight, self.negligible = damping, lost or is_negligible(self.problem, max(gain, 0.0))
        self._hard = self._rule == "weight" and self._model.gave_up(solution)
        # A larger weight makes a subproblem easier.
        return None if self._hard and gain <= 0 else Step(move, max(gain, 0.0), lost)

    def bounded(self, damping: float) -> float:
        largest = search.largest_damping(self.problem)
        return min(damping, largest) if self._rule == "weight" else self.first

    def squares(self) -> Tensor | None:
        return self._model.column_squares()

    def follow(self, move: Tensor, step: Step) -> tuple[Trial, float] | None:
        problem = self.problem
        rule = self._rule
        rate = float(problem.rate.mean()) if isinstance(problem.rate, Tensor) else problem.rate
        for halving in range(_HALVINGS[rule] + 1):
            trial = problem.evaluate(move / 2**halving)
            ratio = (problem.loss - trial.loss) / (min(rate, 1.0) * step.gain / 2**halving)
            if trial.loss < math.inf if rule == "none" else ratio > loop.SUFFICIENT:
                return trial, self._factor(step, ratio, halving) if rule == "weight" else 1.0
        return None

    def _factor(self, step: Step, ratio: float, halvings: int) -> float:
        factor = 1 / _FAST if ratio > _EXACT else loop.next_factor(ratio, _GOOD)
        if self._weight * float(step.move @ step.move) < _SLACK * step.gain:
            factor = max(factor, 1.0)
        factor = loop.FALL**halvings if halvings else factor
        return max(factor, loop.RISE) if self._hard else factor
