"""Corrects any solve by the curvature that the last steps have shown."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from torch import Tensor

from torch_gn.linalg import norm

Secant = tuple[Tensor, Tensor]
"""A move, and the change of the gradient along it."""


def with_secant(
    pairs: tuple[Secant, ...],
    move: Tensor,
    change: Tensor,
    eps: float,
    kept: int,
    units: Tensor | None = None,
) -> tuple[Secant, ...]:
    """The last ``kept`` pairs. The new one counts only if it shows positive curvature."""
    if units is None:
        lengths = norm(move) * norm(change)
    else:
        lengths = norm(move / units) * norm(change * units)
    if float(move @ change) > eps * lengths:
        return (*pairs, (move, change))[-kept:]
    return pairs


def updated_solve(
    gradient: Tensor,
    pairs: Sequence[Secant],
    solve: Callable[[Tensor], Tensor],
    scale: Tensor | float = 1.0,
) -> Tensor:
    """The step of ``scale * solve`` for a gradient, after BFGS updates: the two-loop recursion."""
    found = []
    gradient = gradient.clone()
    for move, change in reversed(pairs):
        curvature = move @ change
        found.append((curvature, weight := (move @ gradient) / curvature))
        gradient.addcmul_(change, weight, value=-1)
    step = scale * solve(gradient)
    for (move, change), (curvature, weight) in zip(pairs, reversed(found), strict=True):
        step.addcmul_(move, weight.addcdiv_(change @ step, curvature), value=-1)
    return step
