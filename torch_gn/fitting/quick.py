"""One easy fit of a few parameters, with a tenth of the operations of the general iteration.

It takes the same trust-region steps, with Python's numbers and a Jacobian from differences, and
only a true Jacobian may end it. At the first sign of trouble it gives up, and the general
iteration starts afresh.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torch_gn.fitting.function import Box
from torch_gn.fitting.recovery import POOR
from torch_gn.fitting.residuals import Residuals
from torch_gn.fitting.settings import Settings, State, Status

_PARAMETERS = 12
_ITERATIONS = 30
_CONDITION = 1e-4
_FADING = 1e-2
_STEP = 1e-8


def suits(function: Residuals, start: Tensor, settings: Settings) -> bool:
    """Whether the fit and its options are plain enough."""
    plain = settings.loss is None and settings.scale is None and settings.monitor is None
    strict = not settings.ftol and settings.xtol <= 1e-8 and 0 < settings.gtol <= 1e-6
    small = start.shape[1] <= _PARAMETERS and start.shape[1] < function.first.shape[1]
    return plain and strict and small and function.may_be_rough and settings.max_nfev > _ITERATIONS


class _Model:
    """The linear model at a point, from ``J^T`` with the residuals as a last row."""

    def __init__(self, rows: Tensor, scale: list[float] | None) -> None:
        size = len(rows) - 1
        factor = torch.linalg.qr(rows.T, mode="r").R
        *self.columns, self.distance = torch.linalg.vector_norm(factor, dim=0).tolist()
        self.scale = [*map(max, self.columns, scale or self.columns)]
        self.usable = math.isfinite(sum(self.columns) + self.distance) and min(self.columns) > 0
        if self.usable:
            left, values, right = torch.linalg.svd(
                factor[:size, :size] / rows.new_tensor(self.scale)
            )
            self.values, self._right = values.tolist(), right.T.tolist()
            self.target = (factor[:size, size] @ left).tolist()

    def step(self, radius: float) -> tuple[list[float], float, float]:
        """The step within a radius, its scaled length, and the decrease that it promises."""
        pairs, damping = list(zip(self.values, self.target, strict=True)), 0.0
        for _ in range(10):
            parts = [s * t / (s * s + damping) for s, t in pairs]
            reach = math.hypot(*parts)
            if reach <= 1.05 * radius:
                break
            slope = sum(
                (p / reach) ** 2 / (s * s + damping)
                for p, s in zip(parts, self.values, strict=True)
            )
            damping += (reach / radius - 1) / slope
        gain = sum(s * p * (t - s * p / 2) for (s, t), p in zip(pairs, parts, strict=True))
        moves = (sum(map(float.__mul__, row, parts)) for row in self._right)
        return [-move / scale for move, scale in zip(moves, self.scale, strict=True)], reach, gain


def quick_fit(function: Residuals, start: Tensor, box: Box, settings: Settings) -> State | None:
    """The end of the fit, or None if it needs the general iteration."""
    x, low, high = (tensor[0].tolist() for tensor in (start, *box))
    sizes, member = [1e-3 * abs(value) for value in x], start.new_zeros(1, dtype=torch.long)

    def linearise(
        point: list[float], exact: bool, scale: list[float] | None
    ) -> tuple[Tensor, _Model] | None:
        steps = [_STEP * (max(abs(v), size) or 1.0) for v, size in zip(point, sizes, strict=True)]
        if not all(
            a <= v and v + h <= b for a, v, h, b in zip(low, point, steps, high, strict=True)
        ):
            return None
        if exact:
            function.rough = False
            values, jacobian = function(start.new_tensor([point]), member)
            rows = torch.cat([jacobian()[0], values])
        else:
            moved = [[*point[:i], point[i] + h, *point[i + 1 :]] for i, h in enumerate(steps)]
            rows = function.at_points(start.new_tensor([*moved, point]))
            rows[:-1].sub_(rows[-1]).div_(start.new_tensor(steps)[:, None])
        return rows, _Model(rows, scale)

    found, exact, evaluations, accepted = linearise(x, False, None), False, 1, 1
    if found is None or not found[1].usable:
        return None
    rows, model = found
    origin, first = x, model.distance
    radius = math.hypot(*map(float.__mul__, model.scale, x))
    if radius <= 1e-3 * model.distance:
        return None
    while evaluations < _ITERATIONS and model.values[-1] > _CONDITION * model.values[0]:
        slope, cost = math.hypot(*model.target), model.distance**2 / 2
        rounding = 4 * function.eps * math.hypot(*map(float.__mul__, model.columns, x))
        if exact and slope <= settings.gtol * model.distance + rounding:
            if model.distance > POOR * first and min(map(float.__mul__, x, origin)) < 0:
                return None
            status = Status.GRADIENT if slope <= settings.gtol * model.distance else Status.COST
            counts = member.new_tensor([[status], [evaluations], [accepted], [0]])
            ends = (start.new_tensor([x]), rows[-1:], rows[None, :-1], start.new_tensor([cost]))
            return State(*ends, *counts)
        step, reach, gain = model.step(radius)
        trial = [*map(float.__add__, x, step)]
        close = slope <= 1e-5 * model.distance + 1e6 * rounding
        found, evaluations = linearise(trial, exact or close, model.scale), evaluations + 1
        if found is None:
            return None
        quality = (cost - found[1].distance ** 2 / 2) / gain if gain > 0 else 0.0
        if close and found[1].distance <= model.distance * (1 + 1e-12) + rounding:
            quality = 0.5  # The cost is too coarse to judge so short a step.
        if quality > 1e-4:
            fall = _FADING * found[1].distance / model.distance if model.distance else 0.0
            pairs = zip(found[1].columns, model.columns, strict=True)
            if not found[1].usable or any(new < fall * old for new, old in pairs):
                return None
            x, (rows, model), exact, accepted = trial, found, exact or close, accepted + 1
        radius = (
            max(radius, 2 * reach) if quality > 0.75 else radius if quality >= 0.25 else reach / 4
        )
    return None
