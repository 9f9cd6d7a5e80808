"""The part of the prox-linear subproblem that treats each parameter on its own."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Regulariser:
    """``linear . d + d . diagonal d / 2 + l1 . |start + d|``, with ``start + d`` in a box.

    ``l1`` and ``box`` are None where the problem has none.
    """

    start: Tensor
    linear: Tensor
    diagonal: Tensor | float
    l1: Tensor | float | None = None
    box: tuple[Tensor, Tensor] | None = None

    @property
    def kinked(self) -> bool:
        return self.l1 is not None or self.box is not None

    @property
    def convexity(self) -> float:
        """The smallest curvature."""
        return float(self.diagonal.min()) if isinstance(self.diagonal, Tensor) else self.diagonal

    def pulled(self, weight: float, centre: Tensor | None = None) -> Regulariser:
        """With ``weight / 2 * |d - centre|^2`` added, up to a constant."""
        linear = self.linear if centre is None else self.linear - weight * centre
        return dataclasses.replace(self, linear=linear, diagonal=self.diagonal + weight)

    def in_units(self, units: Tensor) -> Regulariser:
        """As a function of ``d / units``."""
        l1 = None if self.l1 is None else self.l1 * units
        box = None if self.box is None else (self.box[0] / units, self.box[1] / units)
        diagonal = self.diagonal * units.square()
        return Regulariser(self.start / units, self.linear * units, diagonal, l1, box)

    def shifted(self, move: Tensor) -> Regulariser:
        """As a function of a further move."""
        linear = self.linear + self.diagonal * move
        return dataclasses.replace(self, start=self.start + move, linear=linear)

    def value(self, move: Tensor) -> float:
        """The change from ``d = 0``, for a move inside the box."""
        total = (self.linear + self.diagonal / 2 * move) @ move
        if self.l1 is not None:
            total += (self.l1 * ((self.start + move).abs() - self.start.abs())).sum()
        return float(total)

    def shrink(self, move: Tensor, curvature: Tensor | float) -> Tensor:
        """The proximal map of the L1 term and the box, in the metric ``curvature``."""
        if self.l1 is not None:
            # Of the three candidates, the middle one puts the parameter at exactly zero.
            threshold = self.l1 / curvature
            move = (-self.start).clamp(move - threshold, move + threshold)
        if self.box is not None:
            move = move.clamp(self.box[0] - self.start, self.box[1] - self.start)
        return move

    def minimiser(self, gradient: Tensor) -> Tensor:
        """The ``d`` that minimises this plus ``gradient . d``."""
        return self.shrink((gradient + self.linear) / -self.diagonal, self.diagonal)

    def gap(self, move: Tensor, gradient: Tensor) -> float:
        """How far a move is above that minimum: the parameters' share of the duality gap."""
        best = self.minimiser(gradient)
        apart = move - best
        slope = gradient + self.linear + self.diagonal * (best + apart / 2)
        total = slope @ apart
        if self.l1 is not None:
            total += (self.l1 * ((self.start + move).abs() - (self.start + best).abs())).sum()
        return max(float(total), 0.0)

    def to(self, dtype: torch.dtype) -> Regulariser:
        """The same in another precision."""
        tensors = {k: v.to(dtype) for k, v in vars(self).items() if isinstance(v, Tensor)}
        box = self.box and (self.box[0].to(dtype), self.box[1].to(dtype))
        return dataclasses.replace(self, **tensors, box=box)  # type: ignore[arg-type]
