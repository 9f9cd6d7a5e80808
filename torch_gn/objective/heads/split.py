"""Splits a loss into convex heads and what lies below them.

The walk starts at the loss and stops at the first head on each path. Whatever lies between a
head and the loss (weights, masks, means, a square root) only scales that head.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from torch_gn.autograd import operations
from torch_gn.autograd.graph import Graph, Node, kind, pull_back
from torch_gn.losses.head import Head
from torch_gn.objective.heads import matchers


@dataclass(frozen=True)
class Found:
    """A head, its node, and the input slots that lead from the loss to that node."""

    head: Head
    node: Node
    route: tuple[int, ...]

    def path(self, root: Node) -> list[Node]:
        """The nodes from a loss down to this head, here or in a later evaluation."""
        nodes = [root]
        for slot in self.route:
            nodes.append(nodes[-1].next_functions[slot][0])
        return nodes


@dataclass
class LossSplit:
    """The heads of a loss.

    Attributes:
        loose: Some path reaches the parameters past all heads.
        unknown: The operations on such paths whose curvature is therefore missing.
        branched: A kink lies in a branch of ``torch.where``, as in a hand-written Huber loss,
            which is smooth and has no curvature there.
        kinks: Those among them that are non-smooth losses.
    """

    heads: list[Found] = field(default_factory=list)
    loose: bool = False
    branched: bool = False
    unknown: set[str] = field(default_factory=set)
    kinks: set[str] = field(default_factory=set)


def split_loss(graph: Graph, loss: Tensor, kinks: bool) -> LossSplit:
    """Find the heads of a loss. Non-smooth ones count only if ``kinks`` is set."""
    result = LossSplit()
    # For each node above the heads: its route, and the first non-linear operation on the way.
    above: dict[Node, tuple[tuple[int, ...], str | None]] = {graph.root: ((), None)}
    model: set[Node] = set()
    for node in reversed(graph.order):
        if not above:
            break
        route, culprit = above.pop(node, (None, None))
        if node in model:
            model.update(graph.children[node])
        if route is None:
            continue
        if node in model or node in graph.leaves or kind(node) in operations.LAYERS:
            result.loose = True
            if culprit or node not in model:
                result.unknown.add(culprit or "a linear function of the outputs")
            continue
        head = matchers.find_head(node, kinks)
        if head is not None and head.tentative and not _has_sign(loss, node, head.sign):
            head = None
        if head is not None and (kinks or head.smooth):
            result.heads.append(Found(head, node, route))
            model.update(graph.children[node])
        elif head is not None or (not kinks and operations.is_kink(node)):
            result.loose = True
            result.kinks.add("a loss from torch_gn.losses" if head else kind(node))
            result.branched |= culprit == "Where"
            model.update(graph.children[node])
        else:
            culprit = culprit or (None if operations.is_linear(node) else kind(node))
            for slot, (child, _) in enumerate(node.next_functions):
                if child in graph.children and (child not in above or culprit):
                    above[child] = ((*route, slot), culprit)
    result.heads.reverse()
    return result


def _has_sign(loss: Tensor, node: Node, sign: int) -> bool:
    (weight,) = pull_back([loss], [torch.ones_like(loss)], [GradientEdge(node, 0)])
    return weight is not None and bool((sign * weight >= 0).all())
