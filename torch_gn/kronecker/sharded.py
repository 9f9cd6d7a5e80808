"""Parameters that are ``DTensor``s, as under FSDP2. Each rank steps its own shard.

The moments are sharded as their parameter is. Only factors, bases and a few sums cross the ranks.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torch_gn.autograd.kinds import is_sharded


def local(tensor: Any) -> Tensor:
    """This rank's part of a tensor, in the same memory."""
    part: Tensor = tensor.to_local() if is_sharded(tensor) else tensor
    return part


def whole(tensor: Any) -> Any:
    """All of a tensor that is sharded, on the host. Every rank must ask."""
    return tensor.full_tensor().cpu() if is_sharded(tensor) else tensor


def local_gradient(gradient: Any, parameter: Any) -> Tensor:
    """The part that belongs to this rank's weights. Tensor parallelism may leave a sum to take."""
    if is_sharded(gradient) and gradient.placements != parameter.placements:
        gradient = gradient.redistribute(placements=parameter.placements)
    return local(gradient)


def placed_like(tensor: Tensor, parameter: Any) -> Tensor:
    """Of a whole tensor that every rank has, the same shard as the parameter's."""
    if is_sharded(tensor) or not is_sharded(parameter):
        return tensor
    from torch.distributed.tensor import distribute_tensor

    mesh = parameter.device_mesh
    return distribute_tensor(tensor, mesh, parameter.placements, src_data_rank=None)


def _cuts(parameter: Any) -> dict[Any, int]:
    """The groups of ranks over which a parameter is cut, each with the dimension."""
    if not is_sharded(parameter):
        return {}
    places = enumerate(parameter.placements)
    mesh = parameter.device_mesh
    return {mesh.get_group(axis): place.dim for axis, place in places if not place.is_replicate()}


def has_whole_rows(parameter: Tensor) -> bool:
    """Whether each row lies on one rank."""
    return not any(_cuts(parameter).values())


def row_cuts(parameter: Any) -> tuple[int, int] | None:
    """The rows of a full shard and this rank's first row, if a matrix is cut once, by rows."""
    cuts = _cuts(parameter)
    if list(cuts.values()) != [0]:
        return None
    (group,) = cuts
    rows = math.ceil(len(parameter) / group.size())
    return rows, min(rows * group.rank(), len(parameter))


def on_all_rows(function: Callable[[Tensor], Tensor], parameter: Tensor, own: Tensor) -> Tensor:
    """Apply a function of ``(1, rows, columns)`` to all shards together, and keep this rank's."""
    cuts = row_cuts(parameter)
    assert cuts is not None
    rows = slice(cuts[1], cuts[1] + own.shape[1])
    joined = own.new_zeros(1, len(parameter), own.shape[2])
    joined[:, rows] = own
    add_up([joined], [parameter])
    return function(joined)[:, rows].contiguous()


def parts(parameter: Tensor) -> int:
    """The number of different shards."""
    return math.prod(group.size() for group in _cuts(parameter))


def holders(parameter: Any, of_all_rows: bool) -> tuple[Any, ...]:
    """The groups of ranks that hold the same rows of a parameter, or else any of its rows."""
    if not is_sharded(parameter):
        return ()
    places = enumerate(parameter.placements)
    axes = [axis for axis, place in places if of_all_rows or place.is_replicate()]
    return tuple(map(parameter.device_mesh.get_group, axes))


def _device_for(group: Any, tensor: Tensor) -> torch.device:
    """Offloaded parameters lie on the host, which NCCL does not serve."""
    offloaded = tensor.is_cpu and dist.get_backend(group) == "nccl"
    return torch.device("cuda") if offloaded else tensor.device


def agreed(tensor: Tensor, groups: Sequence[Any]) -> Tensor:
    """The first rank's version of a tensor."""
    for group in groups:
        sent = tensor.to(_device_for(group, tensor)).contiguous()
        dist.broadcast(sent, group=group, group_src=0)
        tensor = sent.to(tensor.device)
    return tensor


def add_up(values: Sequence[Tensor], parameters: Sequence[Tensor]) -> None:
    """Sum each value in place over the shards of its parameter, with one call for each group."""
    by_group: dict[Any, list[Tensor]] = {}
    for value, parameter in zip(values, parameters, strict=True):
        for group in _cuts(parameter):
            by_group.setdefault(group, []).append(value)
    for group, shared in by_group.items():
        joined = torch.cat([value.flatten() for value in shared])
        joined = joined.to(_device_for(group, joined))
        dist.all_reduce(joined, group=group)
        totals = joined.to(shared[0].device).split([value.numel() for value in shared])
        torch._foreach_copy_(shared, list(map(Tensor.view_as, totals, shared)))
