"""Numerical solutions of two equations that have no closed form."""

from __future__ import annotations

import functools
import math

import torch
from torch import Tensor


def burgers(points: Tensor, viscosity: float, nodes: int = 401) -> Tensor:
    """The Cole-Hopf integral for the start ``-sin(pi x)``, by the trapezoidal rule."""
    reach = math.sqrt(1 / (math.pi * viscosity) + 40)  # Beyond it, the Gaussian always wins.
    shifts = torch.linspace(-reach, reach, nodes, dtype=torch.float64)
    source = math.pi * (points[:, :1] - (4 * viscosity * points[:, 1:]).sqrt() * shifts)
    mix = (-shifts.square() - source.cos() / (2 * math.pi * viscosity)).softmax(1)
    return -(mix * source.sin()).sum(1)


@functools.cache
def allen_cahn(cells: int, modes: int = 16384, steps: int = 1024) -> Tensor:
    """The solution at ``(cells + 1, cells + 1)`` places and times, by Strang's splitting.

    Both parts are exact: diffusion in Fourier space, and the reaction in closed form.
    """
    x = torch.arange(modes, dtype=torch.float64) * 2 / modes - 1
    waves = math.pi * torch.arange(modes // 2 + 1, dtype=torch.float64)
    diffusion, fading = torch.exp(-1e-4 * waves**2 / steps), math.exp(-5 / steps)

    def react(u: Tensor) -> Tensor:
        return u * (fading + u**2 * (1 - fading)).rsqrt()

    frames = [x**2 * torch.cos(math.pi * x)]
    for _ in range(cells):
        u = frames[-1]
        for _ in range(steps // cells):
            u = react(torch.fft.irfft(diffusion * torch.fft.rfft(react(u))))
        frames.append(u)
    values = torch.stack(frames, 1)[:: modes // cells]
    return torch.cat([values, values[:1]])
