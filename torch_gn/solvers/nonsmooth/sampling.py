"""Mini-batches of a prox-linear subproblem: slices of stored factors, or the user's batches."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_gn.jacobian.stored import RowGroup, StoredJacobian
from torch_gn.objective.problem import Problem
from torch_gn.solvers.nonsmooth.subproblem import Shard, StoredShard


@dataclass(frozen=True)
class Duals:
    """What is remembered for each term's units: the snapshot's slopes, and the anchors."""

    slopes: list[Tensor]
    anchors: list[Tensor | None]


class Sampler:
    """The data of one rank in the user's batches, linearised anew each time that they come up.

    Attributes:
        count: Mini-batches in an epoch, the same on all ranks.
        remembers: Whether `everything` is a single shard whose units keep their order.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.ranks = problem.ranks
        self.count = int(problem.ranks.largest(problem.batch_count)[0])
        self.remembers = problem.single is not None

    def everything(self) -> Iterator[Shard]:
        """All data, in as few shards as fit. Here each has a matrix-free Jacobian."""
        for model in self._problem.batches():
            terms = model.terms
            yield Shard([t.outer for t in terms], [t.outputs for t in terms], model.plain_jacobian)

    def epoch(self, duals: Duals | None) -> Iterator[tuple[Shard | None, Duals | None]]:
        """``count`` mini-batches, with their part of ``duals``. None pads a rank that ran out."""
        yield from ((shard, duals) for shard in self.everything())
        yield from [(None, None)] * (self.count - self._problem.batch_count)


def _expanded(groups: slice | Tensor, size: int) -> slice | Tensor:
    if isinstance(groups, slice):
        return slice(groups.start * size, groups.stop * size)
    return (groups[:, None] * size + torch.arange(size, device=groups.device)).flatten()


def _group_rows(row_group: RowGroup, outputs: Tensor) -> int:
    """The fewest rows that hold whole samples of a row group and whole units of its term."""
    return math.lcm(row_group.width, outputs.shape[1])


def _pick(
    shard: StoredShard, duals: Duals | None, choices: Sequence[slice | Tensor]
) -> tuple[StoredShard, Duals | None]:
    """For each term, some of its groups of `_group_rows` rows."""
    outers = []
    outputs = []
    row_groups = []
    slopes: list[Tensor] = []
    anchors: list[Tensor | None] = []
    for i, groups in enumerate(choices):
        if isinstance(groups, slice) and groups.start == groups.stop:
            continue
        row_group = shard.jacobian.row_groups[i]
        z = shard.outputs[i]
        rows = _group_rows(row_group, z)
        units = _expanded(groups, rows // z.shape[1])
        outers.append(shard.outers[i].take(units))
        outputs.append(z[units])
        row_groups.append(row_group.take(_expanded(groups, rows // row_group.width)))
        if duals is not None:
            anchor = duals.anchors[i]
            slopes.append(duals.slopes[i][units])
            anchors.append(None if anchor is None else anchor[units])
    jacobian = StoredJacobian(row_groups, shard.jacobian.columns, shard.jacobian.like)
    return StoredShard(outers, outputs, jacobian, shard.ranks), duals and Duals(slopes, anchors)


class Sliced(Sampler):
    """Random slices of a stored Jacobian. A mini-batch needs no pass through the model."""

    remembers = True

    def __init__(self, shard: StoredShard, batch_size: int, generator: torch.Generator) -> None:
        self._shard = shard
        self._generator = generator
        self.ranks = shard.ranks
        pairs = list(zip(shard.jacobian.row_groups, shard.outputs, strict=True))
        self._groups = [row_group.rows // _group_rows(row_group, z) for row_group, z in pairs]
        whole = any(p.lead > 1 for p, _ in pairs) or not all(h.separable for h in shard.outers)
        count = -(-sum(self._groups) // batch_size)
        most, any_whole = shard.ranks.largest(count, whole)
        self.count = 1 if any_whole else max(1, int(most))

    def everything(self) -> Iterator[Shard]:
        return iter([self._shard])

    def epoch(self, duals: Duals | None) -> Iterator[tuple[Shard | None, Duals | None]]:
        if self.count == 1:
            yield self._shard, duals
            return
        # Shuffled once, the mini-batches are views.
        device = self._shard.jacobian.like.device
        count = self.count
        orders = [torch.randperm(n, generator=self._generator, device="cpu") for n in self._groups]
        shard, duals = _pick(self._shard, duals, [order.to(device) for order in orders])
        for i in range(count):
            parts = [slice(n * i // count, n * (i + 1) // count) for n in self._groups]
            yield _pick(shard, duals, parts)
