"""A Jacobian that is held in memory, as blocks of factors or of plain entries."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor

from torch_gn.jacobian.blocks import KINDS, TAGS, Block
from torch_gn.linalg import concatenated


class Jacobian(Protocol):
    """What every solver may ask of a Jacobian."""

    def jvp(self, vector: Tensor) -> Tensor:
        """``J v``."""

    def vjp(self, weights: Tensor) -> Tensor:
        """``J^T u``."""


@dataclass(frozen=True)
class RowGroup:
    """Consecutive rows that belong to ``samples`` samples with ``width`` outputs each.

    Attributes:
        blocks: The non-zero blocks, by their first column.
        lead: The outputs are ordered as ``(lead, samples, width / lead)``: above 1 if the
            samples are not the outputs' first dimension.
    """

    samples: int
    width: int
    blocks: dict[int, Block]
    lead: int = 1

    @property
    def rows(self) -> int:
        return self.samples * self.width

    def by_sample(self, rows: Tensor) -> Tensor:
        """Arrange one number per row as ``(samples, width)``."""
        if self.lead > 1:
            rows = rows.reshape(self.lead, self.samples, -1).transpose(0, 1)
        return rows.reshape(self.samples, self.width)

    def by_row(self, values: Tensor) -> Tensor:
        """The inverse of `by_sample`."""
        if self.lead > 1:
            values = values.reshape(self.samples, self.lead, -1).transpose(0, 1)
        return values.reshape(-1)

    def take(self, samples: slice | Tensor) -> RowGroup:
        """The rows of some samples, in sample order."""
        count = len(range(self.samples)[samples] if isinstance(samples, slice) else samples)
        return RowGroup(count, self.width, {at: b.take(samples) for at, b in self.blocks.items()})

    def output(self, index: int) -> RowGroup:
        """The rows of one of each sample's outputs."""
        items = self.blocks.items()
        blocks = {at: dataclasses.replace(b, left=b.left[:, index, None]) for at, b in items}
        return RowGroup(self.samples, 1, blocks)

    def chunks(self, rows: int) -> Iterator[RowGroup]:
        """Even parts of at most about ``rows`` rows."""
        step = -(-self.samples // max(1, -(-self.rows // rows)))
        if step >= self.samples:
            return iter([self])
        return (self.take(slice(i, i + step)) for i in range(0, self.samples, step))

    def subsampled(self, samples: int) -> tuple[RowGroup, float]:
        """At most that many evenly spaced samples, and the number that each stands for."""
        some = self.take(slice(0, None, -(-self.samples // samples)))
        return some, self.samples / some.samples

    def dense(self, columns: int, like: Tensor) -> Tensor:
        """All entries, ``(rows, columns)``."""
        entries = like.new_zeros(self.samples, self.width, columns)
        for at, block in self.blocks.items():
            entries[..., at : at + block.size] = block.dense()
        if self.lead > 1:
            entries = entries.unflatten(1, (self.lead, -1)).transpose(0, 1)
        return entries.reshape(-1, columns)

    def write_transposed(self, out: Tensor) -> None:
        """Fill ``out``, ``(columns, rows)``, with rows in sample order."""
        done = 0
        for at, block in sorted(self.blocks.items()):
            if at > done:
                out[done:at].zero_()
            done = at + block.size
            block.write_transposed(out[at:done])
        if done < len(out):
            out[done:].zero_()


@dataclass(frozen=True)
class StoredJacobian:
    """Row groups stacked on top of each other. ``like`` gives the dtype and the device."""

    row_groups: list[RowGroup]
    columns: int
    like: Tensor

    @property
    def rows(self) -> int:
        return sum(row_group.rows for row_group in self.row_groups)

    def spans(self) -> Iterator[tuple[RowGroup, slice]]:
        """Each row group with its rows."""
        starts = itertools.accumulate((row_group.rows for row_group in self.row_groups), initial=0)
        return ((p, slice(at, at + p.rows)) for p, at in zip(self.row_groups, starts, strict=False))

    @functools.cached_property
    def formed(self) -> Tensor:
        """A small Jacobian's `matrix`. It is kept, and then serves the products in one call."""
        parts = [row_group.dense(self.columns, self.like) for row_group in self.row_groups]
        empty = self.like.new_zeros(0, self.columns)
        return parts[0] if len(parts) == 1 else torch.cat([empty, *parts])

    def jvp(self, vector: Tensor) -> Tensor:
        if "formed" in vars(self):
            return self.formed.mv(vector)
        parts = []
        for row_group in self.row_groups:
            total = vector.new_zeros(row_group.samples, row_group.width)
            for at, block in row_group.blocks.items():
                total += block.jvp(vector[at : at + block.size])
            parts.append(row_group.by_row(total))
        return concatenated(parts, vector)

    def vjp(self, weights: Tensor) -> Tensor:
        if "formed" in vars(self):
            return weights @ self.formed
        total = weights.new_zeros(self.columns)
        for row_group, rows in self.spans():
            arranged = row_group.by_sample(weights[rows])
            for at, block in row_group.blocks.items():
                total[at : at + block.size].add_(block.vjp(arranged))
        return total

    def column_squares(self, samples: int | None = None) -> Tensor:
        """The diagonal of ``J^T J``, or an estimate from some samples of each row group."""
        total = self.like.new_zeros(self.columns)
        for whole in self.row_groups:
            row_group, gain = (whole, 1.0) if samples is None else whole.subsampled(samples)
            for at, block in row_group.blocks.items():
                total[at : at + block.size].add_(block.column_squares(), alpha=gain)
        return total

    def sample_order(self) -> Tensor | None:
        """For each row, its place when rows are ordered by sample. None if that is the same."""
        if all(row_group.lead == 1 for row_group in self.row_groups):
            return None
        places = torch.arange(self.rows, device=self.like.device)
        return torch.cat([row_group.by_row(places[rows]) for row_group, rows in self.spans()])

    def matrix(self) -> Tensor:
        """All entries, ``(rows, columns)``."""
        transposed = self.like.new_empty(self.columns, self.rows)
        for row_group, rows in self.spans():
            row_group.write_transposed(transposed[:, rows])
        order = self.sample_order()
        return transposed.T if order is None else transposed.T[order]

    def map(self, function: Callable[[Tensor], Tensor]) -> StoredJacobian:
        """A copy with ``function`` applied to every tensor."""
        row_groups = [
            dataclasses.replace(p, blocks={at: b.map(function) for at, b in p.blocks.items()})
            for p in self.row_groups
        ]
        return StoredJacobian(row_groups, self.columns, function(self.like))

    def to(self, dtype: torch.dtype) -> StoredJacobian:
        """The same Jacobian in another precision."""
        if dtype == self.like.dtype:
            return self
        return self.map(lambda t: t.to(dtype) if t.is_floating_point() else t)

    def pack(self) -> list[dict[str, Any]]:
        """The row groups as plain containers, for a checkpoint or another rank."""
        return [
            {
                **vars(row_group),
                "blocks": {
                    at: {"kind": TAGS[type(block)], "fields": dict(vars(block))}
                    for at, block in row_group.blocks.items()
                },
            }
            for row_group in self.row_groups
        ]

    @classmethod
    def unpack(cls, packed: list[dict[str, Any]], columns: int, like: Tensor) -> StoredJacobian:
        """The inverse of `pack`."""
        row_groups = []
        for row_group in packed:
            blocks = {at: KINDS[b["kind"]](**b["fields"]) for at, b in row_group["blocks"].items()}
            row_groups.append(RowGroup(**{**row_group, "blocks": blocks}))
        return cls(row_groups, columns, like.new_zeros(()))
