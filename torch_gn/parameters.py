"""The trainable parameters of an optimizer, seen as one vector."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_gn import schedule
from torch_gn.autograd import private
from torch_gn.autograd.kinds import has_own_addition, is_sharded
from torch_gn.linalg import real

FEW_PARAMETERS = 100
"""Up to here, a problem is not worth pricing."""


def check_parameters(
    tensors: Sequence[Tensor], dtypes: Sequence[torch.dtype], shards: bool = False
) -> None:
    """Refuse parameters that cannot be joined into one real vector. ``shards`` allows FSDP2's."""
    for tensor in tensors:
        if private.is_flattened(tensor) or (is_sharded(tensor) and not shards):
            raise ValueError(
                "The parameters are sharded (FSDP or DTensor) in a way that this step cannot use. "
                "RGGN's Kronecker steps work under fully_shard (FSDP2), without batches=. All "
                'others need DistributedDataParallel, or strategy="ddp".'
            )
        if tensor.dtype not in dtypes:
            remedy = (
                "Store real and imaginary parts, and join them with torch.view_as_complex."
                if tensor.is_complex()
                else "Call model.float(), and use torch.autocast for a cheaper forward pass."
            )
            names = ", ".join(str(dtype).removeprefix("torch.") for dtype in dtypes)
            raise ValueError(
                f"A parameter has dtype {tensor.dtype}; only these work: {names}. {remedy}"
            )
    devices = {tensor.device for tensor in tensors}
    if len(devices) > 1:
        raise ValueError(
            f"The parameters lie on several devices ({', '.join(sorted(map(str, devices)))}). "
            "Move them to one device with model.to(device)."
        )


def trained(groups: Sequence[dict[str, Any]]) -> tuple[int, ...]:
    """For each parameter, the number of its entries that a step may move."""
    moving = [(group["params"], group["lr"] > 0) for group in groups]
    if not any(moves for _, moves in moving):  # A schedule passes through zero.
        moving = [(tensors, True) for tensors, _ in moving]
    return tuple(
        p.numel() if moves and p.requires_grad else 0 for tensors, moves in moving for p in tensors
    )


def _moving_members(groups: Sequence[dict[str, Any]]) -> list[tuple[Tensor, dict[str, Any]]]:
    members = [(p, group) for group in groups for p in group["params"] if p.requires_grad]
    if not members:
        raise ValueError(
            "Every parameter of the optimizer is frozen. Call requires_grad_() on those that "
            "should be trained."
        )
    # A group with a rate of zero is as good as frozen, and the others must not count on it.
    return [(p, group) for p, group in members if group.get("lr", 1.0) > 0] or members


def moving_parameters(groups: Sequence[dict[str, Any]]) -> list[Tensor]:
    """Those that a step may move."""
    return [p for p, _ in _moving_members(groups)]


def coupled_decay(group: dict[str, Any]) -> float:
    """The weight of the L2 penalty that a group adds to the objective of exact and L-BFGS steps."""
    return 0.0 if group.get("decoupled_weight_decay") else float(group.get("weight_decay", 0.0))


def is_decoupled(groups: Sequence[dict[str, Any]]) -> bool:
    """Whether any weights are to shrink as in AdamW in every step."""
    return any(group["weight_decay"] and not coupled_decay(group) for group in groups)


def is_network(tensors: Sequence[Tensor]) -> bool:
    """Whether there are several matrices."""
    return sum(p.ndim > 1 for p in tensors) > 1


def is_large_layer(tensor: Tensor) -> bool:
    """Whether it is a module's matrix or table, with more than a few weights."""
    return isinstance(tensor, nn.Parameter) and tensor.ndim > 1 and tensor.numel() > FEW_PARAMETERS


def _entries(tensor: Tensor) -> Tensor:
    tensor = tensor if type(tensor) is Tensor else tensor.as_subclass(Tensor)
    return real(tensor.to_dense() if tensor.is_sparse else tensor).flatten()


def _shaped(entries: Tensor, like: Tensor) -> Tensor:
    if like.is_complex():
        return torch.complex(entries[0::2], entries[1::2]).view(like.shape)
    return entries.view(like.shape)


