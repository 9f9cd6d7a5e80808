"""Gathers the states of parameters in stacks, and leaves views of them in ``optimizer.state``."""

from __future__ import annotations

import math
import operator
from collections.abc import Iterator, MutableMapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_gn.kronecker import WHOLE
from torch_gn.linalg import norms
from torch_gn.methods.kronecker import length, rotation, stack
from torch_gn.methods.kronecker.stack import Stack, Table, unbound
from torch_gn.parameters import matrix_shape, real, working_dtype

States = MutableMapping[Tensor, dict[str, Any]]

_NUMBERS = ("step", "typical", "rate", "debt", "clock", "width", "size", "first")
_LARGEST_STACK = 2**27  # Entries. It bounds the working memory, and calls cost nothing beside it.
_LARGEST_ON_HOST = 7 * 2**20  # The C library maps new pages for each array of over 32 MiB.
_ROW = 64  # Of a stack of several shapes. It holds little padding, and still vectorises.


class Member(NamedTuple):
    """A parameter with a gradient. ``weight`` is the parameter, unless that is sharded."""

    key: Tensor
    weight: Tensor
    gradient: Tensor
    group: int


def first_state(weight: Tensor, sparse: bool) -> dict[str, Tensor]:
    """All of a parameter's state: its stack's tensors, and the numbers of `length`.

    ``step`` counts its gradients, and ``typical`` is the running mean of their squared norm.
    """
    state = stack.first_state(weight, sparse)
    blocks, rows, columns = state["mean"].shape
    size = norms([weight.detach()])[0] / math.sqrt(state["mean"].numel())
    width = torch.full_like(size, min(rows, blocks * columns))
    numbers = length.first_state(width, size, matrix=weight.ndim > 1)
    return {**state, **numbers, "step": torch.zeros_like(size), "typical": torch.zeros_like(size)}


class Layout:
    """The members' states, gathered in stacks. It holds while they and their views stay the same.

    Attributes:
        order: The members' places, stack by stack. All else is in this order.
        numbers: Each number of the state, as one vector.
        entries: Each member's, and ``lengths`` its longer side.
    """

    def __init__(self, members: Sequence[Member], states: States) -> None:
        own = [_state_of(member, states.get(member.key, {})) for member in members]
        self.stacks: list[Stack | Table] = []
        self.slices: list[slice] = []
        self.order: list[int] = []
        for width, part in _stacks(members, own):
            first, weights = members[part[0]], [members[i].weight for i in part]
            if first.gradient.is_sparse:
                self.stacks.append(Table(own[part[0]], first.weight))
            else:
                self.stacks.append(Stack([own[i] for i in part], weights, width))
            self.slices.append(slice(len(self.order), len(self.order) + len(part)))
            self.order += part
        views = [view for one in self.stacks for view in one.views]
        like = torch.stack([one.views[0]["mean"].new_zeros(()) for one in self.stacks])
        self.numbers = {n: torch.stack([own[i][n].to(like) for i in self.order]) for n in _NUMBERS}
        shapes = [view["mean"].shape for view in views]
        self.entries = like.new_tensor([shape.numel() for shape in shapes])
        self.lengths = like.new_tensor([max(rows, blocks * size) for blocks, rows, size in shapes])
        self.groups = torch.tensor([members[i].group for i in self.order], device=like.device)
        self.places = torch.tensor(self.order, device=like.device)
        self.inverse = self.places.argsort()
        self.keys = [members[i].key for i in self.order]
        self._kinds = [(*_kind(member), member.group) for member in members]
        self._views = [a | b for a, b in zip(views, unbound(self.numbers, len(views)), strict=True)]
        for key, view in zip(self.keys, self._views, strict=True):
            foreign = {n: x for n, x in states.get(key, {}).items() if n not in stack.NAMES}
            states[key] = foreign | view

    def holds(self, members: Sequence[Member], states: States) -> bool:
        """Whether it serves this step too."""
        return self._kinds == [(*_kind(member), member.group) for member in members] and all(
            all(map(operator.is_, map(states.get(key, {}).get, view), view.values()))
            for key, view in zip(self.keys, self._views, strict=True)
        )


def _kind(member: Member) -> tuple[Any, ...]:
    weight = member.weight
    return id(member.key), weight.shape, weight.dtype, weight.device, member.gradient.is_sparse


def _stacks(
    members: Sequence[Member], states: Sequence[dict[str, Tensor]]
) -> Iterator[tuple[int, list[int]]]:
    """The length of each stack's rows, and its members' places.

    Small tensors share a stack whatever their shapes, as the calls are most of their time.
    """
    kinds: dict[Any, dict[Any, list[int]]] = {}
    for place, (member, state) in enumerate(zip(members, states, strict=True)):
        weight, size = member.weight, state["mean"].numel()
        shapes = stack.shapes(state, weight)
        blocked = any(len(state[name]) > 1 for name in rotation.NAMES if name in state)
        small = size <= WHOLE**2 and "live" in state and not blocked
        apart = place if member.gradient.is_sparse else None if small else shapes
        most = _LARGEST_ON_HOST if weight.is_cpu else _LARGEST_STACK
        kind = _ROW if small else size, most, weight.dtype, weight.device, type(weight), apart
        kinds.setdefault(kind, {}).setdefault(shapes, []).append(place)
    for (width, most, *_), by_shape in kinds.items():
        places = [place for alike in by_shape.values() for place in alike]
        count = max(most // max(states[place]["mean"].numel() for place in places), 1)
        yield from ((width, places[i : i + count]) for i in range(0, len(places), count))


def _state_of(member: Member, state: dict[str, Any]) -> dict[str, Tensor]:
    """The stored state, unless the parameter has changed its size, precision or sparsity since."""
    weight, sparse = member.weight, member.gradient.is_sparse
    if (
        "mean" in state
        and state["mean"].numel() == real(weight).numel()
        and state["mean"].shape[1] == matrix_shape(weight.shape)[0]
        and ("remainder" in state) == (real(weight).dtype != working_dtype(weight))
        and not (sparse and state.keys() & rotation.NAMES)
    ):
        return {name: state[name] for name in (*stack.NAMES, *_NUMBERS) if name in state}
    return first_state(weight, sparse)
