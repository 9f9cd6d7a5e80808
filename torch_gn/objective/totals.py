"""Loss, gradient and sizes, added up over batches and ranks."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torch_gn.objective.linearization import Linearization
from torch_gn.objective.quadratic import Quadratic
from torch_gn.objective.ranks import Ranks
from torch_gn.parameters import Parameters


class Totals:
    """The closure's part of the objective, without what the parameter groups add.

    Attributes:
        rows: The rows of the Jacobian.
        term_rows: This rank's rows, for each term.
        outer_square: The squared norm of the outer functions' gradient.
        diagonal: The curvature of smooth penalties.
        has_extras: Whether the loss has parts that are no term with rows in the Jacobian.
        has_unknown: Whether some of those are not recognised.
        lacks_curvature: Whether some of these are smooth, so that their curvature is missed.
        overruled: Whether the closure has changed the gradient.
        loss_like: A loss as the closure returned it, for its shape and dtype.
    """

    gradient: Tensor
    loss_like: Tensor

    def __init__(self, parameters: Parameters) -> None:
        self._parameters = parameters
        self.loss, self.rows, self.outer_square, self.has_extras = 0.0, 0, 0.0, False
        self.diagonal: Tensor | float = 0.0
        self.has_unknown = self.lacks_curvature = self.overruled = False
        self.term_rows: list[int] = []
        self._used: list[bool] = []
        self._foreign: dict[Tensor, Tensor] = {}

    def add_gradient(self, model: Linearization, share: float) -> None:
        """Take in a batch that was differentiated with this share."""
        self.loss_like = model.evaluation.loss.detach()
        self.overruled |= model.overruled
        self.loss += share * float(self.loss_like)
        self.gradient = self.gradient + model.gradient if self._used else model.gradient
        self._used = [a or b for a, b in zip(self._used or model.used, model.used, strict=True)]
        for leaf, part in model.foreign:
            if part is not None:
                self._foreign[leaf] = self._foreign[leaf] + part if leaf in self._foreign else part

    def add_terms(self, model: Linearization) -> None:
        """Count its rows."""
        sizes = [term.source.size for term in model.terms]
        self.rows += sum(sizes)
        self.term_rows = [*map(sum, itertools.zip_longest(self.term_rows, sizes, fillvalue=0))]
        self.has_unknown |= model.split.loose
        self.lacks_curvature |= bool(model.split.unknown)
        self.has_extras |= bool(model.penalties) or not model.exact_slope

    def add_curvature(self, quadratic: Quadratic) -> None:
        """Take in its Gauss-Newton model."""
        self.outer_square += quadratic.outer_square
        if quadratic.diagonal is not None:
            self.diagonal = self.diagonal + quadratic.diagonal

    def divide(self, total: float) -> None:
        """Turn shares that add up to ``total`` into ones that add up to 1."""
        if total == 1:
            return
        self.loss, self.outer_square = self.loss / total, self.outer_square / total**2
        self.gradient, self.diagonal = self.gradient / total, self.diagonal / total
        self._foreign = {leaf: part / total for leaf, part in self._foreign.items()}

    def finish(self, ranks: Ranks, wrappers: Sequence[nn.Module]) -> None:
        """Add up over the ranks, and note the gradients that later calls may clear."""
        if ranks.size > 1:
            flags = (
                isinstance(self.diagonal, Tensor),
                self.has_extras,
                self.overruled,
                *self._used,
            )
            sums = ranks.add(self.loss, self.outer_square, self.rows, *flags)
            self.loss, self.outer_square, self.rows = sums[0], sums[1], int(sums[2])
            penalised, self.has_extras, self.overruled, *self._used = map(bool, sums[3:])
            self.gradient = ranks.sum(self.gradient.clone())
            if penalised:
                self.diagonal = ranks.sum(torch.zeros_like(self.gradient) + self.diagonal)
            self._reduce_foreign(ranks, wrappers)
        if self.loss == 0 and not self.gradient.isfinite().all():
            self.gradient = torch.zeros_like(self.gradient)  # The tip of a root mean square
        self._foreign = {
            leaf: part.clone() if leaf.grad is None else leaf.grad + part
            for leaf, part in self._foreign.items()
        }

    def _reduce_foreign(self, ranks: Ranks, wrappers: Sequence[nn.Module]) -> None:
        """Do for another optimizer's parameters what the skipped backward pass would have."""
        own = {id(tensor) for tensor in self._parameters.tensors}
        shared = [p for wrapper in wrappers for p in wrapper.parameters()]
        for leaf in (p for p in shared if p.requires_grad and id(p) not in own):
            if ranks.add(leaf in self._foreign)[0]:
                part = self._foreign.get(leaf, torch.zeros_like(leaf))
                self._foreign[leaf] = ranks.sum(part.to_dense().contiguous().clone())

    def gradients(self) -> list[Tensor | None]:
        """The gradient by parameter, with None for those that the loss does not use."""
        parts = self._parameters.split(self.gradient)
        return [part if used else None for part, used in zip(parts, self._used, strict=True)]

    def leave_gradients(self) -> None:
        """Set ``.grad`` as one real backward pass at the start would have."""
        for parameter, part in zip(self._parameters.tensors, self.gradients(), strict=True):
            parameter.grad = None if part is None else part.to(parameter.dtype)
        for leaf, gradient in self._foreign.items():
            leaf.grad = gradient
