"""Jacobians by differences that stay in the box, with steps that suit each parameter."""

from __future__ import annotations

import math
from collections.abc import Callable
from operator import add, gt

import torch
from torch import Tensor

from torch_gn.fitting.function import ROUNDING, Box
from torch_gn.linalg import CENTRAL

_LEAST = 1e-2  # A parameter that passes near zero keeps the steps of this share of its start.
_TINY = 1e-2  # A smaller start may stand for zero. Steps in proportion to it are lost in rounding.
_OFFSET = 10.0  # A larger value may be mostly an offset, as a date is, and step over a feature.
_LARGE = 1e3  # Up to here, the far shorter steps of first order stay within any usual feature.
_BENT = 30  # Slopes that differ by so many times the relative step show that.
_MOST_SHRINK = 1e-3  # Of a step, in one round
_SHRINKS = 4  # So many rounds reach the rounding of any float64.


class Differences:
    """Called with a point ``(fits, p)``, it returns the transposed Jacobians ``(fits, p, n)``.

    Args:
        moved: The residuals after each parameter alone has taken its step.
        eps: Their precision.
        step: The user's relative step.
    """

    def __init__(
        self,
        moved: Callable[[Tensor, Tensor, Tensor], Tensor],
        start: Tensor,
        box: Box,
        eps: float,
        step: Tensor | None,
    ) -> None:
        self._moved = moved
        self._eps = eps
        self._step = step
        self._box = box
        self._least = _LEAST * start.abs()
        self._shrink = None if step is None else torch.ones_like(start)
        self._first = True

    def steps(self, x: Tensor, fits: Tensor) -> tuple[Tensor, Tensor]:
        """Two offsets in the box for each parameter: both ways if there is room, else one way."""
        size = x.abs().maximum(self._least[fits])
        relative = self._eps**CENTRAL if self._step is None else self._step
        step = size.masked_fill_(size.logical_not(), 1) * relative
        if self._shrink is not None:  # What an offset has taught holds only while it lasts.
            step = step * self._shrink[fits].where(x.abs() > _OFFSET, 1)
            step = step.maximum(ROUNDING * self._eps * x.abs())
        below = x - self._box[0][fits]
        above = self._box[1][fits] - x
        step = step.minimum(below.maximum(above) / 3)
        both = below.minimum(above) > step
        near = step.where(both | (above >= below), -step)
        return (x + near) - x, (x + torch.where(both, -near, 2 * near)) - x

    def forward(self, x: Tensor, fits: Tensor, values: Tensor) -> Tensor:
        """Of first order, for a single fit. Steps that need care get the second order."""
        (point,), (least,), (low,), (high,) = (t.tolist() for t in (x, self._least, *self._box))
        sizes = [max(abs(v), floor) or 1.0 for v, floor in zip(point, least, strict=True)]
        steps = [(v + self._eps**0.5 * size) - v for v, size in zip(point, sizes, strict=True)]
        steps = [h if v + h <= b else -h for v, h, b in zip(point, steps, high, strict=True)]
        unusual = self._first and not all(_TINY <= size <= _LARGE for size in sizes)
        if unusual or self._shrink is not None or any(map(gt, low, map(add, point, steps))):
            return self(x, fits, values)
        found = self._moved(x, fits, offsets := x.new_tensor([steps])).sub_(values).div_(offsets.T)
        if self._first and not math.isfinite(found.sum()):  # The start is at the domain's edge.
            return self(x, fits, values)
        self._first = False
        return found

    def __call__(self, x: Tensor, fits: Tensor, values: Tensor) -> Tensor:
        def slopes(steps: Tensor) -> Tensor:
            change = self._moved(x, fits, steps) - values.unsqueeze(1)
            return change / steps.masked_fill(steps.logical_not(), 1).unsqueeze(2)

        if self._first:
            self._first = False
            self._lengthen(x, fits, values)
        relative = self._eps**CENTRAL
        offset = x.abs() > _OFFSET
        for _ in range(_SHRINKS):
            near, far = self.steps(x, fits)
            first = slopes(near)
            second = slopes(far)
            if not offset.any():
                break
            bend = (first - second).norm(dim=2) / (first.norm(dim=2) + second.norm(dim=2))
            felt = first.norm(dim=2) * near.abs() > self._eps**0.5 * values.norm(dim=1)[:, None]
            room = near.abs() > 2 * ROUNDING * self._eps * x.abs()
            if not (coarse := (bend > _BENT * relative) & felt & room & offset).any():
                break
            self._shrink = torch.ones_like(self._least) if self._shrink is None else self._shrink
            self._shrink[fits] *= (relative / bend).clamp_min(_MOST_SHRINK).where(coarse, 1)
        weight = (far / (far - near)).nan_to_num(0.0)[..., None]  # Cancels the second derivative
        both = torch.lerp(second, first, weight)
        if math.isfinite(both.sum()):
            return both
        return both.where(both.isfinite(), first.where(first.isfinite(), second))

    def _lengthen(self, x: Tensor, fits: Tensor, values: Tensor) -> None:
        """Give a tiny parameter the steps of one of size 1, if only those change the residuals."""

        def is_felt() -> Tensor:
            change = self._moved(x, fits, self.steps(x, fits)[0]) - values[:, None]
            return change.norm(dim=2) > ROUNDING * self._eps * values.norm(dim=1, keepdim=True)

        if (tiny := (x != 0) & (x.abs() < _TINY)).any() and (lost := tiny & ~is_felt()).any():
            least = self._least[fits]
            self._least[fits] = least.masked_fill(lost, 1.0)
            self._least[fits] = least.masked_fill(lost & is_felt(), 1.0)
