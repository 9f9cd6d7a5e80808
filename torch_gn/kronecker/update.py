"""One Kronecker step over all parameters of one device. Only on a CPU does it read a number."""

from __future__ import annotations

import itertools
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
from torch_gn.kronecker.state import State, fitted, is_stack, matrix_shape, split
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
def update(
    groups: Iterable[Group], states: MutableMapping[Tensor, State], replicas: Any = None
) -> Norms:
    """Move the parameters and their states in place, or else change nothing.

    A gradient that is not finite raises an error on a CPU. Elsewhere its step is left out.

    Args:
        replicas: A process group whose ranks take this very step.
    """
    owned = {
        parameter: _slots(parameter, gradient, states.get(parameter, {}), group)
        for group in groups
        for parameter, gradient in group.gradients.items()
    }
    slots = [slot for own in owned.values() for slot in own]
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
            move_norm = _step(together, sizes, gradient_norm.isfinite(), replicas)
            states.update({parameter: _advanced(own) for parameter, own in owned.items()})
    torch.autograd.graph.increment_version(list(owned))
    return Norms(gradient_norm, move_norm)


def _slots(parameter: Tensor, gradient: Tensor, state: State, group: Group) -> list[Slot]:
    """One for each weight that a parameter holds."""
    if group.shapes is None:
        return [_slot(parameter, gradient, state, group)]
    parts = zip(split(parameter.detach(), group.shapes), split(gradient, group.shapes), strict=True)
    states = state.get("parts", {})
    return [_slot(*part, states.get(str(i), {}), group) for i, part in enumerate(parts)]


def _slot(parameter: Tensor, gradient: Tensor, state: State, group: Group) -> Slot:
    """A sparse gradient stays so if it consists of whole rows, and no basis is in use."""
    state = fitted(state, parameter)
    gradient = sharded.local_gradient(gradient, parameter)
    if gradient.layout != torch.strided:
        by_rows = gradient.is_sparse and gradient.sparse_dim() == 1 < gradient.ndim
        gradient = gradient.coalesce() if by_rows and not state["rotated"] else gradient.to_dense()
    return Slot(parameter, sharded.local(parameter), gradient, state, group)


def _advanced(slots: Sequence[Slot]) -> State:
    """A parameter's state, once its weights have taken the step."""
    for slot in slots:
        slot.state["step"] += 1
        slot.state["rotated"] = int(slot.rotates)
    if slots[0].group.shapes is None:
        return slots[0].state
    return {"parts": {str(i): slot.state for i, slot in enumerate(slots)}}


def _has_shards(slots: Sequence[Slot]) -> bool:
    return any(slot.weight is not slot.parameter for slot in slots)


def _summed(table: Tensor, slots: Sequence[Slot]) -> Tensor:
    """Each parameter's row, added up in place over its shards."""
    if _has_shards(slots):
        sharded.add_up(table.unbind(), [slot.parameter for slot in slots])
    return table


def _step(
    together: Sequence[Sequence[Slot]], sizes: Tensor, sound: Tensor, replicas: Any
) -> Tensor:
    """Returns the norm of the move."""
    slots = [slot for batch in together for slot in batch]
    stored = [slot.state["rule"] for slot in slots]
    old = torch.stack(stored)
    settings = Settings(*_sent([_settings(slot) for slot in slots], old).unbind(1))
    sizes = sizes.to(old.dtype)
    if not all(slot.state["step"] for slot in slots):
        old = torch.stack(_started(Rule(*old.unbind(1)), slots, settings), 1)
    rule, by = rate.before(Rule(*old.unbind(1)), settings, sizes, sound)

    turns = _renew(together, replicas)
    decays = any(slot.group.decay for slot in slots)
    parts = torch.stack(by).split([len(batch) for batch in together], 1)
    work = zip(together, parts, turns, strict=True)
    found = torch.cat([batches.step(batch, part, turn, decays) for batch, part, turn in work], 1)
    sums = Sums(*_summed(found.T, slots).unbind(1))
    if _has_shards(slots):
        sampled = [slot for slot in slots if slot.samples and not is_stack(slot.parameter)]
        factors = [slot.state["factor"] for slot in sampled]
        sharded.add_up(factors, [slot.parameter for slot in sampled])

    new = torch.stack(rate.after(rule, settings, by, sums, sizes), 1)
    counted = by.new_mean[:, None] > 0
    torch._foreach_copy_(stored, new.where(counted, old).unbind())
    return sums.moves.sum().sqrt()


def _sent(numbers: Sequence[Any], like: Tensor) -> Tensor:
    """On its device, without waiting for that."""
    return torch.tensor(numbers, dtype=like.dtype, device="cpu").to(like.device, non_blocking=True)


def _room(slot: Slot) -> float:
    _, columns = matrix_shape(slot.parameter, slot.parameter)
    return rate.tilted_room(columns) if slot.tilts else 1.0


def _settings(slot: Slot) -> tuple[float, ...]:
    """Its row of `Settings`."""
    group = slot.group
    shape = slot.parameter.shape
    table = len(shape) == 2 and max(shape) > bases.LONGEST_SIDE
    kind = slot.state["mean"].numel(), float(len(shape) > 1), float(table)
    return group.lr, group.factor, group.momentum, group.decay, *kind


def _started(rule: Rule, slots: Sequence[Slot], settings: Settings) -> Rule:
    entries = settings.entries
    weights = [real(slot.weight).as_subclass(Tensor) for slot in slots]
    totals = torch.stack([weight.sum(dtype=entries.dtype) for weight in weights])
    squares = torch.stack([weight.to(entries.dtype).square().sum() for weight in weights])
    means, squares = _summed(torch.stack([totals, squares], 1), slots).T / entries
    room = _sent([_room(slot) for slot in slots], entries)
    return rate.started(rule, settings, means, squares, room)


def _renew(together: Sequence[Sequence[Slot]], replicas: Any) -> list[Tensor | None]:
    """Renew the bases that are due. Returns each batch's new blocks in terms of the old ones."""
    kinds: dict[Any, list[int]] = {}
    for place, (first, *_) in enumerate(together):
        if first.renews:
            basis = first.state["basis"]
            holders = sharded.holders(first.parameter, of_all_rows=not is_stack(first.parameter))
            kinds.setdefault((basis.shape[-1], basis.dtype, holders), []).append(place)
    turns: list[Tensor | None] = [None] * len(together)
    for (size, _, holders), places in kinds.items():
        slots = [slot for place in places for slot in together[place]]
        stored = [basis.view(-1, size, size) for basis in batches.local_entries(slots, "basis")]
        factors = [factor.view(-1, size, size) for factor in batches.local_entries(slots, "factor")]
        old = torch.cat(stored)
        new = bases.renewed(old, torch.cat(factors))
        # Eigenvalues that are nearly equal turn a difference in rounding into another basis.
        new = sharded.agreed(new, holders if replicas is None else (replicas,))
        torch._foreach_copy_(stored, new.split([len(basis) for basis in stored]))
        blocks = (len(basis) for basis in stored)
        counts = [sum(itertools.islice(blocks, len(together[place]))) for place in places]
        for place, turn in zip(places, (old.mT @ new).split(counts), strict=True):
            turns[place] = turn
    return turns
