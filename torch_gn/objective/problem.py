"""The objective with its model linearised: what a solver works on."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Generator, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torch_gn.autograd.kinds import may_be_refused_value
from torch_gn.jacobian.products import MatrixFree
from torch_gn.jacobian.sparse import (
    MANY_UNKNOWNS,
    SparseJacobian,
    may_be_sparse,
    neighbours,
    perturbation,
    sparse_jacobian,
)
from torch_gn.losses.smooth import Huber, ReweightedHuber
from torch_gn.objective.batch import Batch
from torch_gn.objective.data import Data
from torch_gn.objective.objective import Objective
from torch_gn.objective.stagewise import Stagewise, stagewise

_LIKE_SQUARES = 0.1  # Their noise level is their value. Penalties may take this share.


class Problem(Objective):
    """An objective that is split into outer functions of the model's outputs.

    Attributes:
        rows: The rows of the Jacobian, over all batches and ranks.
        term_rows: This rank's rows, for each term.
        summands: What the loss was found to consist of, in words.
        has_extras: Whether the loss has parts that are no term with rows in the Jacobian.
        single: The only batch of this rank. None if there are several.
    """

    _reports = _refuses = (
        True  # What becomes of terms, and of a whole loss, that are not recognised
    )

    def __init__(self, data: Data) -> None:
        super().__init__(data)
        self.rows, self.has_extras = self._totals.rows, self._totals.has_extras
        self.term_rows, self.summands = self._totals.term_rows, self._totals.summands
        self.single = data.single
        self.batch_count = data.batch_count

    def _take_in(self, batch: Batch, weight: float) -> None:
        takes_newtons = not self._refuses and self.is_small_and_limited()
        if self._reports and not takes_newtons:
            context = self.data.context
            batch.split.report(context.optimizer, context.warn_once, self._refuses)
        batch.differentiate(weight)
        self._totals.add_gradient(batch, weight)
        self._totals.add_terms(batch)

    def batches(self) -> Generator[Batch]:
        """This rank's batches, linearised one at a time."""
        return self.data.batches()

    @contextlib.contextmanager
    def first_batch(self) -> Iterator[Batch]:
        """The first of them. An error on one rank reaches all."""
        with self.ranks.together(), contextlib.closing(self.batches()) as batches:
            yield next(batches)

    def total(self, function: Callable[[Batch], Tensor]) -> Tensor:
        """Add a vector in parameter space up over all batches and ranks."""
        with self.ranks.together():
            result = functools.reduce(torch.add, map(function, self.batches()))
        return self.ranks.sum(result)

    def noise(self) -> float:
        """How noisy the data looks, in the units of the loss."""
        return abs(self.data_loss)

    def has_kinks(self) -> bool:
        """Whether a term with rows is not smooth, on any rank."""
        with self.first_batch() as batch:
            kinked = any(not term.outer.smooth for term in batch.terms)
        return bool(self.ranks.largest(kinked)[0])

    def is_least_squares(self) -> bool:
        """Whether the loss behaves as a sum of squares."""
        return False

    @contextlib.contextmanager
    def elsewhere(self, point: Tensor) -> Iterator[Problem]:
        """The same objective, linearised at another point, where the parameters are held."""
        self.data.closure.replay.rewind()
        with self.data.at(point), contextlib.closing(self.data.anew()) as other:
            yield Revisited(other)

    @contextlib.contextmanager
    def jacobian_at(self, point: Tensor) -> Iterator[MatrixFree | None]:
        """That of a single batch's outputs there, or None where the loss is not defined."""
        with contextlib.ExitStack() as stack:
            try:
                batch = stack.enter_context(self.elsewhere(point)).single
            except Exception as error:
                if not may_be_refused_value(error):
                    raise
                batch = None
            yield None if batch is None else batch.plain_jacobian


class Revisited(Problem):
    """A loss that has been looked at before, and is neither refused nor warned of again."""

    _reports = False


class SmoothProblem(Problem):
    """A problem whose outer functions have curvature.

    Attributes:
        diagonal: The curvature of weight decay and smooth penalties.
        headless: Whether the model's outputs go only into functions that are not recognised.
        lacks_curvature: Whether some do.
        outer_norm: The norm of the outer functions' gradient, the paper's ``|grad h|``.
    """

    def __init__(self, data: Data) -> None:
        super().__init__(data)
        self.diagonal = self._totals.diagonal + self.decay
        self.headless = not self.rows and self._totals.has_unknown
        self.lacks_curvature = self._totals.lacks_curvature
        self.outer_norm = self._totals.outer_square**0.5 or self.gradient_norm

    def _take_in(self, batch: Batch, weight: float) -> None:
        super()._take_in(batch, weight)
        if math.isfinite(self._totals.loss):
            self._totals.add_curvature(batch)

    @property
    def alone(self) -> Batch | None:
        """The only batch of all ranks, if it has rows."""
        return self.single if self.ranks.size == 1 and self.rows else None

    @functools.cached_property
    def stagewise(self) -> Stagewise | None:
        """The model by steps in time, if the loss is a sum over those of a rollout."""
        return None if self.alone is None else stagewise(self.alone, self.eps)

    @property
    def neighbours(self) -> float:
        """With how many others a typical unknown shares a residual."""
        counts = self.data.context.neighbours
        key = (self.rows, self.size)
        if self.alone is None:
            return math.inf
        if key not in counts:
            counts.clear()
            counts[key] = neighbours(self.alone.plain_jacobian)
        return counts[key]

    @functools.cached_property
    def sparse(self) -> SparseJacobian | None:
        """The whitened Jacobian, if it is sparse. A shape that was dense is not tried again."""
        patterns = self.data.context.patterns
        key = (self.rows, self.size)
        if self.alone is None or patterns.get(key, True) is None:
            return None
        found = sparse_jacobian(self.alone.whitened, patterns.get(key), self._nearby, self.eps)
        patterns.clear()
        patterns[key] = None if found is None else found.pattern
        return found

    @contextlib.contextmanager
    def _nearby(self) -> Iterator[MatrixFree]:
        assert self.single is not None
        with self.jacobian_at(self.inside(self.start + perturbation(self.start))) as nearby:
            yield nearby or self.single.plain_jacobian

    def plans_ahead(self) -> bool:
        return self.stagewise is not None

    def noise(self) -> float:
        if self.single is None:
            return super().noise()
        with self.ranks.together():
            own = self.single.noise()
        return self.ranks.add(own)[0]

    def is_least_squares(self) -> bool:
        if self._totals.classifies:  # Its loss passes its noise level on the way down.
            return False
        return abs(self.noise() / (self.loss or 1) - 1) <= _LIKE_SQUARES


class AnyLossProblem(SmoothProblem):
    """For an optimizer that can do without a recognised loss."""

    _refuses = False

    def _take_in(self, batch: Batch, weight: float) -> None:
        """An unknown that few residuals read has no curvature while they are in Huber's tails."""
        super()._take_in(batch, weight)
        robust = {i: t.outer for i, t in enumerate(batch.terms) if type(t.outer) is Huber}
        if robust and self.data.single and self.size > MANY_UNKNOWNS and may_be_sparse(batch.graph):
            for i, outer in robust.items():
                batch.terms[i] = replace(batch.terms[i], outer=ReweightedHuber(**vars(outer)))
