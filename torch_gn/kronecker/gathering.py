"""Joins tensors into one real array, and writes that back."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_gn.kronecker.direction import LEAST_SQUARE
from torch_gn.linalg import real


def _lengths(tensors: Sequence[Tensor]) -> tuple[int, ...] | None:
    """Those of vectors that differ in length, and so are padded."""
    lengths = tuple(map(Tensor.numel, tensors))
    return lengths if len(set(lengths)) > 1 else None


@functools.lru_cache(maxsize=64)
def _places(lengths: tuple[int, ...], device: torch.device) -> Tensor:
    """Where the vectors' entries lie among their padded rows."""
    ends = torch.tensor(lengths, device="cpu")[:, None]
    filled = torch.arange(max(lengths), device="cpu") < ends
    return filled.flatten().nonzero().flatten().to(device, non_blocking=True)


def gathered(tensors: list[Tensor], shape: Sequence[int]) -> Tensor:
    """A view of a single contiguous tensor, or else a copy."""
    if lengths := _lengths(tensors):
        entries = torch.cat(tensors)
        rows = entries.new_full(shape, LEAST_SQUARE)  # That counts as zero, and is a valid square.
        rows.view(-1).index_copy_(0, _places(lengths, rows.device), entries)
        return rows
    joined = tensors[0] if len(tensors) == 1 else torch.stack(tensors)
    if type(joined) is not Tensor:
        joined = joined.as_subclass(Tensor)
    return real(joined).contiguous().view(shape)


def shaped(array: Tensor, tensors: list[Tensor]) -> list[Tensor]:
    """The inverse of `gathered`."""
    if lengths := _lengths(tensors):
        entries = array.view(-1).index_select(0, _places(lengths, array.device))
        return list(entries.split_with_sizes(lengths))
    if tensors[0].is_complex():
        array = torch.view_as_complex(array.view(-1, 2))
    return list(array.view(len(tensors), *tensors[0].shape).unbind())


def scatter(array: Tensor, tensors: list[Tensor]) -> None:
    """Write back what `gathered` has copied."""
    if len(tensors) > 1 or not tensors[0].is_contiguous():
        torch._foreach_copy_(tensors, shaped(array, tensors))
