"""Checks of user-supplied options, with errors that name the value and the remedy."""

from __future__ import annotations

import functools
import math
import numbers
from collections.abc import Callable, Collection
from typing import Any, TypeVar, cast

from torch import Tensor

_Constructor = TypeVar("_Constructor", bound=Callable[..., None])


class NotFiniteError(ValueError):
    """The loss or its gradient is NaN or infinite."""


def one_of(name: str, value: object, choices: Collection[object]) -> None:
    """Require one of a few values."""
    if not any(type(value) is type(choice) and value == choice for choice in choices):
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name}={value!r} is not valid. Choose from {listed}.")


def number(name: str, value: object, *, zero: bool = False, optional: bool = False) -> None:
    """Require a finite number above zero, or from zero up."""
    if value is None and optional:
        return
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        real = float(value)
        if math.isfinite(real) and (real > 0 or (zero and real == 0)):
            return
    wanted = "zero or above" if zero else "above zero"
    raise ValueError(f"{name}={value!r} is not valid. Pass a finite number, {wanted}.")


def count(name: str, value: object, *, optional: bool = False) -> None:
    """Require a whole number from one up."""
    if value is None and optional:
        return
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 1:
        raise ValueError(f"{name}={value!r} is not valid. Pass a whole number, 1 or above.")


def require_finite(loss: float, gradient_norm: float) -> None:
    """Refuse to step from a point where the loss or its gradient is NaN or infinite."""
    for name, value in (("loss", loss), ("loss's gradient", gradient_norm)):
        if not math.isfinite(value):
            raise NotFiniteError(
                f"The {name} is {value} at the current parameters, so no step was taken. "
                "Check the data and the parameters for NaN and infinity, and the model for a "
                "division by zero, or a logarithm or root of zero."
            )


_LBFGS_OPTIONS = set(
    "max_iter max_eval tolerance_grad tolerance_change history_size line_search_fn".split()
)


def keywords_only(constructor: _Constructor) -> _Constructor:
    """Refuses LBFGS's options, and a second argument, which could be a rate or a decay."""

    @functools.wraps(constructor)
    def checked(self: Any, *arguments: Any, **options: Any) -> None:
        if len(arguments) > 1:
            name = type(self).__name__
            value = arguments[1]
            raise TypeError(
                f"{name} takes its options by name. Write {name}(params, lr={value!r}) for a "
                f"learning rate, or {name}(params, weight_decay={value!r}) for a decay, and name "
                "any other option in the same way."
            )
        for name in options.keys() & _LBFGS_OPTIONS:
            raise TypeError(
                f"{type(self).__name__} has no option {name}. Leave LBFGS's options out, and call "
                "step in a loop, with a limit, until optimizer.converged is set."
            )
        constructor(self, *arguments, **options)

    return cast(_Constructor, checked)
