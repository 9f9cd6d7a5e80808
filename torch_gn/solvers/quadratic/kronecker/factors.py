"""One side of a weight matrix: its block-diagonal factor, and that factor's eigenbasis.

A *sample* is a matrix ``G`` with ``E[vec G vec G^T]`` equal to the curvature. The factors are the
means of ``G G^T`` and ``G^T G``. A factor is kept only as its basis, ``(blocks, size, size)``,
and its eigenvalues, ``(blocks, size)``, whose mean is about 1.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torch_gn.linalg import power_step


def in_blocks(matrix: Tensor, axis: int, size: int) -> Tensor:
    """A view ``(blocks, size, other side)`` of a contiguous matrix."""
    rows, columns = matrix.shape
    if axis == 0:
        return matrix.view(-1, size, columns)
    return matrix.as_strided((columns // size, size, rows), (size, 1, columns))


def identity(side: int, size: int, like: Tensor) -> Tensor:
    """The basis that turns nothing."""
    return torch.eye(size, dtype=like.dtype, device=like.device).repeat(side // size, 1, 1)


def unit(sample: Tensor) -> Tensor:
    """A sample of length 1, so that no batch outweighs the others. Zero if it is not finite."""
    sample = sample / sample.abs().amax()
    return sample.div_(sample.norm()).nan_to_num_(0.0, 0.0, 0.0)


def with_sample(
    basis: Tensor, values: Tensor, sample: Tensor, axis: int, weight: float
) -> tuple[Tensor, Tensor]:
    """A factor's basis and eigenvalues, after one more sample in its running mean."""
    blocks = in_blocks(sample, axis, basis.shape[1])
    factor = torch.bmm(basis * values[:, None], basis.mT)
    factor.baddbmm_(blocks, blocks.mT, beta=1 - weight, alpha=weight * values.numel())
    for _ in range(2 if weight == 1 else 1):
        basis = power_step(factor, basis)
    return basis.contiguous(), (torch.bmm(factor, basis) * basis).sum(1).clamp_min_(0)


def rotate(matrix: Tensor, left: Tensor | None, right: Tensor | None) -> Tensor:
    """``left^T matrix right``, contiguous, and transposed if there is a ``right``."""
    rows, columns = matrix.shape
    if left is not None:
        matrix = torch.bmm(left.mT, in_blocks(matrix, 0, left.shape[1])).view(rows, columns)
    if right is not None:
        matrix = torch.bmm(right.mT, in_blocks(matrix, 1, right.shape[1])).view(columns, rows)
    return matrix


def add_rotated_back(
    out: Tensor, rotated: Tensor, left: Tensor | None, right: Tensor | None
) -> Tensor:
    """Add the adjoint of `rotate` to a contiguous matrix."""
    if right is None:
        if left is None:
            return out.add_(rotated)
        in_blocks(out, 0, left.shape[1]).baddbmm_(left, in_blocks(rotated, 0, left.shape[1]))
    elif left is None:
        in_blocks(out, 1, right.shape[1]).baddbmm_(right, in_blocks(rotated, 0, right.shape[1]))
    else:
        half = torch.bmm(right, in_blocks(rotated, 0, right.shape[1])).view(rotated.shape)
        in_blocks(out, 0, left.shape[1]).baddbmm_(left, in_blocks(half, 1, left.shape[1]))
    return out
