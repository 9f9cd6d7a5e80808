"""Splits a loss into convex heads and what lies below them.

The walk starts at the loss and stops at the first head on each path. Whatever lies between a
head and the loss (weights, masks, means, a square root) only scales that head.
"""

from __future__ import annotations

from collections.abc import Callable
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

    def reads_parameters(self, graph: Graph, shifts: bool) -> bool:
        """Whether its outputs are entries of parameters, plus constants if ``shifts``."""
        pending = [edge.node for edge in self.head.source.edges]
        if len(pending) > 1 or (not shifts and len(self.node.next_functions) > 1):
            return False
        while pending:
            node = pending.pop()
            if node in graph.children and node not in graph.leaves:
                if not operations.is_selection(node, shifts):
                    return False
                pending.extend(graph.children[node])
        return True


@dataclass
class LossSplit:
    """The heads of a loss.

    Attributes:
        loose: Some path reaches the parameters past all heads.
        has_linear_part: One of them is linear in the model's outputs, as a load is in an energy.
        unknown: The operations on such paths whose curvature is therefore missing.
        branched: A kink lies in a branch of ``torch.where``, as in a hand-written Huber loss,
            which is smooth and has no curvature there.
        kinks: Those among them that are non-smooth losses.
    """

    heads: list[Found] = field(default_factory=list)
    loose: bool = False
    has_linear_part: bool = False
    branched: bool = False
    unknown: set[str] = field(default_factory=set)
    kinks: set[str] = field(default_factory=set)

    def report(self, optimizer: str, warn: Callable[[str], None], refuse: bool = True) -> None:
        """Refuse a loss with no known head, and warn of terms without one."""
        kinks, unknown = (", ".join(sorted(names)) for names in (self.kinks, self.unknown))
        pointer = "Use torch_gn.ProxLinear, which minimises non-smooth losses."
        example = (
            "Use a loss from torch_gn.losses, such as quantile_loss, or name the split yourself "
            "with torch_gn.composite(h, outputs), for any convex h: "
            "composite(lambda r: r.cosh().mean(), model(x) - y)."
        )
        if refuse and not self.heads and kinks:
            raise ValueError(f"{optimizer} needs a smooth loss, but found {kinks}. {pointer}")
        if refuse and not self.heads:
            raise ValueError(f"{optimizer} recognises no loss here, only {unknown}. {example}")
        # A norm that only normalises, as in a cosine, is no kink of the loss.
        kinks = "" if self.branched or (unknown and not self.heads) else kinks
        names = ", ".join(filter(None, (kinks, unknown if self.heads else "")))
        if names:
            warn(
                f"{optimizer} knows no curvature for a term of the loss ({names}). The term keeps "
                f"its gradient, but convergence may be slow. {pointer if kinks else example}"
            )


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
            result.has_linear_part |= not culprit and node not in graph.leaves
            if culprit or node not in model:
                result.unknown.add(culprit or "a linear function of the outputs")
            continue
        head = matchers.find_head(node, kinks)
        if head is not None and head.tentative and not _is_convex(loss, node, head):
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


def _is_convex(loss: Tensor, node: Node, head: Head) -> bool:
    (weight,) = pull_back([loss], [torch.ones_like(loss)], [GradientEdge(node, 0)])
    if weight is None:
        return False
    return head.is_convex(weight) if head.is_convex else bool((head.sign * weight >= 0).all())
