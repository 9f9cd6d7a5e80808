"""A rough cost of a graph's passes, from its shapes alone."""

from __future__ import annotations

from torch.autograd.graph import GradientEdge

from torch_gn.autograd.graph import SELECTIONS, Graph, Node, kind, shape_of

_NODE = 4e5  # The interpreter's and the engine's time for one node, in multiply-adds
_ENTRY = 40.0  # That for one entry of an activation, forward and backward
_LOOKUPS = frozenset("Embedding EmbeddingBag Index Gather IndexSelect".split())


def pass_cost(graph: Graph) -> float:
    """The multiply-adds that take as long as one forward and one backward pass."""
    total = 0.0
    weights: dict[Node, tuple[int, ...]] = {}  # The nodes that hold a weight, with its shape
    for node in graph.order:
        if node in graph.leaves:
            weights[node] = tuple(node.variable.shape)
            continue
        shapes = [weights[child] for child in graph.children[node] if child in weights]
        result = shape_of(GradientEdge(node, 0))
        total += _NODE
        if kind(node) in SELECTIONS:
            weights.update({node: shapes[0]} if shapes else {})
            continue
        total += _ENTRY * result.numel()
        if kind(node) not in _LOOKUPS:
            for shape in shapes:
                if len(shape) > 1 and tuple(result) != shape:
                    size = type(result)(shape).numel()
                    fan_out = shape[0] if shape[0] in result[1:] or len(result) < 2 else result[-1]
                    total += 3 * size * result.numel() / max(fan_out, 1)
    return total
