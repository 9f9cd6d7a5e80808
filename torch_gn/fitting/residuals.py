"""A residual function's Jacobian: from autograd, from differences, or the user's own."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import get_gradient_edge

from torch_gn.autograd.graph import Graph, map_rows
from torch_gn.autograd.outputs import OutputMap
from torch_gn.fitting.arrays import as_tensor
from torch_gn.fitting.calling import UserFunction, unrelated
from torch_gn.fitting.differences import Differences
from torch_gn.fitting.function import Box, Linearised
from torch_gn.fitting.values import BATCHED_ENTRIES, Values
from torch_gn.jacobian.products import MatrixFree, Rows
from torch_gn.parameters import Parameters

_FEW_ROWS = 512


class Residuals(Values):
    """The user's function as a `Function`. It is never evaluated outside the box.

    Args:
        start: ``(fits, p)``. Fits that are not asked for are held there.
        first: The function's result there, with its graph from ``start``.
        jacobian: The user's own, as a function of a tensor.
        step: The relative step of differences.
    """

    def __init__(
        self,
        user: UserFunction,
        start: Tensor,
        first: Tensor,
        box: Box,
        batched: bool,
        jacobian: Callable[..., Any] | None = None,
        step: Tensor | None = None,
    ) -> None:
        super().__init__(user, start, first, batched, traced=user.traced and jacobian is None)
        self._box, self._own = box, jacobian
        self._unused: tuple[Tensor, Tensor] | None = (start, first)
        self.eps = max(torch.finfo(first.dtype).eps, torch.finfo(start.dtype).eps)
        self.has_own_jacobian = jacobian is not None
        if self.traced and not (first.requires_grad or user.uses_numpy):
            raise unrelated()
        self.may_be_rough = jacobian is None and self.eps < 1e-10 and not (batched or user.leaks)
        self.rough = self.may_be_rough and (self._long or not self.traced)
        self.differences = Differences(self._moved, self._start, box, self.eps, step)

    @property
    def noise(self) -> float:
        """The precision of a Jacobian that is not rough."""
        return self.eps if self.traced or self.has_own_jacobian else 10 * self.eps ** (2 / 3)

    def __call__(self, x: Tensor, fits: Tensor) -> Linearised:
        unused, self._unused = self._unused, None
        if unused is not None and not torch.equal(x.nan_to_num(), self._start.nan_to_num()):
            unused = None
        if self.rough or not self.traced:
            values = self.values(x.clone(), fits) if unused is None else self.first.clone()
            if self._own is not None:
                return values, functools.partial(self._given, x, fits, values.shape[1])
            return values, functools.partial(self.differences, x, fits, values, not self.rough)
        with torch.enable_grad():
            if unused is not None and unused[1].requires_grad:
                point, values = unused[0], self._flat(unused[1], len(x))
            else:
                values = self.values(point := x.detach().clone().requires_grad_(), fits)
        return values.detach(), functools.partial(self._jacobian, point, fits, values)

    def own_jacobian(self, x: Tensor) -> Any:
        """What the user's ``jac`` returns for all fits."""
        assert self._own is not None
        return self._own(x if self._batched else x[0])

    def _given(self, x: Tensor, fits: Tensor, count: int) -> Tensor:
        found = self.own_jacobian(whole := self._start.index_put((fits,), x))
        found = as_tensor(found, x.device)
        wanted = (*whole.shape[: self._batched], count, x.shape[1])
        if torch.atleast_2d(found).shape != wanted and found.shape != wanted[:-1] * (
            wanted[-1] == 1
        ):
            raise ValueError(
                f"jac returned shape {tuple(found.shape)}. Return {wanted}: a row for each "
                "residual, and a column for each parameter."
            )
        return found.reshape(len(whole), count, -1)[fits].mT.to(x.dtype)

    def _moved(self, x: Tensor, fits: Tensor, steps: Tensor) -> Tensor:
        """The residuals after moving each parameter alone, ``(fits, p, n)``."""
        points = x[:, None] + steps.diag_embed()
        if not self._batched:
            return self.at_points(points[0])[None]
        return torch.stack([self.values(column, fits) for column in points.unbind(1)], 1)

    def agrees_with_differences(self, x: Tensor, fits: Tensor, transposed: Tensor) -> bool:
        """For a function that hides some use of a parameter from autograd."""
        if not (self.traced and self._user.leaks):
            return True
        expected = self.differences(x, fits, self.values(x, fits), fine=True).nan_to_num(0.0)
        error = (transposed.nan_to_num(0.0) - expected).norm(dim=2)
        return bool((error <= self.eps ** (1 / 3) * 10 * expected.norm(dim=2)).all())

    def check_followed(self, x: Tensor, fits: Tensor, values: Tensor, transposed: Tensor) -> None:
        """Refuse a parameter that moves the residuals in proportion, but has no derivative."""
        silent = ~transposed.any(2).any(0)
        if not self.traced or not silent.any():
            return
        step = self.differences.steps(x, fits, self.eps ** (1 / 3))[0]
        step = step.where((x + 2 * step).clamp(*self._box) == x + 2 * step, -step)
        for column in silent.nonzero()[:, 0].tolist():
            move = torch.zeros_like(x)
            move[:, column] = step[:, column]
            near, far = (
                self.values((x + k * move).clamp(*self._box), fits) - values for k in (1, 2)
            )
            size, bend = near.norm(dim=1), (far - 2 * near).norm(dim=1)
            linear = (size > 100 * self.eps * values.norm(dim=1)) & (bend < 0.05 * size)
            # A guard at the start hides a derivative that is there right beside it.
            if linear.any() and not self((x + move).clamp(*self._box), fits)[1]()[:, column].any():
                raise ValueError(
                    f"The residuals change with parameter {column}, but autograd finds no "
                    "derivative. Use torch operations on it, without math, .item() or "
                    'torch.tensor(...), or pass jac="3-point".'
                )

    def products(self, point: Tensor, fits: Tensor, values: Tensor) -> MatrixFree | None:
        """The Jacobian of residuals that have a graph from ``point``, or None if they have none."""
        graph = Graph(values, [point]) if values.requires_grad else None
        if graph is None or not graph.leaves:
            return None
        rows = [Rows(OutputMap([(get_gradient_edge(values), 1)]))]
        fallbacks = [functools.partial(self._forward_mode, point.detach(), fits)]
        return MatrixFree(graph, rows, Parameters([{"params": [point]}]), fallbacks)

    def _jacobian(self, point: Tensor, fits: Tensor, values: Tensor) -> Tensor:
        """Fits are independent, so one pass serves the same row or column of all of them."""
        (number, size), count = point.shape, values.shape[1]
        products = self.products(point, fits, values)
        if products is None:
            return point.new_zeros(number, size, count)
        graph = products.graph
        tall = count > 2 * size and not (self._long and count <= _FEW_ROWS)
        by_column = tall and (not graph.has_python_nodes() or products.has_exact_jvp())
        if not by_column and graph.has_python_nodes() and products.rows_are_dearer(size * number):
            return self.differences(point.detach(), fits, values.detach(), fine=True)
        multiply = products.jvp if by_column else products.vjp
        basis = torch.eye(size if by_column else count, dtype=point.dtype, device=point.device)
        basis = basis.repeat(1, number) if number > 1 else basis
        if by_column and size <= 4 and not self._long:
            parts = torch.stack([multiply(unit) for unit in basis.unbind()])
        else:
            if by_column:
                products.has_exact_jvp()  # Settles how to multiply, which vmap must not see.
            chunks = basis.split(max(1, BATCHED_ENTRIES // values.numel()))
            parts = torch.cat([map_rows(multiply, chunk) for chunk in chunks])
        parts = parts.view(len(basis), number, -1)
        transposed = parts.transpose(0, 1) if by_column else parts.permute(1, 2, 0)
        if transposed.sum().isfinite():
            return transposed
        # Differences stand in where autograd gives 0 * inf, as for a power of zero.
        repair = self.differences(point.detach(), fits, values.detach(), fine=True)
        return transposed.where(transposed.isfinite(), repair)

    def _forward_mode(self, point: Tensor, fits: Tensor, vector: Tensor) -> Tensor:
        function = functools.partial(self.values, fits=fits)
        tangent: Tensor = torch.func.jvp(function, (point,), (vector.view(point.shape),))[1]
        return tangent.flatten()
