"""Gathers the states of parameters in stacks, and leaves views of them in ``optimizer.state``."""

from __future__ import annotations

import math
import operator
from collections.abc import MutableMapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_gn.linalg import norms
from torch_gn.methods.kronecker import length, stack
from torch_gn.methods.kronecker.stack import Stack, Table
from torch_gn.parameters import matrix_shape, real, working_dtype

States = MutableMapping[Tensor, dict[str, Any]]

_NUMBERS = ("step", "typical", "rate", "debt", "clock", "width", "size", "first")
_LARGEST_STACK = 2**27  # Entries. It bounds the working memory, and calls cost nothing beside it.
_LARGEST_ON_HOST = 7 * 2**20  # The C library maps new pages for each array of over 32 MiB.


class Member(NamedTuple):
    """A parameter with a gradient. ``weight`` is the parameter, unless that is sharded."""

    key: Tensor
    weight: Tensor
    gradient: Tensor
    group: int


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


class Layout:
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
            kind = _kind(member)[1:], type(member.weight), state["mean"].shape, len(state), alone
            kinds.setdefault(kind, []).append(place)
        self.stacks: list[Stack] = []
        self.slices: list[slice] = []
        self.order: list[int] = []
        views: list[dict[str, Tensor]] = []
        for places in kinds.values():
            first = members[places[0]]
            limit = _LARGEST_ON_HOST if first.weight.is_cpu else _LARGEST_STACK
            most = max(limit // first.weight.numel(), 1)
            for part in (places[i : i + most] for i in range(0, len(places), most)):
                tensors = [{name: x for name, x in own[i].items() if x.ndim} for i in part]
                stacked = Table if first.gradient.is_sparse else Stack
                self.stacks.append(stacked(tensors, first.weight))
                self.slices.append(slice(len(self.order), len(self.order) + len(part)))
                self.order += part
                views += _unbound(self.stacks[-1].state)
        like = torch.stack([s.state["mean"].new_zeros(()) for s in self.stacks])
        self.numbers = {n: torch.stack([own[i][n].to(like) for i in self.order]) for n in _NUMBERS}
        self.roots = like.new_tensor([math.sqrt(own[i]["mean"].numel()) for i in self.order])
        self.groups = torch.tensor([members[i].group for i in self.order], device=like.device)
        self.places = torch.tensor(self.order, device=like.device)
        self.inverse = self.places.argsort()
        self.keys = [members[i].key for i in self.order]
        self._kinds = [(*_kind(member), member.group) for member in members]
        self._views = [a | b for a, b in zip(views, _unbound(self.numbers), strict=True)]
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


def _unbound(stacked: dict[str, Tensor]) -> list[dict[str, Tensor]]:
    rows = zip(*(x.unbind() for x in stacked.values()), strict=True)
    return [dict(zip(stacked, row, strict=True)) for row in rows]


def _state_of(member: Member, state: dict[str, Any]) -> dict[str, Tensor]:
    """The stored state, unless the parameter has changed its size, precision or sparsity since."""
    weight, sparse = member.weight, member.gradient.is_sparse
    if (
        "mean" in state
        and state["mean"].numel() == real(weight).numel()
        and state["mean"].shape[1] == matrix_shape(weight.shape)[0]
        and ("remainder" in state) == (real(weight).dtype != working_dtype(weight))
        and not (sparse and "live" in state)
    ):
        return {name: state[name] for name in (*stack.NAMES, *_NUMBERS) if name in state}
    return first_state(weight, rotate=weight.ndim > 1 and not sparse)
