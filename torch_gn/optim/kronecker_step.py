"""Hands an optimizer's gradients to the step of `Kronecker`."""

from __future__ import annotations

import warnings
from typing import Any

import torch
from torch import Tensor

from torch_gn import schedule
from torch_gn.checks import require_finite
from torch_gn.kronecker.batches import Group
from torch_gn.kronecker.update import update
from torch_gn.objective.problem import Problem
from torch_gn.objective.untouched import Gradients
from torch_gn.optim import decay
from torch_gn.optim.state import StoredOptimizer
from torch_gn.parameters import bounds_of
from torch_gn.record import KRONECKER, StepRecord

_NO_GRADIENT = (
    "No parameter of {} has a gradient, so the step has changed nothing. Call backward() before "
    "step(), and zero_grad() before backward()."
)


@torch.no_grad()
def kronecker_step(optimizer: StoredOptimizer[Any], problem: Problem | Gradients) -> StepRecord:
    """Update the parameters and ``optimizer.state`` in place, or else change nothing."""
    loss = problem.data_loss
    groups = _handed_over(optimizer.param_groups, problem.data_gradients())
    if not groups:
        warnings.warn(_NO_GRADIENT.format(optimizer._name), stacklevel=2)
        return StepRecord(loss=loss)
    if loss is not None:
        loss += decay.penalty(optimizer.param_groups)
        require_finite(loss, 0.0)
    context = optimizer._evaluator.context
    norms = update(groups, optimizer.state, context.process_group or context.last_group)
    _clamp(optimizer.param_groups)
    record = StepRecord(loss=loss, solver="kronecker", method=KRONECKER)
    # These stay on the device until the user asks for them.
    return record.replace(
        gradient_norm=norms.gradient, step_norm=norms.move, accepted=norms.move > 0
    )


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
        if penalty := decay.kronecker_penalty(group):
            dense = [g if g.layout == torch.strided else g.to_dense() for g in own.values()]
            own = dict(zip(own, torch._foreach_add(dense, list(own), alpha=penalty), strict=True))
        moving = Group(
            gradients=own,
            lr=float(group["lr"]),
            factor=schedule.factor(group, peak),
            momentum=group["momentum"],
            decay=float(group["weight_decay"]) - penalty,
            shapes=group.get("shapes"),
        )
        found.append(moving)
    return found


def _clamp(groups: list[dict[str, Any]]) -> None:
    for group in groups:
        if group.get("bounds") is not None and group["lr"]:
            for parameter in filter(lambda p: p.requires_grad, group["params"]):
                parameter.clamp_(*bounds_of(parameter, group["bounds"]))
