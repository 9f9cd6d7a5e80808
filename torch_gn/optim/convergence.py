"""Checks an optimizer's verdict of convergence, and finds the way on if it was wrong."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torch_gn.fitting import recovery
from torch_gn.fitting.function import Linearised
from torch_gn.fitting.settings import Settings, Status
from torch_gn.losses.smooth import Square
from torch_gn.objective.batch import Trial
from torch_gn.objective.problem import Problem
from torch_gn.steps import stopping
from torch_gn.steps.method import Proposal, Search, searched
from torch_gn.steps.reach import FEW_NUMBERS
from torch_gn.steps.rounding import FAINT
from torch_gn.steps.trend import Trend
from torch_gn.steps.units import LITTLE
from torch_gn.stored import Stored

_EVALUATIONS = 2000  # For a fit's recovery: a few restarts of some hundred each
_PATIENCE = 4  # Slow steps in a row before the first test. Each further one waits twice as long.
_LONG_STALL = 32  # After so many, a recovery costs no more than they have.
_BETTER = 2  # A step of the test must gain so many times the method's own, whose state it resets.


@dataclass(frozen=True)
class ConvergenceCheck(Stored, tag="verdict"):
    """The start of a small fit, to go back to, and the trend of its loss."""

    first: Tensor | None = None
    trend: Trend = field(default_factory=Trend)

    def checked(
        self, problem: Problem, proposal: Proposal[Any], name: str, begins: bool
    ) -> tuple[Proposal[Any] | None, ConvergenceCheck]:
        """A better step, if a run has stopped or stalls for want of the right units."""
        small = _is_small(problem)
        new_loss = proposal.record.new_loss
        if problem.edited or new_loss is None or not (small or proposal.converged):
            return None, self
        first = (problem.start if begins else self.first) if small else None
        whole = not isinstance(problem.rate, Tensor) and problem.rate == 1
        trend = self.trend.stepped(new_loss, LITTLE, problem.loss) if whole else Trend()
        trial = None
        slow = -trend.streak
        gained = problem.loss - new_loss
        if proposal.converged and problem.loss and stopping.tested_tensors(problem):
            trial = stopping.lower_point(problem) or _refit(problem, first, name)
        elif not proposal.converged and slow >= _PATIENCE and slow.bit_count() == 1:
            trial = stopping.lower_point(problem, sure=True)
            trial = trial or (_refit(problem, first, None) if slow == _LONG_STALL else None)
            trial = trial if trial and problem.loss - trial.loss > _BETTER * gained else None
        if trial is None:
            return None, ConvergenceCheck(first, trend)
        search = Search(trial, 0.0, 0.0)
        state = proposal.state
        better = searched(problem, search, state, solver="scaled", jacobian="dense")
        return better, ConvergenceCheck(first, Trend(streak=1 - _PATIENCE))


def _is_small(problem: Problem) -> bool:
    """Whether the parameters are a few numbers, and no network's."""
    return problem.size <= FEW_NUMBERS and all(p.ndim < 2 for p in problem.parameters.tensors)


def _is_fit(problem: Problem) -> bool:
    if problem.single is None or problem.ranks.size > 1 or not _is_small(problem) or problem.shared:
        return False
    model = problem.single
    if not model.terms or not all(isinstance(term.outer, Square) for term in model.terms):
        return False
    total = sum(float(term.outer.value(term.outputs)) for term in model.terms)
    return math.isclose(total, problem.loss, rel_tol=FAINT * problem.eps) and not problem.has_extras


class _ClosureResiduals:
    """A plain sum of squares, as the residuals that the fitting code works on."""

    forward_differences = False

    def __init__(self, problem: Problem) -> None:
        assert problem.single is not None
        self._problem = problem
        self._model = problem.single
        self.eps = problem.eps
        self.noise = problem.eps
        weights = [vars(term.outer)["weight"].flatten() for term in self._model.terms]
        self._roots = (2 * torch.cat(weights)).sqrt()

    def values(self, x: Tensor, fits: Tensor) -> Tensor:
        outputs = self._problem.evaluate(x[0] - self._problem.start, True).outputs
        found = None if outputs is None else torch.cat([z.flatten() for z in outputs])
        if found is None or found.shape != self._roots.shape:
            return torch.full_like(self._roots, torch.nan)[None]
        return (self._roots * found)[None]

    def __call__(self, x: Tensor, fits: Tensor) -> Linearised:
        def jacobian() -> Tensor:
            with self._problem.jacobian_at(x[0]) as there:
                if there is None or there.rows != len(self._roots):
                    return x.new_full((1, x.shape[1], len(self._roots)), torch.nan)
                everything = range(len(there.parameters.tensors))
                return (there.dense(everything, stopping.CHUNK).T * self._roots)[None]

        return self.values(x, fits), jacobian


def _refit(problem: Problem, first: Tensor | None, name: str | None) -> Trial | None:
    """Treat a parameter that has run away, or lost its effect, as `least_squares` does."""
    if not _is_fit(problem):
        return None
    x = problem.start[None]
    low, high = problem.box or (torch.full_like(x[0], -math.inf), torch.full_like(x[0], math.inf))
    settings = Settings(max_nfev=_EVALUATIONS)
    start = (
        x if first is None or first.shape != problem.start.shape else first.clamp(low, high)[None]
    )
    state = recovery.review(_ClosureResiduals(problem), x, start, (low[None], high[None]), settings)
    if float(state.cost) < (1 - recovery.clear_gain(problem.eps)) * problem.loss:
        trial = problem.evaluate(state.x[0] - problem.start)
        if trial.loss < problem.loss:
            return trial
    if name and int(state.status) == Status.UNDETERMINED:
        index = int(state.culprit)
        warnings.warn(
            f"{name} can get no further, but this is no minimum: entry {index} of the parameters "
            f"(now {float(problem.start[index]):g}) runs away or has lost its effect. Start "
            "closer, or use a simpler model.",
            stacklevel=2,
        )
    return None
