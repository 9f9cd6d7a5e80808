"""Residuals as the iterations see them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol

from torch import Tensor

MARGIN = 10
"""A test allows this many times the error that is to be expected."""
ROUNDING = 100
"""A change of so many times the machine epsilon is taken for real."""
ALGEBRA = 8
"""A factorisation errs by so many times the machine epsilon, and a root of its rows."""
COARSE = 0.25
"""The share of the digits that a slope keeps, where the cost's rounding has ended the steps."""

Box = tuple[Tensor, Tensor]
Linearised = tuple[Tensor, Callable[[], Any]]
"""Residuals ``(fits, n)``, and a function that gives the transposed Jacobian ``(fits, p, n)``."""


class Function(Protocol):
    """What the iteration needs. ``fits`` says which fit each row of ``x`` belongs to.

    Attributes:
        eps: The precision of the residuals.
        forward_differences: Whether Jacobians come from cheap differences for the time being.
    """

    eps: float
    forward_differences: bool

    @property
    def noise(self) -> float:
        """The precision of a Jacobian that is no forward difference."""

    def values(self, x: Tensor, fits: Tensor) -> Tensor:
        """The residuals alone."""

    def __call__(self, x: Tensor, fits: Tensor) -> Linearised:
        """The residuals, with the way to their Jacobian."""


def rank_noise(function: Function, transposed: Tensor, x: Tensor) -> float:
    """The error of a Jacobian's least singular value, over its largest.

    Differences err in proportion to each row. The heaviest rows, such as that of a point which a
    tiny ``sigma`` pins, lend their errors only to the singular values that they make large.
    """
    if function.noise == function.eps:
        return function.noise
    squares = (transposed * x.where(x != 0, 1)[..., None]).square().sum(1)
    lighter = max(squares.shape[1] - x.shape[1], 0) + 1
    shares = squares.sort().values[:, :lighter].sum(1) / squares.sum(1)
    return max(function.noise * float(shares.nan_to_num(1.0).max()) ** 0.5, function.eps)
