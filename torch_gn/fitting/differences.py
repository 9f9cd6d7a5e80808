"""Jacobians by differences that stay in the box, with steps that suit each parameter."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

_SHRINKS = 4
_TINY = 1e-2
_OFFSET = 10.0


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
        box: tuple[Tensor, Tensor],
        eps: float,
        step: Tensor | None,
    ) -> None:
        self._moved, self._box, self._eps, self._step = moved, box, eps, step
        self._least = 1e-2 * start.abs()  # The least size that a step is in proportion to
        self._shrink = torch.ones_like(start)
        self._calibrated = False

    def steps(self, x: Tensor, fits: Tensor, relative: float) -> tuple[Tensor, Tensor]:
        """Two offsets in the box for each parameter: both ways if there is room, else one way."""
        size = torch.maximum(x.abs(), self._least[fits])
        step = (relative if self._step is None else self._step) * size.where(size > 0, 1)
        # What a large offset has taught holds only while the parameter has it.
        step = step * self._shrink[fits].where(x.abs() > _OFFSET, 1)
        step = torch.maximum(step, 100 * self._eps * x.abs())
        below, above = x - self._box[0][fits], self._box[1][fits] - x
        step = torch.minimum(step, torch.maximum(below, above) / 3)
        both = (below > step) & (above > step)
        near = step.where(both | (above >= below), -step)
        return (x + near) - x, (x + torch.where(both, -near, 2 * near)) - x

    def __call__(self, x: Tensor, fits: Tensor, values: Tensor, fine: bool) -> Tensor:
        """Of second order if ``fine``, and at the first call, which also finds the steps."""

        def slopes(steps: Tensor) -> Tensor:
            change = self._moved(x, fits, steps) - values[:, None]
            return change / steps.where(steps != 0, 1)[..., None]

        if not self._calibrated:
            self._lengthen(x, fits, values)
            self._calibrated = True
        elif not fine:
            return slopes(self.steps(x, fits, self._eps**0.5)[0])
        relative, noise = self._eps ** (1 / 3), self._eps**0.5 * values.norm(dim=1, keepdim=True)
        for _ in range(_SHRINKS):
            near, far = self.steps(x, fits, relative)
            first, second = slopes(near), slopes(far)
            # A parameter with a large offset, such as a date, may step over a whole feature.
            bend = (first - second).norm(dim=2) / (first.norm(dim=2) + second.norm(dim=2))
            coarse = (bend > 30 * relative) & (first.norm(dim=2) * near.abs() > noise)
            coarse &= (x.abs() > _OFFSET) & (near.abs() > 200 * self._eps * x.abs())
            if not coarse.any():
                break
            self._shrink[fits] *= (relative / bend).clamp_min(1e-3).where(coarse, 1)
        weight = (far / (far - near)).nan_to_num(0.0)[..., None]  # Cancels the second derivative
        both = weight * first + (1 - weight) * second
        return both.where(both.isfinite(), first.where(first.isfinite(), second))

    def _lengthen(self, x: Tensor, fits: Tensor, values: Tensor) -> None:
        """A tiny start may stand for zero. A step in proportion to it is then lost in rounding."""

        def is_felt() -> Tensor:
            step = self.steps(x, fits, self._eps ** (1 / 3))[0]
            change = (self._moved(x, fits, step) - values[:, None]).norm(dim=2)
            return change > 100 * self._eps * values.norm(dim=1, keepdim=True)

        tiny = (x != 0) & (x.abs() < _TINY)
        if tiny.any() and (lost := tiny & ~is_felt()).any():
            least = self._least[fits]
            self._least[fits] = least.masked_fill(lost, 1.0)
            self._least[fits] = least.masked_fill(lost & is_felt(), 1.0)
