"""Exact solves in parameter space or in sample space, by Cholesky's factors or else by QR."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from torch_gn.jacobian.gram import add_primal_gram, dual_gram
from torch_gn.jacobian.stored import StoredJacobian
from torch_gn.linalg import cholesky, cholesky_solve, concatenated, factor_of_rows
from torch_gn.objective.batch import Trial
from torch_gn.objective.problem import Problem
from torch_gn.objective.ranks import Ranks
from torch_gn.solvers.quadratic.system import Settings, System

_ROUGH_SAMPLES = 32  # Enough to tell a column's order of magnitude
_CHUNK = 2  # Rows of a QR factorisation at a time, for each column
_COPIES = 8  # What it holds at most, in matrices with a column for each parameter
_ROUNDINGS = 1e3  # A smaller singular value, in units of the largest one's rounding, is noise.


class PrimalRidge:
    """Minimises ``|J v + residual|^2 / 2 + gradient . v + v . shift v / 2`` with ``J^T J``."""

    def __init__(self, jacobians: Iterable[StoredJacobian], like: Tensor, ranks: Ranks) -> None:
        self.gram = like.new_zeros(len(like), len(like))
        with ranks.together():
            for jacobian in jacobians:
                add_primal_gram(self.gram, jacobian.to(like.dtype))
        ranks.sum(self.gram)
        self.root: Tensor | None = None

    def factor(self, shift: Tensor | float, check: bool = True) -> bool:
        """Factor for a diagonal shift. False if that fails."""
        self.root = None  # Freed first, so that two factors never coexist.
        self.shift = shift
        self.root = cholesky(self.gram, shift, check)
        return self.root is not None

    def factor_stably(self, jacobians: Iterable[StoredJacobian], ranks: Ranks) -> None:
        """Make up for a failed `factor` by QR."""
        shift = torch.zeros_like(self.gram[0]) + self.shift
        size = len(self.gram)
        groups = (group for jacobian in jacobians for group in jacobian.row_groups)
        chunks = (chunk for group in groups for chunk in group.chunks(_CHUNK * size))
        with ranks.together():
            own = factor_of_rows(shift / ranks.size, (c.dense(size, shift) for c in chunks))
        parts = (part.T for part in ranks.gather(own))
        self.root = own if ranks.size == 1 else factor_of_rows(0 * shift, parts)

    def solve(self, gradient: Tensor) -> Tensor:
        """The minimiser, where ``gradient`` includes ``J^T residual``."""
        assert self.root is not None
        return cholesky_solve(self.root, -gradient.to(self.gram.dtype)).to(gradient.dtype)


class DualRidge:
    """The same minimiser with ``J J^T`` in the precision ``dtype``, by the Woodbury identity."""

    def __init__(self, jacobian: StoredJacobian, dtype: torch.dtype) -> None:
        self.jacobian = jacobian.to(dtype)
        self.root: Tensor | None = None

    @functools.cached_property
    def gram(self) -> Tensor:
        """``J J^T``."""
        return dual_gram(self.jacobian)

    def factor(self, shift: Tensor | float, check: bool = True) -> bool:
        """Factor for a positive diagonal shift. False if that fails."""
        self.root = None
        self._diagonal = shift
        self._refines = False
        self.shift = float(shift.min()) if isinstance(shift, Tensor) else shift
        self._weights: Tensor | None = None
        if isinstance(shift, Tensor) and shift.max() > self.shift:
            self._weights = (self.shift / shift).to(self.jacobian.like.dtype)
        gram = self.gram if self._weights is None else dual_gram(self.jacobian, self._weights)
        self.root = cholesky(gram, self.shift, check)
        return self.root is not None and self.shift > 0

    def factor_stably(self, *_: object) -> None:
        """Make up for a failed `factor` by QR."""
        columns = self.jacobian.matrix().T
        rows = self.jacobian.rows
        if self._weights is not None:
            columns *= self._weights.sqrt()[:, None]
        shift = columns.new_full((rows,), self.shift)
        self.root = factor_of_rows(shift, [columns])
        self._refines = True

    def solve(self, residual: Tensor, gradient: Tensor | None = None) -> Tensor:
        """The minimiser."""
        assert self.root is not None
        dtype = residual.dtype
        target = -residual.to(self.root.dtype)
        free = None if gradient is None else gradient.to(target.dtype) / -self._diagonal
        if free is not None:
            target -= self.jacobian.jvp(free)
        weights = 1.0 if self._weights is None else self._weights
        step = self.jacobian.vjp(dual := cholesky_solve(self.root, target)).mul_(weights)
        if self._refines:  # Such a dual is so large that its rounding errors matter.
            missed = target - self.jacobian.jvp(step) - self.shift * dual
            step += self.jacobian.vjp(cholesky_solve(self.root, missed)).mul_(weights)
        return (step if free is None else step.add_(free)).to(dtype)


def joined(jacobians: list[StoredJacobian], ranks: Ranks) -> StoredJacobian:
    """The rows of all batches on all ranks."""
    first = jacobians[0]
    local = StoredJacobian([p for j in jacobians for p in j.row_groups], first.columns, first.like)
    if ranks.size == 1:
        return local
    packed = [row_group for part in ranks.gather(local.pack()) for row_group in part]
    return StoredJacobian.unpack(packed, first.columns, first.like)


def joined_rows(parts: list[Tensor], ranks: Ranks) -> Tensor:
    """One number per row of `joined`."""
    local = concatenated(parts, parts[0])
    return concatenated(ranks.gather(local), local)


class _Direct(System):
    ridge: PrimalRidge | DualRidge

    def _jacobians(self) -> Iterator[StoredJacobian]:
        for batch in self.problem.batches():
            stored = batch.stored
            self.jacobian = batch.plan.name
            yield stored

    def factor(self, shift: Tensor | float) -> bool:
        problem = self.problem
        settings = self.settings
        gram = self.ridge.gram
        stable = (
            settings.precise and settings.adaptive and problem.eps == torch.finfo(gram.dtype).eps
        )
        if self.ridge.factor(shift, self.checks or stable):
            return True
        if not stable or len(gram) * gram.element_size() * _COPIES * problem.size > settings.budget:
            return False
        if self.damping < (_ROUNDINGS * problem.eps) ** 2 * self.mean_curvature():
            return False
        self.ridge.factor_stably(self._jacobians(), problem.ranks)
        return True

    def determined(self) -> float:
        root = self.ridge.root
        size = len(self.ridge.gram)
        if root is None:
            return size
        return float((1 - self.ridge.shift / root.diagonal()[:size].square()).clamp(0, 1).sum())


class Primal(_Direct):
    """Factors a matrix with one row per parameter. Batches and ranks only add to it."""

    name = "primal"
    ridge: PrimalRidge

    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__(problem, settings)
        like = problem.start.to(settings.dtype(problem.start))
        self.ridge = PrimalRidge(self._jacobians(), like, problem.ranks)
        self.trace = self.ridge.gram.trace()

    def column_squares(self) -> Tensor:
        return self.ridge.gram.diagonal().to(self.problem.start.dtype)

    def minimiser(self, gradient: Tensor) -> Tensor:
        return self.ridge.solve(gradient)


class Dual(_Direct):
    """Factors a matrix with one row per output, built from the factors of all batches."""

    name = "dual"
    ridge: DualRidge

    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__(problem, settings)
        jacobians = []
        residuals = []
        remainders = []
        with problem.ranks.together():
            for batch in problem.batches():
                jacobians.append(batch.stored)
                self.jacobian = batch.plan.name
                residual, remainder = batch.decompose()
                residuals.append(residual)
                remainders += [] if remainder is None else [remainder]
        dtype = settings.dtype(problem.start)
        self.ridge = DualRidge(joined(jacobians, problem.ranks), dtype)
        self._residual = joined_rows(residuals, problem.ranks)
        self._remainder: Tensor | None = None
        if problem.ranks.add(len(remainders))[0] or problem.decays:
            total = problem.ranks.sum(sum(remainders, torch.zeros_like(problem.start)))
            self._remainder = total + problem.decay * problem.start
        self.trace = self.ridge.gram.trace()

    def column_squares(self) -> Tensor:
        return self.ridge.jacobian.column_squares().to(self.problem.start.dtype)

    def minimiser(self, gradient: Tensor) -> Tensor:
        return self.ridge.solve(torch.zeros_like(self._residual), gradient)

    def step(self, pull: Tensor | None) -> Tensor:
        if pull is not None and self._remainder is not None:
            pull = self._remainder + pull
        return self.ridge.solve(self._residual, self._remainder if pull is None else pull)

    def estimated_squares(self) -> Tensor:
        return self.ridge.jacobian.column_squares(_ROUGH_SAMPLES).to(self.problem.start.dtype)

    def correction(self, trial: Trial) -> Tensor:
        with self.problem.ranks.together():
            parts = [batch.deviation(trial) for batch in self.problem.batches()]
        return self.ridge.solve(joined_rows(parts, self.problem.ranks))
