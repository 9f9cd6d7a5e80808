"""A step that searches: an exact one or one of L-BFGS, with the test of its convergence."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_gn import schedule
from torch_gn.linalg import read
from torch_gn.objective.problem import Problem
from torch_gn.optim import decay
from torch_gn.optim.choice import Setup
from torch_gn.optim.state import Progress
from torch_gn.parameters import is_decoupled
from torch_gn.record import EXACT, KRONECKER, LBFGS, StepRecord
from torch_gn.steps.lbfgs import LimitedMemoryBFGS
from torch_gn.steps.method import ExactMethod, Plan, Proposal

PAUSED = "No step, because every lr is zero."
_FLAT = "No step, because the gradient is zero."
_REPEAT = "No step, because nothing has changed since the run converged."
_EDITED = (
    "The closure or a hook changes gradients or parameters, which this solver of {} cannot follow. "
    "Use RGGN with its defaults, or ProxLinear(bounds=...), or put a mask into the model."
)
_CONSTRAINED_BATCHES = (
    "The data changes in every step, and a step under constraints would fit each batch alone. Give "
    "the closure all data, or pass stochastic=False if each step is meant to solve a new problem."
)


class Outcome(NamedTuple):
    """A step that is ready to be committed. ``point`` is None if the parameters stay."""

    point: Tensor | None
    record: StepRecord
    progress: Progress


def searched_step(
    problem: Problem, plan: Plan, setup: Setup, progress: Progress, exact: ExactMethod[Any]
) -> Outcome:
    """Find the next point. The parameters are left at the start."""
    if _is_repeat(problem, progress):
        proposal = _repeated(progress)
    else:
        if problem.parameters.paused or (is_resting(problem) and not exact.has_more_unknowns):
            proposal = _at_rest(problem, progress)
        else:
            proposal, progress = _proposed(problem, plan, setup, progress, exact)
        # L-BFGS hands over to exact steps, whose verdict is the one that counts.
        hands_over = plan.method == LBFGS and plan.hands_over and proposal.converged
        if not (hands_over or plan.stochastic or plan.method == KRONECKER):
            proposal, progress = _verified(problem, proposal, progress, exact)
    record = proposal.record.replace(
        accepted=proposal.point is not None,
        trials=problem.data.trials,
        gradient_norm=problem.gradient_norm,
    )
    flags = problem.data.closure.flags
    # At a bound that only the closure or the loop knows, a failed step proves nothing.
    projects = flags.projects or progress.clamps.box is not None
    # Nor does it on a batch. Under constraints, new data is a new problem and is solved in full.
    on_batch = plan.stochastic and not problem.constrained
    progress = progress.replace(
        converged=proposal.converged and not (projects or on_batch),
        detector=progress.detector.replace(expected=record.new_loss),
        flags=flags,
        rates=_rates(problem),
    )
    return Outcome(proposal.point, record, progress)


def is_resting(problem: Problem) -> bool:
    """Whether a step has nothing to do."""
    if problem.parameters.paused:
        return True
    # A loss this near zero cannot show a decrease.
    underflowed = 0 < problem.loss < torch.finfo(problem.start.dtype).tiny
    underflowed &= not problem.constrained
    return (problem.is_stationary() or underflowed) and not is_decoupled(problem.parameters.groups)


def _is_repeat(problem: Problem, progress: Progress) -> bool:
    """Whether all is as it was when the last step converged."""
    last = progress.record
    if not progress.converged or last is None:
        return False
    same = last.loss == problem.loss and last.gradient_norm == problem.gradient_norm
    return same and progress.rates == _rates(problem)


def _rates(problem: Problem) -> tuple[float, ...]:
    """What may call for another step although the loss and the gradient are as they were."""
    groups = problem.parameters.groups
    peak = schedule.peak(groups)
    values = [schedule.factor(group, peak) for group in groups]
    values += [float(group["l1_penalty"]) for group in groups if "l1_penalty" in group]
    if problem.box is not None:
        gaps = torch.cat([problem.start - problem.box[0], problem.box[1] - problem.start])
        values += read((gaps < 0).sum(), (gaps == 0).sum())  # Only bounds that hold count.
    return tuple(values)


def _repeated(progress: Progress) -> Proposal[Any]:
    last = progress.record
    assert last is not None
    record = last.replace(new_loss=last.loss, reason=_REPEAT, step_norm=0.0)
    record = record.replace(inner_iterations=0, solver="none", jacobian="none")
    return Proposal(None, progress.exact, record, converged=True)


def _at_rest(problem: Problem, progress: Progress) -> Proposal[Any]:
    paused = problem.parameters.paused
    reason = PAUSED if paused else _FLAT
    record = StepRecord(loss=problem.loss, new_loss=problem.loss, reason=reason)
    return Proposal(None, progress.exact, record, converged=not paused)


def _proposed(
    problem: Problem, plan: Plan, setup: Setup, progress: Progress, exact: ExactMethod[Any]
) -> tuple[Proposal[Any], Progress]:
    groups = problem.parameters.groups
    context = problem.data.context
    inside = problem.inside(problem.start)
    if problem.box is not None and not torch.equal(inside, problem.start):
        loss = problem.evaluate(inside - problem.start).loss
        return Proposal(inside, None, StepRecord(loss=problem.loss, new_loss=loss)), progress
    batched = setup.stochastic or (plan.stochastic and progress.detector.changes_often)
    if batched and problem.constrained and setup.network:
        raise ValueError(_CONSTRAINED_BATCHES)
    open_decay = setup.open_decay and context.takes_any_loss
    if open_decay and (progress.record is None or progress.record.method == KRONECKER):
        decay.refuse_hopeless(groups, problem)
    proposal: Proposal[Any]
    if plan.method == EXACT:
        if problem.edited:
            context.warn_once(_EDITED.format(context.optimizer))
        proposal = exact.propose(problem, progress.exact, plan)
        progress = progress.replace(exact=proposal.state)
    else:
        proposal = LimitedMemoryBFGS(setup.budget).propose(problem, progress.lbfgs, plan)
        progress = progress.replace(lbfgs=proposal.state)
    if open_decay:
        decay.refuse_flattened(groups, problem, proposal.record.new_loss)
    return proposal, progress


def _verified(
    problem: Problem, proposal: Proposal[Any], progress: Progress, exact: ExactMethod[Any]
) -> tuple[Proposal[Any], Progress]:
    """The proposal, unless the test of convergence finds a better point, as off a plateau."""
    if not exact.verifies(progress.exact):
        return proposal, progress
    name = problem.data.context.optimizer
    begins = progress.record is None or progress.record.method == KRONECKER
    better, check = progress.check.checked(problem, proposal, name, begins)
    if better is None:
        return proposal, progress.replace(check=check)
    return better, progress.replace(check=check, exact=exact.recovered(progress.exact))
