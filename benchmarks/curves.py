"""Families of curves with exact data, to be fitted from a start of ones."""

from __future__ import annotations

import random
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Family:
    """A model of ``(t, parameters)``. ``draw`` gives parameters that suit ``t`` up to ``end``."""

    model: Callable[[Tensor, Tensor], Tensor]
    draw: Callable[[Callable[[float, float], float], float], list[float]]

    @staticmethod
    def times(seed: int) -> Tensor:
        """Forty of them, up to an end between 1 and 100."""
        end = 100 ** random.Random(seed).random()
        return torch.linspace(end / 40, end, 40, dtype=torch.float64)

    def case(self, seed: int) -> tuple[Callable[[Tensor], Tensor], Tensor, Tensor]:
        """The residuals, the start and the data."""
        generator = random.Random(seed)

        def between(low: float, high: float) -> float:
            return float(low * (high / low) ** generator.random())

        end, t = between(1, 100), self.times(seed)
        truth = t.new_tensor(self.draw(between, end))
        y = self.model(t, truth)
        return lambda p: self.model(t, p) - y, torch.ones_like(truth), y


FAMILIES = {
    "decay": Family(
        lambda t, p: p[0] * torch.exp(-p[1] * t) + p[2],
        lambda u, end: [u(0.1, 1000), u(1, 10) / end, u(0.1, 100)],
    ),
    "growth": Family(
        lambda t, p: p[0] * torch.exp(-p[1] * t) + p[2],
        lambda u, end: [u(0.1, 10), -u(1, 6) / end, -u(1, 100)],
    ),
    "saturation": Family(
        lambda t, p: p[0] - p[1] * torch.exp(-p[2] * t),
        lambda u, end: [u(1, 1000), u(1, 100), u(1, 30) / end],
    ),
    "logistic": Family(
        lambda t, p: p[0] * torch.sigmoid(p[1] * (t - p[2])),
        lambda u, end: [u(0.1, 1000), u(5, 30) / end, u(0.3, 0.7) * end],
    ),
    "logistic with offset": Family(
        lambda t, p: p[0] * torch.sigmoid(p[1] * (t - p[2])) + p[3],
        lambda u, end: [u(1, 100), u(5, 30) / end, u(0.3, 0.7) * end, u(1, 100)],
    ),
    "Gompertz": Family(
        lambda t, p: p[0] * torch.exp(-p[1] * torch.exp(-p[2] * t)),
        lambda u, end: [u(1, 1000), u(2, 20), u(3, 10) / end],
    ),
    "Michaelis-Menten": Family(
        lambda t, p: p[0] * t / (p[1] + t), lambda u, end: [u(0.01, 1000), u(0.05, 1) * end]
    ),
    "Hill": Family(
        lambda t, p: p[0] / (1 + (p[1] / t) ** p[2]),
        lambda u, end: [u(0.1, 1000), u(0.1, 0.6) * end, u(0.7, 5)],
    ),
    "power law": Family(
        lambda t, p: p[0] * t ** p[1] + p[2], lambda u, end: [u(0.1, 100), u(0.3, 3), u(1, 100)]
    ),
    "peak": Family(
        lambda t, p: p[0] * torch.exp(-(((t - p[1]) / p[2]) ** 2) / 2),
        lambda u, end: [u(0.1, 1000), u(0.3, 0.7) * end, u(0.06, 0.25) * end],
    ),
}
