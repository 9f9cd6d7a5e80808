"""The cheap step under FSDP2. Each parameter's state lies whole on one rank, its *owner*.

A step sends the shards of each weight and its gradient to the owner, and the new weight back.
So it is the step of a single process, whatever the number of ranks.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torch_gn.autograd.kinds import is_sharded
from torch_gn.methods.kronecker.layout import Member, States
from torch_gn.methods.kronecker.method import KroneckerMethod
from torch_gn.record import StepRecord
from torch_gn.stored import restored


class Sharding:
    """Who owns what, among the ranks over which some ``DTensor`` parameters are cut."""

    def __init__(self, parameters: Sequence[Any]) -> None:
        sharded = [p for p in parameters if is_sharded(p)]
        cuts: set[tuple[Any, ...]] = {
            (p.device_mesh, *(not place.is_replicate() for place in p.placements)) for p in sharded
        }
        (mesh, *cut), plain = cuts.pop(), ("Shard", "Replicate")
        if (
            cuts
            or sum(cut) != 1
            or any(type(x).__name__ not in plain for p in sharded for x in p.placements)
        ):
            raise ValueError(
                "The parameters are sharded in several ways, as under tensor parallelism. Shard "
                "them with fully_shard alone, on one mesh."
            )
        self._axis = cut.index(True)
        self._group = mesh.get_group(self._axis)
        self._size, self._rank = dist.get_world_size(self._group), dist.get_rank(self._group)
        loads, self._owners = [0] * self._size, {}
        for parameter in sorted(sharded, key=lambda p: (not p.requires_grad, -p.numel())):
            self._owners[parameter] = owner = loads.index(min(loads))
            loads[owner] += parameter.numel()

    def holds(self, parameter: Tensor) -> bool:
        """Whether this rank keeps the parameter's state. All do for one that is not sharded."""
        return self._owners.get(parameter, self._rank) == self._rank

    def gathered(self, own: dict[int, dict[str, Any]]) -> dict[int, dict[str, Any]]:
        """The states of all ranks on the host, so that a checkpoint fits any number of ranks."""
        parts: list[Any] = [None] * self._size
        dist.all_gather_object(parts, restored(own, torch.device("cpu")), group=self._group)
        return {i: state for part in parts for i, state in part.items() if len(state) > 1}

    def step(
        self,
        method: KroneckerMethod,
        members: Sequence[Member],
        groups: Any,
        states: States,
        schedule: Any,
    ) -> tuple[Any, StepRecord]:
        """`KroneckerMethod.step`, with each rank updating the parameters that it owns."""
        sharded = sorted(
            (m for m in members if m.key in self._owners), key=lambda m: self._owners[m.key]
        )
        mine = [m for m in sharded if self.holds(m.key)]
        weights, gradients = ({m.key: _whole(m.weight) for m in mine} for _ in range(2))
        shards = self._by_owner(sharded, [m.weight for m in sharded])
        self._exchange(shards, self._by_rank(weights))
        self._exchange(
            self._by_owner(sharded, [m.gradient for m in sharded]), self._by_rank(gradients)
        )
        owned = [m._replace(weight=weights[m.key], gradient=gradients[m.key]) for m in mine]
        replicated = [m for m in members if m.key not in self._owners]

        def total(norms: Tensor) -> Tensor:
            square = norms[: len(owned)].square().sum()
            dist.all_reduce(square, group=self._group)
            return (square + norms[len(owned) :].square().sum()).sqrt()

        # A rank that owns nothing still has to follow the schedule, and to join the sums.
        nothing = torch.zeros(1, dtype=members[0].weight.dtype, device=members[0].weight.device)
        idle = [] if owned or replicated else [Member(nothing, nothing, nothing, 0)]
        result = method.step(
            [*owned, *replicated, *idle], groups, {} if idle else states, schedule, total
        )
        self._exchange(self._by_rank(weights), shards)
        torch.autograd.graph.increment_version([m.key for m in sharded])
        return result

    def _by_owner(self, members: Sequence[Member], shards: Sequence[Any]) -> list[list[Tensor]]:
        """This rank's shards, for each owner."""
        parts: list[list[Tensor]] = [[] for _ in range(self._size)]
        for member, shard in zip(members, shards, strict=True):
            parts[self._owners[member.key]].append(shard.to_local())
        return parts

    def _by_rank(self, tensors: dict[Any, Tensor]) -> list[list[Tensor]]:
        """The views of whole tensors that each rank holds as its shards."""
        parts: list[list[Tensor]] = [[] for _ in range(self._size)]
        for key, tensor in tensors.items():
            for part, chunk in zip(
                parts, tensor.chunk(self._size, key.placements[self._axis].dim), strict=False
            ):
                part.append(chunk)
        return parts

    def _exchange(self, sent: list[list[Tensor]], received: list[list[Tensor]]) -> None:
        """Send one list to each rank, and fill in one from each, in a single collective."""
        dtypes = {p.dtype for p in self._owners}
        none = next(iter(self._owners)).to_local().new_empty(0)
        none = torch.cat([none.to(dtype) for dtype in dtypes])
        sizes = [[sum(t.numel() for t in part) for part in side] for side in (received, sent)]
        arrived = none.new_empty(sum(sizes[0]))
        leaving = torch.cat([none, *(t.flatten() for part in sent for t in part)])
        dist.all_to_all_single(arrived, leaving, sizes[0], sizes[1], group=self._group)
        if targets := [t for part in received for t in part]:
            pieces = arrived.split([t.numel() for t in targets])
            torch._foreach_copy_(
                targets, [x.view(t.shape) for x, t in zip(pieces, targets, strict=True)]
            )


def _whole(like: Tensor) -> Tensor:
    return torch.empty(like.shape, dtype=like.dtype, device=like.device)
