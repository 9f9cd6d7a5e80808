"""Newton's system, for a few parameters under bounds or constraints. It is not Gauss-Newton.

A cost that is no convex function of some outputs, and a curved constraint under its multiplier,
have a curvature that Gauss-Newton leaves out. L-BFGS cannot keep to limits.
"""

from __future__ import annotations

import functools
from typing import Any

import torch
from torch import Tensor

from torch_gn.autograd.graph import attempt, map_rows, pull_back, pull_back_flat
from torch_gn.linalg import cholesky, cholesky_solve, widest
from torch_gn.objective.problem import Problem
from torch_gn.record import NEWTON
from torch_gn.solvers.quadratic.system import Settings, System


def hessian_of(problem: Problem) -> Tensor | None:
    """That of the closure's loss, or None if an operation has no second derivative."""
    batch = problem.single
    if batch is None or problem.ranks.size > 1 or batch.graph.has_python_nodes():
        return None
    parameters = problem.parameters
    loss = batch.evaluation.loss
    with attempt():
        with torch.enable_grad():
            parts = pull_back([loss], [torch.ones_like(loss)], parameters.tensors, True)
            gradient = parameters.flatten(parts)
        if not gradient.requires_grad:
            return parameters.zeros(problem.size, problem.size)
        product = functools.partial(_product, gradient, parameters.tensors)
        rows = map_rows(product, torch.ones_like(gradient).diag())
        return ((rows + rows.T) / 2).nan_to_num(0, 0, 0)
    return None


def _product(gradient: Tensor, tensors: list[Tensor], vector: Tensor) -> Tensor:
    return pull_back_flat([gradient], [vector], tensors)


class Newton(System):
    """The damping also makes the Hessian positive definite: a factorisation fails until it is."""

    name = "newton"
    jacobian = "none"
    direct = False
    bends = False

    def __init__(self, problem: Problem, settings: Settings, hessian: Tensor) -> None:
        super().__init__(problem, settings)
        self._matrix = hessian.to(widest(hessian.device), copy=True)
        # Each shift holds the curvature of the closure's own penalties, as the Hessian does.
        self._matrix.diagonal().sub_(problem.diagonal - problem.decay)
        self._squares = hessian.abs().amax(1)
        self.trace = self._squares.sum()

    def column_squares(self) -> Tensor:
        return self._squares

    def mean_curvature(self) -> float:
        return float((self._squares / self.metric).mean())

    def factor(self, shift: Tensor | float) -> bool:
        self._root = cholesky(self._matrix, shift)
        return self._root is not None

    def minimiser(self, gradient: Tensor) -> Tensor:
        assert self._root is not None
        return cholesky_solve(self._root, -gradient.to(self._root.dtype)).to(gradient.dtype)

    def report(self) -> dict[str, Any]:
        return super().report() | {"method": NEWTON}
