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
    pulled,
    saved,
    shape_of,
    zeros_on,
)
from torch_gn.autograd.operations import is_linear
from torch_gn.autograd.outputs import OutputMap
from torch_gn.losses.head import Head
from torch_gn.losses.nonsmooth import Kink
from torch_gn.losses.smooth import QuadraticForm

_WIDEST = 64  # Reading a matrix takes a backward pass for each row.
_VIEWS = RESHAPES | {"T", "Transpose", "Permute", "Expand"}
_MATRICES = frozenset({"Mm", "Mv", "Bmm"})
_AGREEMENT = 1e-2  # The rounding of a product under autocast,
_NEGATIVE = 1e-6  # and of an eigenvalue


def _chain(edge: GradientEdge, kinds: frozenset[str]) -> list[GradientEdge]:
    """An edge and those of its size below it, through these operations on one variable input."""
    edges = [edge]
    while kind(edge.node) in kinds and len(below := operands(edge.node)) == 1:
        if shape_of(below[0]).numel() != shape_of(edge).numel():
            break
        edges.append(edge := below[0])
    return edges


def _twins(plain: GradientEdge, mapped: GradientEdge) -> tuple[GradientEdge, GradientEdge] | None:
    """The edges of ``x``, if one side is a view of it and the other its product with matrices."""
    others = _chain(mapped, _VIEWS | _MATRICES)
    products = [i for i, edge in enumerate(others[:-1]) if kind(edge.node) in _MATRICES]
    alike = shape_of(plain).numel() == shape_of(mapped).numel()
    if not (products and alike) or dtype_of(plain).is_complex:
        return None
    node = others[products[0]].node
    matrix = saved(node, "self" if operand(node, 0) is None else "mat2")
    if matrix is None or not 1 < (width := matrix.shape[-1]) <= _WIDEST:
        return None
    for base in reversed(_chain(plain, _VIEWS)):
        for twin in reversed(others[products[0] + 1 :]):
            alike = kind(base.node) == kind(twin.node) and shape_of(base) == shape_of(twin)
            if alike and shape_of(base)[-1:] == (width,):
                return base, twin
    return None


def quadratic_form(node: Node, names: tuple[str, str]) -> Head | None:
    """``x . Q x`` for constant, positive semi-definite matrices, also as ``einsum`` writes it."""
    edges = operands(node)
    for side, plain in enumerate(edges):
        if twins := _twins(plain, edges[1 - side]):
            return _form(node, side, names, *twins)
    return None


def _form(
    node: Node, side: int, names: tuple[str, str], base: GradientEdge, twin: GradientEdge
) -> Head | None:
    plain = operands(node)[side]
    mapped = operands(node)[1 - side]
    ones = zeros_on(plain) + 1
    width = shape_of(base)[-1]
    if ones.numel() > 1 / torch.finfo(ones.dtype).eps:
        return None
    # For each entry of x, its place in the two factors.
    places = ones.flatten().cumsum(0).view_as(ones) - 1
    order = (places if base is plain else pulled(plain, places, base)).long().reshape(-1, width)

    def factor(node: Node, side: int) -> Tensor:
        return saved(node, names[side]).flatten()[order]  # type: ignore[no-any-return]

    def row(index: int) -> Tensor:
        picked = (0 * ones).flatten().index_fill_(0, order[:, index], 1).view(shape_of(mapped))
        return pulled(mapped, picked, twin).reshape(-1, width)

    matrices = torch.stack([row(index) for index in range(width)], 1)
    x = factor(node, side)
    parts = matrices * x[:, None]
    if (parts.sum(2) - factor(node, 1 - side)).norm() > _AGREEMENT * parts.norm():
        return None  # The two sides hold different things, or the matrices join units.
    matrices = matrices[:1] if (matrices == matrices[:1]).all() else matrices
    if not _are_semidefinite(matrices):
        return None
    root = _roots(matrices).to(x).expand(len(x), -1, -1)

    def outer(weight: Tensor) -> QuadraticForm:
        return QuadraticForm((weight * ones).flatten()[order].mean(1, keepdim=True), root)

    source = OutputMap([(base, 1)], dims=(len(shape_of(base)) - 1,))
    # The entries of one product may have unequal weights, which the mean only approximates.
    return Head(source, lambda node: factor(node, side), outer, exact_slope=False)


def gram_form(node: Node) -> Head | None:
    """``X^T X`` under a semi-definite weight, which is how opt_einsum orders a sum of forms."""
    edge = operands(node)[1]
    *_, units, width = shape_of(edge)
    if width > _WIDEST or dtype_of(edge).is_complex:
        return None
    if not torch.equal(saved(node, "self"), saved(node, "mat2").mT):
        return None

    def outer(weight: Tensor) -> QuadraticForm:
        root = _roots(weight.reshape(-1, width, width)).to(weight).repeat_interleave(units, 0)
        return QuadraticForm(root.new_ones(len(root), 1), root)

    source = OutputMap([(edge, 1)], dims=(len(shape_of(edge)) - 1,))
    return Head(
        source,
        lambda node: saved(node, "mat2"),
        outer,
        tentative=True,
        exact_slope=False,
        is_convex=_are_semidefinite,
    )


def _symmetric(matrices: Tensor) -> Tensor:
    return (matrices + matrices.mT).cpu().double() / 2


def _are_semidefinite(matrices: Tensor) -> bool:
    values = torch.linalg.eigvalsh(_symmetric(matrices).nan_to_num(0, 0, 0))
    return bool((values[..., 0] >= -_NEGATIVE * values[..., -1]).all())


def _roots(matrices: Tensor) -> Tensor:
    """``R`` with orthogonal columns, for which ``R R^T`` is each matrix's symmetric part."""
    values, vectors = torch.linalg.eigh(_symmetric(matrices).nan_to_num(0, 0, 0))
    roots: Tensor = vectors * values[:, None].clamp_min(0).sqrt()
    return roots


def _scaled(edge: GradientEdge) -> tuple[GradientEdge, Tensor]:
    """What an edge holds a constant multiple of, entry by entry, and that multiple."""
    base = edge
    shape = shape_of(edge)
    while kind(base.node) in ("Mul", "Div", "Neg") and is_linear(base.node):
        if shape_of(operands(base.node)[0]) != shape:
            break
        base = operands(base.node)[0]
    ones = zeros_on(edge) + 1
    return base, ones if base is edge else pulled(edge, ones, base)


def two_slopes(node: Node) -> Head | None:
    """``maximum(a * r, b * r)``, which is a quantile loss, and ``maximum(r, constant)``."""
    edges = operands(node)
    first = saved(node, "self")
    second = saved(node, "other")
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
    low = source.spread(a.minimum(b))
    high = source.spread(a.maximum(b))
    return Head(
        source,
        lambda n: (saved(n, "self") - saved(n, "other")) / (a - b),
        lambda w: Kink(source.spread(w), low, high),
        tentative=True,
    )
