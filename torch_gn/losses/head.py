"""Heads: the nodes of a graph at which an outer function reads the model's outputs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.autograd.graph import get_gradient_edge

from torch_gn.autograd.graph import Node, detached
from torch_gn.autograd.outputs import OutputMap
from torch_gn.losses.outer import Outer

MARK = "torch_gn.head"
"""The key, in a node's metadata, of a head that was declared and need not be recognised."""

INPUT = "torch_gn.input"
"""The key, in a node's metadata, of an input that the node itself does not save."""


@dataclass(frozen=True)
class Head:
    """A recognised convex function in a graph.

    Attributes:
        source: Where it reads the outputs.
        outputs: Recovers the outputs from the head's node, here or in a later evaluation.
        outer: Builds the outer function from the loss's derivative in the head's result.
        sign: The sign of that derivative for which the loss is convex in the outputs.
        tentative: The operation is common inside other formulas too, so it counts as a head
            only if the derivative has the right sign throughout.
        exact_slope: The outer function has exactly the gradient that autograd gives this node.
        smooth: False for a declared head that only `ProxLinear` can handle.
        is_convex: For a tentative head, a test of that derivative in place of its sign.
    """

    source: OutputMap
    outputs: Callable[[Node], Tensor]
    outer: Callable[[Tensor], Outer]
    sign: int = 1
    tentative: bool = False
    exact_slope: bool = True
    smooth: bool = True
    is_convex: Callable[[Tensor], bool] | None = None


def declare(
    result: Tensor,
    outputs: Tensor,
    outer: Callable[[OutputMap, Tensor], Outer],
    dims: tuple[int, ...] = (),
    smooth: bool = False,
) -> Tensor:
    """Return ``result``, marked as the value of an outer function of ``outputs``."""
    if torch.compiler.is_compiling() or not (result.requires_grad and outputs.requires_grad):
        return result
    result = result.clone()
    if result.grad_fn is not None:
        source = OutputMap([(get_gradient_edge(outputs), 1)], dims)
        metadata: dict[str, object] = result.grad_fn.metadata  # type: ignore[assignment]
        metadata[INPUT] = outputs
        metadata[MARK] = Head(
            source,
            kept_input,
            lambda weight: outer(source, weight),
            exact_slope=False,
            smooth=smooth,
        )
    return result


def kept_input(node: Node) -> Tensor:
    """The input that was stored in a node's metadata."""
    return detached(node.metadata[INPUT])
