"""Checks of user-supplied options, with errors that name the value and the remedy."""

from __future__ import annotations

import math
import numbers
from collections.abc import Collection

from torch import Tensor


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
