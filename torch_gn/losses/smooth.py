"""Outer functions with two derivatives."""

from __future__ import annotations

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_gn.losses.curvature import Blocks, Curvature, Deflated, Diagonal
from torch_gn.losses.outer import Conjugable, SmoothOuter

_SATURATED = 1e3  # The most noise for each unit of a loss, which saturated logits would exceed


@dataclass(frozen=True)
class Entrywise(SmoothOuter):
    """A function of each output alone."""

    entrywise = True

    def second(self, z: Tensor) -> Tensor:
        """The second derivative, shaped like ``z``."""
        raise NotImplementedError

    def curvature(self, z: Tensor) -> Curvature:
        return Diagonal(self.second(z).sqrt().flatten())


@dataclass(frozen=True)
class Square(Entrywise, Conjugable):
    """``weight * z^2``."""

    curved = True
    weight: Tensor

    def value(self, z: Tensor) -> Tensor:
        return (self.weight * z.square()).sum()

    def gradient(self, z: Tensor) -> Tensor:
        return 2 * self.weight * z

    def second(self, z: Tensor) -> Tensor:
        return 2 * self.weight

    def dual_step(self, z: Tensor, smoothing: float, anchor: Tensor) -> Tensor:
        return (z + smoothing * anchor) / (0.5 + smoothing)

    def conjugate(self, dual: Tensor) -> Tensor:
        return self.value(dual) / 4


@dataclass(frozen=True)
class QuadraticForm(SmoothOuter):
    """``weight * z . matrix z`` for each unit, where ``matrix = root root^T``."""

    curved = True
    weight: Tensor  # (units, 1)
    root: Tensor  # (units, width, width), with orthogonal columns

    def value(self, z: Tensor) -> Tensor:
        return (self.weight * (z[:, None] @ self.root)[:, 0].square()).sum()

    def gradient(self, z: Tensor) -> Tensor:
        return 2 * self.weight * (self.root @ (z[:, None] @ self.root).mT)[..., 0]

    def curvature(self, z: Tensor) -> Curvature:
        return Blocks((2 * self.weight[..., None]).sqrt() * self.root)


@dataclass(frozen=True)
class Huber(Entrywise, Conjugable):
    """``weight * z^2 / 2`` up to ``|z| = delta``, and linear beyond."""

    weight: Tensor
    delta: float

    def value(self, z: Tensor) -> Tensor:
        clipped = z.clamp(-self.delta, self.delta)
        return (self.weight * clipped * (z - clipped / 2)).sum()

    def gradient(self, z: Tensor) -> Tensor:
        return self.weight * z.clamp(-self.delta, self.delta)

    def second(self, z: Tensor) -> Tensor:
        return self.weight * (z.abs() <= self.delta)

    def stiffest(self, z: Tensor, smoothing: float) -> Curvature:
        return Diagonal(self.weight.sqrt().flatten())

    def dual_step(self, z: Tensor, smoothing: float, anchor: Tensor) -> Tensor:
        return ((z + smoothing * anchor) / (1 + smoothing)).clamp(-self.delta, self.delta)

    def conjugate(self, dual: Tensor) -> Tensor:
        return self.value(dual)


@dataclass(frozen=True)
class ReweightedHuber(Huber):
    """The same, with the curvature of the parabola that touches it from above."""

    curved = True

    def second(self, z: Tensor) -> Tensor:
        return self.weight * (self.delta / z.abs()).clamp_max(1)


@dataclass(frozen=True)
class Logistic(Entrywise):
    """``positive * softplus(-z) + negative * softplus(z)``: cross-entropy of a logit."""

    positive: Tensor
    negative: Tensor

    def value(self, z: Tensor) -> Tensor:
        return -(self.positive * F.logsigmoid(z) + self.negative * F.logsigmoid(-z)).sum()

    def gradient(self, z: Tensor) -> Tensor:
        return self.negative * z.sigmoid() - self.positive * (-z).sigmoid()

    def second(self, z: Tensor) -> Tensor:
        return (self.positive + self.negative) * z.sigmoid() * (-z).sigmoid()

    def noise(self, z: Tensor, curvature: Curvature) -> float:
        return _dispersion(self, z, curvature)


