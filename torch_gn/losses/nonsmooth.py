"""Outer functions with kinks. Each is ``weight * max(u . z)`` over a convex set of ``u``.

Smoothing subtracts ``smoothing / 2 * |u - anchor|^2`` inside the maximum, so the gradient is a
projection on that set, and the projection's Jacobian is the curvature.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_gn.losses.curvature import Blocks, Curvature, Deflated, Diagonal
from torch_gn.losses.outer import Conjugable, Outer, Smoothed

Oracle = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


def project_on_simplex(points: Tensor) -> Tensor:
    """The nearest probability vector to each row."""
    points = points - points.amax(-1, keepdim=True)
    ordered = points.sort(-1, descending=True).values
    counts = torch.arange(1, points.shape[-1] + 1, device=points.device)
    threshold = ((ordered.cumsum(-1) - 1) / counts).amax(-1, keepdim=True)
    return (points - threshold).clamp_min(0)


def _simplex_curvature(probabilities: Tensor, scale: Tensor) -> Deflated:
    active = (probabilities > 0).to(probabilities.dtype)
    return Deflated(scale * active, active * active.sum(-1, keepdim=True).rsqrt())


@dataclass(frozen=True)
class Support(Conjugable):
    """The support function of a convex set."""

    smooth = False
    weight: Tensor  # (units, 1)

    @abstractmethod
    def support(self, z: Tensor) -> Tensor:
        """The unweighted value of each unit, ``(units, 1)``."""

    @abstractmethod
    def project(self, point: Tensor) -> Tensor:
        """The nearest point of the set."""

    @abstractmethod
    def derivative(
        self, point: Tensor, projection: Tensor, scale: Tensor, caution: float
    ) -> Curvature:
        """``scale`` times a square root of the projection's Jacobian."""

    def value(self, z: Tensor) -> Tensor:
        return (self.weight * self.support(z)).sum()

    def extent(self, z: Tensor) -> tuple[float, float]:
        widths = self.support(z) + self.support(-z)
        return float((self.weight * widths).sum()) / 2, float(self.weight.sum())

    def stiffest(self, z: Tensor, smoothing: float) -> Curvature:
        return Diagonal((self.weight / smoothing).sqrt().expand_as(z).flatten())

    def dual_step(self, z: Tensor, smoothing: float, anchor: Tensor) -> Tensor:
        return self.project(z / smoothing + anchor)

    def conjugate(self, dual: Tensor) -> Tensor:
        return dual.new_zeros(())

    def smoothed(self, z: Tensor, smoothing: float, anchor: Tensor | None = None) -> Smoothed:
        point = z / smoothing if anchor is None else z / smoothing + anchor
        dual = self.project(point)
        gradient = self.weight * dual

        def curvature(caution: float) -> Curvature:
            return self.derivative(point, dual, (self.weight / smoothing).sqrt(), caution)

        def value() -> Tensor:
            distance = dual if anchor is None else dual - anchor
            return (gradient * z - smoothing / 2 * self.weight * distance.square()).sum()

        return Smoothed(
            gradient,
            value,
            curvature,
            slack=lambda: (
                self.weight * (self.support(z) - (dual * z).sum(-1, keepdim=True))
            ).sum(),
            anchor=dual,
        )


@dataclass(frozen=True)
class Kink(Support):
    """Slope ``low`` left of zero and ``high`` right of it: absolute value, quantile, hinge."""

    entrywise = True
    low: Tensor | float
    high: Tensor | float

    def support(self, z: Tensor) -> Tensor:
        return torch.maximum(self.low * z, self.high * z)

    def project(self, point: Tensor) -> Tensor:
        return point.clamp(self.low, self.high)  # type: ignore[arg-type]

    def derivative(
        self, point: Tensor, projection: Tensor, scale: Tensor, caution: float
    ) -> Curvature:
        half = (self.high - self.low) / 2
        outside = caution * half / (half + (point - projection).abs())
        return Diagonal((scale * torch.where(point == projection, 1, outside).sqrt()).flatten())


@dataclass(frozen=True)
class Norm(Support):
    """The Euclidean norm of each unit, not squared."""

    def support(self, z: Tensor) -> Tensor:
        length: Tensor = torch.linalg.vector_norm(z, dim=-1, keepdim=True)
        return length

    def project(self, point: Tensor) -> Tensor:
        return point / self.support(point).clamp_min(1)

    def derivative(
        self, point: Tensor, projection: Tensor, scale: Tensor, caution: float
    ) -> Curvature:
        length = self.support(point)
        shrunk = scale * length.clamp_min(1).rsqrt()
        return Deflated(
            shrunk.expand_as(point), projection * (length > 1) * (1 - caution**0.5) ** 0.5
        )


