"""Noisy curves from poor starts, on which no rule of `least_squares` was developed."""

from __future__ import annotations

import random
from collections.abc import Callable

import torch
from torch import Tensor, exp

from benchmarks.curves import Family

# Each draws its parameters for times up to ``e``, by ``u(low, high)`` on a logarithmic scale.
FRESH = {
    "Arrhenius": Family(
        lambda t, p: p[0] * exp(-p[1] / t), lambda u, e: [u(1, 1e3), u(0.3, 3) * e]
    ),
    "Bateman": Family(
        lambda t, p: p[0] * (exp(-p[1] * t) - exp(-p[2] * t)),
        lambda u, e: [u(1, 100), u(1, 3) / e, u(8, 25) / e],
    ),
    "Weibull growth": Family(
        lambda t, p: p[0] - p[1] * exp(-((t / p[2]) ** p[3])),
        lambda u, e: [u(10, 100), u(2, 10), u(0.2, 0.6) * e, u(1, 4)],
    ),
    "Richards": Family(
        lambda t, p: p[0] * (1 - exp(-p[1] * t)) ** p[2],
        lambda u, e: [u(1, 500), u(3, 8) / e, u(1.5, 5)],
    ),
    "Haldane": Family(
        lambda t, p: p[0] * t / (p[1] + t + t**2 / p[2]),
        lambda u, e: [u(1, 100), u(0.05, 0.2) * e, u(0.2, 1) * e],
    ),
    "Ricker": Family(
        lambda t, p: p[0] * t * exp(-p[1] * t), lambda u, e: [u(0.1, 100), u(2, 8) / e]
    ),
    "gamma variate": Family(
        lambda t, p: p[0] * t ** p[1] * exp(-t / p[2]),
        lambda u, e: [u(0.1, 10), u(1, 3), u(0.05, 0.2) * e],
    ),
    "log-normal peak": Family(
        lambda t, p: p[0] * exp(-((t / p[1]).log() ** 2) / (2 * p[2] ** 2)),
        lambda u, e: [u(1, 100), u(0.15, 0.5) * e, u(0.2, 0.7)],
    ),
    "error function": Family(
        lambda t, p: p[0] * torch.erf((t - p[1]) / p[2]) + p[3],
        lambda u, e: [u(1, 100), u(0.3, 0.7) * e, u(0.08, 0.3) * e, u(1, 100)],
    ),
    "arc tangent": Family(
        lambda t, p: p[0] * torch.atan(p[1] * (t - p[2])),
        lambda u, e: [u(0.1, 100), u(5, 30) / e, u(0.3, 0.7) * e],
    ),
    "soft hinge": Family(
        lambda t, p: p[0] * torch.nn.functional.softplus((t - p[1]) / p[2]) + p[3],
        lambda u, e: [u(0.1, 10), u(0.3, 0.6) * e, u(0.05, 0.12) * e, u(1, 10)],
    ),
    "soliton": Family(
        lambda t, p: p[0] * (1 - torch.tanh((t - p[1]) / p[2]) ** 2),
        lambda u, e: [u(1, 100), u(0.3, 0.7) * e, u(0.08, 0.25) * e],
    ),
    "peak on a slope": Family(
        lambda t, p: p[0] * exp(-(((t - p[1]) / p[2]) ** 2)) + p[3] * t + p[4],
        lambda u, e: [u(10, 100), u(0.3, 0.7) * e, u(0.08, 0.2) * e, u(1, 10) / e, u(1, 10)],
    ),
    "resonance": Family(
        lambda t, p: p[0] / ((p[1] ** 2 - t**2) ** 2 + (p[2] * t) ** 2).sqrt(),
        lambda u, e: [u(1, 100) * e**2, u(0.3, 0.7) * e, u(0.08, 0.3) * e],
    ),
    "damped cosine": Family(
        lambda t, p: p[0] * exp(-p[1] * t) * torch.cos(p[2] * t),
        lambda u, e: [u(1, 100), u(1, 4) / e, u(6, 15) / e],
    ),
    "Morse": Family(
        lambda t, p: p[0] * (1 - exp(-p[1] * (t - p[2]))) ** 2,
        lambda u, e: [u(1, 100), u(3, 5) / e, u(0.15, 0.25) * e],
    ),
    "Planck": Family(
        lambda t, p: p[0] * t**3 / torch.expm1(t / p[1]),
        lambda u, e: [u(0.01, 10), u(0.07, 0.2) * e],
    ),
    "Carreau": Family(
        lambda t, p: p[0] * (1 + (p[1] * t) ** 2) ** -p[2],
        lambda u, e: [u(1, 1e3), u(4, 15) / e, u(0.2, 0.8)],
    ),
    "diffusion": Family(
        lambda t, p: p[0] / (1 + t / p[1]) / (1 + t / (25 * p[1])).sqrt() + p[2],
        lambda u, e: [u(0.1, 10), u(0.05, 0.3) * e, u(0.5, 2)],
    ),
    "Omori": Family(
        lambda t, p: p[0] / (t + p[1]) ** p[2],
        lambda u, e: [u(10, 1e3), u(0.03, 0.2) * e, u(0.8, 1.5)],
    ),
}
SEEDS = range(5)


def fresh_case(
    name: str, seed: int, dtype: torch.dtype = torch.float64
) -> tuple[Callable[[Tensor], Tensor], Tensor, Tensor]:
    """The residuals, the start and the truth. A start is ones, or up to 30-fold off."""
    family, generator = FRESH[name], random.Random(f"{name} {seed}")

    def between(low: float, high: float) -> float:
        return float(low * (high / low) ** generator.random())

    end = between(1, 100)
    t = torch.linspace(end / 50, end, 50, dtype=torch.float64)
    y = family.model(t, truth := t.new_tensor(family.draw(between, end)))
    y = y + 0.05 * y.std() * t.new_tensor([generator.gauss() for _ in t])
    off = truth * t.new_tensor([between(1 / 30, 30) for _ in truth])
    start = torch.ones_like(truth) if seed % 2 else off
    t, y = t.to(dtype), y.to(dtype)
    return lambda p: family.model(t, p) - y, start.to(dtype), truth
