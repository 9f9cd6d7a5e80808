"""The interface of an outer function: the convex ``h`` in ``loss = h(g(w))``."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Self

from torch import Tensor

from torch_gn.losses.curvature import Curvature


@dataclass(frozen=True)
class Smoothed:
    """An outer function at one point, after smoothing.

    Attributes:
        gradient: The gradient, which is also a feasible dual variable ``u``.
        value: Computes the smoothed value.
        curvature: Computes a square root of the generalised Hessian at 0, and at 1 of that of a
            quadratic upper bound. Away from a kink the first is zero, and invites steps across it.
        slack: Computes ``h(z) + h*(u) - u . z``, this function's share of the duality gap.
        anchor: The dual variable without weights, around which the next smoothing is centred.
    """

    gradient: Tensor
    value: Callable[[], Tensor]
    curvature: Callable[[float], Curvature]
    slack: Callable[[], Tensor]
    anchor: Tensor | None = None


@dataclass(frozen=True)
class Outer(ABC):
    """A weighted sum of one convex function over units.

    The argument ``z`` has shape ``(units, width)``; an entrywise function has width 1. Every
    tensor field has one row per unit, so that slicing the fields gives a mini-batch.
    """

    smooth: ClassVar[bool] = True
    separable: ClassVar[bool] = True
    """Whether the fields can be sliced by unit."""
    entrywise: ClassVar[bool] = False
    """Whether the Hessian is diagonal."""
    curved: ClassVar[bool] = False
    """Whether the gradient always lies in the range of the Hessian."""

    @abstractmethod
    def value(self, z: Tensor) -> Tensor:
        """The function's value, up to a constant."""

    @abstractmethod
    def smoothed(self, z: Tensor, smoothing: float, anchor: Tensor | None = None) -> Smoothed:
        """The Moreau envelope at ``z``. ``smoothing`` has the units of ``z``."""

    def extent(self, z: Tensor) -> tuple[float, float]:
        """The weighted sum of the units' distances from a kink, and the sum of their weights."""
        return 0.0, 0.0

    def stiffest(self, z: Tensor, smoothing: float) -> Curvature:
        """The largest curvature that a step from ``z`` is likely to meet."""
        return self.smoothed(z, smoothing).curvature(0.0)

    def take(self, units: slice | Tensor) -> Self:
        """The function of some units."""
        return self.map(lambda field: field[units])

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        """A copy with ``function`` applied to every tensor field."""
        fields = {k: function(v) if isinstance(v, Tensor) else v for k, v in vars(self).items()}
        return type(self)(**fields)


@dataclass(frozen=True)
class SmoothOuter(Outer):
    """An outer function with two derivatives, which needs no smoothing."""

    @abstractmethod
    def gradient(self, z: Tensor) -> Tensor:
        """The gradient, shaped like ``z``."""

    @abstractmethod
    def curvature(self, z: Tensor) -> Curvature:
        """A square root of the Hessian."""

    def noise(self, z: Tensor, curvature: Curvature) -> float:
        """How noisy the data looks, in the units of the loss. For squares it is the loss."""
        return float(self.value(z))

    def smoothed(self, z: Tensor, smoothing: float, anchor: Tensor | None = None) -> Smoothed:
        return Smoothed(
            self.gradient(z),
            value=lambda: self.value(z),
            curvature=lambda _: self.curvature(z),
            slack=lambda: z.new_zeros(()),
        )


@dataclass(frozen=True)
class Conjugable(Outer):
    """``sum(weight * max(a . z - c(a)))`` over ``a``, where the proximal map of ``c`` is cheap."""

    weight: Tensor

    @abstractmethod
    def dual_step(self, z: Tensor, smoothing: float, anchor: Tensor) -> Tensor:
        """The ``a`` that maximises ``a . z - c(a) - smoothing / 2 * |a - anchor|^2``."""

    @abstractmethod
    def conjugate(self, dual: Tensor) -> Tensor:
        """``sum(weight * c(dual))``."""
