"""The system of a sparse Jacobian."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_gn.jacobian.sparse import MANY_UNKNOWNS, SparseJacobian
from torch_gn.linalg import widest
from torch_gn.objective.batch import Trial
from torch_gn.objective.problem import Problem
from torch_gn.solvers.quadratic.normal import Solve, normal_equations
from torch_gn.solvers.quadratic.system import Settings, System


class Sparse(System):
    """Solves the normal equations in the widest dtype."""

    name = "sparse"
    jacobian = "sparse"
    direct = False
    corrections = 2
    _solve: Solve | None

    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__(problem, settings)
        assert problem.sparse is not None
        device = problem.start.device
        self._narrow = problem.sparse
        wide = SparseJacobian(problem.sparse.pattern, problem.sparse.values.to(widest(device)))
        self._normal = normal_equations(wide, settings.budget)
        self._squares = wide.column_squares()
        self._solve = None
        self.trace = self._squares.sum()
        self.settings = settings.replace(pattern=wide.pattern.columns)
        # Such problems have unknowns in physical units, a fair start, and a costly factorisation.
        self.fair_start = settings.adaptive and problem.size > MANY_UNKNOWNS

    def column_squares(self) -> Tensor:
        return self._squares.to(self.problem.start.dtype)

    def factor(self, shift: Tensor | float) -> bool:
        self._solve = None  # Freed first, so that two factors never coexist.
        self._solve = self._normal.factor(torch.zeros_like(self._squares) + shift)
        return self._solve is not None

    def minimiser(self, gradient: Tensor) -> Tensor:
        assert self._solve is not None
        return self._solve(-gradient.to(self._squares.dtype)).to(gradient.dtype)

    def correction(self, trial: Trial) -> Tensor:
        assert self.problem.single is not None
        deviation = self.problem.single.deviation(trial, self._narrow.jvp(trial.move))
        return self.minimiser(self._narrow.vjp(deviation))
