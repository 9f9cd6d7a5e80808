"""Four problems of Hao et al.: PINNacle, with networks and points of the other problems' size."""

from __future__ import annotations

import functools
import math

import torch
from torch import Tensor

from recipes.data.pdes import Pinn, divergence, slope_of

_CENTRES, _RADIUS = [complex(x, y) for x in (-0.3, 0.3) for y in (-0.3, 0.3)], 0.1
_ORDERS = 14  # Of the reference's series


def _places(points: Tensor) -> Tensor:
    return torch.view_as_complex(points.contiguous())


def _rims(angles: Tensor) -> Tensor:
    rims = [centre + _RADIUS * torch.exp(1j * angles) for centre in _CENTRES]
    return torch.view_as_real(torch.cat(rims))


def _harmonics(points: Tensor) -> Tensor:
    """Powers, and multipoles at the holes and at their mirror images, in fourfold symmetry."""
    turns = torch.tensor([1, 1j, -1, -1j], dtype=torch.complex128)
    z, orders = _places(points)[:, None, None] * turns[:, None], torch.arange(1, _ORDERS + 1)
    columns = [z[:, 0].real ** 0, (z ** (4 * orders)).sum(1).real * 4**orders]
    for centre in (0.3 + 0.3j, 0.7 + 0.3j, 0.3 + 0.7j, 0.7 + 0.7j):
        poles = ((_RADIUS / (z - centre)) ** orders).sum(1)
        columns += [(z - centre).abs().log().sum(1), poles.real, poles.imag]
    return torch.cat(columns, 1)


@functools.cache
def _series() -> Tensor:
    """The coefficients that fit the boundary (Trefethen: Series solution of Laplace problems)."""
    along = torch.linspace(-0.5, 0.5, 400, dtype=torch.float64)
    edge, rims = torch.stack([along, 0 * along + 0.5], 1), _rims(2 * math.pi * along)
    matrix = _harmonics(torch.cat([edge, rims]))
    values = (torch.arange(len(matrix)) < len(edge)).double()
    found: Tensor = torch.linalg.lstsq(matrix, values, driver="gelsd").solution
    return found


class Holes(Pinn):
    """Poisson2d-C: Laplace's equation on a square with holes, 1 on its edge and 0 on theirs."""

    box = ((-0.5, 0.5), (-0.5, 0.5))

    def _outside(self, points: Tensor) -> Tensor:
        gaps = _places(points)[:, None] - torch.tensor(_CENTRES, dtype=torch.complex128)
        return points[gaps.abs().amin(1) > _RADIUS]

    def draw(self) -> None:
        super().draw()
        self.inside = self._outside(self.uniform(2 * self.counts[0]))[: self.counts[0]]
        self.rims = _rims(2 * math.pi * torch.rand(self.counts[1] // 2, dtype=torch.float64))

    def test_points(self) -> Tensor:
        return self._outside(super().test_points())

    def solution(self, points: Tensor) -> Tensor:
        return _harmonics(points) @ _series()

    def equations(self, points: Tensor) -> list[Tensor]:
        return [divergence(slope_of(self.u(points), points), points)]

    def conditions(self) -> list[Tensor]:
        return [self.u(self.sides.flatten(0, 1)) - 1, self.u(self.rims)]


class FiveDimensions(Pinn):
    """PNd: Poisson's equation on the unit cube, for ``u = sum(sin(pi x / 2))``."""

    box, widths, counts = ((0, 1),) * 5, (5, 30, 30, 30, 1), (3000, 100)

    def draw(self) -> None:
        super().draw()
        own = self.uniform(self.sides.shape[:2].numel()).view_as(self.sides)
        self.sides = own.where(self.sides.frac() != 0, self.sides)

    def test_points(self) -> Tensor:
        return self.uniform(20_000)

    def solution(self, points: Tensor) -> Tensor:
        return torch.sin(math.pi / 2 * points).sum(1)

    def equations(self, points: Tensor) -> list[Tensor]:
        source = math.pi**2 / 4 * self.solution(points.detach())
        return [divergence(slope_of(self.u(points), points), points) + source]


class Multiscale(Pinn):
    """Heat2d-MS: ``u_t = u_xx / (500 pi)^2 + u_yy / pi^2`` from ``sin(20 pi x) sin(pi y)``."""

    box, widths, counts = ((0, 1), (0, 1), (0, 5)), (3, 30, 30, 30, 1), (6000, 400)

    def test_points(self) -> Tensor:
        return self.uniform(20_000)

    def solution(self, points: Tensor) -> Tensor:
        x, y, t = points.T
        return torch.sin(20 * math.pi * x) * torch.sin(math.pi * y) * torch.exp(-1.0016 * t)

    def equations(self, points: Tensor) -> list[Tensor]:
        u_x, u_y, u_t = slope_of(self.u(points), points)
        return [u_t - divergence((u_x / 500**2, u_y), points) / math.pi**2]

    def conditions(self) -> list[Tensor]:
        walls = self.sides[:4, : self.counts[1] // 4].flatten(0, 1)
        return [self.mismatch(self.sides[4]), self.u(walls)]


class Inverse(Pinn):
    """PInv: the ``a`` in ``-div(a grad v) = f``, from 2,500 values of ``v`` with a noise of 0.1.

    The network gives ``a``, which is known on the edge, and ``v``. The error is that of ``a``.
    """

    widths = (2, 30, 30, 30, 2)

    def draw(self) -> None:
        super().draw()
        self.seen = torch.cartesian_prod(*[torch.linspace(0, 1, 50, dtype=torch.float64)] * 2)
        self.values = torch.sin(math.pi * self.seen).prod(1)
        self.values += 0.1 * torch.randn_like(self.values)

    def solution(self, points: Tensor) -> Tensor:
        return 1 / (1 + (points**2 + (points - 1) ** 2).sum(1))

    def equations(self, points: Tensor) -> list[Tensor]:
        place, (a, v) = points.detach(), self.model(points).unbind(1)
        true, sines, cosines = (
            self.solution(place),
            (math.pi * place).sin(),
            (math.pi * place).cos(),
        )
        drift = ((2 * place - 1) * cosines * sines.flip(1)).sum(1)
        source = 2 * math.pi * true * (math.pi * sines.prod(1) + true * drift)
        return [divergence(tuple(a * slope for slope in slope_of(v, points)), points) + source]

    def conditions(self) -> list[Tensor]:
        return [*super().conditions(), self.model(self.seen)[:, 1] - self.values]


PINNACLE: dict[str, type[Pinn]] = {
    "Poisson2d-C, with four holes": Holes,
    "PNd, in five dimensions": FiveDimensions,
    "Heat2d-MS, multiscale": Multiscale,
    "PInv, inverse with noise": Inverse,
}
