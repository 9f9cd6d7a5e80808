"""One cheap step over all parameters of one device. Only on a CPU does it read a number."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, MutableMapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_gn import checks
from torch_gn.autograd.kernels import uninterrupted, without_autocast, without_tf32
from torch_gn.kronecker import bases, batches, rate, sharded
from torch_gn.kronecker.batches import Group, Slot
from torch_gn.kronecker.direction import Sums
from torch_gn.kronecker.rate import Rule, Settings
from torch_gn.kronecker.state import State, fitted
from torch_gn.linalg import norms, real

MOMENTUM = 0.85
_ZERO_GRADIENT = "The first gradient is zero. Call zero_grad() before backward(), not after it."


class Norms(NamedTuple):
    """Of the whole gradient and the whole move. They stay on the device."""

    gradient: Tensor
    move: Tensor


def reads_are_free(device: torch.device) -> bool:
    """Whether the host can look at a number without waiting for the device."""
    return device.type == "cpu"


@torch.no_grad()
def update(groups: Iterable[Group], states: MutableMapping[Tensor, State]) -> Norms:
    """Move the parameters and their states in place, or else change nothing.

    A gradient that is not finite raises an error on a CPU. Elsewhere its step is left out.
    """
    slots = [
        _slot(parameter, gradient, states.get(parameter, {}), group)
        for group in groups
        for parameter, gradient in group.gradients.items()
    ]
    together = batches.batched(slots)
    slots = [slot for batch in together for slot in batch]
    device = slots[0].weight.device
    with without_autocast(device), without_tf32(device):
        sizes = norms([slot.gradient for slot in slots])
        if _has_shards(slots):
            sizes = _summed(sizes.square(), slots).sqrt()
        gradient_norm = torch.linalg.vector_norm(sizes)
        if reads_are_free(device):
            checks.require_finite(0.0, float(gradient_norm))
            if not any(slot.state["step"] for slot in slots) and not gradient_norm:
                warnings.warn(_ZERO_GRADIENT, stacklevel=2)
        with uninterrupted():
            move_norm = _step(together, sizes, gradient_norm.isfinite())
            for slot in slots:
                slot.state["step"] += 1
                states[slot.parameter] = slot.state
    torch.autograd.graph.increment_version([slot.parameter for slot in slots])
    return Norms(gradient_norm, move_norm)


def _slot(parameter: Tensor, gradient: Tensor, state: State, group: Group) -> Slot:
    """A sparse gradient stays so if it consists of whole rows, and no basis is in use."""
    gradient = sharded.local_gradient(gradient, parameter)
    if gradient.layout != torch.strided:
        by_rows = gradient.is_sparse and gradient.sparse_dim() == 1 < gradient.ndim
        gradient = gradient.coalesce() if by_rows and "basis" not in state else gradient.to_dense()
    state = fitted(state, parameter, gradient.is_sparse)
    return Slot(parameter, sharded.local(parameter), gradient, state, group)


def _has_shards(slots: Sequence[Slot]) -> bool:
    return any(slot.weight is not slot.parameter for slot in slots)


def _summed(table: Tensor, slots: Sequence[Slot]) -> Tensor:
    """Each parameter's row, added up in place over its shards."""
    if _has_shards(slots):
        sharded.add_up(table.unbind(), [slot.parameter for slot in slots])
    return table


def _step(together: Sequence[Sequence[Slot]], sizes: Tensor, sound: Tensor) -> Tensor:
    """Returns the norm of the move."""
    slots = [slot for batch in together for slot in batch]
    stored = [slot.state["rule"] for slot in slots]
    old = torch.stack(stored)
    given = [(*slot.group[1:], slot.state["mean"].numel()) for slot in slots]
    table = torch.tensor(given, dtype=old.dtype, device="cpu").to(old.device, non_blocking=True)
    settings = Settings(*table.unbind(1))
    sizes = sizes.to(old.dtype)
    if not all(slot.state["step"] for slot in slots):
        old = torch.stack(_started(Rule(*old.unbind(1)), slots, settings.entries), 1)
    rule, by = rate.before(Rule(*old.unbind(1)), settings, sizes, sound)

    turns = _renewed(together)
    decays = any(slot.group.decay for slot in slots)
    parts = torch.stack(by).split([len(batch) for batch in together], 1)
    work = zip(together, parts, turns, strict=True)
    found = torch.cat([batches.step(batch, part, turn, decays) for batch, part, turn in work], 1)
    sums = Sums(*_summed(found.T, slots).unbind(1))
    if _has_shards(slots):
        sampled = [slot for slot in slots if slot.samples]
        factors = [slot.state["factor"] for slot in sampled]
        sharded.add_up(factors, [slot.parameter for slot in sampled])

    new = torch.stack(rate.after(rule, settings, by, sums, sizes), 1)
    counted = by.new_mean[:, None] > 0
    torch._foreach_copy_(stored, new.where(counted, old).unbind())
    return sums.moves.sum().sqrt()


def _started(rule: Rule, slots: Sequence[Slot], entries: Tensor) -> Rule:
    weights = [real(slot.weight).as_subclass(Tensor) for slot in slots]
    totals = torch.stack([weight.sum(dtype=entries.dtype) for weight in weights])
    squares = torch.stack([weight.to(entries.dtype).square().sum() for weight in weights])
    means, squares = _summed(torch.stack([totals, squares], 1), slots).T / entries
    matrices = torch.tensor([slot.parameter.ndim > 1 for slot in slots], device="cpu")
    return rate.started(rule, means, squares, matrices.to(entries.device, non_blocking=True))


def _renewed(together: Sequence[Sequence[Slot]]) -> list[Tensor | None]:
    """Renew the bases that are due. Returns the turn of each batch."""
    kinds: dict[Any, list[int]] = {}
    for place, (first, *_) in enumerate(together):
        if first.renews:
            basis = first.state["basis"]
            kinds.setdefault((basis.shape[1], basis.dtype), []).append(place)
    turns: list[Tensor | None] = [None] * len(together)
    for places in kinds.values():
        states = [slot.state for place in places for slot in together[place]]
        turn = bases.renew([s["basis"] for s in states], [s["factor"] for s in states])
        counts = [len(together[i]) * len(together[i][0].state["basis"]) for i in places]
        for place, part in zip(places, turn.split(counts), strict=True):
            turns[place] = part
    return turns
