"""Matchers for losses that are written as a product or a maximum of two views of the outputs."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from torch_gn.autograd.graph import (
    RESHAPES,
    Node,
    dtype_of,
    kind,
    operand,
    operands,
    pull_back,
    saved,
    shape_of,
)
from torch_gn.autograd.operations import is_linear
from torch_gn.autograd.outputs import OutputMap
from torch_gn.losses.head import Head
from torch_gn.losses.nonsmooth import Kink
from torch_gn.losses.smooth import QuadraticForm

_WIDEST = 64


def _unviewed(edge: GradientEdge) -> GradientEdge:
    while kind(edge.node) in RESHAPES:
        edge = operands(edge.node)[0]
    return edge


def _same(first: GradientEdge, second: GradientEdge) -> bool:
    return first.node is second.node and first.output_nr == second.output_nr


def _constant_matrix(edge: GradientEdge, base: GradientEdge) -> Tensor | None:
    """``Q``, if the edge holds ``x @ Q`` or ``Q @ x`` for the ``x`` of ``base``."""
    node = _unviewed(edge).node
    if kind(node) not in ("Mm", "Mv") or len(operands(node)) != 1:
        return None
    if operand(node, int(kind(node) == "Mv")) is None or not _same(
        _unviewed(operands(node)[0]), _unviewed(base)
    ):
        return None
    matrix: Tensor = saved(node, "mat2" if kind(node) == "Mm" else "self")
    return matrix


def quadratic_form(node: Node, names: tuple[str, str]) -> Head | None:
    """``(x @ Q) * x`` and ``x @ Q @ x`` for a constant, positive semi-definite ``Q``."""
    edges = operands(node)
    for side, plain in enumerate(edges):
        matrix, shape = _constant_matrix(edges[1 - side], plain), shape_of(plain)
        if matrix is None or matrix.is_complex() or shape != shape_of(edges[1 - side]):
            continue
        if matrix.shape != (shape[-1], shape[-1]) or not 1 < len(matrix) <= _WIDEST:
            continue
        values, vectors = torch.linalg.eigh((matrix + matrix.T).double().cpu() / 2)
        if values[0] < -1e-6 * values[-1]:
            return None
        return _form(plain, (vectors * values.clamp_min(0).sqrt()).to(matrix), names[side])
    return None


def _form(edge: GradientEdge, root: Tensor, name: str) -> Head:
    source = OutputMap([(edge, 1)], dims=(len(shape_of(edge)) - 1,))

    def outer(weight: Tensor) -> QuadraticForm:
        weight = source.spread(weight).mean(1, keepdim=True)
        return QuadraticForm(weight, root.expand(len(weight), -1, -1))

    # The entries of one product may have unequal weights, which the mean only approximates.
    return Head(source, lambda node: saved(node, name), outer, exact_slope=False)


def _scaled(edge: GradientEdge) -> tuple[GradientEdge, Tensor]:
    """What an edge holds a constant multiple of, entry by entry, and that multiple."""
    base, shape = edge, shape_of(edge)
    while kind(base.node) in ("Mul", "Div", "Neg") and is_linear(base.node):
        if shape_of(operands(base.node)[0]) != shape:
            break
        base = operands(base.node)[0]
    ones = torch.ones(shape, dtype=dtype_of(edge), device=edge.node._input_metadata[0].device)
    (factor,) = (ones,) if base is edge else pull_back([edge], [ones], [base])
    assert factor is not None
    return base, factor


def two_slopes(node: Node) -> Head | None:
    """``maximum(a * r, b * r)``, which is a quantile loss, and ``maximum(r, constant)``."""
    edges, first, second = operands(node), saved(node, "self"), saved(node, "other")
    if any(shape_of(edge) != shape_of(GradientEdge(node, 0)) for edge in edges):
        return None
    if len(edges) == 1:
        names = ("self", "other")[:: 1 if operand(node, 0) else -1]
        hinge = OutputMap([(edges[0], 1)])
        return Head(
            hinge,
            lambda n: saved(n, names[0]) - saved(n, names[1]),
            lambda w: Kink(hinge.spread(w), 0.0, 1.0),
            tentative=True,
        )
    (base, a), (other, b) = map(_scaled, edges)
    # The residual may have been computed twice, so its values count and not its node.
    if (
        kind(base.node) != kind(other.node)
        or (a == b).any()
        or not torch.allclose(first * b, second * a)
    ):
        return None
    source = OutputMap([(base, 1)])
    low, high = source.spread(a.minimum(b)), source.spread(a.maximum(b))
    return Head(
        source,
        lambda n: (saved(n, "self") - saved(n, "other")) / (a - b),
        lambda w: Kink(source.spread(w), low, high),
        tentative=True,
    )
