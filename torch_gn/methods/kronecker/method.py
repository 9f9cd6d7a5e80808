"""One cheap step over all parameters. It reads the device only when it renews the bases."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_gn.linalg import norms
from torch_gn.methods.kronecker import length
from torch_gn.methods.kronecker.layout import Layout, Member, States
from torch_gn.methods.kronecker.length import Schedule
from torch_gn.methods.kronecker.stack import StepFlags
from torch_gn.objective.objective import NotFiniteError, require_finite
from torch_gn.parameters import coupled_decay, is_decoupled
from torch_gn.record import FIRST_ORDER, StepRecord
from torch_gn.stored import cloned

MOMENTUM = 0.9  # The default of the group's option, as in Adam
RENEWAL = 12  # Steps between renewals of the bases. More often gains nothing, less often loses.
SAMPLING = 3  # The factors take in every third gradient. That saves more time than it loses steps.
_OPENING = 5  # The first steps all renew them, as they start from the identity.
MEMORY = (20, 200)  # In steps: short while gradients fall by decades, and then long for rare events
_AGEING = 0.02  # The memory grows by this much in a step.
_OUTLIER = 20.0  # A gradient counts as at most this many times the typical one.
_EARLY_OUTLIER = _OUTLIER**2  # A first gradient that was so much larger would outlast the memory.
_ROUNDING = 1e-4  # Entries this far below a tensor's typical one are rounding error.
_ZERO_GRADIENT = "The first gradient is zero. Call zero_grad() before backward(), not after it."


def reads_are_free(device: torch.device) -> bool:
    """Whether the host can look at a number without waiting for the device."""
    return device.type == "cpu"


def _flags(step: int, groups: Sequence[dict[str, Any]], device: torch.device) -> StepFlags:
    renews = step < _OPENING or step % RENEWAL == 0
    unchecked = not (renews or reads_are_free(device))
    return StepFlags(renews or step % SAMPLING == 0, renews, is_decoupled(groups), unchecked)


def _prepared(members: Sequence[Member], groups: Sequence[dict[str, Any]]) -> list[Member]:
    """With the gradient of the L2 penalty, which is dense. Sparse gradients are by whole rows."""
    members, decays = list(members), [coupled_decay(group) for group in groups]
    for i, member in enumerate(members):
        if (gradient := member.gradient).layout != torch.strided:
            by_rows = gradient.is_sparse and gradient.sparse_dim() == 1 < gradient.ndim
            lazy = by_rows and not decays[member.group]
            members[i] = member._replace(
                gradient=gradient.coalesce() if lazy else gradient.to_dense()
            )
    for decay in set(decays) - {0.0}:
        places = [i for i, member in enumerate(members) if decays[member.group] == decay]
        pairs = [members[i].gradient for i in places], [members[i].weight for i in places]
        totals = torch._foreach_add(*pairs, alpha=decay) if places else ()
        for i, total in zip(places, totals, strict=True):
            members[i] = members[i]._replace(gradient=total)
    return members


class KroneckerMethod:
    """Its state is the optimizer's ``state`` and a `Schedule`. The object itself holds caches."""

    def __init__(self) -> None:
        self._layout: Layout | None = None
        self._skipped: Tensor | int = 0

    def step(
        self,
        members: Sequence[Member],
        groups: Sequence[dict[str, Any]],
        states: States,
        schedule: Schedule,
        total: Callable[[Tensor], Tensor] = torch.linalg.vector_norm,
    ) -> tuple[Schedule, StepRecord]:
        """Check the gradients, and then update the weights and their states in place.

        Args:
            total: Joins the norms of the members into that of the whole model.
        """
        members, last = _prepared(members, groups), schedule
        schedule = last.after([float(group["lr"]) for group in groups])
        sizes = norms([member.gradient for member in members])
        gradient_norm = total(sizes)
        flags = _flags(schedule.steps, groups, gradient_norm.device)
        finite = self._checked(gradient_norm, flags)
        if schedule.steps == 1 and flags.renews and not gradient_norm:
            warnings.warn(_ZERO_GRADIENT, stacklevel=2)
        layout = self._laid_out(members, states)
        members, numbers = [members[i] for i in layout.order], layout.numbers
        lr, share, rise, forgetting, decay = _settings(groups, last, schedule, layout)
        change = length.rate(numbers, last.active).mul_(lr).neg_()
        *weights, floor = _weighed(layout, sizes.index_select(0, layout.places), forgetting, finite)
        by = torch.stack([*weights, length.settling(numbers), change, decay, floor])
        if finite is not None:
            by[:-1] = by[:-1].where(finite, 0)
        results = []
        for one, places in zip(layout.stacks, layout.slices, strict=True):
            tensors = [m.weight for m in members[places]], [m.gradient for m in members[places]]
            results.append(one.step(*tensors, by[:, places], flags))
        agreement, moves, *measures = torch.cat(results).to(by.dtype).unbind(1)
        if flags.renews:
            torch.div(measures[0], layout.lengths, out=numbers["width"])
            torch.div(measures[1], layout.entries, out=numbers["size"]).sqrt_()
        known = agreement.isfinite()  # It is not for a bad batch, or a gradient of zero.
        for name, value in length.updated(numbers, agreement, share, rise, schedule.active).items():
            torch.where(known, value, numbers[name], out=numbers[name])
        step_norm = total(moves.index_select(0, layout.inverse).sqrt_())
        record = StepRecord(loss=None, solver="kronecker", method=FIRST_ORDER)
        unread = {"gradient_norm": gradient_norm, "step_norm": step_norm}
        return schedule, record.but(accepted=step_norm.bool(), **unread)

    def _checked(self, gradient_norm: Tensor, flags: StepFlags) -> Tensor | None:
        """Refuse a bad batch. Where a read would stall, return whether it is sound instead."""
        if flags.unchecked:
            finite = gradient_norm.isfinite()
            self._skipped = self._skipped + ~finite
            return finite
        skipped, self._skipped = int(self._skipped), 0
        require_finite(0.0, float(gradient_norm))
        if skipped:
            raise NotFiniteError(
                f"The gradient was NaN or infinite in {skipped} of the last {RENEWAL} steps. Those "
                "changed nothing, and nor has this one. Check the data for NaN and infinity, and "
                "the model for a division by zero, or a logarithm or root of zero."
            )
        return None

    def _laid_out(self, members: Sequence[Member], states: States) -> Layout:
        old = self._layout
        if old is not None and old.holds(members, states):
            return old
        self._layout = layout = Layout(members, states)
        # The views of a parameter that has no gradient now would keep its whole stack alive.
        for key in set(old.keys if old else ()).difference(layout.keys).intersection(states):
            states[key] = cloned(states[key])
        return layout


