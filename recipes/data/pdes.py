"""The usual benchmarks of physics-informed networks, in float64. Points are ``(x, t)``."""

from __future__ import annotations

import functools
import math
from abc import ABC, abstractmethod
from typing import ClassVar

import torch
from torch import Tensor, nn

from recipes.data import references
from recipes.models import mlp

Box = tuple[tuple[float, float], ...]


def slope_of(values: Tensor, points: Tensor) -> tuple[Tensor, ...]:
    """The derivative in each coordinate."""
    return torch.autograd.grad(values.sum(), points, create_graph=True)[0].unbind(1)


def divergence(slope: tuple[Tensor, ...], points: Tensor) -> Tensor:
    """That of a field, from its components."""
    return functools.reduce(torch.add, (slope_of(x, points)[i] for i, x in enumerate(slope)))


class Pinn(ABC):
    """A tanh network, random points in a box and on its sides, and the solution on a grid.

    Attributes:
        sides: The points where the first coordinate is lowest and highest, and then the second.
    """

    box: ClassVar[Box] = ((0, 1), (0, 1))
    axes: ClassVar[str] = "xt"
    widths: ClassVar[tuple[int, ...]] = (2, 30, 30, 30, 1)
    counts: ClassVar[tuple[int, int]] = (3000, 100)
    """The points inside, and on each side."""

    def __init__(self, seed: int = 0) -> None:
        torch.manual_seed(seed)
        self.model = self.network().double()
        self.draw()
        self.grid = self.test_points()
        self.exact = self.solution(self.grid)

    def test_points(self) -> Tensor:
        """Where the error is measured."""
        lines = (torch.linspace(*ends, 129, dtype=torch.float64) for ends in self.box)
        return torch.cartesian_prod(*lines)

    def network(self) -> nn.Module:
        """With Xavier's initialisation."""
        model = mlp(*self.widths)
        for layer in model[::2]:
            nn.init.xavier_normal_(layer.get_parameter("weight"))
            nn.init.zeros_(layer.get_parameter("bias"))
        return model

    def draw(self) -> None:
        """Take new points."""
        self.inside = self.uniform(self.counts[0])
        self.sides = self.uniform(self.counts[1]).repeat(2 * len(self.box), 1, 1)
        for index, points in enumerate(self.sides):
            points[:, index // 2] = self.box[index // 2][index % 2]

    def uniform(self, count: int) -> Tensor:
        """Random points in the box."""
        low, high = torch.tensor(self.box, dtype=torch.float64).T
        return low + (high - low) * torch.rand(count, len(low), dtype=torch.float64)

    def u(self, points: Tensor) -> Tensor:
        """The network's first output."""
        values: Tensor = self.model(points)[:, 0]
        return values

    @abstractmethod
    def solution(self, points: Tensor) -> Tensor:
        """What `u` should be. On a grid, it may be a numerical solution."""

    @abstractmethod
    def equations(self, points: Tensor) -> list[Tensor]:
        """The residuals at points that require a gradient."""

    def mismatch(self, points: Tensor) -> Tensor:
        """The residuals of a condition on the values."""
        return self.u(points) - self.solution(points)

    def conditions(self) -> list[Tensor]:
        """The residuals of the initial and boundary conditions."""
        return [self.mismatch(self.sides.flatten(0, 1))]

    def residuals(self) -> tuple[list[Tensor], list[Tensor]]:
        """Those of the equations, and of the conditions."""
        return self.equations(self.inside.clone().requires_grad_()), self.conditions()

    def loss(self, weight: float = 1.0) -> Tensor:
        """The sum of all mean squares, with a weight on the conditions."""
        inside, outside = (
            torch.stack([r.square().mean() for r in part]).sum() for part in self.residuals()
        )
        return inside + weight * outside

    @torch.no_grad()
    def error(self) -> float:
        """The relative L2 error on the grid."""
        return float((self.u(self.grid) - self.exact).norm() / self.exact.norm())


class Poisson(Pinn):
    """``-laplace(u) = 2 pi^2 sin(pi x) sin(pi y)`` on the unit square, and zero on its edge."""

    axes, counts = "xy", (900, 30)
    widths: ClassVar[tuple[int, ...]] = (2, 32, 32, 1)

    def solution(self, points: Tensor) -> Tensor:
        return torch.sin(math.pi * points).prod(-1)

    def equations(self, points: Tensor) -> list[Tensor]:
        source = 2 * math.pi**2 * self.solution(points.detach())
        return [divergence(slope_of(self.u(points), points), points) + source]


class LargePoisson(Poisson):
    """The same, with 33,537 parameters and 16,000 points."""

    widths, counts = (2, 128, 128, 128, 1), (16_000, 50)


class Helmholtz(Pinn):
    """``laplace(u) + u = q`` on ``[-1, 1]^2``, for ``u = sin(pi x) sin(4 pi y)``."""

    axes, box = "xy", ((-1, 1), (-1, 1))

    def solution(self, points: Tensor) -> Tensor:
        return torch.sin(math.pi * points[:, 0]) * torch.sin(4 * math.pi * points[:, 1])

    def equations(self, points: Tensor) -> list[Tensor]:
        u, source = self.u(points), (1 - 17 * math.pi**2) * self.solution(points.detach())
        return [divergence(slope_of(u, points), points) + u - source]


class Wave(Pinn):
    """``u_tt = 4 u_xx`` from ``sin(pi x) + sin(4 pi x) / 2`` at rest, with fixed ends."""

    def solution(self, points: Tensor) -> Tensor:
        x, t = (math.pi * points).T
        return x.sin() * (2 * t).cos() + (4 * x).sin() * (8 * t).cos() / 2

    def equations(self, points: Tensor) -> list[Tensor]:
        u_x, u_t = slope_of(self.u(points), points)
        return [slope_of(u_t, points)[1] - 4 * slope_of(u_x, points)[0]]

    def conditions(self) -> list[Tensor]:
        start = self.sides[2].clone().requires_grad_()
        speed = slope_of(self.u(start), start)[1]
        return [self.mismatch(self.sides[2]), speed, self.u(self.sides[:2].flatten(0, 1))]


class Burgers(Pinn):
    """``u_t + u u_x = 0.01 / pi u_xx`` from ``-sin(pi x)``. Half the points lie near the front."""

    box, widths, counts = ((-1, 1), (0, 1)), (2, 20, 20, 20, 1), (6000, 100)
    viscosity = 0.01 / math.pi

    def draw(self) -> None:
        super().draw()
        self.inside[::2, 0] = self.inside[::2, 0] ** 3 / 4

    def solution(self, points: Tensor) -> Tensor:
        return references.burgers(points, self.viscosity)

    def equations(self, points: Tensor) -> list[Tensor]:
        u_x, u_t = slope_of(u := self.u(points), points)
        return [u_t + u * u_x - self.viscosity * slope_of(u_x, points)[0]]

    def conditions(self) -> list[Tensor]:
        start = self.u(self.sides[2]) + torch.sin(math.pi * self.sides[2, :, 0])
        return [start, self.u(self.sides[:2].flatten(0, 1))]


class _Periodic(nn.Module):
    def forward(self, points: Tensor) -> Tensor:
        angle = math.pi * points[:, :1]
        return torch.cat([angle.cos(), angle.sin(), points[:, 1:]], 1)


class AllenCahn(Pinn):
    """``u_t = 0.0001 u_xx + 5 (u - u^3)`` from ``x^2 cos(pi x)``. The network is periodic."""

    box, widths, counts = ((-1, 1), (0, 1)), (3, 24, 24, 24, 1), (5000, 400)

    def network(self) -> nn.Module:
        return nn.Sequential(_Periodic(), super().network())

    def solution(self, points: Tensor) -> Tensor:
        return references.allen_cahn(math.isqrt(len(points)) - 1).flatten()

    def equations(self, points: Tensor) -> list[Tensor]:
        u_x, u_t = slope_of(u := self.u(points), points)
        return [u_t - 1e-4 * slope_of(u_x, points)[0] + 5 * (u**3 - u)]

    def conditions(self) -> list[Tensor]:
        x = self.sides[2, :, 0]
        return [self.u(self.sides[2]) - x**2 * torch.cos(math.pi * x)]


class Convection(Pinn):
    """``u_t + 30 u_x = 0`` from ``sin(x)``, with periodic ends."""

    box, counts = ((0, 2 * math.pi), (0, 1)), (12_000, 100)

    def solution(self, points: Tensor) -> Tensor:
        return torch.sin(points[:, 0] - 30 * points[:, 1])

    def equations(self, points: Tensor) -> list[Tensor]:
        u_x, u_t = slope_of(self.u(points), points)
        return [u_t + 30 * u_x]

    def conditions(self) -> list[Tensor]:
        return [self.mismatch(self.sides[2]), self.u(self.sides[0]) - self.u(self.sides[1])]


class Reaction(Convection):
    """``u_t = 10 u (1 - u)`` from a Gaussian bump, with periodic ends."""

    counts = (3000, 100)

    def solution(self, points: Tensor) -> Tensor:
        start = torch.exp(-8 * (points[:, 0] / math.pi - 1) ** 2)
        grown = start * torch.exp(10 * points[:, 1])
        return grown / (grown + 1 - start)

    def equations(self, points: Tensor) -> list[Tensor]:
        u = self.u(points)
        return [slope_of(u, points)[1] - 10 * u * (1 - u)]


class Kovasznay(Pinn):
    """Steady flow behind a grid at Reynolds number 40. The error is that of the first velocity."""

    axes, box, widths, counts = "xy", ((-0.5, 1), (-0.5, 1.5)), (2, 24, 24, 24, 3), (1500, 50)
    viscosity = 1 / 40

    def fields(self, points: Tensor) -> Tensor:
        """Both velocities and the pressure."""
        rate = 0.5 / self.viscosity - math.hypot(0.5 / self.viscosity, 2 * math.pi)
        decay, angle = torch.exp(rate * points[:, 0]), 2 * math.pi * points[:, 1]
        across = rate / (2 * math.pi) * decay * angle.sin()
        return torch.stack([1 - decay * angle.cos(), across, (1 - decay**2) / 2], 1)

    def solution(self, points: Tensor) -> Tensor:
        return self.fields(points)[:, 0]

    def equations(self, points: Tensor) -> list[Tensor]:
        u, v, p = self.model(points).unbind(1)
        du, dv, dp = (slope_of(field, points) for field in (u, v, p))
        momenta = [
            u * slope[0] + v * slope[1] + push - self.viscosity * divergence(slope, points)
            for slope, push in zip((du, dv), dp, strict=True)
        ]
        return [*momenta, du[0] + dv[1]]

    def conditions(self) -> list[Tensor]:
        edge = self.sides.flatten(0, 1)
        return [self.model(edge) - self.fields(edge)]


PROBLEMS: dict[str, type[Pinn]] = {
    "Poisson": Poisson,
    "Helmholtz": Helmholtz,
    "wave": Wave,
    "Allen-Cahn": AllenCahn,
    "large Poisson": LargePoisson,
    "Burgers": Burgers,
    "Kovasznay": Kovasznay,
    "convection": Convection,
    "reaction": Reaction,
}
