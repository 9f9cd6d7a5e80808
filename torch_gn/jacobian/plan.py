"""Decides how each parameter's block of the Jacobian is obtained, prices that, and does it."""

from __future__ import annotations

import dataclasses
import functools
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor
from torch.autograd.graph import GradientEdge

from torch_gn.autograd.graph import UNEXPECTED, map_rows, pull_back, shape_of
from torch_gn.jacobian import blocks
from torch_gn.jacobian.blocks import Block, DenseBlock, OuterBlock
from torch_gn.jacobian.gram import dense_cost, factored_cost
from torch_gn.jacobian.layers.rules import LayerCall
from torch_gn.jacobian.layers.search import find_layer_calls, trace_weight
from torch_gn.jacobian.products import MatrixFree, Rows
from torch_gn.jacobian.samples import Layout, SampleFinder, Split, possible_splits, rowwise_nodes
from torch_gn.jacobian.stored import RowGroup, StoredJacobian
from torch_gn.linalg import random_signs
from torch_gn.losses.curvature import Diagonal

Hints = dict[tuple[object, ...], Any]
"""What earlier steps found for a graph of the same build, such as the calls that mix samples.

A hint saves the search. It never saves the check for mixing, so it does not change a result.
"""

_DIFFERENT = 0.05  # Of a product's norm: beyond what autocast rounds away
_FEW_PASSES = 64  # So many batched passes take less time than the check for mixing.
_BATCHED_ENTRIES = 2**24  # Bounds their activations.
_MOST_HINTS = 256  # Shapes that change in every step must not fill the memory.
_NODE = 2e5  # Multiply-adds in the time that a backward pass spends on a node,
_ACTIVATION = 200.0  # and on an activation


@dataclass(frozen=True)
class _Group:
    """One head's rows, with the layout of each call that passed the check."""

    rows: Rows
    split: Split
    layouts: dict[int, Layout]
    mixing: frozenset[int]
    unit_pass: Sequence[Tensor | None] | None = None


@dataclass(frozen=True)
class Price:
    """Estimates for a stored Jacobian: multiply-adds and numbers in memory."""

    one_pass: float
    passes: int
    dual_gram: float
    entries: int
    largest_block: int


