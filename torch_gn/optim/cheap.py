"""Hands an optimizer's gradients to the step of `Kronecker`."""

from __future__ import annotations

import contextlib
import warnings
from typing import Any

import torch
from torch import Tensor

from torch_gn import schedule
from torch_gn.autograd.kernels import uninterrupted
from torch_gn.checks import require_finite
from torch_gn.kronecker.batches import Group
from torch_gn.kronecker.update import Norms, update
from torch_gn.methods.method import Plan, Proposal
from torch_gn.objective.objective import Objective
from torch_gn.objective.problem import SmoothProblem
from torch_gn.objective.single_pass import Gradients
from torch_gn.optim import decay
from torch_gn.optim.state import Progress, StoredOptimizer
from torch_gn.parameters import bounds_of
from torch_gn.record import FIRST_ORDER, StepRecord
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


def cheap_step(
    optimizer: StoredOptimizer[Any],
    problem: Objective | Gradients,
    ending: contextlib.ExitStack,
    watch: BatchWatch | None,
) -> Proposal[None]:
    """Update the parameters and ``optimizer.state`` in place, once nothing can fail any more.

    Args:
        ending: Is closed when the step is whole.
        watch: If given, it may ask for the new loss, which tells the next step if the data changes.
    """
    loss = problem.data_loss
    groups = _handed_over(optimizer.param_groups, problem.data_gradients())
    if not groups:
        warnings.warn(_NO_GRADIENT.format(optimizer._name), stacklevel=2)
        return Proposal(None, None, StepRecord(loss=loss))
    if loss is not None:
        loss += decay.penalty(optimizer.param_groups)
        require_finite(loss, 0.0)
    context = optimizer._evaluator.context

    def moved(states: Any) -> Norms:
        norms = update(groups, states, context.process_group or context.last_group)
        _clamp(optimizer.param_groups)
        return norms

    if isinstance(problem, Gradients):
        ending.enter_context(uninterrupted())
        return Proposal(None, None, _record(loss, moved(optimizer.state)))
    if watch is None or not (watch.wants_check or watch.is_unsure(problem.size)):
        ending.enter_context(uninterrupted())
        record = _record(loss, moved(optimizer.state))
        return Proposal(problem.parameters.read(), None, record)
    states = cloned(dict(optimizer.state))  # The closure may yet fail.
    record = _record(loss, moved(states))
    point = problem.parameters.read()
    penalty = decay.penalty(optimizer.param_groups)
    expected = problem.evaluate(point - problem.start).loss
    new_loss = expected + (penalty - problem.penalty_at(point))
    ending.enter_context(uninterrupted())
    optimizer.state.update(states)
    return Proposal(point, None, record.but(new_loss=new_loss), expected=expected)


@torch.no_grad()
def _handed_over(
    groups: list[dict[str, Any]], gradients: dict[Tensor, Tensor | None]
) -> list[Group]:
    """The groups that move, with the gradient of any penalty added."""
    found = []
    peak = schedule.peak(groups)
    for group in groups:
        own = {p: g for p in group["params"] if (g := gradients.get(p)) is not None and p.numel()}
        if not own or not group["lr"]:
            continue
        if penalty := decay.cheap_penalty(group):
            dense = [g if g.layout == torch.strided else g.to_dense() for g in own.values()]
            own = dict(zip(own, torch._foreach_add(dense, list(own), alpha=penalty), strict=True))
        shrinking = float(group["weight_decay"]) - penalty
        factor = schedule.factor(group, peak)
        found.append(
            Group(
                own, float(group["lr"]), factor, group["momentum"], shrinking, group.get("shapes")
            )
        )
    return found


@torch.no_grad()
def _clamp(groups: list[dict[str, Any]]) -> None:
    for group in groups:
        if group.get("bounds") is not None and group["lr"]:
            for parameter in filter(lambda p: p.requires_grad, group["params"]):
                parameter.clamp_(*bounds_of(parameter, group["bounds"]))


def _record(loss: float | None, norms: Norms) -> StepRecord:
    unread = {"gradient_norm": norms.gradient, "step_norm": norms.move, "accepted": norms.move > 0}
    return StepRecord(loss=loss, solver="kronecker", method=FIRST_ORDER).but(**unread)


def taken_back(problem: Any, plan: Plan, progress: Progress) -> Proposal[None] | None:
    """Undoes a first step that took its batch for all the data, unless it holds on the second."""
    if progress.first_move is None or not plan.stochastic or not isinstance(problem, Objective):
        return None
    trial = problem.evaluate(-progress.first_move)
    linear = problem.linear or problem
    # On squares, even a small gain gives the weights their scale.
    risky = isinstance(linear, SmoothProblem) and not linear.is_least_squares()
    if not trial.loss - problem.loss < (_FIRST_GAIN * abs(trial.loss) if risky else 0.0):
        return None
    record = StepRecord(loss=problem.loss, new_loss=trial.loss, reason=_TAKEN_BACK)
    return Proposal(problem.start + trial.move, None, record)
