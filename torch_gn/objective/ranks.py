"""The processes that take a step together. With one process, every method is the identity."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from torch_gn.linalg import norm, widest

_T = TypeVar("_T")
_BANDS, _THINNEST = 8, 256  # More bands of a triangle, or thinner ones, would save little.
_DIFFERENT = 1e-5  # Of the parameters' norm: beyond the rounding of their sum
_ALIGNMENT = 16  # Bytes of the widest dtype


class Ranks:
    """Collectives over a process group, or over this process alone if ``group`` is None."""

    def __init__(self, group: Any, device: torch.device) -> None:
        self.size = 1 if group is None else dist.get_world_size(group)
        self.index = 0 if group is None else dist.get_rank(group)
        self._group, self._device = group, device

    def sum(self, tensor: Tensor) -> Tensor:
        """Add a tensor up over the ranks, in place."""
        if self.size > 1:
            dist.all_reduce(tensor, group=self._group)
        return tensor

    def sum_triangle(self, gram: Tensor) -> Tensor:
        """Add up the lower triangle of a matrix, in bands that leave out most of the rest."""
        if self.size > 1:
            height = max(_THINNEST, -(-len(gram) // _BANDS))
            parts = [gram[i : i + height, : i + height] for i in range(0, len(gram), height)]
            total = self.sum(torch.cat([part.reshape(-1) for part in parts]))
            for part, values in zip(parts, total.split([p.numel() for p in parts]), strict=True):
                part.copy_(values.view(part.shape))
        return gram

    def _reduce(self, values: Sequence[float], largest: bool) -> list[float]:
        if self.size == 1:
            return list(values)
        tensor = torch.tensor(values, dtype=widest(self._device), device=self._device)
        if largest:
            tensor = tensor.nan_to_num(torch.inf, torch.inf)
        op = dist.ReduceOp.MAX if largest else dist.ReduceOp.SUM
        dist.all_reduce(tensor, op, group=self._group)
        return tensor.tolist()

    def add(self, *values: float) -> list[float]:
        """Add numbers up over the ranks."""
        return self._reduce(values, largest=False)

    def largest(self, *values: float) -> list[float]:
        """The maximum of each number over the ranks."""
        return self._reduce(values, largest=True)

    def gather(self, item: _T) -> list[_T]:
        """Every rank's item, in rank order. Items are tensors and numbers in plain containers.

        Only their outline passes through the host.
        """
        if self.size == 1:
            return [item]
        outline, tensors = _taken_apart(item)
        outlines: list[Any] = [None] * self.size
        shapes = [(tensor.shape, tensor.dtype) for tensor in tensors]
        dist.all_gather_object(outlines, (outline, shapes), group=self._group)
        longest = max(sum(_padded(*entry) for entry in shapes) for _, shapes in outlines)
        buffers = [torch.zeros(longest, dtype=torch.uint8, device=self._device) for _ in outlines]
        if longest:
            mine = torch.zeros_like(buffers[0])
            for place, tensor in zip(_views(mine, shapes), tensors, strict=True):
                place.copy_(tensor)
            dist.all_gather(buffers, mine, group=self._group)
        return [
            _put_together(outline, _views(buffer, shapes))
            for (outline, shapes), buffer in zip(outlines, buffers, strict=True)
        ]

    def check_same(self, parameters: Tensor) -> None:
        """Refuse ranks whose parameters differ."""
        if self.size > 1:
            checksum = float(parameters.sum(dtype=widest(self._device)))
            highest, lowest, size = self.largest(checksum, -checksum, norm(parameters))
            if torch.inf > highest + lowest > _DIFFERENT * size:
                raise ValueError(
                    "The ranks hold different parameters. Seed the model alike on all of them, or "
                    "wrap it in DistributedDataParallel, which copies the first rank's."
                )

    def agree(self, error: BaseException | None) -> None:
        """Raise on every rank if any rank has an error."""
        (failures,) = self.add(float(error is not None))
        if error is not None:
            raise error
        if failures:
            raise RuntimeError(
                f"The step failed on {int(failures)} other rank(s), whose error gives the cause. "
                "No rank has changed its parameters."
            )

    def together(self) -> contextlib.AbstractContextManager[None]:
        """Run local work, after which all ranks go on or all raise."""
        return contextlib.nullcontext() if self.size == 1 else self._agreeing()

    @contextlib.contextmanager
    def _agreeing(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self.agree(error)
        self.agree(None)


@dataclass(frozen=True)
class _Slot:
    index: int


def _taken_apart(item: Any) -> tuple[Any, list[Tensor]]:
    """The item with a slot for each tensor, and the tensors. One that recurs is listed once."""
    found: dict[int, tuple[_Slot, Tensor]] = {}

    def slot(tensor: Tensor) -> _Slot:
        return found.setdefault(id(tensor), (_Slot(len(found)), tensor))[0]

    return tree_map_only(Tensor, slot, item), [tensor for _, tensor in found.values()]


def _put_together(outline: Any, tensors: list[Tensor]) -> Any:
    return tree_map_only(_Slot, lambda slot: tensors[slot.index], outline)


def _padded(shape: torch.Size, dtype: torch.dtype) -> int:
    return -(-shape.numel() * dtype.itemsize // _ALIGNMENT) * _ALIGNMENT


def _views(buffer: Tensor, shapes: list[tuple[torch.Size, torch.dtype]]) -> list[Tensor]:
    starts = itertools.accumulate((_padded(*entry) for entry in shapes), initial=0)
    return [
        buffer[start : start + shape.numel() * dtype.itemsize].view(dtype).view(shape)
        for start, (shape, dtype) in zip(starts, shapes, strict=False)
    ]


def shared_group(wrappers: Sequence[nn.Module], tensors: Sequence[Tensor]) -> Any:
    """The process group of the ``DistributedDataParallel`` that holds these parameters."""
    own = {id(tensor) for tensor in tensors} if wrappers else set()
    for wrapper in wrappers:
        if any(id(parameter) in own for parameter in wrapper.parameters()):
            return wrapper.process_group
    return None
