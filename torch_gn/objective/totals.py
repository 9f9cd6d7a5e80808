"""Loss, gradient and sizes, added up over batches and ranks."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor, nn

from torch_gn.autograd.graph import pull_back
from torch_gn.linalg import read
from torch_gn.losses.smooth import CrossEntropy, Logistic
from torch_gn.objective.batch import Batch
from torch_gn.objective.linearization import Linearization
from torch_gn.objective.ranks import Ranks
from torch_gn.parameters import Parameters

_FLAGS = ("has_extras", "has_unknown", "lacks_curvature", "classifies", "edited", "shared")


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
        edited: Whether the closure has changed the gradient.
        shared: Whether the loss depends on an ``nn.Parameter`` that is not the optimizer's.
        classifies: Whether a term is a cross-entropy.
        loss_like: A loss as the closure returned it, for its shape and dtype.
    """

    gradient: Tensor
    loss_like: Tensor

    def __init__(self, parameters: Parameters) -> None:
        self._parameters = parameters
        self.loss = 0.0
        self.rows = 0
        self.outer_square = 0.0
        self.has_extras = False
        self.diagonal: Tensor | float = 0.0
        self.has_unknown = False
        self.lacks_curvature = False
        self.edited = False
        self.shared = False
        self.classifies = False
        self.term_rows: list[int] = []
        self.summands: list[str] = []
        self._unread: list[Tensor | float] = []
        self._used: list[bool] = []
        self._foreign: dict[Tensor, Tensor] = {}

    def add_gradient(self, model: Linearization, share: float) -> None:
        """Take in a batch that was differentiated with this share."""
        self.loss_like = model.evaluation.loss.detach()
        self.edited |= model.edited
        self.shared |= any(isinstance(leaf, nn.Parameter) for leaf in model.graph.foreign)
        self.loss += share * model.value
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
        known = [type(term.outer).__name__ for term in (*model.terms, *model.penalties)]
        others = sorted(model.split.unknown | model.split.kinks)
        self.summands = [*known, *(f"{name} (no known curvature)" for name in others)]
        self.classifies |= any(isinstance(t.outer, CrossEntropy | Logistic) for t in model.terms)
        self.has_unknown |= model.split.loose
        self.lacks_curvature |= bool(model.split.unknown)
        self.has_extras |= bool(model.penalties) or not model.exact_slope

    def add_curvature(self, batch: Batch) -> None:
        """Take in its Gauss-Newton model."""
        self._unread += batch.outer_norms()
        if batch.smooth_part:
            self.diagonal = self.diagonal + batch.smooth_part.diagonal

    def read(self, *others: Tensor | float) -> list[float]:
        """Bring ``outer_square`` up to date, and read other numbers in the same transfer."""
        values = read(*others, *self._unread)
        self._unread = []
        self.outer_square += sum(norm**2 for norm in values[len(others) :])
        return values[: len(others)]

    def divide(self, total: float) -> None:
        """Turn shares that add up to ``total`` into ones that add up to 1."""
        if total == 1:
            return
        self.read()
        self.loss /= total
        self.outer_square /= total**2
        self.gradient = self.gradient / total
        self.diagonal = self.diagonal / total
        self._foreign = {leaf: part / total for leaf, part in self._foreign.items()}

    def finish(self, ranks: Ranks, wrappers: Sequence[nn.Module]) -> None:
        """Add up over the ranks, and note the gradients that later calls may clear."""
        if ranks.size > 1:
            self.read()
            flags = [getattr(self, name) for name in _FLAGS]
            flags += [isinstance(self.diagonal, Tensor), *self._used]
            sums = ranks.add(self.loss, self.outer_square, self.rows, *flags)
            self.loss = sums[0]
            self.outer_square = sums[1]
            self.rows = int(sums[2])
            vars(self).update(zip(_FLAGS, map(bool, sums[3:]), strict=False))
            penalised, *self._used = map(bool, sums[3 + len(_FLAGS) :])
            self.gradient = ranks.sum(self.gradient.clone())
            if penalised:
                self.diagonal = ranks.sum(torch.zeros_like(self.gradient) + self.diagonal)
            self._reduce_foreign(ranks, wrappers)
        if self.loss == 0 and not self.gradient.isfinite().all():
            self.gradient = torch.zeros_like(self.gradient)  # The tip of a root mean square
        self._earlier = {leaf: leaf.grad.clone() for leaf in self._foreign if leaf.grad is not None}

    def renew_foreign(
        self, losses: Iterable[tuple[Tensor, float]], ranks: Ranks, wrappers: Sequence[nn.Module]
    ) -> None:
        """Take the gradients of another optimizer's parameters from these batches' losses."""
        leaves = [leaf for leaf in self._foreign if isinstance(leaf, nn.Parameter)]
        totals = [torch.zeros_like(leaf) for leaf in leaves]
        with ranks.together():
            if leaves:
                for loss, share in losses:
                    parts = pull_back([loss], [torch.full_like(loss, share)], leaves)
                    totals = [t if p is None else t + p for t, p in zip(totals, parts, strict=True)]
        self._foreign.update(zip(leaves, totals, strict=True))
        if ranks.size > 1:
            self._reduce_foreign(ranks, wrappers)

    def _reduce_foreign(self, ranks: Ranks, wrappers: Sequence[nn.Module]) -> None:
        """Do for another optimizer's parameters what the skipped backward pass would have."""
        own = {id(tensor) for tensor in self._parameters.tensors}
        shared = [p for wrapper in wrappers for p in wrapper.parameters()]
        for leaf in (p for p in shared if p.requires_grad and id(p) not in own):
            if ranks.add(leaf in self._foreign)[0]:
                part = self._foreign.get(leaf, torch.zeros_like(leaf))
                self._foreign[leaf] = ranks.sum(part.to_dense().contiguous().clone())

    def foreign_leaves(self) -> list[Tensor]:
        """Other optimizers' leaves that have a gradient."""
        return list(self._foreign)

    def gradients(self) -> list[Tensor | None]:
        """The gradient by parameter, with None for those that the loss does not use."""
        parts = self._parameters.split(self.gradient)
        return [part if used else None for part, used in zip(parts, self._used, strict=True)]

    def leave_gradients(self) -> None:
        """Set ``.grad`` as one real backward pass at the start would have."""
        for parameter, part in zip(self._parameters.tensors, self.gradients(), strict=True):
            parameter.grad = None if part is None else part.to(parameter.dtype)
        for leaf, gradient in self._foreign.items():
            leaf.grad = (
                gradient + self._earlier[leaf] if leaf in self._earlier else gradient.clone()
            )
