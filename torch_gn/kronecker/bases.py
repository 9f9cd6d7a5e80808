"""The input side of a matrix, in blocks: their factors, and the bases that diagonalise those.

A parameter's ``factor`` and ``basis`` are ``(blocks, size, size)``. A batch or a stack of matrices
is ``(matrices, rows, blocks, size)``, and has its bases as ``(matrices, blocks, size, size)``.
"""

from __future__ import annotations

from torch import Tensor

from torch_gn.linalg import power_step

WHOLE = 128  # A side up to this length is one block.
BLOCK = 64  # For longer ones. Two rotations then cost what 40 more rows in the batch would.
LONGEST_SIDE = 2**14  # A longer side lists items, such as words, whose neighbours are unrelated.
_LONGEST_THIN = 2**10  # With few rows, the factor is far larger than the matrix and slow to fill.
_TILT = 0.25  # A direction's step is divided by this power of its gradients' root mean square,
_FAINT = 0.1  # to which this share of the block's mean is added.


def even_part(length: int, largest: int) -> int | None:
    """The longest part that divides a length, unless that is under half of ``largest``."""
    if length <= largest:
        return length
    sizes = range(largest, largest // 2 - 1, -1)
    return next((size for size in sizes if length % size == 0), None)


def block_size(rows: int, columns: int) -> int | None:
    """None stands for a side that is not rotated."""
    longest = LONGEST_SIDE if 2 * rows >= BLOCK else _LONGEST_THIN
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


def tilts(bases: Tensor, factors: Tensor) -> Tensor:
    """A length for each vector of the bases, with a root mean square of 1 in each block.

    It is longer where gradients are small, as the curvature is too. An evened step has lost that.
    """
    roots = (factors @ bases).mul_(bases).sum(-2, keepdim=True).clamp_(min=0).sqrt_()
    shares = roots.div_(roots.mean(-1, keepdim=True)).nan_to_num_(0.0, 0.0, 0.0)
    squares = shares.add_(_FAINT).pow_(-2 * _TILT)
    return squares.div_(squares.mean(-1, keepdim=True)).sqrt_()


def renewed(bases: Tensor, factors: Tensor) -> Tensor:
    """Blocks that are closer to their factors' eigenvectors, all from one factorisation."""
    scale = factors.diagonal(dim1=1, dim2=2).mean(1).view(-1, 1, 1)
    return power_step((factors / scale).nan_to_num_(0.0, 0.0, 0.0), bases)
