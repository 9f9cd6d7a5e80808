"""A Jacobian with few entries in each row, and the upkeep of its pattern."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_gn.autograd import operations
from torch_gn.autograd.graph import SELECTIONS, Graph, Node, kind
from torch_gn.jacobian.pattern import WIDEST_ROW, Pattern, Products, fields, find_pattern
from torch_gn.jacobian.products import MatrixFree
from torch_gn.linalg import random_offsets, random_signs, random_weights, widest

MANY_UNKNOWNS = 500
"""From here, a problem is worth a search for its pattern."""

_FEW_WEIGHTS = 64  # Those of a rotation or a small filter, which leave a problem sparse
_EVEN = 100.0  # Columns within this factor of the median do not hide each other.
_CHECKED = 0.4  # The share of the digits on which two products must agree, whatever their order
_UNION = 1.3  # Two patterns whose union is no larger than this are one with branches.
_COLUMNS = 3  # Among so many, one is typical even if some unknowns are shared.
_NEARBY = 1e-2  # A relative move that lifts entries off zero, and stays within a model's domain

Nearby = Callable[[], contextlib.AbstractContextManager[MatrixFree]]
"""Gives the Jacobian at a perturbed point, where no entry is zero by chance."""


@dataclass(frozen=True)
class SparseJacobian:
    """``values`` are laid out as the pattern's columns."""

    pattern: Pattern
    values: Tensor

    def _parts(self, vector: Tensor) -> Tensor:
        return self.values * F.pad(vector, (0, 1)).take(self.pattern.columns)

    def jvp(self, vector: Tensor) -> Tensor:
        return self._parts(vector).sum(1)

    def _by_column(self, values: Tensor) -> Tensor:
        total = values.new_zeros(self.pattern.size + 1)
        return total.index_add_(0, self.pattern.columns.flatten(), values.flatten())[:-1]

    def vjp(self, weights: Tensor) -> Tensor:
        return self._by_column(self.values * weights[:, None])

    def column_squares(self) -> Tensor:
        """The diagonal of ``J^T J``."""
        return self._by_column(self.values.square())

    def scaled(self, rows: Tensor, columns: Tensor) -> SparseJacobian:
        """With a factor on each row and on each column."""
        return SparseJacobian(self.pattern, self._parts(columns) * rows[:, None])

    def to_tensor(self) -> Tensor:
        """In PyTorch's coordinate format."""
        places = torch.stack(self.pattern.entries())
        shape = (len(self.values), self.pattern.size)
        values = self.values[self.pattern.columns < self.pattern.size]
        with torch.sparse.check_sparse_tensor_invariants(False):
            return torch.sparse_coo_tensor(places, values, shape, is_coalesced=True)


def may_be_sparse(graph: Graph) -> bool:
    """From the graph alone: whether hardly any parameter is a layer's weight."""
    origins: dict[Node, Node | None] = {}  # The parameter that a node is a whole view of
    weights = set()
    for node in graph.order:
        children = [origins.get(child) for child in graph.children[node]]
        if node in graph.leaves:
            origins[node] = node
        elif kind(node) in SELECTIONS - {"Select", "Slice", "Unbind", "Split", "SplitWithSizes"}:
            origins[node] = children[0] if len(children) == 1 else None
        elif kind(node) == "Convolution":
            weights.add(origins.get(node.next_functions[1][0]))
        elif kind(node) in operations.CONTRACTIONS - {"Bmm"}:
            weights.update(children)
    return sum(leaf.variable.numel() for leaf in weights if leaf is not None) <= _FEW_WEIGHTS


def estimated_squares(jacobian: MatrixFree, probes: int = 2) -> Tensor:
    """The diagonal of ``J^T J`` from random products. Few of them may be off by a large factor."""
    like = jacobian.parameters.zeros()
    weights = random_signs(count := probes * jacobian.rows, like) * random_weights(count, like)
    sums = torch.stack([jacobian.vjp(row) for row in weights.view(probes, -1)])
    return sums.to(widest(like.device)).square().mean(0)


def _equilibrated(jacobian: MatrixFree) -> Products:
    """The products with columns of far apart units brought closer, so that none hides another."""
    lengths = estimated_squares(jacobian).sqrt()
    products = jacobian.jvps
    ratios = lengths / lengths.where(lengths > 0, torch.nan).nanmedian()
    scale = (ratios.clamp(1 / _EVEN, _EVEN) / ratios).nan_to_num(1.0, 1.0)
    return lambda vectors: products(vectors * scale.to(vectors.dtype))


def neighbours(jacobian: MatrixFree) -> int:
    """The entries in a column of ``J^T J``: the fewest of some, or the first that are few."""
    size = jacobian.parameters.size
    like = jacobian.parameters.zeros()
    weights = random_weights(jacobian.rows, like)
    fewest = size
    for place in random_weights(size, like, seed=7).topk(min(_COLUMNS, size)).indices[:, None]:
        rows = jacobian.jvp(like.new_zeros(size).index_fill_(0, place, 1.0)) != 0
        fewest = min(fewest, int(jacobian.vjp(rows * weights).count_nonzero()))
        if fewest <= WIDEST_ROW:
            break
    return fewest


def filled(pattern: Pattern, products: Products, like: Tensor, eps: float) -> SparseJacobian | None:
    """The Jacobian, or None if a random product shows entries outside the pattern."""
    probe = random_weights(pattern.size, like, seed=3)
    images = products(torch.cat([pattern.seeds(like), probe[None]]))
    jacobian = SparseJacobian(pattern, pattern.values(images[:-1]))
    sizes = jacobian.values.abs().sum(1)
    allowed = eps**_CHECKED * (sizes + eps**_CHECKED * sizes.mean())
    return jacobian if ((jacobian.jvp(probe) - images[-1]).abs() <= allowed).all() else None


def sparse_jacobian(
    jacobian: MatrixFree, known: Pattern | None, nearby: Nearby, eps: float
) -> SparseJacobian | None:
    """The Jacobian on a known pattern if that still holds, or else on one that is found now."""
    parameters = jacobian.parameters
    products = jacobian.jvps
    like = parameters.zeros()
    if known is not None and (len(known.columns), known.size) != (jacobian.rows, parameters.size):
        known = None
    if known is not None and (found := filled(known, products, like, eps)):
        return found
    labels = fields([p.shape for p in parameters.tensors], like.device)
    with nearby() as other:
        pattern = (
            find_pattern(_equilibrated(other), labels, like, eps)
            if other.rows == jacobian.rows
            else None
        )
    if pattern is None:
        return None
    if known is not None:
        # Branches that come and go settle on their union. Other data get a pattern of their own.
        both = pattern.joined(known)
        pattern = both if len(both.entries()[0]) < _UNION * len(pattern.entries()[0]) else pattern
    if found := filled(pattern, products, like, eps):
        return found
    here = find_pattern(_equilibrated(jacobian), labels, like, eps)
    return None if here is None else filled(pattern.joined(here), products, like, eps)


def perturbation(point: Tensor) -> Tensor:
    """A small move of every entry."""
    sizes = point.abs() + _NEARBY * point.abs().mean().clamp_min(~point.any())
    return _NEARBY * sizes * random_offsets(len(point), point, seed=4)
