"""The user's residuals for any of a batch's fits, and their Jacobian."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import get_gradient_edge

from torch_gn.autograd.graph import Graph, attempt, map_rows, pulled, vectorised
from torch_gn.autograd.kinds import may_be_refused_value
from torch_gn.autograd.outputs import OutputMap
from torch_gn.autograd.substitution import Substitution
from torch_gn.fitting.arrays import as_tensor
from torch_gn.fitting.calling import UserFunction, unrelated
from torch_gn.fitting.differences import Differences
from torch_gn.fitting.function import MARGIN, ROUNDING, Box, Linearised
from torch_gn.jacobian.products import MatrixFree, Rows
from torch_gn.linalg import CENTRAL
from torch_gn.parameters import Parameters

_ENTRIES = 2**18  # So many residuals stay in the cache, and outweigh the calls' overhead.
_LONG = 300  # Operations in a call, from which derivatives cost mostly the interpreter's time
_FEW_ROWS = 512  # A long function's rows under vmap beat two reverse passes up to here.
_FEW_COLUMNS = 12  # Up to here a call for each column beats autograd, and up to half, a loop vmap.


class Residuals:
    """The user's function as a `Function`: real rows, and NaN where it is undefined.

    Args:
        start: ``(fits, p)``. Fits that are not asked for are held there.
        first: The function's result there, with its graph from ``start``.
        box: It is never evaluated outside.
        own: The user's Jacobian, as a function of a tensor.
        step: The relative step of differences.
    """

    def __init__(
        self,
        user: UserFunction,
        start: Tensor,
        first: Tensor,
        box: Box,
        batched: bool,
        own: Callable[..., Any] | None = None,
        step: Tensor | None = None,
    ) -> None:
        self.user = user
        self.box = box
        self.batched = batched
        self.own = own
        self.step = step
        self.start = start.detach()
        self._shape = first.shape
        self.traced = user.traced and not own
        if batched and (first.ndim != 2 or len(first) != len(start)):
            raise ValueError(
                f"fun returned shape {tuple(first.shape)} for {len(start)} fits. With batched=True "
                "it must map (fits, parameters) to (fits, residuals)."
            )
        if not first.numel() or (not batched and first.ndim > 1):
            raise ValueError(
                f"fun returned shape {tuple(first.shape)}. Return a vector of residuals: flatten "
                "them, or pass batched=True for independent fits."
            )
        if self.traced and not first.requires_grad:
            raise unrelated()
        self.first = self._flat(first.detach(), len(start))
        self._checked = False
        self.members = torch.arange(len(start), device=start.device)
        self._unused: tuple[Tensor, Tensor] | None = (start, first)
        self.eps = max(torch.finfo(first.dtype).eps, torch.finfo(start.dtype).eps)
        self._long = user.operations > _LONG and not batched
        self._vectorises = self._long and user.traced and not user.copies
        self.subsets: bool | None = None if self.first.numel() > _ENTRIES / 2 else False
        cheaper = start.shape[1] <= _FEW_COLUMNS or self._long or not self.traced
        precise = self.eps == torch.finfo(torch.float64).eps
        self.forward_differences = cheaper and precise and not (own or batched or user.leaks)
        self.differences = Differences(self._moved, self.start, box, self.eps, step)

    def _flat(self, values: Tensor, fits: int) -> Tensor:
        if values.is_complex():
            values = torch.view_as_real(values.resolve_conj())
        values = values.reshape(fits, -1)
        return values if values.dtype == self.start.dtype else values.to(self.start.dtype)

    def _whole(self, x: Tensor) -> Tensor:
        try:
            values = self.user(x)
        except Exception as error:
            if not may_be_refused_value(error):
                raise
            self.user(self.start if self.batched else self.start[0])  # A fault recurs here.
            return x.new_full(self._shape, torch.nan)
        if values.shape != self._shape:
            raise ValueError(
                f"fun returned shape {tuple(values.shape)} after {tuple(self._shape)}. Keep the "
                "number of residuals fixed, and mask with torch.where."
            )
        return values

    def values(self, x: Tensor, fits: Tensor) -> Tensor:
        """The residuals alone."""
        if not self.batched:
            return self._flat(self._whole(x[0]), 1)
        if len(x) == len(self.start):
            return self._flat(self._whole(x), len(x))
        if 2 * len(x) < len(self.start) and self._can_subset(fits):
            return self._on_subset(x, fits)
        return self._flat(self._whole(self.start.index_put((fits,), x))[fits], len(x))

    def _on_subset(self, x: Tensor, fits: Tensor) -> Tensor:
        """Give every operation only these fits' rows of the data."""
        total = len(self.start)
        with Substitution(lambda t: t[fits.to(t.device)] if t.shape[:1] == (total,) else t):
            values = self.user(x)
        return self._flat(values, len(x))

    def _can_subset(self, fits: Tensor) -> bool:
        if self.subsets is None:
            self.subsets = False
            with attempt(ValueError, IndexError, TypeError), torch.no_grad():
                found = self._on_subset(self.start[fits], fits)
                expected = self.first[fits]
                self.subsets = self.traced and torch.allclose(found, expected, equal_nan=True)
        return self.subsets

    @property
    def noise(self) -> float:
        """The precision of a Jacobian that is no forward difference. Central ones lose a third."""
        return self.eps if self.traced or self.own else MARGIN * self.eps ** (2 * CENTRAL)

    def __call__(self, x: Tensor, fits: Tensor) -> Linearised:
        unused = self._unused
        self._unused = None
        if unused is not None and not torch.equal(x, self.start):
            unused = None
        if self.forward_differences or not self.traced:
            values = self.values(x.clone(), fits) if unused is None else self.first
            if self.own is not None:
                return values, functools.partial(self._given, x, fits, values.shape[1])
            differences = self.differences.forward if self.forward_differences else self.differences
            return values, functools.partial(differences, x, fits, values)
        with torch.enable_grad():
            if unused is not None and unused[1].requires_grad:
                point = unused[0]
                values = self._flat(unused[1], len(x))
            else:
                values = self.values(point := x.clone().requires_grad_(), fits)
        return values.detach(), functools.partial(self._jacobian, point, fits, values)

    def _given(self, x: Tensor, fits: Tensor, count: int) -> Tensor:
        assert self.own is not None
        whole = self.start.index_put((fits,), x)
        found = as_tensor(self.own(whole if self.batched else whole[0]), x.device)
        wanted = (len(whole), count, x.shape[1]) if self.batched else (count, x.shape[1])
        column = x.shape[1] == 1 and found.shape == wanted[:-1]
        if torch.atleast_2d(found).shape != wanted and not column:
            raise ValueError(
                f"jac returned shape {tuple(found.shape)}. Return {wanted}: a row for each "
                "residual, and a column for each parameter."
            )
        return found.reshape(len(whole), count, -1)[fits].mT.to(x.dtype)

    def _moved(self, x: Tensor, fits: Tensor, steps: Tensor) -> Tensor:
        """The residuals after moving each parameter alone, ``(fits, p, n)``."""
        if self.batched:
            return torch.stack([self.values(x + m, fits) for m in steps.diag_embed().unbind(1)], 1)
        points = x + steps[0].diag()
        values = vectorised(self.user, points) if self._vectorises else None
        if values is None:
            self._vectorises = False
            values = torch.stack([self._whole(point) for point in points.unbind()])
        return self._flat(values, len(values)).unsqueeze(0)

    def _check(self, x: Tensor, fits: Tensor) -> None:
        """Refuse a parameter that is hidden from autograd, and take differences if it partly is.

        The test is beside ``x``, where no guard and no saddle hides a derivative that is there.
        """
        step = self.differences.steps(x, fits)[0]
        values, jacobian = self(x := x + step, fits)
        found = jacobian().nan_to_num(0.0)
        expected = self.differences(x, fits, values)
        felt = expected.norm(dim=2) * step.abs() > ROUNDING * self.eps * values.norm(dim=1)[:, None]
        # A few fits of a batch may stand at a jump.
        for column in (~found.any(2).any(0) & (2 * felt.sum(0) > len(x))).nonzero()[:1]:
            raise ValueError(
                f"The residuals change with parameter {int(column)}, but autograd finds no "
                "derivative. Use torch operations on it, without math, .item() or "
                'torch.tensor(...), or pass jac="3-point".'
            )
        wrong = (found - expected).norm(dim=2) > MARGIN * self.eps**CENTRAL * expected.norm(dim=2)
        self.traced = not (self.user.leaks and wrong.any())

    def products(self, x: Tensor, fits: Tensor | None = None) -> MatrixFree | None:
        """Autograd's Jacobian at a point, or None if the residuals have no graph from there."""
        fits = self.members if fits is None else fits
        with torch.enable_grad():
            values = self.values(point := x.detach().clone().requires_grad_(), fits)
        if not values.requires_grad or not (graph := Graph(values, [point])).leaves:
            return None

        def forward_mode(vector: Tensor) -> Any:
            function = functools.partial(self.values, fits=fits)
            return torch.func.jvp(function, (point.detach(),), (vector.view_as(x),))[1].flatten()

        rows = [Rows(OutputMap([(get_gradient_edge(values), 1)]))]
        return MatrixFree(graph, rows, Parameters([{"params": [point]}]), [forward_mode])

    def _jacobian(self, point: Tensor, fits: Tensor, values: Tensor) -> Tensor:
        transposed = self._by_autograd(point, fits, values)
        x = point.detach()
        if not self._checked:
            self._checked = True
            if self.user.leaks or (transposed is not None and not transposed.any((0, 2)).all()):
                self._check(x, fits)
        if transposed is None or not self.traced:
            return self.differences(x, fits, values.detach())
        if math.isfinite(transposed.sum()):
            return transposed
        # Differences stand in where autograd gives 0 * inf, as for a power of zero.
        return transposed.where(transposed.isfinite(), self.differences(x, fits, values.detach()))

    def _by_autograd(self, point: Tensor, fits: Tensor, values: Tensor) -> Tensor | None:
        """One pass serves the same row or column of all fits. None if differences are cheaper."""
        number, size = point.shape
        count = values.shape[1]
        custom = values.requires_grad and Graph(values, [point]).has_python_nodes()
        tall = count > 2 * size and not (self._long and count <= _FEW_ROWS)
        if tall and not custom:
            # J v is the derivative of J^T u in u, unless an operation has no second one.
            with attempt(), torch.enable_grad():
                weights = torch.zeros_like(values, requires_grad=True)
                return self.passes(pulled(values, weights, point, graph=True), weights)
        if (tall or custom) and (products := self.products(point, fits)):
            if tall and products.exact_jvp:
                units = torch.eye(size, dtype=point.dtype, device=point.device).repeat(1, number)
                return products.jvps(units).view(size, number, -1).transpose(0, 1)
            if custom and products.rows_cost_more(size * number):
                return None
        return self.passes(values, point).mT

    def passes(self, output: Tensor, source: Tensor) -> Tensor:
        """The gradient of each of a fit's outputs, ``(fits, outputs, entries of the source)``."""
        gradient = functools.partial(pulled, output, source=source)
        basis = torch.eye(output.shape[1], dtype=output.dtype, device=output.device)
        basis = basis.unsqueeze(1).expand(-1, len(output), -1)
        if 2 * len(basis) <= _FEW_COLUMNS and not self._long:
            return torch.stack([gradient(unit) for unit in basis.unbind()], 1)
        chunks = basis.split(max(1, _ENTRIES // max(output.numel(), source.numel())))
        return torch.cat([map_rows(gradient, chunk) for chunk in chunks]).transpose(0, 1)
