"""The loss of one batch around the current parameters: outer functions, outputs and gradient."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, cast

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from torch_gn.autograd.graph import Graph, kind, pull_back
from torch_gn.autograd.outputs import OutputMap
from torch_gn.jacobian.products import MatrixFree, Product, Rows
from torch_gn.linalg import norm, read
from torch_gn.losses.nonsmooth import Kink
from torch_gn.losses.outer import Outer, SmoothOuter
from torch_gn.objective.closure import Evaluation
from torch_gn.objective.heads.averaging import averaged_over, length_of
from torch_gn.objective.heads.split import Found, LossSplit, split_loss
from torch_gn.objective.scalars import UnrepeatableError
from torch_gn.parameters import Parameters

_MASKED = 1e-6  # A zeroed entry of this share is beyond rounding, even under autocast,
_BENT = 1e-2  # and so is this angle.
JACOBIANS = {"plain_jacobian", "whitened"}


@dataclass(frozen=True)
class Term:
    """One summand ``outer(outputs)`` of the loss."""

    found: Found
    outer: Outer
    outputs: Tensor  # (units, width)
    weight: Tensor  # The loss's derivative in the head's result

    @property
    def source(self) -> OutputMap:
        return self.found.head.source

    @property
    def smooth(self) -> SmoothOuter:
        """``outer``, for a method that has refused all kinks."""
        return cast(SmoothOuter, self.outer)

    def total_weight(self) -> Tensor:
        """The sum of the outputs' weights: the user's coefficient, for a mean."""
        own = vars(self.outer).get("weight")
        return (self.weight.abs() if own is None else own).sum()


class Linearization:
    """One evaluation of the closure, taken apart. Its terms exist after `weigh_heads`.

    Attributes:
        foreign: Pairs of a leaf that the optimizer does not own and its gradient, if the
            closure called ``backward``.
        used: Whether the loss depends on each parameter.
        edited: Whether ``gradient`` is one that the closure or a hook has masked or bent.
        terms: The summands that give rows to the Jacobian.
        penalties: The summands that read parameters directly, entry by entry. Their curvature
            is diagonal, so they need no rows.
        exact_slope: The gradient is exactly the sum of all summands' gradients.
    """

    def __init__(self, evaluation: Evaluation, parameters: Parameters, kinks: bool) -> None:
        self.evaluation = evaluation
        self.parameters = parameters
        self._kinks = kinks
        self.graph = Graph(evaluation.loss, parameters.tensors)
        if not self.graph.leaves:
            raise unrelated_loss()
        self.fallbacks: Sequence[Product] = ()

    @functools.cached_property
    def value(self) -> float:
        """The loss."""
        return float(self.evaluation.loss.detach())

    @functools.cached_property
    def split(self) -> LossSplit:
        """The heads of the loss."""
        return split_loss(self.graph, self.evaluation.loss, self._kinks)

    def count(self, batch: Any = None) -> float:
        """This batch's weight in a mean over batches: what its own loss was averaged over."""
        found = [f for f in self.split.heads if not f.reads_parameters(self.graph, shifts=True)]
        if not found:
            return 1.0
        largest = max(found, key=lambda f: f.head.source.size)
        divisor = averaged_over(largest.path(self.graph.root), largest.head)
        # The outputs of a head may themselves be means over the batch.
        length = length_of(batch)
        return length if divisor == 1 and length and largest.head.source.size % length else divisor

    def check_rebuilt(self, later: Evaluation) -> None:
        """Refuse a closure that reuses outputs, which would not follow the parameters."""
        if self.graph.shares_copies_with(Graph(later.loss, self.parameters.tensors)):
            raise UnrepeatableError(
                "The closure uses outputs that were computed outside it, so the loss cannot follow "
                "the parameters. Call the model inside: step(lambda: loss_fn(model(x), y))."
            )

    @functools.cached_property
    def gradient(self) -> Tensor:
        """The gradient of this batch's share of the loss."""
        parts = pull_back([self.evaluation.loss], [self._seed], self.parameters.tensors)
        return self.parameters.flatten(parts)

    def _pull(self, share: float, leaves: list[Tensor], heads: list[Found]) -> list[Tensor | None]:
        self._seed = torch.full_like(self.evaluation.loss, share)
        inputs: list[Any] = [*leaves, *(GradientEdge(found.node, 0) for found in heads)]
        loss = self.evaluation.loss
        keep = not self.evaluation.compiled
        return list(pull_back([loss], [self._seed], inputs, keep=keep))

    def take_gradient(self, share: float, heads: Sequence[Found] = ()) -> list[Tensor | None]:
        """Get the gradients of ``share`` times the loss, and return those in some heads."""
        own = self.parameters.tensors
        foreign = self.graph.foreign if self.evaluation.backward else []
        parts = self._pull(share, [*own, *foreign], [*heads])
        self.gradient = self.parameters.flatten(parts[: len(own)])
        self.edited = self._follow_closure(share)
        self.used = [part is not None for part in parts[: len(own)]]
        self.foreign = list(zip(foreign, parts[len(own) :], strict=False))
        return parts[len(own) + len(foreign) :]

    def _follow_closure(self, share: float) -> bool:
        """Adopt the closure's own gradient, unless that is the loss's up to a factor."""
        if self.evaluation.gradients is None:
            return False
        theirs = share * self.parameters.flatten(self.evaluation.gradients)
        size = norm(theirs)
        own = norm(self.gradient)
        if not 0 < size < math.inf or not own:
            return False
        masked = bool(((theirs == 0) & (self.gradient.abs() > _MASKED * own)).any())
        if not masked and norm(theirs / size - self.gradient / own) < _BENT:
            return False
        self.gradient = theirs
        return True

    def differentiate(self, share: float) -> None:
        """`take_gradient` and `weigh_heads` in one backward pass."""
        self._make_terms(self.take_gradient(share, self.split.heads))

    def weigh_heads(self, share: float) -> None:
        """Get the terms of ``share`` times the loss."""
        self._make_terms(self._pull(share, [], self.split.heads))

    def _make_terms(self, weights: list[Tensor | None]) -> None:
        parameters = self.parameters
        self.terms: list[Term] = []
        self.penalties: list[Term] = []
        self.exact_slope = not self.split.loose
        pairs = zip(self.split.heads, weights, strict=True)
        live = [(f, w.real.to(parameters.dtype)) for f, w in pairs if w is not None]
        live = [(found, weight) for found, weight in live if found.head.source.size]
        signs = ((w >= 0 if found.head.sign > 0 else w <= 0).all() for found, w in live)
        self.value, *convex = read(self.evaluation.loss, *signs)
        for (found, weight), whole in zip(live, convex, strict=True):
            head = found.head
            if not whole:
                # A concave part keeps its gradient and gets no curvature.
                weight = head.sign * (head.sign * weight).clamp_min(0)
                self.exact_slope = False
            outer = head.outer(weight).map(lambda field: field.to(parameters.dtype))
            outputs = head.source.read(head.outputs(found.node)).to(weight.dtype)
            self.exact_slope &= head.exact_slope or not outer.smooth
            direct = outer.entrywise and (outer.smooth or _is_absolute_value(outer))
            direct = direct and found.reads_parameters(self.graph, shifts=outer.smooth)
            (self.penalties if direct else self.terms).append(Term(found, outer, outputs, weight))

    def outputs_in(self, evaluation: Evaluation) -> list[Tensor] | None:
        """The terms' outputs in another evaluation, or None if its graph is built differently."""
        outputs = []
        for term in self.terms:
            try:
                node = term.found.path(evaluation.loss.grad_fn)[-1]
                if kind(node) != kind(term.found.node):
                    return None
                value = term.source.read(term.found.head.outputs(node))
            except (AttributeError, IndexError, KeyError, RuntimeError, TypeError):
                return None
            if value.shape != term.outputs.shape:
                return None
            outputs.append(value.to(term.outputs.dtype, copy=True))  # It may view a parameter.
        return outputs

    def to_parameters(self, terms: Sequence[Term], weights: Sequence[Tensor]) -> Tensor:
        """``J^T u`` for some terms, with one weight for each of their outputs."""
        edges = [edge for term in terms for edge in term.source.edges]
        pairs = zip(terms, weights, strict=True)
        cotangents = [c for term, u in pairs for c in term.source.cotangents(u.flatten())]
        return self.parameters.flatten(pull_back(edges, cotangents, self.parameters.tensors))

    def release(self) -> None:
        """Free the graph now. It hangs in reference cycles, which Python collects late."""
        for name in JACOBIANS & vars(self).keys():
            vars(vars(self)[name]).clear()
        vars(self).clear()

    @functools.cached_property
    def plain_jacobian(self) -> MatrixFree:
        """The Jacobian of the terms' outputs."""
        groups = [Rows(term.source) for term in self.terms]
        return MatrixFree(self.graph, groups, self.parameters, self.fallbacks)

    @functools.cached_property
    def whitened(self) -> MatrixFree:
        """The same under the curvature of outer functions that are smooth."""
        groups = [Rows(term.source, term.smooth.curvature(term.outputs)) for term in self.terms]
        return MatrixFree(self.graph, groups, self.parameters, self.fallbacks)


def unrelated_loss() -> ValueError:
    """The error for a loss that reaches none of the parameters."""
    return ValueError(
        "The loss does not depend on any parameter of the optimizer. Build the optimizer from the "
        "model that the closure calls, after moving or copying that model."
    )


def _is_absolute_value(outer: Outer) -> bool:
    return isinstance(outer, Kink) and isinstance(outer.low, float) and outer.low == -outer.high
