"""Exact steps on a loss that holds derivatives of its model: weighed, and sampled if need be."""

from __future__ import annotations

import contextlib
import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from torch import Tensor

from torch_gn.objective import terms
from torch_gn.objective.problem import SmoothProblem
from torch_gn.objective.reweighted import Reweighted
from torch_gn.objective.thinning import Thinning
from torch_gn.record import SAMPLED
from torch_gn.solvers.quadratic.choice import MOMENT, exact_cost, gradient_cost
from torch_gn.solvers.quadratic.system import System
from torch_gn.steps.balance import Balance, Trend
from torch_gn.steps.contest import DEAR_SAMPLE
from torch_gn.steps.damping import Search
from torch_gn.stored import Stored

_FIRST_SAMPLE = 512
_SURPLUS = 2.0  # Rows for each direction that the curvature determines
_SPARSE = 2  # A sample leaves out at least half the points.
_ROUNDS = (3, 12)
_LARGEST_SAMPLE = 4096
_RISE = 3.0  # The loss on all points jitters. A larger rise than this is refused.
_GROWTH = 1.3
_WARMING = 0.1  # Under a lower rate, a stall says nothing about the loss.

_M = TypeVar("_M")


@dataclass(frozen=True)
class Course(Stored):
    """Where a run stands.

    Attributes:
        begun: Whether the loss has been looked at.
        noise_free: Whether the loss is still falling as one does that can reach zero. Until it
            stalls, fresh points get the rule of fixed ones.
        term_rows: Those of each term when the loss was last looked at.
        sample: The rows that a sample should have. Zero if all are used.
        dear: Whether exact steps cost too much for data that changes, as where each sample has
            many outputs. Cheap steps are then sooner.
    """

    begun: bool = False
    noise_free: bool = True
    balance: Balance = field(default_factory=Balance)
    trend: Trend = field(default_factory=Trend)
    term_rows: tuple[int, ...] = ()
    sample: float = 0.0
    dear: bool = False

    def suits(self, stochastic: bool | None) -> bool:
        """Whether the steps differ from those on any other loss. None: the data may change."""
        if self.dear and stochastic is not False:
            return False
        return self.begun and (self.noise_free or bool(self.balance.weights))


def followed(
    course: Course, problem: SmoothProblem, balance: bool | None, budget: float, free: bool
) -> Course:
    """The course for this step's loss. ``free``: the solver and the points may be chosen."""
    rows = tuple(problem.term_rows)
    other_terms = problem.ranks.largest(len(rows) != len(course.term_rows))[0]
    if not course.begun or other_terms:
        course = _begin(problem, balance, budget, free)
    elif course.sample and rows != course.term_rows and _thinning(problem) is None:
        course = course.but(sample=0.0)
    return course.but(term_rows=rows)


def _thinning(problem: SmoothProblem) -> tuple[Thinning, Tensor] | None:
    """The way to samples and a first one, if they pay and the closure allows them."""
    if not problem.differential or problem.single is None or problem.ranks.size > 1:
        return None
    thinning = Thinning(problem)
    sample = thinning.draw(_points(thinning, _FIRST_SAMPLE), seed=0)
    usable = _pays(problem, thinning, _FIRST_SAMPLE) and thinning.works(sample)
    return (thinning, sample) if usable else None


def _begin(problem: SmoothProblem, balance: bool | None, budget: float, free: bool) -> Course:
    ordinary = Course(begun=True, noise_free=False)
    if not terms.is_plain_sum(problem, squares=not balance):
        if balance:
            raise ValueError(
                "balance=True needs a loss that adds its terms up, but this one takes a root, a "
                "logarithm or a product of them. Return a plain sum, or leave balance out."
            )
        return ordinary
    course, first = Course(begun=True, noise_free=problem.differential), problem
    with contextlib.ExitStack() as stack:
        if free and (found := _thinning(problem)):
            course = course.but(sample=_FIRST_SAMPLE)
            first = stack.enter_context(found[0].sampled(found[1], problem.start))
        direct, cost = exact_cost(first, budget, 0.0)
        if free and not balance:
            if not direct:
                return ordinary
            wide = first.rows < first.size
            course = course.but(dear=wide and cost > DEAR_SAMPLE * gradient_cost(first))
        kinds = terms.equations(first)
        if balance is False or len(kinds) < 2:
            return course
        traces, masses = terms.term_stiffness(first, stored=direct)
    weighed = Balance(tuple(kinds)).measured(traces, masses)
    if balance is None and (all(kinds) or weighed.is_regulariser(traces, masses)):
        return course
    return course.but(balance=weighed)


