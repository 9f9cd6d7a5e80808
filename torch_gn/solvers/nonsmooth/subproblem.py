"""The prox-linear subproblem: minimise ``h(z + J d)`` plus a `Regulariser` over the move ``d``."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_gn.jacobian.blocks import DenseBlock
from torch_gn.jacobian.gram import dual_gram
from torch_gn.jacobian.stored import Jacobian, RowGroup, StoredJacobian
from torch_gn.linalg import concatenated, symmetric
from torch_gn.losses.outer import Outer, Smoothed
from torch_gn.objective.problem import Problem
from torch_gn.objective.ranks import Ranks
from torch_gn.solvers.quadratic.direct import joined


@dataclass(frozen=True)
class Solution:
    """A solver's answer.

    Attributes:
        move: The minimiser, or the best move found.
        decrease: By how much the move lowers ``h``.
        gap: A bound on how far the subproblem's value is above its minimum.
        iterations: Newton steps, epochs or gradient steps.
        slopes: The dual variable: one number per output.
    """

    move: Tensor
    decrease: float
    gap: float
    iterations: int
    slopes: Tensor | None = None


@dataclass(frozen=True)
class Stop:
    """A solve ends at a move's relative error, a ``limit`` of iterations, or a negligible gap."""

    tolerance: float
    limit: int
    negligible: float

    def reached(self, gap: float, move: Tensor, convexity: float, iterations: int) -> bool:
        wanted = self.tolerance**2 * convexity * float(move @ move) / 2
        return gap <= max(wanted, self.negligible) or iterations >= self.limit


def joined_slopes(models: Sequence[Smoothed], like: Tensor) -> Tensor:
    """The gradients of all terms, as one number per output."""
    return concatenated([model.gradient.flatten() for model in models], like)


@dataclass(frozen=True)
class Shard:
    """Some of the data: outer functions, their outputs ``z``, and the outputs' Jacobian."""

    outers: list[Outer]
    outputs: list[Tensor]
    jacobian: Jacobian

    def split(self, flat: Tensor) -> list[Tensor]:
        """One number per output, arranged like ``outputs``."""
        parts = flat.split_with_sizes([z.numel() for z in self.outputs])
        return [part.view(z.shape) for part, z in zip(parts, self.outputs, strict=True)]

    def shifted(self, change: Tensor) -> list[Tensor]:
        """``z + change``."""
        return [z + dz for z, dz in zip(self.outputs, self.split(change), strict=True)]

    def value(self, points: Sequence[Tensor]) -> float:
        """``h`` at some outputs."""
        return sum(float(h.value(z)) for h, z in zip(self.outers, points, strict=True))

    def smoothed(
        self, points: Sequence[Tensor], smoothing: float, anchors: Sequence[Tensor | None] = ()
    ) -> list[Smoothed]:
        """Each term's envelope at some outputs."""
        triples = zip(self.outers, points, anchors or [None] * len(points), strict=True)
        return [h.smoothed(z, smoothing, anchor) for h, z, anchor in triples]

    def extent(self) -> tuple[float, float]:
        """The weighted sum of the distances from a kink, and the sum of the weights."""
        pairs = [h.extent(z) for h, z in zip(self.outers, self.outputs, strict=True)]
        return sum(pair[0] for pair in pairs), sum(pair[1] for pair in pairs)


@dataclass(frozen=True)
class StoredShard(Shard):
    """All of a rank's data, with its Jacobian in memory: one row group for each term."""

    jacobian: StoredJacobian
    ranks: Ranks

    @functools.cached_property
    def transposed(self) -> Tensor:
        """``J^T``, with all its entries."""
        return self.jacobian.matrix().T

    @functools.cached_property
    def gathered(self) -> StoredJacobian:
        """The Jacobian of all ranks."""
        return joined([self.jacobian], self.ranks)

    @functools.cached_property
    def gram(self) -> Tensor:
        """``J J^T`` over all ranks, in full."""
        return symmetric(dual_gram(self.gathered))

    @functools.cached_property
    def rough_gram(self) -> Tensor:
        """The same in float32."""
        return self.gram.float()

    @functools.cached_property
    def kernel(self) -> Tensor:
        """For a single term, the mean over a sample's outputs of each one's own ``J J^T``."""
        (group,) = self.jacobian.row_groups
        columns = self.jacobian.columns
        like = self.jacobian.like
        outputs = (StoredJacobian([group.output(i)], columns, like) for i in range(group.width))
        return functools.reduce(Tensor.add_, map(dual_gram, outputs)) / group.width

    @functools.cached_property
    def _column_squares(self) -> Tensor:
        return self.ranks.sum(self.jacobian.column_squares())

    def curvatures(self, smoothing: float) -> Tensor:
        """The diagonal of ``J^T H J``, with the mean of ``H``'s diagonal in place of ``H``."""
        pairs = zip(self.outers, self.outputs, strict=True)
        trace = sum(outer.stiffest(z, smoothing).trace() for outer, z in pairs)
        trace, rows = self.ranks.add(trace, self.jacobian.rows)
        return trace / max(rows, 1) * self._column_squares

    def to(self, dtype: torch.dtype) -> StoredShard:
        """The same in another precision."""
        outers = [outer.map(lambda field: field.to(dtype)) for outer in self.outers]
        outputs = [z.to(dtype) for z in self.outputs]
        return StoredShard(outers, outputs, self.jacobian.to(dtype), self.ranks)

    def with_matrix(self, outputs: Tensor, matrix: Tensor) -> StoredShard:
        """The same outer functions, with other flat outputs and another Jacobian."""
        pairs = zip(matrix.split([z.numel() for z in self.outputs]), self.outputs, strict=True)
        parts = [part.unflatten(0, z.shape) for part, z in pairs]
        row_groups = [RowGroup(len(part), part.shape[1], {0: DenseBlock(part)}) for part in parts]
        jacobian = dataclasses.replace(self.jacobian, row_groups=row_groups)
        return StoredShard(self.outers, self.split(outputs), jacobian, self.ranks)


def stored_shard(problem: Problem) -> tuple[StoredShard, str]:
    """All batches in memory, and the name of the Jacobian's path."""
    outers = []
    outputs = []
    row_groups = []
    name = "none"
    with problem.ranks.together():
        for batch in problem.batches():
            outers += [term.outer for term in batch.terms]
            outputs += [term.outputs.clone() for term in batch.terms]
            row_groups += batch.plain_plan.build().row_groups
            name = batch.plain_plan.name
    jacobian = StoredJacobian(row_groups, problem.size, problem.start.new_zeros(()))
    return StoredShard(outers, outputs, jacobian, problem.ranks), name
