"""Equations in place and time with an unknown constant, and noisy sensors of their solutions."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from recipes.models import mlp

_POINTS, _SENSORS, _ENDS, _TESTS = 600, 100, 60, 2000


class Field(NamedTuple):
    """A function's values and derivatives at some points."""

    u: Tensor
    x: Tensor
    t: Tensor
    xx: Tensor


class Equation(NamedTuple):
    """On the unit square. Both ends in ``x`` are known exactly, and the start in ``t`` is not."""

    constant: float
    guess: float
    residual: Callable[[Field, Tensor], Tensor]
    solution: Callable[[Tensor, Tensor], Tensor]


def _two_modes(x: Tensor, t: Tensor) -> Tensor:
    slow, fast = ((-0.1 * (n * math.pi) ** 2 * t).exp() * (n * math.pi * x).sin() for n in (1, 2))
    return slow + fast / 2


def _front(x: Tensor, t: Tensor) -> Tensor:
    """Ablowitz and Zeppetella's wave, for a diffusion of 0.02 and a growth of 3."""
    return (1 + (5 * (x - 0.2) - 2.5 * t).exp()) ** -2


EQUATIONS = {
    "heat": Equation(0.1, 0.5, lambda u, k: u.t - k * u.xx, _two_modes),
    "advection": Equation(
        0.7, 0.2, lambda u, c: u.t + c * u.x, lambda x, t: (6 * (x - 0.7 * t)).sin()
    ),
    "Burgers": Equation(
        0.05,
        0.2,
        lambda u, nu: u.t + u.u * u.x - nu * u.xx,
        lambda x, t: (1 - (5 * (x - 0.25 - t / 2)).tanh()) / 2,
    ),
    "Fisher": Equation(3.0, 1.0, lambda u, r: u.t - 0.02 * u.xx - r * u.u * (1 - u.u), _front),
}


class Inverse(nn.Module):
    """A network and a constant, with their points and measurements, in float64."""

    def __init__(self, equation: Equation, seed: int, noise: float = 0.05) -> None:
        super().__init__()
        torch.manual_seed(seed)
        self.equation = equation
        sizes = _POINTS, _SENSORS, _ENDS, _TESTS
        places = torch.rand(sum(sizes), 2, dtype=torch.float64)
        self.points, self.sensors, self.ends, self.tests = places.split(sizes)
        self.ends[:, 0].round_()
        self.seen = self.truth(self.sensors) + noise * torch.randn(_SENSORS, dtype=torch.float64)
        self.network = mlp(2, 16, 16, 1, activation=nn.Tanh).double()
        self.constant = nn.Parameter(torch.tensor(equation.guess, dtype=torch.float64))

    def truth(self, places: Tensor) -> Tensor:
        """The solution."""
        return self.equation.solution(*places.unbind(1))

    def forward(self, places: Tensor) -> Tensor:
        values: Tensor = self.network(places)[:, 0]
        return values

    def loss(self, weight: float = 1.0) -> Tensor:
        """Three mean squares. ``weight`` is on those of the ends and the sensors."""
        points = self.points.clone().requires_grad_()
        u = self(points)
        (first,) = torch.autograd.grad(u.sum(), points, create_graph=True)
        (second,) = torch.autograd.grad(first[:, 0].sum(), points, create_graph=True)
        residuals = self.equation.residual(
            Field(u, first[:, 0], first[:, 1], second[:, 0]), self.constant
        )
        ends = (self(self.ends) - self.truth(self.ends)).square().mean()
        sensors = (self(self.sensors) - self.seen).square().mean()
        loss: Tensor = residuals.square().mean() + weight * (ends + sensors)
        return loss

    @torch.no_grad()
    def field_error(self) -> float:
        """Relative, at other points."""
        truth = self.truth(self.tests)
        return float((self(self.tests) - truth).norm() / truth.norm())
