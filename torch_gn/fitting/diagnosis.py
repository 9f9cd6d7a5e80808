"""Whether a fit that has stopped stands at a minimum that determines its parameters.

All tests use columns of length 1, or changes relative to a parameter's size, so no unit matters.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_gn.fitting.function import Box, Function
from torch_gn.fitting.settings import Settings, State
from torch_gn.fitting.trust_region import length, triangularise
from torch_gn.linalg import seeded, widest

WEAK = 1e-3
"""A change of the residuals by this share of their norm is too small to locate a minimum."""
_PROBES = (1.0, 1e-2, 1e-4, 1e2)


def rank_floor(noise: float, rows: int, columns: int, dtype: torch.dtype) -> float:
    """The singular value of normalised columns that their errors and the algebra's can explain."""
    return float(max(2 * columns**0.5 * noise, 8 * rows**0.5 * torch.finfo(dtype).eps))


def sizes_of(x: Tensor, start: Tensor) -> Tensor:
    """What counts as a large change of each parameter."""
    return torch.maximum(x.abs(), start.abs().where(start != 0, 1))


@dataclass(frozen=True)
class Ending:
    """The neighbourhood of some fits' last points.

    Attributes:
        free: The parameters that no bound holds.
        rank: That of their columns.
        level: Whether the residuals are orthogonal to all of those.
        weak: A change, relative to the sizes, that the residuals hardly notice; or zero.
    """

    free: Tensor
    rank: Tensor
    level: Tensor
    weak: Tensor

    @property
    def doubtful(self) -> Tensor:
        """Whether the stopping tests prove nothing here."""
        return self.weak.any(-1) & (~self.level | (self.rank < self.free.sum(-1)))


def _noise(function: Function, doubt: float) -> float:
    """Differences are often worse than at their best, above all far from the solution."""
    return function.noise if function.noise == function.eps else min(doubt * function.noise, 1e-3)


def _spectrum(factor: Tensor, noise: float, rows: int) -> tuple[Tensor, Tensor]:
    """The left singular vectors of the normalised columns, and which of them are real."""
    columns = length(factor.mT)[:, None]
    left, values, _ = torch.linalg.svd((factor / columns).nan_to_num(0, 0, 0), full_matrices=False)
    return left, values > rank_floor(noise, rows, factor.shape[2], factor.dtype)


def ending(
    state: State,
    fits: Tensor,
    start: Tensor,
    first: Tensor,
    box: Box,
    settings: Settings,
    function: Function,
) -> Ending:
    """Look at some fits. ``start``, the norm ``first`` of its residuals, and ``box`` cover all."""
    x, wide, rows = state.x[fits], widest(start.device), state.residuals.shape[1]
    parts = settings.weighted(state.transposed[fits].to(wide), state.residuals[fits].to(wide))
    factor, projected = triangularise(*(part.nan_to_num(0, 0, 0) for part in parts))
    gradient, distance = (factor * projected[..., None]).sum(1), length(parts[1])
    low, high = box[0][fits], box[1][fits]
    free = (low < high) & ~((x <= low) & (gradient >= 0)) & ~((x >= high) & (gradient <= 0))
    factor = factor * free[:, None]
    left, real = _spectrum(factor, _noise(function, 100), rows)
    slope = length((left * projected[..., None]).sum(1) * real)
    rounding = 10 * function.eps * length(length(factor.mT) * x)
    level = slope <= max(WEAK, 10 * settings.gtol, settings.ftol**0.5) * distance

    scaled = factor * sizes_of(x, start[fits])[:, None]
    held = ((~free) * (length(scaled.flatten(1)) + distance)[:, None]).diag_embed()
    _, values, right = torch.linalg.svd(torch.cat([scaled, held], 1), full_matrices=False)
    floor = rank_floor(function.noise, rows, x.shape[1], wide) * values[:, :1]
    faint = values <= WEAK * distance[:, None] + floor
    # Residuals that are nothing but rounding error cannot be bettered.
    exact = (distance <= 100 * rounding) & (distance <= function.eps**0.5 * first[fits])
    mix = 0.5 + torch.rand(x.shape[1], generator=seeded(), dtype=wide, device="cpu").to(x.device)
    weak = ((faint & ~exact[:, None]) * mix)[..., None].mul(right).sum(1)
    weak = weak / weak.abs().amax(-1, keepdim=True)
    return Ending(free, real.sum(-1), level, weak.nan_to_num(0.0).to(x.dtype))


def usual_rank(
    function: Function, members: Tensor, start: Tensor, box: Box, free: Tensor
) -> Tensor:
    """The highest rank of the free columns at a few unrelated points. Redundancy lowers it."""
    ranks = []
    for seed, factor in enumerate(_PROBES):
        mix = torch.rand(start.shape[1], generator=seeded(seed), dtype=start.dtype, device="cpu")
        point = start.where(start != 0, 1) * factor * (0.5 + mix.to(start.device))
        transposed = function(point.clamp(*box), members)[1]() * free[..., None]
        transposed = transposed.to(widest(start.device)).nan_to_num(0, 0, 0)
        transposed = (transposed / transposed.abs().amax(2, keepdim=True)).nan_to_num(0, 0, 0)
        ranks.append(
            _spectrum(transposed.mT, _noise(function, 1e5), transposed.shape[2])[1].sum(-1)
        )
    return torch.stack(ranks).amax(0)
