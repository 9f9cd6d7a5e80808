"""Constraints that a closure states, as terms of an augmented Lagrangian."""

from __future__ import annotations

import contextlib
import contextvars
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from torch_gn.autograd.graph import Node, inputs_of, kind, pulled, saved
from torch_gn.autograd.operations import is_linear

_RECORDING: contextvars.ContextVar[Constraints | None] = contextvars.ContextVar(
    "constraints", default=None
)
_SUMS = ("Sum", "Mean", "Dot", "Mv", "Mm")
_CORNERS = (
    "A constraint must be smooth where it binds, and a max, a min or a sum of magnitudes is not. "
    "Limit each entry instead, as in constraint(v, -c, c). For an L1 norm, add parameters s and "
    "state constraint(s - v, lower=0), constraint(s + v, lower=0) and constraint(s.sum(), upper=c)."
)


class Stated(NamedTuple):
    """One constraint in one call of the closure, without a graph."""

    values: Tensor
    lower: Tensor
    upper: Tensor

    def excess(self, shift: Tensor | float = 0.0) -> Tensor:
        """By how much ``values + shift`` lies above the interval, or below it if negative."""
        shifted = self.values + shift
        return shifted - shifted.clamp(self.lower, self.upper)


class Constraints:
    """Gives each call of `constraint` its multipliers and penalty, for the length of a step.

    Attributes:
        stated: The constraints of the last call.
        counted: Whether the terms add to the loss's value. They always add to its gradient.
    """

    def __init__(self, multipliers: Sequence[Tensor], penalties: Sequence[float]) -> None:
        self.multipliers = multipliers
        self.penalties = penalties
        self.stated: list[Stated] = []
        self.counted = False

    @contextlib.contextmanager
    def recording(self) -> Iterator[None]:
        """Around a call of the closure."""
        self.stated = []
        token = _RECORDING.set(self)
        try:
            yield
        finally:
            _RECORDING.reset(token)

    def _place(self, stated: Stated) -> int | None:
        """Note a constraint. Returns the place of its multipliers, if it has some."""
        place = len(self.stated)
        self.stated.append(stated)
        if place < len(self.multipliers) and self.multipliers[place].shape == stated.values.shape:
            return place
        return None

    def term(self, values: Tensor, stated: Stated) -> Tensor:
        """``penalty / 2`` times the squared distance of ``values + multipliers / penalty``."""
        place = self._place(stated)
        shift: Tensor | float = 0.0
        penalty = 1.0
        if place is not None:
            penalty = self.penalties[place]
            shift = self.multipliers[place].to(values) / penalty
        shifted = stated.values + shift
        nearest = shifted.clamp(stated.lower, stated.upper)
        binds = (nearest != shifted) | (stated.lower == stated.upper)
        term = (penalty / 2 * binds.to(values.dtype) * (values + (shift - nearest)).square()).sum()
        return term if self.counted else term - term.detach()


class _Unheard(torch.autograd.Function):
    """Zero, for a constraint that no optimizer listens to. A step on it would ignore it."""

    @staticmethod
    def forward(ctx: Any, values: Tensor) -> Tensor:
        return values.new_zeros(())

    @staticmethod
    def backward(ctx: Any, _: Tensor) -> Tensor:
        raise ValueError(
            "A loss with torch_gn.constraint needs the exact steps of RGGN, from the first step "
            "on. Compute it inside the closure: RGGN(params).step(closure)."
        )


def _limit(name: str, limit: Any, values: Tensor) -> Tensor:
    tensor = torch.as_tensor(limit, dtype=values.dtype, device=values.device)
    if tensor.requires_grad:
        raise ValueError(f"{name} has a graph. Constrain values - {name} to a fixed limit instead.")
    try:
        return tensor.expand_as(values)
    except RuntimeError:
        raise ValueError(
            f"{name} has shape {tuple(tensor.shape)}, which does not broadcast to the values' "
            f"{tuple(values.shape)}. Pass one number, or one for each value."
        ) from None


def _corners(values: Tensor) -> Iterator[tuple[Node, int]]:
    """Each max, min and sum of magnitudes that the values are linear in, with 1 if it is convex."""
    seen = set()
    stack = [(values.grad_fn, False)]
    while stack:
        node, summed = stack.pop()
        if node is None or (node, summed) in seen:
            continue
        seen.add((node, summed))
        name = kind(node)
        if is_linear(node):
            inputs = inputs_of(node, len(seen))
            summed |= name in _SUMS or (name == "Add" and len(inputs) > 1)
            stack += [(child, summed) for child in inputs]
        elif name in ("Min", "Amin"):
            yield node, -1
        elif name in ("Max", "Amax") or (summed and name == "Abs"):
            yield node, 1
        elif name == "LinalgVectorNorm" and saved(node, "ord") in (1, math.inf):
            yield node, 1


def _presses_on_corner(values: Tensor, lower: Tensor, upper: Tensor) -> bool:
    """Whether a limit holds down a convex corner, or holds up a concave one.

    Solutions tend to lie at those. A limit on their other side keeps away from them.
    """
    pressures = upper.isfinite().to(values.dtype), -lower.isfinite().to(values.dtype)
    return any(
        (sign * pulled(values, pressure, GradientEdge(node, 0)) > 0).any()
        for node, sign in _corners(values)
        for pressure in pressures
    )


def constraint(
    values: Tensor, lower: float | Tensor | None = None, upper: float | Tensor | None = None
) -> Tensor:
    """States ``lower <= values <= upper``. Add the result to the loss in a closure of `RGGN`.

    Args:
        values: A real tensor of any shape that depends on the parameters.
        lower: A number or a tensor. Either limit may be left out, and equal ones give an equality.
        upper: The same.

    Returns:
        A term for the loss. It is zero, except at the trial points of a step.

    Examples:
        >>> from torch_gn import RGGN
        >>> x = torch.ones(2, dtype=torch.float64, requires_grad=True)
        >>> optimizer = RGGN([x])
        >>> while not optimizer.converged:
        ...     _ = optimizer.step(lambda: -x[0] + constraint(x.square().sum(), upper=4))
        >>> round(x[0].item(), 6), round(optimizer.multipliers[0].item(), 4)
        (2.0, 0.25)
    """
    if not (isinstance(values, Tensor) and values.is_floating_point()):
        raise TypeError("constraint takes a real tensor. Join several with torch.stack.")
    if lower is None and upper is None:
        raise ValueError("constraint has no limit. Pass lower, upper, or both for an equality.")
    low = _limit("lower", -math.inf if lower is None else lower, values)
    high = _limit("upper", math.inf if upper is None else upper, values)
    if not (low <= high).all():
        raise ValueError("The limits of a constraint are crossed or NaN. Pass lower <= upper.")
    listener = _RECORDING.get()
    at_trial = listener is not None and listener.counted
    if not at_trial and _presses_on_corner(values, low, high):
        raise ValueError(_CORNERS)
    if listener is None:
        unheard: Tensor = _Unheard.apply(values)  # type: ignore[no-untyped-call]
        return unheard
    return listener.term(values, Stated(values.detach().clone(), low, high))
