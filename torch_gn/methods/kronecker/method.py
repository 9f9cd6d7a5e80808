"""One cheap step over all parameters. It reads the device only when it renews the bases."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, MutableMapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_gn.linalg import norms
from torch_gn.methods.kronecker import length, stack
from torch_gn.methods.kronecker.length import Schedule
from torch_gn.methods.kronecker.stack import Coefficients, Plan, Stack, Table
from torch_gn.objective.objective import NotFiniteError, require_finite
from torch_gn.parameters import coupled_decay, is_decoupled, real, working_dtype
from torch_gn.record import FIRST_ORDER, StepRecord

States = MutableMapping[Tensor, dict[str, Any]]

MOMENTUM = 0.9  # The default of the group's option, as in Adam
RENEWAL = 12  # Steps between renewals of the bases. More often gains nothing, less often loses.
SAMPLING = 3  # The factors take in every third gradient. That saves more time than it loses steps.
_OPENING = 5  # The first steps all renew them, as they start from the identity.
MEMORY = (20, 200)  # In steps: short while gradients fall by decades, and then long for rare events
_AGEING = 0.02  # The memory grows by this much in a step.
_OUTLIER = 20.0  # A gradient counts as at most this many times the typical one.
_ROUNDING = 1e-4  # Entries this far below a tensor's typical one are rounding error.
_LARGEST_STACK = 2**27  # Entries. It bounds the working memory, and calls cost nothing beside it.


class Member(NamedTuple):
    """A parameter with a gradient. ``weight`` is the parameter, unless that is sharded."""

    key: Tensor
    weight: Tensor
    gradient: Tensor
    group: int


def reads_are_free(device: torch.device) -> bool:
    """Whether the host can look at a number without waiting for the device."""
    return device.type == "cpu"


def _plan(step: int, groups: Sequence[dict[str, Any]], device: torch.device) -> Plan:
    renews = step < _OPENING or step % RENEWAL == 0
    unchecked = not (renews or reads_are_free(device))
    return Plan(renews or step % SAMPLING == 0, renews, is_decoupled(groups), unchecked)


def first_state(weight: Tensor, rotate: bool) -> dict[str, Tensor]:
    """All of a parameter's state: its stack's tensors, and the numbers of `length`.

    ``step`` counts its gradients, and ``typical`` is the running mean of their squared norm.
    """
    state = stack.first_state(weight, rotate)
    blocks, rows, columns = state["mean"].shape
    size = norms([weight.detach()])[0] / math.sqrt(state["mean"].numel())
    width = torch.full_like(size, min(rows, blocks * columns))
    numbers = length.first_state(width, size, matrix=weight.ndim > 1)
    return {**state, **numbers, "step": torch.zeros_like(size), "typical": torch.zeros_like(size)}


class _Layout:
    """The members' states, gathered in stacks. It holds while they and their views stay the same.

    Attributes:
        order: The members' places, stack by stack. All else is in this order.
        numbers: Each number of the state, as one vector.
    """

    def __init__(self, members: Sequence[Member], states: States) -> None:
        own = [_state_of(member, states.get(member.key, {})) for member in members]
        kinds: dict[Any, list[int]] = {}
        for place, (member, state) in enumerate(zip(members, own, strict=True)):
            alone = place if member.gradient.is_sparse else None
            kinds.setdefault(
                (_kind(member)[1:], type(member.weight), "live" in state, alone), []
            ).append(place)
        self.stacks: list[Stack] = []
        self.slices: list[slice] = []
        self.order: list[int] = []
        views: list[dict[str, Tensor]] = []
        for places in kinds.values():
            first = members[places[0]]
            most = max(_LARGEST_STACK // first.weight.numel(), 1)
            for part in (places[i : i + most] for i in range(0, len(places), most)):
                tensors = [{name: x for name, x in own[i].items() if x.ndim} for i in part]
                self.stacks.append(
                    (Table if first.gradient.is_sparse else Stack)(tensors, first.weight)
                )
                self.slices.append(slice(len(self.order), len(self.order) + len(part)))
                self.order += part
                views += _unbound(self.stacks[-1].state)
        like = torch.stack([s.state["mean"].new_zeros(()) for s in self.stacks])
        names = [name for name, x in own[0].items() if not x.ndim]
        self.numbers = {n: torch.stack([own[i][n].to(like) for i in self.order]) for n in names}
        self.roots = like.new_tensor([math.sqrt(own[i]["mean"].numel()) for i in self.order])
        self.groups = torch.tensor([members[i].group for i in self.order], device=like.device)
        self.places = torch.tensor(self.order, device=like.device)
        self.inverse = self.places.argsort()
        self.keys = [members[i].key for i in self.order]
        self._kinds = [(*_kind(member), member.group) for member in members]
        self._views = [a | b for a, b in zip(views, _unbound(self.numbers), strict=True)]
        for key, view in zip(self.keys, self._views, strict=True):
            states[key] = dict(view)

    def holds(self, members: Sequence[Member], states: States) -> bool:
        return self._kinds == [(*_kind(member), member.group) for member in members] and all(
            all(map(operator.is_, map(states.get(key, {}).get, view), view.values()))
            for key, view in zip(self.keys, self._views, strict=True)
        )


def _kind(member: Member) -> tuple[Any, ...]:
    weight = member.weight
    return id(member.key), weight.shape, weight.dtype, weight.device, member.gradient.is_sparse


def _unbound(stacked: dict[str, Tensor]) -> list[dict[str, Tensor]]:
    rows = zip(*(x.unbind() for x in stacked.values()), strict=True)
    return [dict(zip(stacked, row, strict=True)) for row in rows]


def _state_of(member: Member, state: dict[str, Any]) -> dict[str, Tensor]:
    """The stored state, unless the parameter has changed its size, precision or sparsity since."""
    weight, sparse = member.weight, member.gradient.is_sparse
    if (
        "mean" in state
        and state["mean"].numel() == real(weight).numel()
        and ("remainder" in state) == (real(weight).dtype != working_dtype(weight))
        and not (sparse and "live" in state)
    ):
        return {name: x for name, x in state.items() if isinstance(x, Tensor)}
    return first_state(weight, rotate=weight.ndim > 1 and not sparse)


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
        for i, total in zip(
            places, torch._foreach_add(*pairs, alpha=decay) if places else (), strict=True
        ):
            members[i] = members[i]._replace(gradient=total)
    return members


class KroneckerMethod:
    """Its state is the optimizer's ``state`` and a `Schedule`. The object itself holds caches."""

    def __init__(self) -> None:
        self._layout: _Layout | None = None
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
        layout = self._laid_out(members, states)
        members, numbers = [members[i] for i in layout.order], layout.numbers
        lr, share, rise, momentum, decay = _settings(groups, last, schedule, layout)
        change = length.rate(numbers, schedule.active).mul_(finite).mul_(lr).neg_()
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

    def _laid_out(self, members: Sequence[Member], states: States) -> _Layout:
        old = self._layout
        if old is not None and old.holds(members, states):
            return old
        self._layout = layout = _Layout(members, states)
        # The views of a parameter that has no gradient now would keep its whole stack alive.
        for key in set(old.keys if old else ()).difference(layout.keys).intersection(states):
            states[key] = {
                n: x.clone() if isinstance(x, Tensor) else x for n, x in states[key].items()
            }
        return layout


def _settings(
    groups: Sequence[dict[str, Any]], last: Schedule, now: Schedule, layout: _Layout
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


def _weighed(
    layout: _Layout, sizes: Tensor, finite: Tensor, momentum: Tensor
) -> tuple[Tensor, ...]:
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
    floor = (typical.sqrt() * _ROUNDING / layout.roots).clamp_(min=torch.finfo(torch.float32).tiny)
    return (
        (admitted / square).sqrt_().nan_to_num_(0.0) * finite,
        new_mean,
        new_square,
        new_factor,
        floor,
    )
