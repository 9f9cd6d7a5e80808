"""One step of a batch of matrices.

The gradient is rotated into the basis of its input side and normalised there as Adam does, which
is one-sided SOAP (Vyas et al.). Then its singular values are evened out, its noisiest entries are
shortened, and it is rotated back by a basis that favours the flat directions. Matrices are
``(tensors, rows, blocks, size)``.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_gn.kronecker import bases
from torch_gn.kronecker.fusion import Fusable

LATEST = 0.2  # The share of the last gradient in a step. It damps what momentum sets ringing.
LEAST_SQUARE = 1e-30  # It keeps the mean squares away from zero and from slow, subnormal numbers.
_ROUNDING = 1e-6  # After a rotation, entries this far below their row's norm are rounding error.
_ROW = (2, 3)


class Coefficients(NamedTuple):
    """What `rate` has decided for each tensor."""

    kept: Tensor  # The factor on the gradient: 1, less for an outlier, and 0 for a bad batch
    new_mean: Tensor  # The gradient's weight in the mean,
    new_square: Tensor  # and in the mean square
    divisor: Tensor  # Of the step: minus 1 over the rate,
    settling: Tensor  # plus this times an entry's root mean square
    stretch: Tensor  # The share of itself that an entry with a gradient gains
    shrinking: Tensor  # Minus the rate times the weight decay
    coasting: Tensor  # 1 if rows without any gradient may follow their momentum, as a table's do


class Sums(NamedTuple):
    """Over each tensor's entries, with the gradient g, its mean m and its root mean square s."""

    along: Tensor  # g m / s
    squares: Tensor  # s s
    roots: Tensor  # s
    radial: Tensor  # g times the old weights
    holes: Tensor  # Positive if a row has a gradient in some entries only
    moves: Tensor  # The squares of the move,
    weights: Tensor  # and of the new weights


class Matrices(NamedTuple):
    """All that has an entry for each weight."""

    weight: Tensor
    gradient: Tensor
    mean: Tensor
    square: Tensor
    remainder: Tensor | None = None


class Treatment(NamedTuple):
    """What a batch gets.

    Attributes:
        basis: None if the matrices are not rotated.
        back: The basis that takes the step back.
        evened: Evens out a step's singular values. None if that is not worth the work.
        decays: Whether any weights shrink.
        fused: Whether the entrywise passes are compiled, and the strips have 16 bits.
    """

    basis: Tensor | None
    back: Tensor | None
    evened: Callable[[Tensor], Tensor] | None
    decays: bool
    fused: bool


def advance(matrices: Matrices, by: Coefficients, treatment: Treatment) -> Tensor:
    """Update moments and weights in place. Returns a column of `Sums` for each tensor."""
    basis, back, evened, decays, fused = treatment
    weight, gradient, mean, square, remainder = matrices
    rotated = gradient.to(mean.dtype)
    if basis is not None:
        rotated = bases.rotated(rotated, basis)
    halved = fused and evened is not None and mean.dtype == torch.float32
    dtype = torch.bfloat16 if halved else mean.dtype
    step, root, first = _normalised(fused)(rotated, mean, square, by, basis is not None, dtype)
    if evened is not None:
        step = evened(step.flatten(2)).view(mean.shape)
    step = _settled(fused)(step, root, by)
    if back is not None:
        step = bases.rotated(step, back.mT)
    mixed = basis is not None or evened is not None
    last = _applied(fused)(weight, remainder, step, gradient, by, mixed, decays)
    return torch.stack([*first, *last]).sum(2)


@Fusable
def _normalised(
    gradient: Tensor,
    mean: Tensor,
    square: Tensor,
    by: Coefficients,
    rotated: bool,
    dtype: torch.dtype,
) -> tuple[Tensor, Tensor, list[Tensor]]:
    """Take the gradient into the moments.

    Returns:
        Adam's step, the root mean squares, and the first `Sums` by row.
    """
    gradient = (gradient * by.kept).nan_to_num_(0.0)
    squares = gradient * gradient
    if rotated:
        squares.add_(squares.sum(_ROW, keepdim=True).mul_(_ROUNDING**2).add_(LEAST_SQUARE))
    else:
        squares.add_(LEAST_SQUARE)
    root = square.lerp_(squares, by.new_square).sqrt()
    along = (mean * gradient).div_(root).sum(_ROW)
    step = mean.lerp_(gradient, by.new_mean).lerp(gradient, LATEST).div_(root)
    return step.to(dtype), root.to(dtype), [along, square.sum(_ROW), root.sum(_ROW)]


@Fusable
def _settled(step: Tensor, root: Tensor, by: Coefficients) -> Tensor:
    return step / torch.addcmul(by.divisor, root, by.settling)


@Fusable
def _applied(
    weight: Tensor,
    remainder: Tensor | None,
    move: Tensor,
    gradient: Tensor,
    by: Coefficients,
    mixed: bool,
    decays: bool,
) -> list[Tensor]:
    """Move the weights. Returns the last `Sums` by row.

    Args:
        remainder: What rounding has kept from 16-bit weights so far.
        mixed: Whether the move mixes entries, and so reaches some that have no gradient.
    """
    gradient = gradient.to(move.dtype)
    radial = (gradient * weight).sum(_ROW)
    present = gradient.sign().abs_()
    counts = present.sum(_ROW, keepdim=True)
    holes = (counts * (weight.shape[2:].numel() - counts)).flatten(1)
    stretched = (present * weight).mul_(by.stretch)
    if mixed:
        move = stretched.addcmul_(present.add_(by.coasting * (counts == 0)), move)
    else:
        move = stretched.add_(move)
    if decays:
        move = move.addcmul(weight, by.shrinking)
    if remainder is None:
        new = weight.add_(move)
    else:
        exact = remainder + move + weight
        new = exact.to(weight.dtype).to(exact.dtype)
        move = new - weight
        remainder.copy_(exact - new)
        weight.copy_(new)
    return [radial, holes, *(torch.linalg.vector_norm(x, dim=_ROW).square_() for x in (move, new))]
