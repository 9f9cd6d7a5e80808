"""The processes that take a step together. With one process, every method is the identity."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor, nn

from torch_gn.autograd import private
from torch_gn.linalg import norm, widest

_T = TypeVar("_T")
_DIFFERENT = 1e-5  # Of the parameters' norm: beyond the rounding of their sum


class Ranks:
    """Collectives over a process group, or over this process alone if ``group`` is None."""

    def __init__(self, group: Any, device: torch.device) -> None:
        self.size = 1 if group is None else dist.get_world_size(group)
        self.index = 0 if group is None else dist.get_rank(group)
        self._group = group
        self._device = device

    def sum(self, tensor: Tensor) -> Tensor:
        """Add a tensor up over the ranks, in place."""
        if self.size > 1:
            dist.all_reduce(tensor, group=self._group)
        return tensor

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
        own = {id(x): x for x in private.tensors_in(item)}  # Each is sent once.
        blanks = {key: torch.empty_like(x, device="meta") for key, x in own.items()}
        outlines: list[Any] = [None] * self.size
        dist.all_gather_object(outlines, (_swapped(item, blanks), [*blanks.values()]), self._group)
        items = []
        for rank, (outline, shapes) in enumerate(outlines):
            sizes = [blank.nbytes for blank in shapes]
            data = torch.empty(sum(sizes), dtype=torch.uint8, device=self._device)
            if rank == self.index and own:
                torch.cat([_bytes(tensor, self._device) for tensor in own.values()], out=data)
            dist.broadcast(data, group=self._group, group_src=rank)
            pairs = zip(shapes, data.split(sizes), strict=True)
            filled = {id(x): part.clone().view(x.dtype).view(x.shape) for x, part in pairs}
            items.append(_swapped(outline, filled))
        return items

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


def _bytes(tensor: Tensor, device: torch.device) -> Tensor:
    flat = tensor.new_empty(tensor.numel(), device=device)
    return flat.copy_(tensor.flatten()).view(torch.uint8)


def _swapped(item: Any, by_id: dict[int, Tensor]) -> Any:
    return private.map_tensors(lambda tensor: by_id[id(tensor)], item)


def shared_group(wrappers: Sequence[nn.Module], tensors: Sequence[Tensor]) -> Any:
    """The process group of the ``DistributedDataParallel`` that holds these parameters."""
    own = {id(tensor) for tensor in tensors} if wrappers else set()
    for wrapper in wrappers:
        if any(id(parameter) in own for parameter in wrapper.parameters()):
            return wrapper.process_group
    return None