@dataclass(frozen=True)
class Bernoulli(Entrywise):
    """``-positive * log(z) - negative * log(1 - z)``: cross-entropy of a probability."""

    positive: Tensor
    negative: Tensor

    def value(self, z: Tensor) -> Tensor:
        return -(torch.xlogy(self.positive, z) + torch.xlogy(self.negative, 1 - z)).sum()

    def gradient(self, z: Tensor) -> Tensor:
        return self.negative / _floored(1 - z) - self.positive / _floored(z)

    def second(self, z: Tensor) -> Tensor:
        return self.positive / _floored(z).square() + self.negative / _floored(1 - z).square()

    def noise(self, z: Tensor, curvature: Curvature) -> float:
        return float((self.positive + self.negative).sum()) / 2


def _floored(z: Tensor) -> Tensor:
    return z.clamp_min(torch.finfo(z.dtype).tiny ** 0.25)  # Its square can be divided by.


@dataclass(frozen=True)
class Exponential(Entrywise):
    """``weight * exp(z)``: the curved part of the Poisson loss of a log rate."""

    weight: Tensor

    def value(self, z: Tensor) -> Tensor:
        return self.gradient(z).sum()

    def gradient(self, z: Tensor) -> Tensor:
        return self.weight * z.exp()

    second = gradient

    def noise(self, z: Tensor, curvature: Curvature) -> float:
        return float(self.weight.sum()) / 2


@dataclass(frozen=True)
class CrossEntropy(SmoothOuter):
    """``-sum(target * log_softmax(z))`` for each unit. Class weights are part of ``target``."""

    curved = True
    target: Tensor

    def value(self, z: Tensor) -> Tensor:
        return -torch.where(self.target > 0, self.target * z.log_softmax(-1), 0).sum()

    def gradient(self, z: Tensor) -> Tensor:
        return self.target.sum(-1, keepdim=True) * z.softmax(-1) - self.target

    def curvature(self, z: Tensor) -> Curvature:
        return _softmax_curvature(z, self.target.sum(-1, keepdim=True))

    def noise(self, z: Tensor, curvature: Curvature) -> float:
        return _dispersion(self, z, curvature)


@dataclass(frozen=True)
class LogSumExp(SmoothOuter):
    """``weight * logsumexp(z)`` for each unit."""

    weight: Tensor  # (units, 1)

    def value(self, z: Tensor) -> Tensor:
        return (self.weight * z.logsumexp(-1, keepdim=True)).sum()

    def gradient(self, z: Tensor) -> Tensor:
        return self.weight * z.softmax(-1)

    def curvature(self, z: Tensor) -> Curvature:
        return _softmax_curvature(z, self.weight)

    def noise(self, z: Tensor, curvature: Curvature) -> float:
        return float(self.weight.sum()) / 2


def _dispersion(outer: SmoothOuter, z: Tensor, curvature: Curvature) -> float:
    """Half the squared gradient over the curvature, as the loss is for least squares.

    A classifier's loss falls as it grows confident, but this ratio holds steady for as long as
    its errors are as frequent as it predicts.
    """
    ratio = len(z) * float(outer.gradient(z).square().sum()) / (curvature.trace() or 1.0)
    return min(ratio / 2, _SATURATED * float(outer.value(z)))


def _softmax_curvature(z: Tensor, weight: Tensor) -> Curvature:
    # The floor keeps a confidently wrong class in the range of the curvature, and keeps
    # products of the roots clear of subnormal numbers, which are slow.
    root = z.softmax(-1).clamp_min(torch.finfo(z.dtype).eps ** 2).sqrt()
    return Deflated(weight.sqrt() * root, root)