@dataclass(frozen=True)
class Maximum(Support):
    """The largest entry of each unit."""

    def support(self, z: Tensor) -> Tensor:
        return z.amax(-1, keepdim=True)

    def project(self, point: Tensor) -> Tensor:
        return project_on_simplex(point)

    def derivative(
        self, point: Tensor, projection: Tensor, scale: Tensor, caution: float
    ) -> Curvature:
        return _simplex_curvature(projection, scale)


@dataclass(frozen=True)
class LargestMagnitude(Support):
    """The largest absolute value in each unit."""

    def support(self, z: Tensor) -> Tensor:
        return z.abs().amax(-1, keepdim=True)

    def project(self, point: Tensor) -> Tensor:
        inside = point.abs().sum(-1, keepdim=True) <= 1
        return torch.where(inside, point, point.sign() * project_on_simplex(point.abs()))

    def derivative(
        self, point: Tensor, projection: Tensor, scale: Tensor, caution: float
    ) -> Curvature:
        outside = point.abs().sum(-1, keepdim=True) > 1
        face = _simplex_curvature(torch.where(outside, projection.abs(), 1), scale)
        return Deflated(face.scale, face.normal * point.sign() * outside)


@dataclass(frozen=True)
class StructuralHinge(Outer):
    """The largest loss-augmented margin over structures, of which an oracle finds the best few.

    The set of structures changes with ``z``, so the smoothing takes no anchor.
    """

    smooth = False
    weight: Tensor  # (units, 1)
    target: Tensor  # (units, *shape of one sample's scores)
    oracle: Oracle
    fixed: float = 0.0  # A smoothing that the user has made part of the loss

    def candidates(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The oracle's structures less the target, ``(units, K, width)``, and their margins."""
        with torch.no_grad():
            found, costs = self.oracle(z.detach().reshape(self.target.shape), self.target)
        units = len(z)
        if costs.ndim != 2 or found.shape != (units, costs.shape[1], *self.target.shape[1:]):
            raise ValueError(
                f"The oracle returned shapes {tuple(found.shape)} and {tuple(costs.shape)} for "
                f"scores of shape {tuple(self.target.shape)}. Return the structures as "
                "(samples, K, *one sample's scores) and their task losses as (samples, K)."
            )
        differences = (found.to(z) - self.target[:, None].to(z)).reshape(*costs.shape, -1)
        return differences, (differences * z[:, None]).sum(-1) + costs.to(z)

    def value(self, z: Tensor) -> Tensor:
        if self.fixed:
            return self.smoothed(z, self.fixed).value()
        return (self.weight * self.candidates(z)[1].amax(-1, keepdim=True)).sum()

    def extent(self, z: Tensor) -> tuple[float, float]:
        return (0.0, 0.0) if self.fixed else (abs(float(self.value(z))), float(self.weight.sum()))

    def _curvature(self, differences: Tensor, mix: Tensor, smoothing: float) -> Curvature:
        inner = _simplex_curvature(mix, (self.weight / smoothing).sqrt())
        rows = inner.whiten(differences.permute(2, 0, 1).flatten(1))
        return Blocks(rows.unflatten(1, mix.shape).transpose(0, 1))

    def stiffest(self, z: Tensor, smoothing: float) -> Curvature:
        differences, margins = self.candidates(z)
        return self._curvature(differences, torch.ones_like(margins), self.fixed or smoothing)

    def smoothed(self, z: Tensor, smoothing: float, anchor: Tensor | None = None) -> Smoothed:
        differences, margins = self.candidates(z)
        smoothing = self.fixed or smoothing
        mix = project_on_simplex(margins / smoothing)
        mean = (mix * margins).sum(-1, keepdim=True)
        excess = mix.square().sum(-1, keepdim=True) - 1
        best = mean if self.fixed else margins.amax(-1, keepdim=True)

        return Smoothed(
            self.weight * (mix[..., None] * differences).sum(1),
            value=lambda: (self.weight * (mean - smoothing / 2 * excess)).sum(),
            curvature=lambda _: self._curvature(differences, mix, smoothing),
            slack=lambda: (self.weight * (best - mean)).sum(),
        )
