"""Recurrences over time in logarithmic depth and linear work. Time is the second dimension."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

Maps = tuple[Tensor, ...]
"""The coefficients of one map for each time."""

COLOURS = 3
"""Times so far apart share no neighbour, so that one product can probe them all."""
_SHORT = 2**16  # Up to this many entries, one triangular solve beats a scan's many calls.


def backward_scan(
    maps: Maps,
    compose: Callable[[Maps, Maps], Maps],
    apply: Callable[[Maps, Tensor], Tensor],
    end: Tensor,
) -> Tensor:
    """All ``v[t] = maps[t](v[t + 1])`` from ``end``, by joining neighbours and recursing."""

    def at(times: slice) -> Maps:
        return tuple(part[:, times] for part in maps)

    steps = maps[0].shape[1]
    if steps == 1:
        return apply(maps, end)
    if steps % 2:
        last = apply(at(slice(-1, None)), end)
        return torch.cat([backward_scan(at(slice(-1)), compose, apply, last), last], 1)
    odd = at(slice(1, None, 2))
    even = backward_scan(compose(at(slice(0, None, 2)), odd), compose, apply, end)
    between = apply(odd, torch.cat([even[:, 1:], end], 1))
    return torch.stack([even, between], 2).flatten(1, 2)


def later(values: Tensor) -> Tensor:
    """Each time's successor, and zero after the last."""
    return torch.cat([values[:, 1:], torch.zeros_like(values[:, :1])], 1)


def earlier(values: Tensor) -> Tensor:
    """Each time's predecessor, and zero before the first."""
    return torch.cat([torch.zeros_like(values[:, :1]), values[:, :-1]], 1)


def _affine(maps: Maps, value: Tensor) -> Tensor:
    return maps[0] @ value + maps[1]


def backward_sum(matrices: Tensor, offsets: Tensor) -> Tensor:
    """``v[t] = matrices[t] v[t + 1] + offsets[t]``, for columns ``v``."""
    count, steps, width, _ = matrices.shape
    if steps > 1 and count * (steps * width) ** 2 <= _SHORT:
        links = torch.diag_embed(-matrices[:, :-1].permute(0, 2, 3, 1), 1, dim1=1, dim2=3)
        solution: Tensor = torch.linalg.solve_triangular(
            links.reshape(count, -1, steps * width),
            offsets.flatten(1, 2),
            upper=True,
            unitriangular=True,
        )
        return solution.unflatten(1, (steps, width))

    def compose(outer: Maps, inner: Maps) -> Maps:
        return outer[0] @ inner[0], _affine(outer, inner[1])

    return backward_scan((matrices, offsets), compose, _affine, torch.zeros_like(offsets[:, :1]))


def forward_sum(matrices: Tensor, offsets: Tensor) -> Tensor:
    """``v[t] = matrices[t] v[t - 1] + offsets[t]``."""
    return backward_sum(matrices.flip(1), offsets.flip(1)).flip(1)