class Parameters:
    """Flattens, splits and overwrites the parameters that require a gradient."""

    def __init__(self, groups: Sequence[dict[str, Any]]) -> None:
        members = _moving_members(groups)
        self.paused = not any(group.get("lr", 1.0) > 0 for _, group in members)
        self.tensors: list[Tensor] = [p for p, _ in members]
        self._owners = [group for _, group in members]
        self.groups = [group for group in groups if "lr" in group]
        self.origin: Tensor | None = None
        """Where a step starts, for a parameter that has its own way to move from there."""
        self.clamps: tuple[Tensor, Tensor] | None = None
        """Bounds that the training loop has been seen to enforce."""
        dtypes = {p.dtype for p in self.tensors}
        self._plain = not any(dtype.is_complex for dtype in dtypes) and all(
            type(p) in (Tensor, nn.Parameter) for p in self.tensors
        )
        self.sizes = [(p if self._plain else real(p)).numel() for p in self.tensors]
        self.offsets = [0, *itertools.accumulate(self.sizes)]
        self.size = self.offsets[-1]
        self.device = self.tensors[0].device
        self.dtype = functools.reduce(torch.promote_types, dtypes, torch.float32).to_real()

    def joined(self, tensor: Tensor) -> Parameters:
        """The same, and last another tensor that has no weight decay."""
        pairs = zip([*self._owners, {}], [*self.tensors, tensor], strict=True)
        return Parameters([{**group, "params": [p]} for group, p in pairs])

    def zeros(self, *shape: int) -> Tensor:
        """Zeros with the parameters' dtype and device."""
        return torch.zeros(shape, dtype=self.dtype, device=self.device)

    def flatten(
        self, parts: Sequence[Tensor | None], positions: Sequence[int] | None = None
    ) -> Tensor:
        """Join one tensor per parameter, or per parameter at ``positions``. None is zero."""
        sizes = self.sizes if positions is None else [self.sizes[i] for i in positions]
        pieces = [
            self.zeros(size) if part is None else _entries(part)
            for part, size in zip(parts, sizes, strict=True)
        ]
        return torch.cat(pieces).to(self.dtype)

    def split(self, vector: Tensor) -> list[Tensor]:
        """A vector in the parameters' shapes: views, unless they are complex."""
        if self._plain:
            return private.shaped_like(vector, self.tensors)
        parts = vector.split_with_sizes(self.sizes)
        return [_shaped(part, p) for part, p in zip(parts, self.tensors, strict=True)]

    def columns(self, positions: Sequence[int]) -> Tensor:
        """The places of some parameters' entries in the vector."""
        places = [c for i in positions for c in range(self.offsets[i], self.offsets[i + 1])]
        return torch.tensor(places, dtype=torch.long, device=self.device)

    def columns_of(self, tensors: Sequence[Tensor]) -> Tensor:
        """The same for the parameters themselves."""
        positions = {id(p): position for position, p in enumerate(self.tensors)}
        if not all(id(tensor) in positions for tensor in tensors):
            raise ValueError(
                "params has a tensor that the optimizer does not train. Pass the parameters "
                "themselves, and index the result for some of their entries."
            )
        return self.columns([positions[id(tensor)] for tensor in tensors])

    def is_network(self) -> bool:
        """Whether there are several matrices."""
        return is_network(self.tensors)

    def constants(self) -> dict[int, int]:
        """The place and size of each vector or scalar beside a network that is no layer's bias."""
        shapes = [p.shape for p in self.tensors]
        if not any(len(shape) > 1 for shape in shapes):
            return {}
        return {
            self.offsets[i]: self.sizes[i]
            for i, shape in enumerate(shapes)
            if not shape
            or (
                len(shape) == 1 and not (i and len(shapes[i - 1]) > 1 and shape[0] in shapes[i - 1])
            )
        }

    def read(self) -> Tensor:
        """A copy of the current values."""
        values = [p.data for p in self.tensors]
        if self._plain:
            return torch.cat([value.flatten() for value in values]).to(self.dtype)
        return self.flatten(values)

    def write(self, vector: Tensor, retract: bool = True) -> None:
        """Overwrite the values behind autograd's back.

        A graph that was built before stays usable once the old values are written back.
        """
        parts = self.split(vector)
        if self._plain:
            torch._foreach_copy_([p.data for p in self.tensors], parts)
            return
        for index, (parameter, part) in enumerate(zip(self.tensors, parts, strict=True)):
            if retract and self.origin is not None and has_own_addition(parameter):
                origin = self.split(self.origin)[index]
                parameter.data.copy_(origin)
                if not torch.equal(part, origin):
                    version = private.version(parameter)
                    parameter.add_(part - origin)
                    private.set_versions((parameter,), (version,))
            else:
                parameter.data.copy_(part)

    def rate(self) -> Tensor | float:
        """The factor on the step that ``lr`` and ``step_scale`` ask for, as a `setting`."""
        peak = schedule.peak(self.groups)
        return self.setting(lambda group: schedule.factor(group, peak) if "lr" in group else 0.0)

    def setting(self, read: Callable[[dict[str, Any]], float]) -> Tensor | float:
        """A group option: one number if all groups agree, or else one entry per coordinate."""
        values = [read(group) for group in self._owners]
        if len(set(values)) == 1:
            return values[0]
        pairs = zip(values, self.sizes, strict=True)
        return torch.cat([self.zeros(size).fill_(value) for value, size in pairs])

    def box(self) -> tuple[Tensor, Tensor] | None:
        """The groups' bounds for each coordinate, or else the clamps."""
        if all(group.get("bounds") is None for group in self._owners):
            return self.clamps
        pairs = [
            bounds_of(p, g.get("bounds")) for p, g in zip(self.tensors, self._owners, strict=True)
        ]
        return self.flatten([low for low, _ in pairs]), self.flatten([high for _, high in pairs])


def bounds_of(tensor: Tensor, bounds: Any) -> tuple[Tensor, Tensor]:
    """A pair of numbers, arrays or None, as two tensors like ``tensor``."""
    if hasattr(bounds, "lb"):
        bounds = (bounds.lb, bounds.ub)
    bounds = (None, None) if bounds is None else bounds
    if not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise ValueError(f"bounds={bounds!r} is not valid. Pass a pair (low, high).")
    sides = []
    for side, default in zip(bounds, (-torch.inf, torch.inf), strict=True):
        side = default if side is None else side
        side = torch.as_tensor(side, dtype=tensor.dtype, device=tensor.device).detach()
        try:
            sides.append(side.expand_as(tensor))
        except RuntimeError:
            raise ValueError(
                f"A bound has shape {tuple(side.shape)}, which does not broadcast to the "
                f"parameters' {tuple(tensor.shape)}. Pass one number, or one per parameter."
            ) from None
    low, high = sides
    if not (low <= high).all():
        at = tuple((~(low <= high)).nonzero()[0].tolist())
        raise ValueError(
            f"The bounds are crossed or NaN at index {list(at)}: ({low[at]:g}, {high[at]:g}). "
            "Pass (low, high) with low <= high."
        )
    return low, high