class JacobianPlan:
    """Factors where a rule applies and its check passes, and batched passes elsewhere.

    Args:
        products: The Jacobian as autograd gives it.
        hints: Read and updated.
        split: Where the samples lie, if the caller knows.
    """

    def __init__(self, products: MatrixFree, hints: Hints, split: Split | None = None) -> None:
        self._products = products
        self._hints = hints
        self._split = split
        self._parameters = products.parameters
        self._like = self._parameters.zeros()
        self._kind_of_graph = ("rules hold", frozenset(map(type, products.graph.order)))
        if hints.get(self._kind_of_graph) is False:
            self._drop_rules()
            return
        calls, uncovered = find_layer_calls(products.graph, products.edges)
        # A first layer that serves all samples, as a table of positions does, makes a weight.
        key = ("shared", *(call.features for call in calls))
        if key not in hints:
            self._classify(calls, uncovered)
            mixing = {id(self._calls[i]) for group in self._groups for i in group.mixing}
            shared = [i for i, call in enumerate(calls) if call.first and id(call) in mixing]
            if not shared:
                return
            before = self._size_of(self._dense)
            self._classify(*self._calls_without(calls, shared))
            hints[key] = (None, frozenset(shared if self._size_of(self._dense) < before else ()))
        self._classify(*self._calls_without(calls, hints[key][1]))

    def _drop_rules(self) -> None:
        self._classify([], set(self._products.graph.leaves.values()))

    def _calls_without(
        self, calls: list[LayerCall], shared: Iterable[int]
    ) -> tuple[list[LayerCall], set[int]]:
        nodes = [calls[i].edge.node for i in shared]
        return find_layer_calls(self._products.graph, self._products.edges, nodes)

    def _classify(self, calls: list[LayerCall], uncovered: set[int]) -> None:
        products = self._products
        self._all_calls = calls
        self._dense = uncovered
        has_matrix = any(use.fan_in for call in self._all_calls for use in call.uses)
        if not has_matrix and min(products.rows, self._parameters.size) <= _FEW_PASSES:
            self._dense.update(*(o for call in self._all_calls for o in call.owners))
        self._calls = [s for s in self._all_calls if self._is_needed(s)]
        self._groups = [self._inspect(i, rows) for i, rows in enumerate(products.groups)]
        for group in self._groups:
            self._dense.update(*(o for i in group.mixing for o in self._calls[i].owners))

    @property
    def name(self) -> str:
        """The path taken, for the step record."""
        if not self._dense:
            return "factored"
        return "mixed" if any(map(self._needed_layouts, self._groups)) else "dense"

    @property
    def samples(self) -> int:
        """Those of all heads."""
        return sum(group.split.samples for group in self._groups)

    def _is_needed(self, call: LayerCall) -> bool:
        return any(not owners <= self._dense for owners in call.owners)

    def _needed_layouts(self, group: _Group) -> dict[int, Layout]:
        return {i: x for i, x in group.layouts.items() if self._is_needed(self._calls[i])}

    def _sensitivities(
        self, rows: Rows, wanted: Sequence[int], weights: Tensor
    ) -> list[Tensor | None]:
        edges = [self._calls[i].edge for i in wanted]
        parts = pull_back(rows.source.edges, rows.cotangents(weights), edges)
        result: list[Tensor | None] = [None] * len(self._calls)
        for i, part in zip(wanted, parts, strict=True):
            if part is not None and part.numel():
                result[i] = self._calls[i].rows(part)
        return result

    def _try(self, rows: Rows, split: Split | None, skipped: frozenset[int]) -> _Group:
        wanted = [i for i in range(len(self._calls)) if i not in skipped]
        if split is None or not wanted:
            shape = rows.source.shape
            samples = shape[0] if len(shape) > 1 else rows.source.size
            return _Group(
                rows, split or Split(1, samples, rows.source.size // samples), {}, skipped
            )
        if split.lead == 1 and isinstance(rows.curvature, Diagonal | None) and rows.source.in_order:
            if nodes := rowwise_nodes(self._products.graph, rows.source.edges, split.samples):
                reached = [i for i in wanted if self._calls[i].edge.node in nodes]
                return _Group(rows, split, dict.fromkeys(reached, Layout(split.samples)), skipped)
        finder = SampleFinder(
            functools.partial(self._sensitivities, rows, wanted), split, self._like
        )
        found = {i: finder.layout(i) for i in wanted if finder.base[i] is not None}
        layouts = {i: layout for i, layout in found.items() if layout is not None}
        mixing = skipped.union(found.keys() - layouts.keys())
        return _Group(rows, split, layouts, mixing, finder.base if split.width == 1 else None)

    def _inspect(self, index: int, rows: Rows) -> _Group:
        """Find the split that needs the fewest backward passes."""
        if self._split or not self._calls:
            return self._try(rows, self._split, frozenset())
        key = (index, rows.source.shape, *(call.features for call in self._calls))
        if key in self._hints:
            group = self._try(rows, *self._hints[key])
            if group.mixing == self._hints[key][1]:
                return group
        graph = self._products.graph
        shapes = (shape_of(GradientEdge(n, 0)) for n in graph.order if n not in graph.leaves)
        best = self._try(rows, None, frozenset(range(len(self._calls))))
        fewest = 2 * rows.source.size + 1
        for split in possible_splits(rows.source.shape, (n for s in shapes for n in s[:2])):
            if split.width >= fewest:
                break
            group = self._try(rows, split, frozenset())
            failed = set().union(*(o for i in group.mixing for o in self._calls[i].owners))
            passes = split.width + min(rows.source.size, self._size_of(failed))
            if passes < fewest and (group.layouts or not failed):
                best = group
                fewest = passes
        if len(self._hints) >= _MOST_HINTS:
            self._hints.clear()
        searched = len(best.mixing) < len(self._calls)
        self._hints[key] = (best.split if searched else None, best.mixing)
        return best

    def _size_of(self, positions: set[int]) -> int:
        return sum(self._parameters.sizes[i] for i in positions)

    @functools.cached_property
    def _activations(self) -> int:
        return sum(shape_of(call.edge).numel() for call in self._all_calls) + self._products.rows

    def price(self) -> Price:
        """What `build` and the dual Gram matrix will cost."""
        rows = self._products.rows
        dense = self._size_of(self._dense)
        one_pass = _NODE * len(self._products.graph.order) + _ACTIVATION * self._activations
        for call in self._all_calls:
            one_pass += shape_of(call.edge).numel() * sum(use.fan_in for use in call.uses)
        passes = min(rows, 2 * dense)
        entries = rows * dense
        largest = 0
        gram = dense_cost(rows, 0, dense)
        for group in self._groups:
            layouts = self._needed_layouts(group)
            passes += group.split.width if layouts else 0
            samples = group.split.samples
            own = group.rows.source.size
            for call in (self._calls[i] for i in layouts):
                count = shape_of(call.edge).numel() // call.features
                entries += 2 * group.split.width * count * call.features
                for use in call.uses:
                    size = shape_of(use.edge).numel()
                    uses = count / samples
                    entries += count * use.fan_in
                    formed = dense_cost(rows, uses, size)
                    kept = factored_cost(rows, samples, uses, call.features, use.fan_in)
                    if not use.fan_in or not trace_weight(self._products.graph, use.edge):
                        entries += own * size
                    elif kept < formed:
                        formed = kept
                    else:
                        largest = max(largest, own * size)
                    gram += formed * own / rows
        return Price(one_pass, passes, gram, entries, largest)

    def build(self) -> StoredJacobian:
        """Run the backward passes and keep their results.

        For each new kind of graph, what the layer rules give is checked against autograd.
        """
        stored = self._stored()
        if self._calls and self._kind_of_graph not in self._hints:
            weights = random_signs(stored.rows, self._like)
            expected = self._products.vjp(weights)
            wrong = bool((stored.vjp(weights) - expected).norm() > _DIFFERENT * expected.norm())
            self._hints[self._kind_of_graph] = not wrong
            if wrong:
                warnings.warn(UNEXPECTED.format("the node of a layer"), stacklevel=2)
                self._drop_rules()
                stored = self._stored()
        return stored

    def _stored(self) -> StoredJacobian:
        row_groups = [self._row_group(group) for group in self._groups]
        positions = sorted(self._dense)
        if positions and row_groups:
            per_pass = self._activations + self._size_of(self._dense)
            matrix = self._products.dense(positions, max(1, _BATCHED_ENTRIES // per_pass))
            sizes = [self._parameters.sizes[i] for i in positions]
            for row_group, part in zip(row_groups, matrix.split(self._products.sizes), strict=True):
                part = part.unflatten(0, (row_group.lead, row_group.samples, -1)).transpose(0, 1)
                for i, block in zip(positions, part.flatten(1, 2).split(sizes, 2), strict=True):
                    row_group.blocks[self._parameters.offsets[i]] = DenseBlock(block)
        return StoredJacobian(row_groups, self._parameters.size, self._like)

    def _row_group(self, group: _Group) -> RowGroup:
        split = group.split
        layouts = self._needed_layouts(group)
        found: dict[int, list[Block]] = {}
        derived: dict[GradientEdge, list[Block]] = {}
        for i, left in self._left_factors(group, layouts).items():

            def arrange(rows: Tensor, layout: Layout = layouts[i]) -> Tensor:
                rows = layout.arrange(rows)
                return rows.to(self._like.dtype) if rows.is_floating_point() else rows

            for use, owners in zip(self._calls[i].uses, self._calls[i].owners, strict=True):
                if not owners <= self._dense:
                    block = use.build(left, arrange)
                    placed = self._as_parameter(use.edge, block)
                    if placed is None:
                        derived.setdefault(use.edge, []).append(block)
                    else:
                        found.setdefault(placed[0], []).append(placed[1])
        for position, block in self._chain(derived).items():
            found.setdefault(position, []).append(block)
        joined = {self._parameters.offsets[i]: blocks.add(parts) for i, parts in found.items()}
        return RowGroup(split.samples, split.width, joined, split.lead)

    def _left_factors(self, group: _Group, layouts: dict[int, Layout]) -> dict[int, Tensor]:
        """Each call's sensitivities, ``(samples, width, uses, features)``: one pass per column."""
        lefts: dict[int, Tensor] = {}
        width = group.split.width
        for column in range(width if layouts else 0):
            parts = group.unit_pass
            if parts is None:
                weights = group.split.column(column, self._like)
                parts = self._sensitivities(group.rows, [*layouts], weights)
            for i, layout in layouts.items():
                rows = parts[i]
                assert rows is not None
                rows = layout.arrange(rows)
                if width == 1:
                    lefts[i] = rows[:, None].to(self._like.dtype)
                    continue
                if column == 0:
                    lefts[i] = self._like.new_empty(len(rows), width, *rows.shape[1:])
                lefts[i][:, column] = rows
        return lefts

    def _as_parameter(self, edge: GradientEdge, block: Block) -> tuple[int, Block] | None:
        """The block in a parameter's own order, if the weight is a plain view of one."""
        traced = trace_weight(self._products.graph, edge)
        if traced is None or traced[1] is None:
            return None if traced is None else (traced[0], block)
        if isinstance(block, OuterBlock):
            first = block.right.shape[2] if block.transposed else block.left.shape[3]
            if traced[1][0] == first:
                return traced[0], dataclasses.replace(block, transposed=not block.transposed)
        return None

    def _chain(self, derived: dict[GradientEdge, list[Block]]) -> dict[int, Block]:
        """Carry blocks of computed weights (parametrizations, slices) on to their parameters."""
        if not derived:
            return {}
        graph = self._products.graph
        below = graph.below(edge.node for edge in derived)
        positions = sorted({graph.leaves[n] for n in below if n in graph.leaves} - self._dense)
        inputs = [self._parameters.tensors[i] for i in positions]
        stacks = [blocks.add(parts).dense() for parts in derived.values()]

        def pull(*rows: Tensor) -> Tensor:
            shaped = [r.reshape(shape_of(e)) for r, e in zip(rows, derived, strict=True)]
            return self._parameters.flatten(pull_back([*derived], shaped, inputs), positions)

        matrix = map_rows(pull, *(stack.flatten(0, 1) for stack in stacks))
        parts = matrix.unflatten(0, stacks[0].shape[:2]).split([p.numel() for p in inputs], 2)
        return {i: DenseBlock(part) for i, part in zip(positions, parts, strict=True)}
