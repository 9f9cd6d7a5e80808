"""Keeps a step from throwing a parameter far beyond its own size.

From a poor start, the linear model asks for huge moves that cancel each other. The loss may even
fall there, while a rate or a width ends where it has no effect, and from where nothing returns it.
"""

from __future__ import annotations

from torch import Tensor

FEW_NUMBERS = 20
"""Up to here, a parameter that has run away is brought back afterwards, as in a fit."""

_REACH = 2.0


def restraint(point: Tensor, gradient: Tensor, squares: Tensor) -> Tensor:
    """What to add to the curvature's diagonal, so that no parameter alone would go too far.

    It is zero near a minimum, and for parameters that are all zero, which show no size.
    """
    sizes = point.abs().maximum(point.abs().mean())
    least = (gradient.abs() / (_REACH * sizes)).nan_to_num(0.0, 0.0)
    return (least - squares).clamp_min(0)
