"""One step under constraints: minimise the augmented Lagrangian, then update its multipliers."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

from torch import Tensor

from torch_gn.objective.constraints import Constraints
from torch_gn.objective.problem import Problem
from torch_gn.solvers.quadratic.system import System
from torch_gn.steps.method import Search
from torch_gn.steps.multipliers import Multipliers, violation

_ITERATIONS = 30  # Of one inner solve. The next step goes on where it ends,
_ITERATIONS_ANEW = 300  # but one from the origin is lost unless it gets far enough.
_FINE_ENOUGH = 1e-3  # It ends with an iteration that gains this share of what the update will.
_INFEASIBLE = (
    "The problem seems infeasible: no point near here meets the constraints, and the violation "
    "stays at {:.3g}. Check that their limits can hold together, or start elsewhere."
)

State = TypeVar("State")


class _End(NamedTuple):
    """That of an inner solve: its last point and search, and whether it came before the limit."""

    point: Tensor
    search: Search
    solved: bool


class ConstrainedStep(Generic[State]):
    """``multipliers`` and ``state`` are those for the next step once `take` has run.

    Args:
        iterate: Takes an exact step on a problem without constraints.

    Attributes:
        report: Fields for the step's record.
    """

    def __init__(
        self,
        constraints: Constraints,
        multipliers: Multipliers,
        state: State,
        iterate: Callable[[Problem, State], tuple[Search, State, System]],
    ) -> None:
        self._constraints = constraints
        self._iterate = iterate
        self.multipliers = multipliers
        self.state = state
        self.report: dict[str, Any] = {}

    def take(self, problem: Problem) -> Search:
        """``problem`` has the cost as its loss, and so has the trial of the result."""
        constraints = self._constraints
        self.multipliers = self._suited(problem)
        constraints.multipliers = self.multipliers.values
        constraints.penalties = self.multipliers.penalties
        before = self.state
        constraints.counted = True
        point, search, solved = self._lowest(problem)
        constraints.counted = False
        trial = problem.evaluate(point - problem.start)
        if self.multipliers.has_run_away(constraints.stated):
            self.multipliers = self.multipliers.stiffened()
            self.state = before
            self.report["feasibility"] = self.multipliers.violation
            return Search(None, search.damping, search.damping)
        updated, holds = self.multipliers.updated(constraints.stated, trial.loss, solved)
        if holds and point is problem.start:  # Each further update would add the same rounding.
            updated = updated.replace(values=self.multipliers.values)
        self.multipliers = updated
        if isinstance(problem.rate, Tensor) or problem.rate != 1:
            trial = problem.evaluate(problem.rate * trial.move)
            holds &= point is problem.start
        self.report["feasibility"] = violation(constraints.stated)
        self.multipliers = self.multipliers.replace(left=(trial.loss, self.report["feasibility"]))
        self.report["penalty"] = max(self.multipliers.penalties)
        if self.multipliers.infeasible:
            self.report["reason"] = _INFEASIBLE.format(self.multipliers.violation)
            problem.data.context.warn_once(self.report["reason"], kind="infeasible")
        moved = None if point is problem.start else trial
        return Search(moved, search.damping, search.damping, converged=holds and search.converged)

    def _suited(self, problem: Problem) -> Multipliers:
        """The last step's multipliers, as far as they say anything of this problem."""
        stated = self._constraints.stated
        old = self.multipliers
        if old.suit(stated) and not old.is_new_problem(stated, problem.loss):
            return old
        if old.suit(stated) and not old.infeasible:
            return old.carried_over(stated, problem.start)
        return Multipliers.first(stated, self._size_of_cost(problem), problem.start)

    def _size_of_cost(self, problem: Problem) -> float:
        """At its own minimum a cost may be nearly zero, so a step towards the limits counts too."""
        stated = self._constraints.stated
        squares = sum(float(constraint.excess().square().sum()) for constraint in stated)
        if not squares or not problem.gradient_norm:
            return problem.loss
        trial = problem.evaluate(-squares / problem.gradient_norm**2 * problem.gradient)
        nearer = trial.loss < math.inf and violation(self._constraints.stated) < violation(stated)
        return max(abs(problem.loss), abs(trial.loss)) if nearer else problem.loss

    def _lowest(self, problem: Problem) -> _End:
        """The end of a solve from here, or from the run's origin if that is lower.

        A low penalty may let the cost drag a run to where a constraint has no slope, as a volume
        has none at a radius of zero. No higher penalty leads out of there.
        """
        near = self._minimise(problem, problem.start, anew=False)
        origin = self.multipliers.origin
        if origin is None or not self.multipliers.stuck or self.multipliers.infeasible:
            return near
        lowest = problem.evaluate(near.point - problem.start).loss
        if self.multipliers.has_gained(self._constraints.stated):
            return near
        far = self._minimise(problem, problem.inside(origin), anew=True)
        return far if problem.evaluate(far.point - problem.start).loss < lowest else near

    def _minimise(self, problem: Problem, point: Tensor, anew: bool) -> _End:
        data = problem.data
        iterations = _ITERATIONS_ANEW if anew else _ITERATIONS
        for iteration in range(1, iterations + 1):
            data.closure.replay.rewind()
            with data.at(point), contextlib.closing(data.anew()) as here:
                inner = Problem(here)
                inner.rate = 1.0
                inner.outer_norm = 1.0  # The damping must not jump as constraints come and go.
                gain = self.multipliers.gain(self._constraints.stated)
                if iteration == 1:
                    first = violation(self._constraints.stated)
                if self.multipliers.has_run_away(self._constraints.stated, first):
                    return _End(point, Search(None, 0.0, 0.0), False)
                if not inner.gradient_norm:
                    return _End(point, Search(None, 0.0, 0.0, converged=True), True)
                search, self.state, system = self._iterate(inner, self.state)
                self.report = system.report() | {"inner_iterations": iteration}
            data.trials += here.trials + 1
            if search.trial is None:
                return _End(point, search, True)
            if anew:  # At most half the way to a bound, as the first solve may have died on one
                point = (point + inner.inside(point + 2 * search.trial.move)) / 2
            else:
                point = inner.inside(point + search.trial.move)
            slight = inner.loss - search.trial.loss <= _FINE_ENOUGH * gain
            if slight and not system.holds_back(search.damping, search.trial):
                return _End(point, search, True)
        return _End(point, search, False)
