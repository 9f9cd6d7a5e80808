"""Evens out the singular values of a step, as Muon does (Jordan et al.).

A matrix is cut into strips of rows, so that the cost for each weight does not grow with the width.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torch_gn.kronecker.bases import BLOCK, WHOLE, even_part

ROUNDS = 2  # Of Newton-Schulz iteration. Each multiplies a small singular value by 3.4.
_LINEAR = 3.4445  # The coefficients of Muon's polynomial
_CUBIC = -4.775
_QUINTIC = 2.0315
_TINY = 1e-18  # It spares a strip of zeros a division by zero.
_THINNEST = 8  # Up to this side, the singular values are even enough.
_TALLEST = 1024  # The strip of a narrow matrix, whose cost depends on its columns alone


def strip_height(rows: int, columns: int) -> int:
    """Rows that are left over make a last, lower strip."""
    most = _TALLEST if columns <= WHOLE else BLOCK
    return even_part(rows, most) or most


def applies(height: int, columns: int) -> bool:
    """Whether such a strip is worth the work."""
    return min(height, columns) > _THINNEST


def in_strips(height: int, matrices: Tensor) -> Tensor:
    """`evened` for ``(matrices, rows, columns)``. Rows that are left over make a last strip."""
    _, rows, columns = matrices.shape
    if rest := rows % height:
        whole, last = matrices.split([rows - rest, rest], 1)
        last = evened(last) if applies(rest, columns) else last
        return torch.cat([in_strips(height, whole), last], 1)
    return evened(matrices.reshape(-1, height, columns)).view(matrices.shape)


def evened(strips: Tensor) -> Tensor:
    """The approximate polar factor of each strip, with the norm that the strip had.

    All rounds work on the Gram matrix of the shorter side, so the strips are read only twice.
    """
    wide = strips.shape[1] <= strips.shape[2]
    gram = strips.bmm(strips.mT) if wide else strips.mT.bmm(strips)
    scaling = _scaling(gram)
    return scaling.bmm(strips) if wide else strips.bmm(scaling.mT)


def _polynomial(gram: Tensor, square: Tensor, linear: Tensor) -> Tensor:
    """What one round multiplies a strip by."""
    return linear.add(gram, alpha=_CUBIC).add_(square, alpha=_QUINTIC)


def _scaling(gram: Tensor) -> Tensor:
    """The product of all rounds, for a strip with this Gram matrix."""
    identity = torch.eye(gram.shape[1], dtype=gram.dtype, device=gram.device)
    linear = _LINEAR * identity
    square = gram.bmm(gram)
    # No eigenvalue of the square exceeds its Frobenius norm. Scaling by that spares a round.
    bound = torch.linalg.vector_norm(square, dim=(1, 2), keepdim=True).add_(_TINY)
    square.div_(bound)
    gram.div_(bound.sqrt_())
    before = gram.diagonal(dim1=1, dim2=2).sum(1)
    latest = _polynomial(gram, square, linear)
    scaling = latest
    for _ in range(ROUNDS - 1):
        gram = latest.bmm(gram).bmm(latest)
        latest = _polynomial(gram, gram.bmm(gram), linear)
        scaling = latest.bmm(scaling)
    after = latest.bmm(gram).mul_(latest).sum((1, 2))
    return scaling.mul_(before.div_(after.clamp_(min=_TINY)).sqrt_().view(-1, 1, 1))
