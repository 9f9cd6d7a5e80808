"""Jacobian products straight from autograd, and dense blocks made of them."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from torch_gn.autograd.graph import Graph, attempt, map_rows, pull_back, vectorised
from torch_gn.autograd.outputs import OutputMap
from torch_gn.linalg import CENTRAL, concatenated, norm, random_signs
from torch_gn.losses.curvature import Curvature
from torch_gn.parameters import Parameters

Product = Callable[[Tensor], Tensor]

_VECTORISED_ROWS = 2**18  # Those of the products that run at once stay in the cache.
_SETUP = 100  # Batched passes in the time of setting columns by differences up,
_COLUMN = 20  # and of each column
_LOOP_SETUP = 8  # The same for passes that cannot be batched
_LOOP_COLUMN = 4


def _attempt(product: Product, vector: Tensor) -> Tensor | None:
    """None if an operation lacks the derivative that the product needs."""
    with attempt():
        return product(vector)
    return None


@dataclass(frozen=True)
class Rows:
    """The rows of a Jacobian that one head gives: whitened by ``curvature``, if there is one."""

    source: OutputMap
    curvature: Curvature | None = None

    def cotangents(self, weights: Tensor) -> list[Tensor]:
        """Cotangents for the outputs' edges, from one weight per row."""
        return self.source.cotangents(self.curvature.lift(weights) if self.curvature else weights)

    def whiten(self, outputs: Tensor) -> Tensor:
        """One number per row, from one per output."""
        return self.curvature.whiten(outputs.flatten()) if self.curvature else outputs.flatten()


