"""A Gram matrix that is diagonalised once, and then serves any gradient and any damping."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_gn.jacobian.stored import StoredJacobian
from torch_gn.linalg import widest
from torch_gn.objective.problem import Problem
from torch_gn.solvers.quadratic.bfgs import Secant, updated_solve
from torch_gn.solvers.quadratic.choice import estimate, refuse
from torch_gn.solvers.quadratic.direct import Dual, Primal
from torch_gn.solvers.quadratic.system import Settings
from torch_gn.stored import Stored

_STEP_OVERHEAD = 5e7  # The interpreter's share of a step, in multiply-adds
_STEP_PASSES = 4  # A forward and a backward pass, a trial, and the walk of the graph
_STREAMING = 40  # A matrix-vector product waits for memory, which makes each entry cost this.
_BATCHING = 10  # Passes for the Jacobian run this much faster together.
_EIGH = 10  # Multiply-adds of a diagonalisation, over the cube of the side


@dataclass(frozen=True)
class Spectrum(Stored, tag="spectrum"):
    """The eigenvalues and eigenvectors of ``J^T J``, or of ``J J^T`` if that is smaller.

    Attributes:
        values: The eigenvalues.
        vectors: The eigenvectors, in rows.
        row_groups: For ``J J^T``, the packed Jacobian of the snapshot.
        shift: For ``J J^T``, a multiple of the identity that bounds the penalties' curvature.
        squares: The diagonal of ``J^T J``.
        price: The cost of a new spectrum, in steps that reuse one.
        metric: What the damping multiplies. The eigenvalues are relative to it.
    """

    values: Tensor
    vectors: Tensor
    row_groups: list[dict[str, Any]] | None
    shift: float
    squares: Tensor
    price: float
    metric: Tensor | float = 1.0

    def solve(self, gradient: Tensor, damping: float) -> Tensor:
        """``-(J^T J + diagonal + damping * metric)^-1 gradient``, by matrix-vector products."""
        return self._solve(gradient.to(self.values.dtype), damping).to(gradient.dtype)

    def solve_updated(self, gradient: Tensor, damping: float, secants: Sequence[Secant]) -> Tensor:
        """The same, after BFGS updates from the steps since the snapshot.

        A Gram matrix mostly goes stale in a few directions, which the steps themselves reveal.
        """
        pairs = [(move, change + damping * self.metric * move) for move, change in secants]
        return updated_solve(gradient, pairs, lambda vector: self.solve(vector, damping))

    def _solve(self, gradient: Tensor, damping: float) -> Tensor:
        if self.row_groups is None:
            return (self.vectors @ gradient / -(self.values + damping)) @ self.vectors
        damping += self.shift
        jacobian = StoredJacobian.unpack(self.row_groups, len(gradient), gradient)
        weights = (self.vectors @ jacobian.jvp(gradient) / (self.values + damping)) @ self.vectors
        return (jacobian.vjp(weights) - gradient) / damping

    def largest(self) -> float:
        """The largest eigenvalue."""
        return float(self.values[-1]) + self.shift


def diagonalise(problem: Problem, budget: float, scaled: bool = False) -> tuple[Spectrum, str]:
    """The spectrum at the current parameters, and the name of the Jacobian's path.

    Args:
        scaled: Use Marquardt's scaling, unless there are fewer outputs than parameters.
    """
    # Eigenvalues are only as precise as the largest, so float32 would lose the weak ones.
    dtype = widest(problem.start.device)
    size = problem.size
    side = problem.rows if 0 < problem.rows < size else size
    costs, one_pass, _ = estimate(problem, budget, dtype.itemsize)
    cost = costs["primal" if side == size else "dual"]
    memory = cost.memory + 2 * side**2 * dtype.itemsize
    if memory > budget:
        raise refuse(problem, "GRLM", memory, budget, "Switch to RGGN, which can run matrix-free")
    system = (Primal if side == size else Dual)(problem, Settings(precise=True))
    squares = system.column_squares().clone()
    gram = system.ridge.gram
    row_groups = None
    shift = 0.0
    if isinstance(system, Dual):
        # The factors may view tensors that the user goes on to overwrite.
        row_groups = system.ridge.jacobian.map(torch.clone).pack()
        shift = float(torch.as_tensor(problem.diagonal, dtype=dtype, device=gram.device).max())
    else:
        gram.diagonal().add_(problem.diagonal)
    if not gram.diagonal().isfinite().all():
        raise ValueError(
            "The Jacobian is not finite at the current parameters, so no step was taken. Check "
            "the model for a root or a logarithm of zero, and the data for huge values."
        )
    metric: Tensor | float = 1.0
    if scaled and side == size:
        diagonal = gram.diagonal().where(gram.diagonal() > 0, 1)
        units = diagonal.rsqrt()[:, None]
        values, vectors = torch.linalg.eigh(units * gram * units.T)
        vectors *= units
        metric = diagonal.to(problem.start.dtype)
    else:
        values, vectors = torch.linalg.eigh(gram)
    reuse = _STEP_PASSES * one_pass + _STREAMING * side**2 + _STEP_OVERHEAD
    price = 1 + (cost.passes / _BATCHING + cost.algebra + _EIGH * side**3 + _STEP_OVERHEAD) / reuse
    return Spectrum(
        values.clamp_min(0), vectors.T.contiguous(), row_groups, shift, squares, price, metric
    ), system.jacobian
