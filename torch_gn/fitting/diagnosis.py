"""Whether a fit stands at a minimum that determines its parameters.

All tests use columns of length 1, or changes relative to a parameter's size, so no unit matters.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torch_gn.fitting.dense import triangularise
from torch_gn.fitting.function import ALGEBRA, COARSE, MARGIN, ROUNDING, Box, Function, rank_noise
from torch_gn.fitting.numbers import Number
from torch_gn.fitting.settings import Settings, State
from torch_gn.fitting.system import System, length, times
from torch_gn.linalg import is_held, random_offsets, triangular, widest
from torch_gn.steps.reach import WEAK

# Multiples of the start, and the decades by which the parameters are spread around each. At one of
# these points, a model is seldom flat.
_PROBES = [(factor, spread) for spread in (0.5, 3) for factor in (1, 1e-2, 1e-4, 1e2)]
_DOUBTS = 1e2, 1e5  # Differences are so much worse than at their best: at the end, and elsewhere.


def is_stationary(system: System, box: Box, start: Tensor) -> Number:
    """Whether the residuals are orthogonal to every column that no bound holds."""
    settings = system.settings
    eps = system.function.eps
    distance = (2 * system.cost) ** 0.5
    cosine = MARGIN * max(eps**COARSE, settings.gtol, settings.ftol**0.5)
    # A root at the origin has no digits of its own, so it is measured against the start.
    rounding = system.size(system.x, system.columns) + eps * system.size(start, system.columns)
    allowed = cosine * distance + MARGIN * max(MARGIN * eps, settings.xtol) * rounding

    def is_steep(slope: Any, column: Any, x: Any, first: Any, low: Any, high: Any) -> Any:
        free = ((slope > 0) & (x > low)) | ((slope < 0) & (x < high))
        # A column that vanishes, as at the minimum of x^2 + 1, is left to `flat_direction`.
        felt = column * (abs(x) + abs(first) + (first == 0)) >= WEAK**2 * distance
        return free & felt & (abs(slope) > column * allowed)

    return system.total(is_steep, system.gradient(), system.columns, system.x, start, *box) == 0


def rank_floor(noise: float, rows: int, columns: int, dtype: torch.dtype) -> float:
    """The singular value of normalised columns that their errors and the algebra's can explain."""
    return float(max(2 * columns**0.5 * noise, ALGEBRA * rows**0.5 * torch.finfo(dtype).eps))


def typical_sizes(x: Tensor, start: Tensor) -> Tensor:
    """What counts as a large change of each parameter."""
    return x.abs().maximum(start.abs() + start.logical_not())


def _range(matrix: Tensor, function: Function, noise: float, rows: int) -> Tensor:
    """An orthonormal basis of the columns, with zeros for what is only their error.

    ``noise`` is what that error may be if the matrix comes from differences.
    """
    noise = function.eps if function.noise == function.eps else min(noise, WEAK)
    matrix = (matrix / matrix.abs().amax(1, keepdim=True)).nan_to_num(0, 0, 0)
    matrix = (matrix / length(matrix.mT)[:, None]).nan_to_num(0, 0, 0)
    left, values, _ = torch.linalg.svd(matrix, full_matrices=False)
    real = values > rank_floor(noise, rows, matrix.shape[2], matrix.dtype)
    return torch.mul(left, real[:, None])


def _usual_rank(function: Function, members: Tensor, start: Tensor, box: Box) -> Tensor:
    """The highest rank at a few unrelated points, of the columns that the box leaves free."""
    ranks = []
    for seed, (factor, spread) in enumerate(_PROBES):
        mix = 10 ** (spread * random_offsets(start.shape[1], start, seed))
        point = (start.where(start != 0, 1) * factor * mix).clamp(*box)
        transposed = function(point, members)[1]() * (box[0] < box[1])[..., None]
        matrix = transposed.mT.to(widest(start.device))
        reduced = triangular((matrix / matrix.abs().amax(1, keepdim=True)).nan_to_num(0, 0, 0))
        noise = _DOUBTS[1] * rank_noise(function, transposed, point)
        ranks.append(_range(reduced, function, noise, matrix.shape[1]).any(1).sum(-1))
    return torch.stack(ranks).amax(0)


def flat_direction(
    function: Function,
    members: Tensor,
    state: State,
    start: Tensor,
    first: Tensor,
    box: Box,
    settings: Settings,
) -> Tensor:
    """A change, relative to the sizes, along which the stopping tests prove nothing; or zero.

    ``first`` is the norm of the residuals at ``start``.
    """
    x = state.x
    wide = widest(start.device)
    size, rows = state.jacobian.shape[1:]
    transposed, residuals = settings.weighted(state.jacobian.to(wide), state.residuals.to(wide))
    sizes = typical_sizes(x, start)
    distance = length(residuals)
    noise = rank_noise(function, transposed, x)
    floor = rank_floor(noise, rows, size, wide)

    def is_faint(values: Tensor) -> Tensor:
        return values <= WEAK * distance[:, None] + floor * values[:, :1]

    factor, projected = triangularise(transposed, residuals)
    if size <= rows and not is_faint(torch.linalg.svdvals(factor * sizes[..., None])).any():
        return torch.zeros_like(x)
    free = ~is_held(x, times(factor, projected), box)
    scaled = (factor := factor.mT * free[:, None]) * sizes[:, None]
    held = (~free * (length(scaled.flatten(1)) + distance)[:, None]).diag_embed()
    _, values, right = torch.linalg.svd(torch.cat([scaled, held], 1), full_matrices=False)
    flat = times(right.mT, is_faint(values) * (1 + random_offsets(size, values)))
    # Residuals that are nothing but rounding error cannot be bettered.
    rounding = MARGIN * ROUNDING * function.eps * length(length(factor.mT) * x)
    exact = (distance <= rounding) & (distance <= function.eps**0.5 * first)
    basis = _range(factor, function, _DOUBTS[0] * noise, rows)
    cosine = max(WEAK, MARGIN * settings.gtol, settings.ftol**0.5)
    level = length(times(basis.mT, projected)) <= cosine * distance
    rank = basis.any(1).sum(-1)
    sound = exact | (level & (rank == free.sum(-1))) | ~flat.any(-1)
    if len(fits := (level & ~sound & ((rank > 0) | ~free.all(-1))).nonzero()[:, 0]):
        # A rank that is as low elsewhere shows redundancy. With an amplitude on its bound, what it
        # multiplies is redundant too.
        low, high = (side.where(free, x)[fits] for side in box)
        sound[fits] = rank[fits] >= _usual_rank(function, members[fits], start[fits], (low, high))
    return (flat / flat.abs().amax(-1, keepdim=True)).where(~sound[:, None], 0).to(x.dtype)
