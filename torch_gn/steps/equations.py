"""Exact steps on a loss that holds derivatives of its model: weighed, and sampled if need be."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from torch import Tensor

from torch_gn.autograd.graph import attempt
from torch_gn.objective import terms
from torch_gn.objective.between import Between
from torch_gn.objective.problem import Problem
from torch_gn.objective.reweighted import Reweighted
from torch_gn.objective.subsampling import MISFITS, Subsampling
from torch_gn.record import SAMPLED
from torch_gn.solvers.quadratic.choice import SMALL_COST, exact_cost
from torch_gn.solvers.quadratic.system import System
from torch_gn.steps.balance import Balance
from torch_gn.steps.gaps import GapTest
from torch_gn.steps.method import Search
from torch_gn.steps.noise_test import NoiseTest
from torch_gn.steps.trend import STALL, Trend, growing_window
from torch_gn.stored import Stored

_FIRST_SAMPLE = 512  # Rows. Below this, a step's time goes into Python.
_SURPLUS = 2.0  # Rows for each direction that the curvature determines
_SPARSE = 2  # A sample leaves out at least half the points.
_ROUNDS = (3, 12)  # Steps on samples for each pass over all points, which is to cost little
_LARGEST_SAMPLE = 4096  # Beyond this, the factorisation's cube outweighs what the rows add.
_RISE = 30.0  # The next samples undo a rise of the loss on all points. A larger one is refused.
_GROWTH = 1.3  # Of the sample after such a rise, which doubles its time
_WARMING = 0.1  # Under a lower rate, a stall says nothing about the loss.
_WORTH_SAMPLING = SMALL_COST / 5  # The least cost of a step on all points

_BETWEEN = (
    "Exact steps on new points between the closure's, because the equation held at those alone."
)

_M = TypeVar("_M")


@dataclass(frozen=True)
class Equations(Stored, tag="equations"):
    """Where a run on such a loss stands.

    Attributes:
        terms: Their number, once the loss has been looked at.
        noise_free: Whether the loss is still falling as one does that can reach zero. Until it
            stalls, fresh points get the rule of fixed ones.
        rows: The Jacobian's, when the loss was last looked at.
        sample: The rows that a sample should have. Zero if all are used.
    """

    terms: int = 0
    steps: int = 0
    noise_free: bool = True
    balance: Balance = field(default_factory=Balance)
    trend: Trend = field(default_factory=Trend)
    rows: int = 0
    sample: float = 0.0
    gaps: GapTest = field(default_factory=GapTest)
    noise: NoiseTest = field(default_factory=NoiseTest)

    @property
    def stalled(self) -> int:
        """``terms``, if the steps no longer differ from those on any other loss, or else zero."""
        differs = self.noise_free or self.balance.weights or self.noise.ridge or self.gaps.found
        return 0 if differs else self.terms

    def on(self, problem: Problem, balance: bool | None, budget: float, samples: bool) -> Equations:
        """The state for this step's loss. ``samples``: the points may be sampled."""
        if (count := int(problem.ranks.largest(len(problem.term_rows))[0])) != self.terms:
            return _begin(problem, balance, budget, samples).replace(terms=count, rows=problem.rows)
        if self.sample and problem.rows != self.rows:
            with first_sample(problem) as first:
                return self.replace(
                    rows=problem.rows, sample=0 if first is problem else self.sample
                )
        return self


@contextlib.contextmanager
def first_sample(problem: Problem, allowed: bool = True) -> Iterator[Problem]:
    """The problem on some of its points, if that pays and the closure allows it, or else on all."""
    if allowed and problem.differential and _is_expensive(problem):
        points = Subsampling(problem)
        sample = points.draw(_FIRST_SAMPLE, seed=0)
        if _SPARSE * _FIRST_SAMPLE <= points.rows and points.works(sample):
            with points.sampled(sample, problem.start) as first:
                yield first
            return
    yield problem


def _begin(problem: Problem, balance: bool | None, budget: float, samples: bool) -> Equations:
    if balance and not terms.is_plain_sum(problem, squares=False):
        raise ValueError(
            "balance=True needs a loss that adds its terms up, but this one takes a root, a "
            "logarithm or a product of them. Return a plain sum, or leave balance out."
        )
    with first_sample(problem, samples) as first:
        state = Equations(
            noise_free=problem.differential, sample=0 if first is problem else _FIRST_SAMPLE
        )
        kinds = terms.equations(problem)
        if balance is False or len(kinds) < 2:
            return state
        traces, masses = terms.term_stiffness(first, stored=exact_cost(first, budget, 0.0)[0])
    weighed = Balance(tuple(kinds)).measured(traces, masses)
    if balance is None and (all(kinds) or weighed.is_regulariser(traces, masses)):
        return state
    return state.replace(balance=weighed)


def _is_expensive(problem: Problem) -> bool:
    return problem.rows * problem.size * min(problem.rows, problem.size) > _WORTH_SAMPLING


