"""Heads: the nodes of a graph at which an outer function reads the model's outputs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge, get_gradient_edge

from torch_gn.internals.graph import Node, detached, dtype_of, shape_of

if TYPE_CHECKING:
    from torch_gn.losses.outer import Outer

MARK = "torch_gn.head"
"""The key, in a node's metadata, of a head that was declared and need not be recognised."""

INPUT = "torch_gn.input"
"""The key, in a node's metadata, of an input that the node itself does not save."""


class Port:
    """Maps tensors on graph edges to the real matrix ``(units, width)`` of an outer function.

    Args:
        edges: Pairs of an edge and its sign. The outputs are their signed sum.
        dims: The dimensions that make up one unit.
        shape: The shape in which ``dims`` are counted, if it is not the edges' own.
    """

    def __init__(
        self,
        edges: Sequence[tuple[GradientEdge | None, int]],
        dims: tuple[int, ...] = (),
        shape: torch.Size | None = None,
    ) -> None:
        self.edges = [edge for edge, _ in edges if edge is not None]
        self.signs = [sign for edge, sign in edges if edge is not None]
        self._edge_shape = shape_of(self.edges[0])
        self._dtype = dtype_of(self.edges[0])
        self._natural = self._edge_shape if shape is None else shape
        self._dims = dims
        self._ends = tuple(range(-len(dims), 0))
        kept = [size for d, size in enumerate(self._natural) if d not in dims]
        self._moved = torch.Size([*kept, *(self._natural[d] for d in dims)])
        self.shape = self._moved + (2,) if self._dtype.is_complex else self._moved
        """The real outputs' shape, with the dimensions of a unit last."""
        self.size = self.shape.numel()
        self.width = self.shape[len(kept) :].numel() if dims else 1

    def read(self, tensor: Tensor) -> Tensor:
        """Arrange a value or a tangent from the edges as ``(units, width)``."""
        if self._dims:
            tensor = tensor.reshape(self._natural).movedim(self._dims, self._ends)
        if tensor.is_complex():
            tensor = torch.view_as_real(tensor.resolve_conj())
        return tensor.reshape(-1, self.width)

    def spread(self, weight: Tensor) -> Tensor:
        """Arrange weights that broadcast against the outputs as ``(units, width)``."""
        weight = weight.real.expand(self._natural)
        return self.read(torch.complex(weight, weight) if self._dtype.is_complex else weight)

    def cotangents(self, flat: Tensor) -> list[Tensor]:
        """The adjoint of `read`: one cotangent for each edge."""
        if self._dtype.is_complex:
            flat = torch.complex(flat[0::2], flat[1::2])
        if self._dims:
            flat = flat.reshape(self._moved).movedim(self._ends, self._dims)
        flat = flat.reshape(self._edge_shape).to(self._dtype)
        return [flat if sign > 0 else -flat for sign in self.signs]


@dataclass(frozen=True)
class Head:
    """A recognised convex function in a graph.

    Attributes:
        port: Where it reads the outputs.
        outputs: Recovers the outputs from the head's node, here or in a later evaluation.
        outer: Builds the outer function from the loss's derivative in the head's result.
        sign: The sign of that derivative for which the loss is convex in the outputs.
        tentative: The operation is common inside other formulas too, so it counts as a head
            only if the derivative has the right sign throughout.
        faithful: The outer function has exactly the gradient that autograd gives this node.
        smooth: False for a declared head that only `ProxLinear` can handle.
    """

    port: Port
    outputs: Callable[[Node], Tensor]
    outer: Callable[[Tensor], Outer]
    sign: int = 1
    tentative: bool = False
    faithful: bool = True
    smooth: bool = True


def declare(
    result: Tensor,
    outputs: Tensor,
    outer: Callable[[Port, Tensor], Outer],
    dims: tuple[int, ...] = (),
    smooth: bool = False,
) -> Tensor:
    """Return ``result``, marked as the value of an outer function of ``outputs``."""
    if torch.compiler.is_compiling() or not (result.requires_grad and outputs.requires_grad):
        return result
    result = result.clone()
    if result.grad_fn is not None:
        port = Port([(get_gradient_edge(outputs), 1)], dims)
        metadata: dict[str, object] = result.grad_fn.metadata  # type: ignore[assignment]
        metadata[INPUT] = outputs
        metadata[MARK] = Head(
            port, kept_input, lambda weight: outer(port, weight), faithful=False, smooth=smooth
        )
    return result


def kept_input(node: Node) -> Tensor:
    """The input that was stored in a node's metadata."""
    return detached(node.metadata[INPUT])
