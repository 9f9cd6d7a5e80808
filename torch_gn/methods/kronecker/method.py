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
from torch_gn.methods.kronecker.stack import Coefficients, Plan
from torch_gn.objective.objective import NotFiniteError, require_finite
from torch_gn.parameters import coupled_decay, is_decoupled
from torch_gn.record import FIRST_ORDER, StepRecord

MOMENTUM = 0.9  # The default of the group's option, as in Adam
RENEWAL = 12  # Steps between renewals of the bases. More often gains nothing, less often loses.
SAMPLING = 3  # The factors take in every third gradient. That saves more time than it loses steps.
_OPENING = 5  # The first steps all renew them, as they start from the identity.
MEMORY = (20, 200)  # In steps: short while gradients fall by decades, and then long for rare events
_AGEING = 0.02  # The memory grows by this much in a step.
_OUTLIER = 20.0  # A gradient counts as at most this many times the typical one.
_ROUNDING = 1e-4  # Entries this far below a tensor's typical one are rounding error.
_ZERO_GRADIENT = "The first gradient is zero. Call zero_grad() before backward(), not after it."


def reads_are_free(device: torch.device) -> bool:
    """Whether the host can look at a number without waiting for the device."""
    return device.type == "cpu"


def _plan(step: int, groups: Sequence[dict[str, Any]], device: torch.device) -> Plan:
    renews = step < _OPENING or step % RENEWAL == 0
    unchecked = not (renews or reads_are_free(device))
    return Plan(renews or step % SAMPLING == 0, renews, is_decoupled(groups), unchecked)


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
        plan = _plan(schedule.steps, groups, gradient_norm.device)
        finite = self._checked(gradient_norm, plan)
        if schedule.steps == 1 and plan.renews and not gradient_norm:
            warnings.warn(_ZERO_GRADIENT, stacklevel=2)
        layout = self._laid_out(members, states)
        members, numbers = [members[i] for i in layout.order], layout.numbers
        lr, share, rise, momentum, decay = _settings(groups, last, schedule, layout)
        change = length.rate(numbers, last.active).mul_(finite).mul_(lr).neg_()
        weights = _weighed(layout, sizes[layout.places], finite, momentum)
        by = torch.stack([*weights, length.settling(numbers), change, decay])[..., None, None, None]
        results = []
        for one, places in zip(layout.stacks, layout.slices, strict=True):
            tensors = [m.weight for m in members[places]], [m.gradient for m in members[places]]
            own = Coefficients(*by[:, places].to(one.dtype).unbind())
            results.append(one.step(*tensors, own, plan))
            if plan.renews:
                numbers["width"][places], numbers["size"][places] = one.measures(*tensors)
        agreement, moves = (torch.cat(column) for column in zip(*results, strict=True))
        known = agreement.isfinite()  # It is not for a bad batch, or a gradient of zero.
        for name, value in length.updated(numbers, agreement, share, rise, schedule.active).items():
            torch.where(known, value, numbers[name], out=numbers[name])
        step_norm = total(moves[layout.inverse])
        unread = {"gradient_norm": gradient_norm, "step_norm": step_norm, "accepted": step_norm > 0}
        return schedule, StepRecord(loss=None, solver="kronecker", method=FIRST_ORDER).but(**unread)

    def _checked(self, gradient_norm: Tensor, plan: Plan) -> Tensor:
        """Whether the batch is sound. Where a read would stall, a bad one is reported later."""
        finite = gradient_norm.isfinite()
        if plan.unchecked:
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
        return finite

    def _laid_out(self, members: Sequence[Member], states: States) -> Layout:
        old = self._layout
        if old is not None and old.holds(members, states):
            return old
        self._layout = layout = Layout(members, states)
        # The views of a parameter that has no gradient now would keep its whole stack alive.
        for key in set(old.keys if old else ()).difference(layout.keys).intersection(states):
            states[key] = {
                n: x.clone() if isinstance(x, Tensor) else x for n, x in states[key].items()
            }
        return layout


def _settings(
    groups: Sequence[dict[str, Any]], last: Schedule, now: Schedule, layout: Layout
) -> tuple[Tensor, ...]:
    """For each member: ``lr``, that over its peak, the peak's rise, momentum, decoupled decay."""
    before = (*last.peaks, *now.peaks[len(last.peaks) :])
    rows = [
        (
            lr,
            lr / (peak or 1),
            peak / old if old else 1,
            g["momentum"],
            g["weight_decay"] - coupled_decay(g),
        )
        for g, lr, peak, old in zip(groups, now.rates, now.peaks, before, strict=False)
    ]
    table = torch.tensor(rows, dtype=layout.roots.dtype, device="cpu")
    return table.to(layout.groups.device, non_blocking=True)[layout.groups].unbind(1)


def _weighed(layout: Layout, sizes: Tensor, finite: Tensor, momentum: Tensor) -> tuple[Tensor, ...]:
    """Count a gradient in. Returns the first five `Coefficients`."""
    step, typical = layout.numbers["step"], layout.numbers["typical"]
    square = sizes.square().nan_to_num_(0.0)
    # The moments start anew if the outlier was among the first gradients, or all were zero.
    anew = (typical == 0) | (step < RENEWAL) & (square > 0) & (_OUTLIER**4 * square < typical)
    admitted = torch.where(anew, square, torch.minimum(square, _OUTLIER**2 * typical))
    step.masked_fill_(anew & finite, 0).add_(finite)
    memory = (_AGEING * step + MEMORY[0]).clamp_(max=MEMORY[1])
    first = step.clamp_min(1).reciprocal_()
    new_mean, new_square = (first.maximum(x) * finite for x in (1 - momentum, 1 / memory))
    typical.lerp_(admitted * finite, new_square)
    new_factor = (SAMPLING * new_square).clamp_(max=1)
    least = torch.finfo(torch.float32).tiny ** 0.5  # The squares of smaller entries underflow.
    floor = (typical.sqrt() * _ROUNDING / layout.roots).clamp_(min=least)
    kept = (admitted / square).sqrt_().nan_to_num_(0.0) * finite
    return kept, new_mean, new_square, new_factor, floor
