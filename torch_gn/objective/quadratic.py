"""The generalised Gauss-Newton model of one batch."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_gn.jacobian.products import MatrixFree, Product, Rows
from torch_gn.losses.outer import SmoothOuter
from torch_gn.objective.linearization import Linearization
from torch_gn.objective.penalties import smooth_penalties

_ROUNDINGS = 64  # Errors by which two backward passes may differ


class Quadratic:
    """``gradient . v + |J v|^2 / 2 + v . diagonal v / 2``, where ``J`` is whitened.

    Attributes:
        jacobian: ``J``.
        outer_norms: The norm of each outer function's gradient.
        diagonal: The penalties' curvature, or None if there are none.
    """

    def __init__(self, model: Linearization) -> None:
        self._model = model
        smooth = [(t, t.outer) for t in model.terms if isinstance(t.outer, SmoothOuter)]
        self._slopes = [outer.gradient(term.outputs).flatten() for term, outer in smooth]
        self._curvatures = [outer.curvature(term.outputs) for term, outer in smooth]
        groups = [Rows(t.source, c) for t, c in zip(model.terms, self._curvatures, strict=True)]
        fallbacks = [functools.partial(self._whitened, plain) for plain in model.fallbacks]
        self.jacobian: MatrixFree = MatrixFree(model.graph, groups, model.parameters, fallbacks)
        self.outer_norms: list[Tensor | float] = [*map(torch.linalg.vector_norm, self._slopes)]
        self.diagonal: Tensor | None = None
        self._penalty_gradient: Tensor | None = None
        if model.penalties:
            self._penalty_gradient, self.diagonal, square = smooth_penalties(model)
            self.outer_norms.append(square**0.5)

    def release(self) -> None:
        """Free the graph now."""
        vars(self.jacobian).clear()
        vars(self).clear()

    def noise(self) -> float:
        """How noisy this batch looks, in the units of the loss."""
        pairs = zip(self._model.terms, self._curvatures, strict=True)
        return sum(
            t.outer.noise(t.outputs, c) for t, c in pairs if isinstance(t.outer, SmoothOuter)
        )

    def _whitened(self, plain: Product, vector: Tensor) -> Tensor:
        return self.whiten(plain(vector).split(self.jacobian.sizes))

    def whiten(self, outputs: Sequence[Tensor]) -> Tensor:
        """One number per row, from one tensor of outputs per term."""
        parts = [g.whiten(z) for g, z in zip(self.jacobian.groups, outputs, strict=True)]
        return parts[0] if len(parts) == 1 else torch.cat([self._model.parameters.zeros(0), *parts])

    def decompose(self) -> tuple[Tensor, Tensor | None]:
        """The gradient as ``J^T residual + remainder``, with None for a remainder of zero.

        The dual solver divides the remainder by the damping, so it must not hold rounding error
        where it is zero in theory.
        """
        model = self._model
        parts = [c.residual(s) for c, s in zip(self._curvatures, self._slopes, strict=True)]
        residual = parts[0] if len(parts) == 1 else torch.cat([model.parameters.zeros(0), *parts])
        if model.exact_slope and all(term.outer.curved for term in model.terms):
            return residual, self._penalty_gradient
        remainder = model.gradient - self.jacobian.vjp(residual)
        noise = _ROUNDINGS * torch.finfo(remainder.dtype).eps * model.gradient.norm()
        return residual, remainder if remainder.norm() > noise else None
