"""Chandrasekhar's H-equation and two partial differential equations, in float64."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import numpy as np
import torch
from torch import Tensor, nn

from recipes.models import mlp


class HEquation:
    """``F(x) = x - 1 / (1 - K x)`` on midpoint nodes, with albedo ``1 - 1e-10``."""

    def __init__(self, size: int, seed: int) -> None:
        nodes = (torch.arange(size, dtype=torch.float64) + 0.5) / size
        self.kernel = (1 - 1e-10) / (2 * size) * nodes[:, None] / (nodes[:, None] + nodes)
        self.start = torch.rand(size, generator=torch.Generator().manual_seed(seed)).double()

    def __call__(self, x: Tensor) -> Tensor:
        return x - 1 / (1 - self.kernel @ x)


def _derivative(values: Tensor, points: Tensor) -> Tensor:
    return torch.autograd.grad(values.sum(), points, create_graph=True)[0]


class Pinn(ABC):
    """A network, points inside a domain and on its edge, and the exact solution on a grid."""

    model: nn.Module
    inside: Tensor
    edge: Tensor
    edge_values: Tensor
    grid: Tensor
    exact: Tensor

    @abstractmethod
    def equation(self, points: Tensor) -> Tensor:
        """The equation's residuals at points that require a gradient."""

    def residuals(self) -> tuple[Tensor, Tensor]:
        """Inside, and on the edge."""
        inside = self.equation(self.inside.clone().requires_grad_())
        return inside, self.model(self.edge)[:, 0] - self.edge_values

    def loss(self) -> Tensor:
        """The sum of both mean squares."""
        inside, edge = self.residuals()
        return inside.square().mean() + edge.square().mean()

    @torch.no_grad()
    def error(self) -> float:
        """The relative L2 error on the grid."""
        return float((self.model(self.grid)[:, 0] - self.exact).norm() / self.exact.norm())


class Poisson(Pinn):
    """``-laplace(u) = 2 pi^2 sin(pi x) sin(pi y)`` on the unit square, and zero on its edge."""

    def __init__(self, seed: int = 0) -> None:
        torch.manual_seed(seed)
        self.model = mlp(2, 32, 32, 1).double()
        self.inside = torch.rand(900, 2, dtype=torch.float64)
        along = torch.rand(4, 30, dtype=torch.float64)
        sides = torch.stack([along, along.new_tensor([0, 1, 0, 1])[:, None].expand(4, 30)], -1)
        self.edge = torch.cat([sides[:2], sides[2:].flip(-1)]).flatten(0, 1)
        self.edge_values = along.new_zeros(120)
        self.grid = torch.cartesian_prod(*[torch.linspace(0, 1, 64, dtype=torch.float64)] * 2)
        self.exact = torch.sin(math.pi * self.grid).prod(-1)

    def equation(self, points: Tensor) -> Tensor:
        slope = _derivative(self.model(points), points)
        laplacian = _derivative(slope[:, 0], points)[:, 0] + _derivative(slope[:, 1], points)[:, 1]
        return laplacian + 2 * math.pi**2 * torch.sin(math.pi * points.detach()).prod(-1)


class Burgers(Pinn):
    """``u_t + u u_x = viscosity u_xx`` from ``-sin(pi x)``, for ``|x| <= 1`` and ``t <= 1``."""

    viscosity = 0.1 / math.pi

    def __init__(self, seed: int = 0) -> None:
        torch.manual_seed(seed)
        self.model = mlp(2, 20, 20, 20, 1).double()
        unit = torch.rand(2200, 2, dtype=torch.float64)
        points = torch.stack([2 * unit[:, 0] - 1, unit[:, 1]], 1)
        self.inside, self.edge = points[:2000], points[2000:]
        self.edge[:100, 1], self.edge[100:150, 0], self.edge[150:, 0] = 0, -1, 1
        self.edge_values = -torch.sin(math.pi * self.edge[:, 0])
        axes = (torch.linspace(low, 1, 64, dtype=torch.float64) for low in (-1, 0))
        self.grid = torch.cartesian_prod(*axes)
        self.exact = self.solution(self.grid)

    def solution(self, points: Tensor) -> Tensor:
        """The Cole-Hopf integral, by Gauss-Hermite quadrature."""
        nodes, weights = map(torch.from_numpy, np.polynomial.hermite.hermgauss(200))
        source = math.pi * (points[:, :1] - (4 * self.viscosity * points[:, 1:]).sqrt() * nodes)
        mix = (weights.log() - source.cos() / (2 * math.pi * self.viscosity)).softmax(1)
        return -(mix * source.sin()).sum(1)

    def equation(self, points: Tensor) -> Tensor:
        u: Tensor = self.model(points)[:, 0]
        slope = _derivative(u, points)
        return (
            slope[:, 1] + u * slope[:, 0] - self.viscosity * _derivative(slope[:, 0], points)[:, 0]
        )
