"""The arguments that `least_squares` and `curve_fit` share."""

from __future__ import annotations

import functools
import math
from typing import Any

import torch
from torch import Tensor

from torch_gn import checks
from torch_gn.fitting.arrays import as_tensor, is_array
from torch_gn.fitting.calling import UserFunction, first_accepted
from torch_gn.fitting.function import Box
from torch_gn.losses.robust import ROBUST, Robust
from torch_gn.parameters import bounds_of

UNBOUNDED = (-math.inf, math.inf)


def box_of(start: Tensor, bounds: Any) -> Box:
    """Bounds as two tensors like ``start``, with their graphs. Arrays may have any dtype."""
    sides = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    if not (isinstance(sides, list | tuple | Tensor) or is_array(sides)):
        return bounds_of(start, sides)
    sides = [
        as_tensor(x) if isinstance(x, list | tuple) or is_array(x, "biufO") else x for x in sides
    ]
    pairs = zip(sides, bounds_of(start, sides), strict=True)
    low, high = (x.to(start).expand_as(start) if torch.is_tensor(x) else y for x, y in pairs)
    return low, high


def sizes_of(name: str, value: Any, start: Tensor) -> Tensor:
    """A positive number for each parameter."""
    try:
        sizes = as_tensor(value).expand(start.shape[-1])
        if ((sizes > 0) & sizes.isfinite()).all():
            return sizes.to(start)
    except (TypeError, ValueError, RuntimeError):
        pass
    raise ValueError(
        f"{name}={value!r} is not valid. Pass a positive number, or one per parameter."
    )


def robust_of(loss: Any, user: UserFunction) -> Robust | None:
    """The loss of that name, or the user's own. None is the plain sum of squares."""
    if not callable(loss):
        checks.one_of("loss", loss, tuple(ROBUST))
        return None if loss == "linear" else ROBUST[loss]
    call = first_accepted(lambda squares, form=form: loss(form(squares)) for form in user.forms)

    def row(index: int, squares: Tensor) -> Tensor:
        rows = call(squares.flatten())
        if len(rows) != 3 or as_tensor(rows[index]).shape != (squares.numel(),):
            raise ValueError(
                f"loss returned the wrong shape. Return (3, {squares.numel()}): its values, and "
                "their first and second derivatives."
            )
        return as_tensor(rows[index]).to(squares).view_as(squares)

    slope = functools.partial(row, 1)
    return Robust(functools.partial(row, 0), slope, lambda s: slope(s) + 2 * s * row(2, s))
