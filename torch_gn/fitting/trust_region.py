"""Batched trust-region steps inside a box, from the triangular factor of each fit's Jacobian.

``J^T J`` squares the condition number, so it is used only in large batches, where an SVD per fit
is the main cost, and there only for fits whose conditioning leaves digits to spare.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

_SECULAR_ITERATIONS = 8
_MANY_FITS = 128


def length(vectors: Tensor) -> Tensor:
    """The norm of each row."""
    result: Tensor = torch.linalg.vector_norm(vectors, dim=-1)
    return result


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices * vectors[:, None]).sum(-1)


def triangularise(transposed: Tensor, residuals: Tensor) -> tuple[Tensor, Tensor]:
    """``R`` and ``Q^T r`` for ``J = Q R``, given ``J^T`` as ``(fits, p, n)``."""
    size = transposed.shape[1]
    factor = torch.linalg.qr(torch.cat([transposed, residuals[:, None]], 1).mT, mode="r").R
    return factor[:, :size, :size], factor[:, :size, size]


@dataclass(frozen=True)
class Step:
    """A trial point for each fit.

    Attributes:
        point: The point, inside the box.
        predicted: The model's decrease on the way there.
        reach: The scaled length of the step before it met the box.
        attainable: The model's largest decrease in the variables that no bound holds.
    """

    point: Tensor
    predicted: Tensor
    reach: Tensor
    attainable: Tensor


def _within_radius(
    factor: Tensor, projected: Tensor, radius: Tensor, noise: float
) -> tuple[Tensor, Tensor]:
    """Minimise ``|R s + q|`` over ``|s| <= radius``. Also gives the decrease without a radius."""
    if len(factor) < _MANY_FITS:
        return _by_singular_values(factor, projected, radius, noise)
    normal, gradient = factor.mT @ factor, _times(factor.mT, projected)
    normal += (normal.diagonal(dim1=1, dim2=2) == 0).to(normal).diag_embed()
    root, failed = torch.linalg.cholesky_ex(normal)
    step = -torch.cholesky_solve(gradient[..., None], root)[..., 0]
    attainable, pivots = -(gradient * step).sum(-1) / 2, root.diagonal(dim1=1, dim2=2)
    easy = (failed == 0) & (pivots.amin(-1) > noise**0.2 * pivots.amax(-1))
    rest = (~(easy & (length(step) <= radius))).nonzero()[:, 0]
    step[rest], attainable[rest] = _by_singular_values(
        factor[rest], projected[rest], radius[rest], noise
    )
    return step, attainable


def _by_singular_values(
    factor: Tensor, projected: Tensor, radius: Tensor, noise: float
) -> tuple[Tensor, Tensor]:
    left, values, right = torch.linalg.svd(factor, full_matrices=False)
    kept = values > noise * values[:, :1]
    target = _times(left.mT, projected) * kept
    pull, squares = values * target, torch.where(kept, values.square(), 1)
    damping = torch.zeros_like(values[:, :1])
    for _ in range(_SECULAR_ITERATIONS):
        # Newton's method on 1 / |s(damping)|, which is almost linear, from below.
        parts = pull / (squares + damping)
        reach = length(parts)[:, None]
        outside = reach > 1.05 * radius[:, None]
        if not outside.any():
            break
        slope = ((parts / reach).square() / (squares + damping)).sum(-1, keepdim=True)
        damping = damping + torch.where(outside, (reach / radius[:, None] - 1) / slope, 0)
    return -_times(right.mT, pull / (squares + damping)), target.square().sum(-1) / 2


def trust_step(
    factor: Tensor,
    projected: Tensor,
    x: Tensor,
    scale: Tensor,
    radius: Tensor,
    bounds: tuple[Tensor, Tensor],
    noise: float,
) -> Step:
    """The step within ``|scale * step| <= radius``, with variables on a bound held there."""
    low, high = bounds
    scaled = factor / scale[:, None]

    def pushes_out(direction: Tensor) -> Tensor:
        return ((x <= low) & (direction < 0)) | ((x >= high) & (direction > 0))

    held = pushes_out(-_times(factor.mT, projected))
    step, attainable = _within_radius(scaled * ~held[:, None], projected, radius, noise)
    for _ in range(x.shape[1]):
        step = step * ~held
        blocked = pushes_out(step)
        again = blocked.any(-1)
        if not again.any():
            break
        held = held | blocked
        free = (scaled * ~held[:, None])[again]
        step[again] = _within_radius(free, projected[again], radius[again], noise)[0]
    move = step * ~held / scale

    def decrease(move: Tensor) -> Tensor:
        image = _times(factor, move)
        return -(image * (projected + image / 2)).sum(-1)

    # Clipping may ruin a step. Stopping at the first bound never does, but may go nowhere.
    clipped = (x + move).clamp(low, high)
    limit = torch.where(move > 0, high, low)
    room = torch.where(move != 0, (limit - x) / move, torch.inf)
    fraction = room.amin(-1, keepdim=True).clamp_max(1)
    stopped = torch.where(room <= fraction, limit, x + fraction * move).clamp(low, high)
    inside = fraction == 1
    gains = [decrease(torch.where(inside, move, point - x)) for point in (clipped, stopped)]
    point = torch.where((gains[0] >= gains[1])[:, None], clipped, stopped)
    return Step(point, torch.maximum(*gains), length(step), attainable)
