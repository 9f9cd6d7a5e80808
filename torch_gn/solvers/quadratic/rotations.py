"""Block-diagonal factors of a stack of matrices ``(tensors, rows, columns)``, and their bases.

A side's factor and its basis are ``(tensors, blocks, size, size)``. A side that is not rotated
has None for both.
"""

from __future__ import annotations

from torch import Tensor

_WHOLE = 128  # Sides up to this length are one block.
_SMALLEST_BLOCK = 32  # Smaller blocks of a longer side see too little of its correlations.
_LONGEST_SIDE = 2**14  # Longer sides list items, such as words, whose neighbours are unrelated.


def block_size(side: int, other: int, largest: int) -> int:
    """The size of a side's blocks, or 1. A long side's factor is no larger than the matrix."""
    if side <= max(_WHOLE, largest):
        return side
    sizes = range(min(largest, other), _SMALLEST_BLOCK - 1, -1) if side <= _LONGEST_SIDE else ()
    return next((size for size in sizes if side % size == 0), 1)


def by_columns(matrices: Tensor, like: Tensor | None) -> Tensor:
    """``(tensors, blocks, rows, size)`` for a right basis."""
    if like is None:
        return matrices[:, None]
    return matrices.unflatten(2, like.shape[1:3]).transpose(1, 2).contiguous()


def joined(blocks: Tensor) -> Tensor:
    """The inverse of `by_columns`."""
    return blocks.transpose(1, 2).flatten(2)


def _from_left(matrices: Tensor, left: Tensor | None) -> Tensor:
    if left is None:
        return matrices
    return (left.mT @ matrices.unflatten(1, left.shape[1:3])).flatten(1, 2)


def rotated(matrices: Tensor, left: Tensor | None, right: Tensor | None) -> Tensor:
    """``left^T matrices right``, by columns."""
    blocks = by_columns(_from_left(matrices, left), right)
    return blocks if right is None else blocks @ right


def rotated_back(blocks: Tensor, left: Tensor | None, right: Tensor | None) -> Tensor:
    """The inverse of `rotated`."""
    matrices = joined(blocks if right is None else blocks @ right.mT)
    return _from_left(matrices, None if left is None else left.mT)