class MatrixFree:
    """A Jacobian that exists only as passes through the kept graph.

    ``J v`` is the derivative of ``J^T u`` in ``u``. That reuses the forward pass, which forward
    mode would repeat. If an operation has no second derivative, the first of ``fallbacks`` that
    agrees with ``J^T u`` takes over, or else the last. Those give the change of the plain outputs.
    """

    def __init__(
        self,
        graph: Graph,
        groups: Sequence[Rows],
        parameters: Parameters,
        fallbacks: Sequence[Product] = (),
    ) -> None:
        self.graph = graph
        self.groups = groups
        self.parameters = parameters
        self.edges: list[GradientEdge] = [edge for group in groups for edge in group.source.edges]
        self.sizes = [group.source.size for group in groups]
        self.rows = sum(self.sizes)
        self._fallbacks = [functools.partial(self._whitened, plain) for plain in fallbacks]
        self._everything = range(len(parameters.tensors))

    def _whitened(self, plain: Product, vector: Tensor) -> Tensor:
        return self.whiten(plain(vector).split(self.sizes))

    def whiten(self, outputs: Sequence[Tensor]) -> Tensor:
        """One number per row, from one tensor of outputs per group."""
        parts = [group.whiten(z) for group, z in zip(self.groups, outputs, strict=True)]
        return concatenated(parts, self.parameters.zeros())

    def cotangents(self, weights: Tensor) -> list[Tensor]:
        """Cotangents for ``edges``, from one weight per row."""
        parts = zip(self.groups, weights.split_with_sizes(self.sizes), strict=True)
        return [cotangent for group, part in parts for cotangent in group.cotangents(part)]

    def vjp(self, weights: Tensor, positions: Sequence[int] | None = None) -> Tensor:
        positions = self._everything if positions is None else positions
        inputs = [self.parameters.tensors[i] for i in positions]
        parts = pull_back(self.edges, self.cotangents(weights), inputs)
        return self.parameters.flatten(parts, positions)

    def jvp(self, vector: Tensor) -> Tensor:
        if not self.rows:
            return vector[:0]
        if "exact_jvp" not in vars(self) and not self.graph.has_python_nodes():
            # Built-in operations either work or raise, so the first product is its own test.
            product = self._transposed(self._everything, test=False)
            image = product and _attempt(product, vector)
            if image is not None:
                vars(self)["exact_jvp"] = product
                return image
        return (self.exact_jvp or self._fallbacks[-1])(vector)

    def jvps(self, vectors: Tensor) -> Tensor:
        """The product with each row, as many at once as stay in the cache."""
        # The first product settles how to multiply, which vmap must not see.
        first = [] if "exact_jvp" in vars(self) else [self.jvp(vectors[0])[None]]
        chunks = vectors[len(first) :].split(max(_VECTORISED_ROWS // self.rows, 1))
        return torch.cat([*first, *(map_rows(self.jvp, chunk) for chunk in chunks if len(chunk))])

    @functools.cached_property
    def exact_jvp(self) -> Product | None:
        """A way to `jvp` that was checked to work."""
        working = (product for product in self._fallbacks if self._agrees(product, None))
        return self._transposed(self._everything) or next(working, None)

    def pushing(
        self, inputs: Sequence[GradientEdge | Tensor]
    ) -> Callable[[Sequence[Tensor]], Tensor]:
        """Maps one tangent for each input to the rows' change, by reverse mode twice."""
        weights = self.parameters.zeros(self.rows).requires_grad_()
        with torch.enable_grad():
            parts = pull_back(self.edges, self.cotangents(weights), inputs, create_graph=True)
            live = {
                i: part.to_dense()
                for i, part in enumerate(parts)
                if part is not None and part.requires_grad
            }

        def push(pieces: Sequence[Tensor]) -> Tensor:
            tangents = [pieces[i].view(part.shape).to(part.dtype) for i, part in live.items()]
            (image,) = pull_back(list(live.values()), tangents, [weights])
            return self.parameters.zeros(self.rows) if image is None else image

        return push

    def _transposed(self, positions: Sequence[int], test: bool = True) -> Product | None:
        """``J v`` for the given parameters, or None if reverse mode cannot give it."""
        inputs = [self.parameters.tensors[i] for i in positions]
        sizes = [tensor.numel() for tensor in inputs]
        with attempt():
            push = self.pushing(inputs)

            def multiply(vector: Tensor) -> Tensor:
                return push(vector.split_with_sizes(sizes))

            return multiply if not test or self._agrees(multiply, positions) else None
        return None

    def _agrees(self, multiply: Product, positions: Sequence[int] | None) -> bool:
        """Whether a product runs and, if a custom function could drop a path, is the adjoint."""
        sizes = self.parameters.sizes
        size = sum(sizes) if positions is None else sum(sizes[i] for i in positions)
        vector = random_signs(size, self.parameters.zeros())
        image = _attempt(multiply, vector)
        if image is None:
            return False
        if positions is not None and not self.graph.has_python_nodes():
            return True
        weights = random_signs(self.rows, vector, seed=1)
        pulled = self.vjp(weights, positions)
        error = abs(float(weights @ image - pulled @ vector))
        return error <= torch.finfo(vector.dtype).eps ** CENTRAL * (norm(image) + norm(pulled))

    def rows_cost_more(self, columns: int) -> bool:
        """Whether a backward pass for each row costs more than two closure calls a column."""
        if self.rows > _SETUP + _COLUMN * columns:
            return True
        expensive = self.rows > _LOOP_SETUP + _LOOP_COLUMN * columns
        return expensive and vectorised(self.vjp, self.parameters.zeros(2, self.rows) + 1) is None

    def dense(self, positions: Sequence[int], chunk: int) -> Tensor:
        """The columns of some parameters, with one pass per row or per column, whichever is less.

        ``chunk`` passes run at once.
        """
        size = sum(self.parameters.sizes[i] for i in positions)
        by_column = self._transposed(positions) if 2 * size + _LOOP_SETUP < self.rows else None
        if by_column is None and self._fallbacks and self.rows_cost_more(size):
            # With no second derivative, rerunning the closure for each column beats all those rows.
            units = self.parameters.columns(positions)
            everything = torch.arange(self.parameters.size, device=units.device)
            vectors = ((everything == unit).to(self.parameters.dtype) for unit in units)
            return torch.stack([self.jvp(vector) for vector in vectors], 1)
        multiply = by_column or functools.partial(self.vjp, positions=positions)
        count = size if by_column else self.rows
        parts = []
        for start in range(0, count, chunk):
            basis = self.parameters.zeros(min(chunk, count - start), count)
            basis.diagonal(start).fill_(1)
            parts.append(map_rows(multiply, basis))
        matrix = parts[0] if len(parts) == 1 else torch.cat(parts)
        return matrix.T if by_column else matrix