class EquationStep(Generic[_M]):
    """One step. ``equations`` and ``state`` are those for the next once `take` has run.

    Args:
        solve: Takes an exact step on a problem.
        keep: Whether the weights stay.
    """

    def __init__(
        self,
        equations: Equations,
        state: _M,
        solve: Callable[[Problem, _M], tuple[Search, _M, System]],
        keep: bool,
    ) -> None:
        self.equations = equations
        self.state = state
        self._solve = solve
        self._keep = keep
        self.report: dict[str, Any] = {}
        self._stalls = False

    def take(self, problem: Problem) -> Search:
        """The search's end. It has converged only on the user's loss, or on weights that stay."""
        weights = self.equations.balance.weights
        search = None
        if self.equations.gaps.found:
            with attempt(*MISFITS):
                search = self._between_points(problem)
        search = search or self._on_own_points(problem)
        equations = self.equations
        if self._stalls or search.converged:
            sample = self._doubled(equations.sample) if equations.sample else 0.0
            falls = equations.noise_free and bool(sample)
            equations = equations.replace(sample=sample, noise_free=falls)
        if (equations.noise.ridge or not equations.noise_free) and not self._keep:
            equations = equations.replace(balance=equations.balance.faded())
        self.equations = equations
        self.report["term_weights"] = weights or None
        final = "sample_size" not in self.report and (self._keep or not weights)
        return search._replace(converged=search.converged and final)

    def _on_own_points(self, problem: Problem) -> Search:
        """Steps on samples of them where that pays and works, or else one on all."""
        before = self.equations
        state = self.state
        points = Subsampling(problem) if before.sample and _is_expensive(problem) else None
        sample = 0.0
        if points and _SPARSE * before.sample <= points.rows:
            with attempt(*MISFITS):  # A fault of the closure's own recurs on all points.
                return self._on_samples(problem, points)
            self.state = state
            sample = _GROWTH * before.sample
        self.equations = before.replace(sample=sample)
        return self._on(problem, ())

    def _between_points(self, problem: Problem) -> Search:
        """A step on fresh points, for a network that has fitted the closure's own points alone."""
        kinds = self.equations.balance.equations
        between = Between(problem, kinds)
        with between.drawn(self.equations.steps, problem.start) as part:
            search = self._on(part, between.points.gains(part))
            if self._stalls:
                self.equations.gaps.warn_if_unsolved(part, kinds)
        self.report.update(method=SAMPLED, sample_size=between.count, reason=_BETWEEN)
        trial = search.trial and problem.evaluate(search.trial.move)
        return Search(trial, search.damping, search.damping)

    @staticmethod
    def _doubled(sample: float) -> float:
        return min(2 * sample, _LARGEST_SAMPLE) if sample < _LARGEST_SAMPLE else 0.0

    def _on(self, problem: Problem, gains: Sequence[float]) -> Search:
        equations = self.equations
        weights = self.equations.balance.weights
        factors = weights
        if gains:
            factors = tuple(
                g * w for g, w in zip(gains, weights or [1.0] * len(gains), strict=True)
            )
        with contextlib.closing(Reweighted(problem, factors, ridge=equations.noise.ridge)) as view:
            search, self.state, system = self._solve(view, self.state)
            balance = equations.balance
            self.report = system.report()
            if balance.weights and (equations.noise_free or self._keep):
                balance = balance.measured(*terms.term_stiffness(view, system.direct))
            sample = equations.sample and max(equations.sample, _SURPLUS * system.determined())
        trend = equations.trend
        steps = equations.steps + 1
        if isinstance(problem.rate, Tensor) or problem.rate >= _WARMING:
            trend = trend.after(terms.term_losses(problem), growing_window(steps))
            self._stalls = (fall := trend.fall(factors)) is not None and fall < STALL
        sample = min(sample, _LARGEST_SAMPLE)
        self.equations = equations.replace(balance=balance, trend=trend, steps=steps, sample=sample)
        return search

    def _on_samples(self, problem: Problem, points: Subsampling) -> Search:
        """Steps on fresh samples, until they have cost a few times the passes over all points."""
        fewest, most = _ROUNDS
        rows = self.equations.sample
        point = problem.start
        damping = 0.0
        for _ in range(min(max(int(points.rows / rows), fewest), most)):
            sample = points.draw(rows, self.equations.steps)
            with points.sampled(sample, point) as part:
                if point is problem.start:
                    points.check(part, sample)
                search = self._on(part, points.gains(part))
            damping = search.damping
            if search.trial is not None:
                point = point + search.trial.move
            if self._stalls:
                break
        (count,) = problem.ranks.add(sum(map(len, sample)))
        weights = self.equations.balance.weights
        self.report.update(method=SAMPLED, sample_size=int(count))
        ridge = self.equations.noise.ridge
        with contextlib.closing(Reweighted(problem, weights, solves=False, ridge=ridge)) as view:
            trial = view.evaluate(point - problem.start)
            if trial.loss > view.loss:
                self.equations = self.equations.replace(sample=_GROWTH * self.equations.sample)
            if trial.loss < _RISE * view.loss:
                return Search(trial, damping, damping)
        return Search(None, damping, damping, converged=True)
