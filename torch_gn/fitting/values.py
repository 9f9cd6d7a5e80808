"""Evaluates a residual function for any subset of a batch of fits."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_gn.autograd.graph import vectorised
from torch_gn.autograd.kinds import is_domain_error
from torch_gn.autograd.substitution import Substitution
from torch_gn.fitting.calling import UserFunction

BATCHED_ENTRIES = 2**18  # So many residuals stay in the cache, and outweigh the calls' overhead.
_LONG = 300  # Operations in a call, from which derivatives cost mostly the interpreter's time


class Values:
    """The user's residuals as real rows, one for each fit, and NaN where they are undefined.

    Args:
        start: ``(fits, p)``. Fits that are not asked for are held there.
        first: The function's result there.
        traced: Whether autograd gives the derivatives.
    """

    def __init__(
        self, user: UserFunction, start: Tensor, first: Tensor, batched: bool, traced: bool
    ) -> None:
        self.user, self.start, self.batched, self.traced = user, start.detach(), batched, traced
        self._shape, self._undefined = first.shape, first.new_full((), torch.nan)
        self._check_shape(first)
        self.members = torch.arange(len(start), device=start.device)
        self.first = self._flat(first.detach(), len(start))
        self._long = user.operations > _LONG and not batched
        self._vectorises = self._long and traced and not user.copies
        self.thins: bool | None = None if self.first.numel() > BATCHED_ENTRIES / 2 else False

    def _check_shape(self, values: Tensor) -> None:
        shape, fits = tuple(values.shape), len(self.start)
        if self.batched and (values.ndim != 2 or len(values) != fits):
            raise ValueError(
                f"fn returned shape {shape} for {fits} fits. With batched=True it must map "
                "(fits, parameters) to (fits, residuals)."
            )
        if not values.numel() or (not self.batched and values.ndim > 1):
            raise ValueError(
                f"fn returned shape {shape}. Return a vector of residuals: flatten them, or pass "
                "batched=True for independent fits."
            )

    def _flat(self, values: Tensor, fits: int) -> Tensor:
        if values.is_complex():
            values = torch.view_as_real(values.resolve_conj())
        values = values.reshape(fits, -1)
        return values if values.dtype == self.start.dtype else values.to(self.start.dtype)

    def _whole(self, x: Tensor) -> Tensor:
        try:
            values = self.user(x)
        except (ArithmeticError, ValueError, RuntimeError) as error:
            if not (isinstance(error, ArithmeticError) or is_domain_error(error)):
                raise
            return self._undefined.expand(self._shape)
        if values.shape != self._shape:
            raise ValueError(
                f"fn returned shape {tuple(values.shape)} after {tuple(self._shape)}. Keep the "
                "number of residuals fixed, and mask with torch.where."
            )
        return values

    def values(self, x: Tensor, fits: Tensor) -> Tensor:
        """The residuals alone."""
        if not self.batched:
            return self._flat(self._whole(x[0]), 1)
        if len(x) == len(self.start):
            return self._flat(self._whole(x), len(x))
        if 2 * len(x) < len(self.start) and self._can_thin(fits):
            return self._thinned(x, fits)
        return self._flat(self._whole(self.start.index_put((fits,), x))[fits], len(x))

    def _thinned(self, x: Tensor, fits: Tensor) -> Tensor:
        """Give every operation only these fits' rows of the data."""
        total = len(self.start)
        with Substitution(lambda t: t[fits.to(t.device)] if t.shape[:1] == (total,) else t):
            values = self.user(x)
        return self._flat(values, len(x))

    def _can_thin(self, fits: Tensor) -> bool:
        if self.thins is None:
            try:
                with torch.no_grad():
                    found, expected = self._thinned(self.start[fits], fits), self.first[fits]
                self.thins = self.traced and torch.allclose(found, expected, equal_nan=True)
            except (RuntimeError, ValueError, IndexError, TypeError):
                self.thins = False
        return self.thins

    def at_points(self, points: Tensor, fits: Tensor) -> Tensor:
        """The residuals at several points for each fit, by ``torch.func.vmap`` where that pays."""
        if self.batched:
            return torch.stack([self.values(column, fits) for column in points.unbind(1)], 1)
        values = vectorised(self._whole, points[0]) if self._vectorises else None
        if values is None:
            self._vectorises = False
            values = torch.stack([self._whole(point) for point in points[0].unbind()])
        return self._flat(values, len(values)).unsqueeze(0)
