"""Arranges the tensors on some edges of a graph as one real matrix."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from torch_gn.autograd.graph import dtype_of, shape_of


class OutputMap:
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
        last = tuple(range(len(kept), len(self._natural)))
        self.in_order = dims == last and all(
            shape_of(e) == self._edge_shape for e in self.edges[1:]
        )
        """Whether the outputs come in the order of the edges' entries."""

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
