"""Checks an optimizer's verdict of convergence, and finds the way on if it was wrong."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from torch_gn.objective.problem import Problem
from torch_gn.optim.refit import is_small, may_be_fit, refit
from torch_gn.steps import stopping
from torch_gn.steps.method import Proposal, Search, searched
from torch_gn.steps.trend import Trend
from torch_gn.steps.units import LITTLE
from torch_gn.stored import Stored

_PATIENCE = 4  # Slow steps in a row before the first test. Each further one waits twice as long.
_LONG_STALL = 32  # After so many, a recovery costs no more than they have.
_BETTER = 2  # A step of the test must gain so many times the method's own, whose state it resets.


@dataclass(frozen=True)
class ConvergenceCheck(Stored, tag="verdict"):
    """The start of a fit, to go back to, and the trend of its loss."""

    first: Tensor | None = None
    trend: Trend = field(default_factory=Trend)

    def checked(
        self, problem: Problem, proposal: Proposal[Any], name: str, begins: bool
    ) -> tuple[Proposal[Any] | None, ConvergenceCheck]:
        """A better step, if a run has stopped or stalls for want of the right units."""
        small = is_small(problem)
        new_loss = proposal.record.new_loss
        first = problem.start if begins and may_be_fit(problem) else self.first
        if problem.edited or new_loss is None or not (small or proposal.converged):
            return None, self.replace(first=first)
        whole = not isinstance(problem.rate, Tensor) and problem.rate == 1
        trend = self.trend.stepped(new_loss, LITTLE, problem.loss) if whole else Trend()
        trial = None
        slow = -trend.streak
        gained = problem.loss - new_loss
        if proposal.converged and problem.loss:
            trial = stopping.lower_point(problem) or refit(problem, first, name)
        elif not proposal.converged and slow >= _PATIENCE and slow.bit_count() == 1:
            trial = stopping.lower_point(problem, sure=True)
            trial = trial or (refit(problem, first, None) if slow == _LONG_STALL else None)
            trial = trial if trial and problem.loss - trial.loss > _BETTER * gained else None
        if trial is None:
            return None, ConvergenceCheck(first, trend)
        search = Search(trial, 0.0, 0.0)
        state = proposal.state
        better = searched(problem, search, state, solver="scaled", jacobian="dense")
        return better, ConvergenceCheck(first, Trend(streak=1 - _PATIENCE))
