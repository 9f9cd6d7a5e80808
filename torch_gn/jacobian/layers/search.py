"""Walks a graph to find where weights meet data, and which parameters those weights are."""

from __future__ import annotations

from collections.abc import Collection

import torch
from torch.autograd.graph import GradientEdge

from torch_gn.autograd.graph import (
    RESHAPES,
    Graph,
    Node,
    as_dim,
    dtype_of,
    kind,
    operand,
    saved,
    shape_of,
)
from torch_gn.jacobian.layers.rules import RULES, LayerCall

_WEIGHT_SLOTS = {"Addmm": 2, "Convolution": 1}


def find_layer_calls(
    graph: Graph, outputs: list[GradientEdge], shared: Collection[Node] = ()
) -> tuple[list[LayerCall], set[int]]:
    """All layer calls below ``outputs``, and the parameters that act somewhere without one.

    The results of the ``shared`` nodes are taken for weights that all samples use.
    """
    made_from: dict[Node, frozenset[int]] = {}  # The nodes that hold weights, not data
    calls: list[LayerCall] = []
    uncovered: set[int] = set()
    nodes = graph.below(edge.node for edge in outputs)
    # Whatever computes a layer's weight is no layer itself, even if it multiplies by a constant.
    slots = ((node, _WEIGHT_SLOTS.get(kind(node))) for node in nodes)
    computing = set(graph.below(node.next_functions[slot][0] for node, slot in slots if slot))
    computing.update(shared)
    for node in nodes:
        if node in graph.leaves:
            made_from[node] = frozenset([graph.leaves[node]])
            continue
        children = graph.children[node]
        if not any(child in made_from for child in children):
            continue
        weights = {s: n for s, (n, _) in enumerate(node.next_functions) if n in made_from}
        applies = RULES.get(kind(node))
        found = (
            applies(node, weights) if applies and node not in computing and _is_real(node) else []
        )
        if not found and len(weights) == len(children):
            made_from[node] = frozenset().union(*(made_from[child] for child in children))
            continue
        left_over = list(weights.values())
        for call in found:
            call.first = len(weights) == len(children)
            call.owners = [made_from[use.edge.node] for use in call.uses]
            for use in call.uses:
                left_over.remove(use.edge.node)
        uncovered.update(*(made_from[child] for child in left_over))
        calls += found
    uncovered.update(*(made_from.get(edge.node, ()) for edge in outputs))
    return calls, uncovered


def _is_real(node: Node) -> bool:
    return not dtype_of(GradientEdge(node, 0)).is_complex


def trace_weight(graph: Graph, edge: GradientEdge) -> tuple[int, torch.Size | None] | None:
    """The parameter that a weight is a plain view of, if there is one.

    Returns its position and, if the view is transposed, the matrix shape after transposing.
    """
    transposed = None
    while edge.node not in graph.leaves:
        name = kind(edge.node)
        if name in ("T", "Transpose", "Permute"):
            shape = torch.Size(size for size in shape_of(edge) if size > 1)
            if _swaps(edge):
                if len(shape) != 2 or transposed not in (None, shape[::-1]):
                    return None
                transposed = shape if transposed is None else None
        elif name not in RESHAPES:
            return None
        following = operand(edge.node, 0)
        assert following is not None
        edge = following
    return graph.leaves[edge.node], transposed


def _swaps(edge: GradientEdge) -> bool:
    """Whether a permutation changes the order of the entries."""
    shape = shape_of(edge)
    order = list(range(len(shape)))
    if kind(edge.node) == "Permute":
        order = [as_dim(d, len(shape)) for d in saved(edge.node, "dims")]
    elif len(shape) > 1:
        a, b = (
            as_dim(saved(edge.node, f"dim{i}") if kind(edge.node) != "T" else i, len(shape))
            for i in (0, 1)
        )
        order[a] = b
        order[b] = a
    moved = [source for source, size in zip(order, shape, strict=True) if size > 1]
    return moved != sorted(moved)
