"""Evaluates a residual function and its Jacobian for a whole batch of fits."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import get_gradient_edge

from torch_gn.autograd.graph import Graph, map_rows
from torch_gn.autograd.outputs import OutputMap
from torch_gn.jacobian.products import MatrixFree, Rows
from torch_gn.parameters import Parameters

_BATCHED_ENTRIES = 2**18


class Residuals:
    """The user's function as a map from ``(fits, p)`` to ``(fits, n)``.

    Attributes:
        eps: The precision of the residuals, which may be lower than that of the parameters.
    """

    def __init__(self, function: Callable[[Tensor], Any], batched: bool) -> None:
        self._function, self._batched = function, batched
        self._shape: torch.Size | None = None
        self.eps = 0.0

    def _call(self, x: Tensor) -> Tensor:
        try:
            values = self._function(x if self._batched else x[0])
        except RuntimeError as error:
            if "numpy()" in str(error):
                raise TypeError("fn passes x to NumPy. Use torch operations instead.") from error
            raise
        if isinstance(values, list | tuple) and values and isinstance(values[0], Tensor):
            values = torch.stack(list(values), -1)
        if not isinstance(values, Tensor):
            raise TypeError(
                f"fn returned a {type(values).__name__}. Compute the residuals with torch "
                "operations and return a tensor, so that they can be differentiated."
            )
        shape = tuple(values.shape)
        if self._batched and (values.ndim != 2 or len(values) != len(x)):
            raise ValueError(
                f"fn returned shape {shape} for {len(x)} fits. With batched=True it must map "
                "(fits, parameters) to (fits, residuals)."
            )
        if not values.numel() or (not self._batched and values.ndim > 1):
            raise ValueError(
                f"fn returned shape {shape}. Return a vector of residuals: flatten them, or pass "
                "batched=True for independent fits."
            )
        if self._shape not in (None, values.shape):
            raise ValueError(
                f"fn returned shape {shape} after {tuple(self._shape or ())}. Keep the number of "
                "residuals fixed, and mask with torch.where."
            )
        self._shape = values.shape
        if values.is_complex():
            values = torch.view_as_real(values.resolve_conj())
        return values.reshape(len(x), -1)

    def __call__(self, x: Tensor) -> tuple[Tensor, Callable[[], Tensor]]:
        """The residuals, and a function that gives the transposed Jacobian, ``(fits, p, n)``."""
        point = x.detach().clone().requires_grad_()
        with torch.enable_grad():
            values = self._call(point)
        graph = Graph(values, [point]) if values.requires_grad else None
        if graph is None or not graph.leaves:
            raise ValueError(
                "The residuals do not depend on x in a way that autograd can follow. Use torch "
                "operations on x, without .item(), NumPy or torch.tensor(...)."
            )
        self.eps = max(torch.finfo(values.dtype).eps, torch.finfo(x.dtype).eps)
        return values.detach().to(x.dtype), lambda: self._jacobian(graph, point, values)

    def check_followed(
        self, x: Tensor, values: Tensor, transposed: Tensor, bounds: tuple[Tensor, Tensor]
    ) -> None:
        """Refuse a parameter that moves the residuals in proportion, but has no derivative."""
        step = self.eps ** (1 / 3) * x.abs().where(x != 0, 1)
        step = step.where(x + 2 * step <= bounds[1], -step * (x - 2 * step >= bounds[0]))
        silent = ~transposed.any(2).any(0)
        for column in silent.nonzero()[:, 0].tolist():
            move = torch.zeros_like(x)
            move[:, column] = step[:, column]
            near, far = (self._call(x + k * move) - values for k in (1, 2))
            size, bend = near.norm(dim=1), (far - 2 * near).norm(dim=1)
            if ((size > 100 * self.eps * values.norm(dim=1)) & (bend < 0.05 * size)).any():
                raise ValueError(
                    f"The residuals change with parameter {column}, but autograd finds no "
                    "derivative. Use torch operations on it, without math, .item() or "
                    "torch.tensor(...), and do not start it on a kink."
                )

    def _jacobian(self, graph: Graph, point: Tensor, values: Tensor) -> Tensor:
        """Fits are independent, so one pass serves the same row or column of all of them."""
        (fits, size), count = point.shape, values.shape[1]
        rows = [Rows(OutputMap([(get_gradient_edge(values), 1)]))]
        fallbacks = [functools.partial(self._forward_mode, point.detach())]
        products = MatrixFree(graph, rows, Parameters([{"params": [point]}]), fallbacks)
        by_column = count > 2 * size and products.has_exact_jvp()
        multiply = products.jvp if by_column else products.vjp
        basis = torch.eye(size if by_column else count, dtype=point.dtype, device=point.device)
        chunks = basis.split(max(1, _BATCHED_ENTRIES // values.numel()))
        parts = torch.cat([map_rows(multiply, chunk.repeat(1, fits)) for chunk in chunks])
        parts = parts.view(len(basis), fits, -1)
        transposed = parts.transpose(0, 1) if by_column else parts.permute(1, 2, 0)
        return self._repaired(transposed, point.detach(), values.detach())

    def _repaired(self, transposed: Tensor, x: Tensor, values: Tensor) -> Tensor:
        """Differences stand in where autograd gives 0 * inf, as for a power of zero."""
        if transposed.sum().isfinite():
            return transposed
        broken = ~transposed.sum(2).isfinite() & values.sum(1, keepdim=True).isfinite()
        for column in broken.any(0).nonzero()[:, 0].tolist():
            transposed = transposed.contiguous()
            for sign in (1, -1):
                moved = x.clone()
                moved[:, column] += (
                    sign * self.eps**0.5 * x[:, column].abs().where(x[:, column] != 0, 1)
                )
                slope = (self._call(moved) - values) / (moved - x)[:, column, None]
                transposed[:, column] = transposed[:, column].where(
                    transposed[:, column].isfinite(), slope
                )
        return transposed

    def _forward_mode(self, point: Tensor, vector: Tensor) -> Tensor:
        tangent: Tensor = torch.func.jvp(self._call, (point,), (vector.view(point.shape),))[1]
        return tangent.flatten().to(point.dtype)