def _settings(
    groups: Sequence[dict[str, Any]], last: Schedule, now: Schedule, layout: Layout
) -> tuple[Tensor, ...]:
    """For each member: ``lr``, that over its peak, its rise, 1 - momentum, decoupled decay."""
    before = (*last.peaks, *now.peaks[len(last.peaks) :])
    rows = [
        (
            lr,
            lr / (peak or 1),
            peak / old if old else 1,
            1 - g["momentum"],
            g["weight_decay"] - coupled_decay(g),
        )
        for g, lr, peak, old in zip(groups, now.rates, now.peaks, before, strict=False)
    ]
    table = torch.tensor(rows, dtype=layout.entries.dtype, device="cpu")
    return (
        table.to(layout.groups.device, non_blocking=True).index_select(0, layout.groups).unbind(1)
    )


def _weighed(
    layout: Layout, sizes: Tensor, forgetting: Tensor, finite: Tensor | None
) -> tuple[Tensor, ...]:
    """Count a gradient in. Returns the first four `Coefficients`, and the floor."""
    step, typical, square = layout.numbers["step"], layout.numbers["typical"], sizes * sizes
    # The moments start anew if the outlier was among the first gradients, or all were zero.
    fallen = (step < RENEWAL).logical_and_(square) & (
        typical.sub(square, alpha=_EARLY_OUTLIER**2) > 0
    )
    anew = fallen | typical.logical_not()
    admitted = torch.where(anew, square, torch.minimum(square, _OUTLIER**2 * typical))
    count = step.masked_fill(anew, 0).add_(1)
    new_square = (
        (_AGEING * count).add_(MEMORY[0]).clamp_(max=MEMORY[1]).minimum(count).reciprocal_()
    )
    for old, new in ((step, count), (typical, typical.lerp(admitted, new_square))):
        old.copy_(new if finite is None else new.where(finite, old))
    new_mean = count.reciprocal().maximum(forgetting)
    new_factor = (SAMPLING * new_square).clamp_(max=1)
    floor = (
        (typical * _ROUNDING**2).div_(layout.entries).clamp_(min=torch.finfo(torch.float32).tiny)
    )
    return admitted.div_(square).sqrt_().nan_to_num_(0.0), new_mean, new_square, new_factor, floor
