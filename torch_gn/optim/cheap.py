"""Hands an optimizer's gradients to the Kronecker method."""

from __future__ import annotations

import contextlib
import functools
import warnings
from dataclasses import dataclass
from typing import Any

import torch

from torch_gn.autograd.kernels import uninterrupted, without_autocast, without_tf32
from torch_gn.methods.kronecker.layout import Member
from torch_gn.methods.kronecker.length import Schedule
from torch_gn.methods.method import Method, Plan, Proposal
from torch_gn.objective.objective import Objective, require_finite
from torch_gn.objective.problem import SmoothProblem
from torch_gn.objective.single_pass import Gradients
from torch_gn.optim.groups import inherited_rate, penalty
from torch_gn.optim.state import Progress, StoredOptimizer
from torch_gn.record import StepRecord
from torch_gn.steps.watch import BatchWatch
from torch_gn.stored import cloned

_FIRST_GAIN = 0.5  # A first step that gains less on another batch may have saturated a classifier.
_TAKEN_BACK = (
    "It takes the first step back, because that took its batch for all the data and does not hold "
    "on the second; stochastic=True spares both steps."
)
_NO_GRADIENT = (
    "No parameter of {} has a gradient, so the step has changed nothing. Call backward() before "
    "step(), and zero_grad() before backward()."
)


@dataclass
class CheapStep(Method[Schedule]):
    """Updates the parameters and ``optimizer.state`` in place, once nothing can fail any more.

    Attributes:
        ending: Is closed when the step is whole.
        watch: If given, it may ask for the new loss, which tells the next step if the data changes.
    """

    optimizer: StoredOptimizer[Any]
    ending: contextlib.ExitStack
    watch: BatchWatch | None

    @torch.no_grad()
    def propose(
        self, problem: Objective | Gradients, state: Schedule, plan: Plan
    ) -> Proposal[Schedule]:
        optimizer, gradients, loss = self.optimizer, problem.data_gradients(), problem.data_loss
        groups, sharding = optimizer.param_groups, optimizer._sharding()
        members = [
            Member(p, p, gradient, index)
            for index, group in enumerate(groups)
            for p in (group["params"] if group["lr"] else ())
            if (gradient := gradients.get(p)) is not None and p.numel()
        ]
        if not members:
            warnings.warn(_NO_GRADIENT.format(optimizer._name), stacklevel=2)
            return Proposal(None, state, StepRecord(loss=loss))
        if loss is not None:
            require_finite(loss := loss + penalty(groups)[0], 0.0)
        falls = max(state.rates, default=0) < max(state.peaks, default=0)  # So the peak is final.
        if falls and (message := inherited_rate(state.peaks)):
            optimizer._evaluator.context.warn_once(message)
        whole = problem if isinstance(problem, Objective) else None
        checks = (
            whole and self.watch and (self.watch.wants_check or self.watch.is_unsure(whole.size))
        )
        states = cloned(dict(optimizer.state)) if checks else optimizer.state
        if not checks:
            self.ending.enter_context(uninterrupted())
        method = optimizer._kronecker
        step = functools.partial(sharding.step, method) if sharding else method.step
        with without_autocast(device := members[0].weight.device), without_tf32(device):
            state, record = step(members, groups, states, state)
        if whole is None:
            return Proposal(None, state, record.but(loss=loss))
        point = whole.parameters.read()
        if checks:
            record = record.but(new_loss=whole.evaluate(point - whole.start).loss)
            self.ending.enter_context(uninterrupted())
            optimizer.state.update(states)
        return Proposal(point, state, record.but(loss=loss))


def taken_back(problem: Any, plan: Plan, progress: Progress) -> Proposal[Schedule] | None:
    """Undoes a first step that took its batch for all the data, unless it holds on the second."""
    if progress.first_move is None or not plan.stochastic or not isinstance(problem, Objective):
        return None
    trial, linear = problem.evaluate(-progress.first_move), problem.linear or problem
    # On squares, even a small gain gives the weights their scale.
    risky = isinstance(linear, SmoothProblem) and not linear.is_least_squares()
    if not trial.loss - problem.loss < (_FIRST_GAIN * abs(trial.loss) if risky else 0.0):
        return None
    record = StepRecord(loss=problem.loss, new_loss=trial.loss, reason=_TAKEN_BACK)
    return Proposal(problem.start + trial.move, progress.kronecker, record)