def _points(thinning: Thinning, rows: float) -> int:
    return min(math.ceil(rows / max(thinning.rows_per_point, 1)), thinning.points)


def _pays(problem: SmoothProblem, thinning: Thinning, rows: float) -> bool:
    side = min(problem.rows, problem.size)
    dear = problem.rows * problem.size * side > MOMENT / 5
    return dear and _SPARSE * _points(thinning, rows) <= thinning.points


class EquationStep(Generic[_M]):
    """One step. ``course`` and ``memory`` are those for the next once `take` has run.

    Args:
        solve: Takes an exact step on a problem.
        keep: Whether the weights stay.
    """

    def __init__(
        self,
        course: Course,
        memory: _M,
        solve: Callable[[SmoothProblem, _M], tuple[Search, _M, System]],
        keep: bool,
    ) -> None:
        self.course, self.memory, self._solve, self._keep = course, memory, solve, keep
        self.report: dict[str, Any] = {}

    def take(self, problem: SmoothProblem) -> Search:
        """The search's end. It has converged only on the user's loss, or on weights that stay."""
        weights = self.course.balance.weights
        if self.course.sample and problem.single is not None:
            search = self._on_samples(problem, Thinning(problem))
        else:
            search = self._on(problem, ())
        course = self.course
        if course.trend.stalled or search.converged:
            sample = self._doubled(course.sample) if course.sample else 0.0
            course = course.but(sample=sample, noise_free=course.noise_free and bool(sample))
        if not course.noise_free and not self._keep:
            course = course.but(balance=course.balance.faded())
        self.course = course
        self.report["term_weights"] = weights or None
        final = "sample_size" not in self.report and (self._keep or not weights)
        return dataclasses.replace(search, converged=search.converged and final)

    @staticmethod
    def _doubled(sample: float) -> float:
        return min(2 * sample, _LARGEST_SAMPLE) if sample < _LARGEST_SAMPLE else 0.0

    def _on(self, problem: SmoothProblem, gains: Sequence[float]) -> Search:
        course, weights = self.course, self.course.balance.weights
        factors = weights
        if gains:
            factors = tuple(
                g * w for g, w in zip(gains, weights or [1.0] * len(gains), strict=True)
            )
        with contextlib.closing(Reweighted(problem, factors)) as view:
            search, self.memory, system = self._solve(view, self.memory)
            balance, self.report = course.balance, system.report()
            if balance.weights and (course.noise_free or self._keep):
                balance = balance.measured(*terms.term_stiffness(view, system.direct))
            sample = course.sample and max(course.sample, _SURPLUS * system.determined())
        trend = course.trend.but(steps=course.trend.steps + 1, stalled=False)
        if isinstance(problem.rate, Tensor) or problem.rate >= _WARMING:
            trend = course.trend.after(terms.term_losses(problem), factors)
        self.course = course.but(balance=balance, trend=trend, sample=min(sample, _LARGEST_SAMPLE))
        return search

    def _on_samples(self, problem: SmoothProblem, thinning: Thinning) -> Search:
        """Steps on fresh samples, until they have cost a few times the passes over all points."""
        count = _points(thinning, self.course.sample)
        if not _pays(problem, thinning, self.course.sample):
            self.course = self.course.but(sample=0.0)
            return self._on(problem, ())
        fewest, most = _ROUNDS
        point, damping = problem.start, 0.0
        for _ in range(min(max(thinning.points // count, fewest), most)):
            sample = thinning.draw(count, self.course.trend.steps)
            with thinning.sampled(sample, point) as thin:
                search = self._on(thin, thinning.gains(thin))
            damping = search.damping
            if search.trial is not None:
                point = point + search.trial.move
            if self.course.trend.stalled:
                break
        self.report.update(method=SAMPLED, sample_size=count)
        with contextlib.closing(Reweighted(problem, self.course.balance.weights)) as view:
            trial = view.evaluate(point - problem.start)
            if trial.loss > view.loss:
                self.course = self.course.but(sample=_GROWTH * self.course.sample)
            if trial.loss < _RISE * view.loss:
                return Search(trial, damping, damping)
        return Search(None, damping, damping, converged=True)
