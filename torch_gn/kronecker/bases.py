"""The input side of a matrix, in blocks: their factors, and the bases that diagonalise those.

A parameter's ``factor`` and ``basis`` are ``(blocks, size, size)``. A batch of matrices is
``(tensors, rows, blocks, size)``, and has its bases as ``(tensors, blocks, size, size)``.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_gn.linalg import power_step

WHOLE = 128  # A side up to this length is one block.
BLOCK = 64  # For longer ones. Two rotations then cost what 40 more rows in the batch would.
_LONGEST_SIDE = 2**14  # A longer side lists items, such as words, whose neighbours are unrelated.
_LONGEST_THIN = 2**10  # With few rows, the factor is far larger than the matrix and slow to fill.


def even_part(length: int, largest: int) -> int | None:
    """The longest part that divides a length, unless that is under half of ``largest``."""
    if length <= largest:
        return length
    sizes = range(largest, largest // 2 - 1, -1)
    return next((size for size in sizes if length % size == 0), None)


def block_size(rows: int, columns: int) -> int | None:
    """None stands for a side that is not rotated."""
    longest = _LONGEST_SIDE if 2 * rows >= BLOCK else _LONGEST_THIN
    if not 1 < columns <= longest:
        return None
    return columns if columns <= WHOLE else even_part(columns, BLOCK)


def rotated(matrices: Tensor, bases: Tensor) -> Tensor:
    """Each block of columns times its basis."""
    return (matrices.transpose(1, 2) @ bases).transpose(1, 2)


def products(matrices: Tensor) -> Tensor:
    """Each block of columns times itself, which is what a factor takes in."""
    blocks = matrices.transpose(1, 2)
    return blocks.mT @ blocks


def renew(bases: Sequence[Tensor], factors: Sequence[Tensor]) -> Tensor:
    """Bring bases of one size closer to their factors' eigenvectors, all in one factorisation.

    Returns:
        All new blocks in terms of the old ones.
    """
    old = torch.cat(list(bases))
    factor = torch.cat(list(factors))
    scale = factor.diagonal(dim1=1, dim2=2).mean(1).view(-1, 1, 1)
    new = power_step(factor.div_(scale).nan_to_num_(0.0, 0.0, 0.0), old)
    torch._foreach_copy_(list(bases), new.split([len(basis) for basis in bases]))
    return old.mT @ new
