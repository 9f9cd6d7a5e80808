"""The problem of one step: the objective, its gradient and its model, and its value elsewhere."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Generator, Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch_gn.autograd.graph import pull_back
from torch_gn.autograd.kinds import may_be_refused_value
from torch_gn.checks import require_finite
from torch_gn.jacobian.products import MatrixFree
from torch_gn.jacobian.sparse import (
    MANY_UNKNOWNS,
    SparseJacobian,
    may_be_sparse,
    neighbours,
    perturbation,
    sparse_jacobian,
)
from torch_gn.linalg import norm
from torch_gn.losses.smooth import Huber, ReweightedHuber
from torch_gn.objective.batch import Batch, Trial
from torch_gn.objective.checking import heads_hold
from torch_gn.objective.closure import Evaluation
from torch_gn.objective.data import Data
from torch_gn.objective.reading import Reading, checksum, loss_precision
from torch_gn.objective.scalars import NoLossError
from torch_gn.objective.stagewise import Stagewise, stagewise
from torch_gn.objective.totals import Totals
from torch_gn.parameters import FEW_PARAMETERS, coupled_decay

_SHORT_OF_BOUND = 0.9  # Of the way to a bound that cannot be stepped from
_LIKE_SQUARES = 0.1  # Their noise level is their value. Penalties may take this share.


class Problem:
    """A weighted mean of the closure over batches and ranks, plus what the parameter groups add.

    Unless only its gradient is wanted, it is also split into outer functions of the model's
    outputs. Jacobians and structure are found when they are first asked for.

    Attributes:
        start: The parameters before the step, as one vector of ``size`` entries.
        rate: The factor on the step. It, ``decay`` and ``l1`` are one number, or one per entry.
        box: The groups' bounds, if any.
        data_loss: The closure's own part of ``loss``.
        gradient: That of ``loss``, without its L1 terms.
        eps: The relative rounding error of the loss.
        inputs: The first tensor that the closure gave to a module.
        sequences: The ``nn.Sequential`` modules that it called.
        edited: Whether it changes gradients or parameters, so that no model of the loss holds.
        random: Whether it drew random numbers.
        differential: Whether its loss holds derivatives of the model.
        shared: Whether that also depends on parameters that another optimizer may move.
        single: The only batch of this rank. None if there are several.
        rows: The rows of the Jacobian, over all batches and ranks.
        term_rows: This rank's rows, for each term.
        summands: What the loss was found to consist of, in words.
        has_extras: Whether the loss has parts that are no term with rows in the Jacobian.
        headless: Whether the model's outputs go only into functions that are not recognised.
        lacks_curvature: Whether some do.
        diagonal: The curvature of weight decay and smooth penalties.
        outer_norm: The norm of the outer functions' gradient, the paper's ``|grad h|``.
    """

    def __init__(self, data: Data) -> None:
        parameters = data.parameters
        closure = data.closure
        self.data = data
        self.parameters = parameters
        self.size = parameters.size
        self.box = parameters.box()
        self.rate = parameters.rate()
        self.decay = parameters.setting(coupled_decay)
        self.l1 = parameters.setting(lambda group: float(group.get("l1_penalty", 0.0)))
        self.decays = isinstance(self.decay, Tensor) or self.decay > 0
        self._has_l1 = isinstance(self.l1, Tensor) or self.l1 > 0
        self._smooth = not (closure.kinks or closure.gradient_only)

        totals = Totals(parameters)
        self._totals = totals
        totals.divide(data.visit(self._take_in))
        self.start = data.start
        self.ranks = data.ranks
        self.ranks.check_same(self.start)
        totals.finish(self.ranks, closure.wrappers)

        self.single = data.single
        self.batch_count = data.batch_count
        self.sequences = list(closure.sequences.values())
        self.inputs = closure.inputs
        self.random = closure.replay.drew
        self.differential = closure.differentiates
        self.shared = totals.shared
        self.rows = totals.rows
        self.term_rows = totals.term_rows
        self.summands = totals.summands
        self.has_extras = totals.has_extras
        self.headless = not self.rows and totals.has_unknown
        self.lacks_curvature = totals.lacks_curvature
        self.diagonal = totals.diagonal + self.decay
        self.eps = loss_precision(totals.loss_like, self.start)
        self.data_loss = totals.loss
        self.loss = totals.loss + self.penalty_at(self.start)
        self.gradient = totals.gradient
        if self.decays:
            self.gradient = self.gradient + self.decay * self.start

        # These three come from the device in one transfer.
        length, projected, self._checksum = totals.read(
            torch.linalg.vector_norm(self.gradient),
            data.projected,
            checksum(self.inputs, parameters.device),
        )
        if projected:
            closure.flags = closure.flags.replace(projects=True)
        self.edited = totals.edited or closure.flags.projects
        if self.edited:
            closure.flags = closure.flags.replace(edits=True)
        self.gradient_norm = norm(self.gradient, length)
        require_finite(self.loss, self.gradient_norm)
        self.outer_norm = totals.outer_square**0.5 or self.gradient_norm

    def _take_in(self, batch: Batch, weight: float) -> None:
        totals = self._totals
        context = self.data.context
        if self.data.closure.gradient_only:
            batch.take_gradient(weight)
            totals.add_gradient(batch, weight)
            return
        batch.differentiate(weight)
        if not heads_hold([*batch.terms, *batch.penalties], context.hints):
            del batch.split
            batch.differentiate(weight)
        if not (context.takes_any_loss and self.is_small_and_limited()):  # Newton's steps do.
            batch.split.report(context.optimizer, context.warn_once, not context.takes_any_loss)
        totals.add_gradient(batch, weight)
        totals.add_terms(batch)
        if self._smooth and math.isfinite(totals.loss):
            totals.add_curvature(batch)
        if context.takes_any_loss and self.data.single and self.size > MANY_UNKNOWNS:
            _reweigh_huber(batch)

    def reading(self) -> Reading:
        """What tells this step's data from another's."""
        unknown = self.random or self.inputs is None
        (total,) = self.ranks.add(math.nan if unknown else self._checksum)
        return Reading(self.loss, total, self.shared, self.eps)

    def data_gradients(self) -> dict[Tensor, Tensor | None]:
        """The gradient of ``data_loss``, by parameter."""
        return dict(zip(self.parameters.tensors, self._totals.gradients(), strict=True))

    @property
    def constrained(self) -> bool:
        """Whether the closure states constraints."""
        constraints = self.data.closure.constraints
        return constraints is not None and bool(constraints.stated)

    def is_small_and_limited(self) -> bool:
        """Whether a few parameters have bounds or constraints."""
        return self.size <= FEW_PARAMETERS and (self.constrained or self.box is not None)

    def is_stationary(self) -> bool:
        """Whether the gradient is exactly zero, and no L1 term or limit has a say."""
        if self.gradient_norm or self._has_l1 or self.constrained:
            return False
        return torch.equal(self.inside(self.start), self.start)

    def penalty_at(self, point: Tensor) -> float:
        """What the parameter groups add to the closure's loss."""
        value = float((self.decay * point) @ point) / 2 if self.decays else 0.0
        return value + float((self.l1 * point.abs()).sum()) if self._has_l1 else value

    def evaluate(
        self, move: Tensor, outputs: bool = False, gradient: Tensor | None = None
    ) -> Trial:
        """The objective at ``start + move``; infinite if it cannot be computed there.

        A ``gradient`` of zeros is filled with the one at that point.
        """
        if self.box is None:
            return self._evaluate(move, outputs, gradient)
        low, high = (bound - self.start for bound in self.box)
        move = move.clamp(low, high)
        trial = self._evaluate(move, outputs, gradient)
        lands = ((move == low) | (move == high)) & (move != 0)
        if not (trial.loss < self.loss and lands.any()):
            return trial
        slope = gradient
        if slope is None:
            self._evaluate(move, False, slope := torch.zeros_like(move))
        if slope.isfinite().all():
            return trial
        # A root or a logarithm has no slope at a bound of zero, so no step could follow from there.
        move = move.where(~lands, _SHORT_OF_BOUND * move)
        return self._evaluate(move, outputs, None if gradient is None else gradient.zero_())

    def _evaluate(self, move: Tensor, outputs: bool, gradient: Tensor | None) -> Trial:
        data = self.data
        loss = 0.0
        shift = 0.0
        found = None
        # A fused kernel may draw its dropout otherwise than the first call did.
        fused = gradient is not None and not self.random
        data.trials += 1
        with self.ranks.together(), data.at(self.inside(self.start + move)):
            data.closure.replay.rewind()
            for arguments, share in data.shares():
                evaluation = self._trial_call(arguments, gradient is None, fused)
                if evaluation is None:
                    loss = math.inf
                    break
                loss += share * evaluation.loss.item()
                shift += self._shift(evaluation, share)
                if gradient is not None:
                    seed = torch.full_like(evaluation.loss, share)
                    own = self.parameters
                    gradient += own.flatten(pull_back([evaluation.loss], [seed], own.tensors))
                if outputs and data.single is not None:
                    found = data.single.outputs_in(evaluation)
                if data.single is not None and loss == self.data_loss:
                    data.single.check_rebuilt(evaluation)
                del evaluation
        loss, shift = self.ranks.add(loss, shift)
        if gradient is not None:
            self.ranks.sum(gradient).add_(self.decay * (self.start + move) if self.decays else 0)
        if self.decays or self._has_l1:
            loss += self.penalty_at(self.start + move)
        if not math.isfinite(loss + shift):
            return Trial(move, math.inf, found)
        return Trial(move, loss + shift, found, loss if shift else None)

    def inside(self, point: Tensor) -> Tensor:
        """Rounding may have taken a point past a bound."""
        return point if self.box is None else point.clamp(*self.box)

    def _trial_call(
        self, arguments: tuple[Any, ...], values_only: bool, fused: bool
    ) -> Evaluation | None:
        """None if the model refuses this point. An error that recurs at the start is the user's."""
        closure = self.data.closure
        try:
            return closure(arguments, values_only, fused)
        except Exception as error:
            if isinstance(error, NoLossError) or not may_be_refused_value(error):
                raise
        self.parameters.write(self.start)
        closure.replay.rewind()
        closure(arguments, values_only, fused)
        return None

    def _shift(self, evaluation: Evaluation, share: float) -> float:
        """What a subclass adds to one batch's share of the loss."""
        return 0.0

    def losses_at(self, point: Tensor) -> Iterator[tuple[Tensor, float]]:
        """Each batch's loss, with its graph and its share. The parameters stay at ``point``."""
        data = self.data
        data.trials += 1
        data.parameters.write(point)
        data.closure.replay.rewind()
        return ((data.closure(arguments).loss, share) for arguments, share in data.shares())

    def hand_over(self, move: Tensor) -> None:
        """Let the gradients that `finish` leaves for another optimizer be those after a move."""
        with self.data.at(point := self.start + move):
            wrappers = self.data.closure.wrappers
            self._totals.renew_foreign(self.losses_at(point), self.ranks, wrappers)

    def finish(self) -> Tensor:
        """Leave all as one call and one backward pass at the start would, and return that loss."""
        self.data.closure.leave_first_pass()
        self._totals.leave_gradients()
        return torch.full_like(self._totals.loss_like, self.data_loss)

    @property
    def foreign(self) -> list[Tensor]:
        """Other optimizers' leaves, to which `finish` gives a gradient."""
        return self._totals.foreign_leaves()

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

    def has_kinks(self) -> bool:
        """Whether a term with rows is not smooth, on any rank."""
        with self.first_batch() as batch:
            kinked = any(not term.outer.smooth for term in batch.terms)
        return bool(self.ranks.largest(kinked)[0])

    @contextlib.contextmanager
    def elsewhere(self, point: Tensor) -> Iterator[Problem]:
        """The same objective, linearised at another point, where the parameters are held."""
        self.data.closure.replay.rewind()
        with self.data.at(point), contextlib.closing(self.data.anew()) as other:
            yield Problem(other)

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
        """Whether the parameters are a rollout's controls, each of which serves one state."""
        return self._smooth and self.stagewise is not None

    def noise(self) -> float:
        """How noisy the data looks, in the units of the loss."""
        if self.single is None or not self._smooth:
            return abs(self.data_loss)
        with self.ranks.together():
            own = self.single.noise()
        return self.ranks.add(own)[0]

    def is_least_squares(self) -> bool:
        """Whether the loss behaves as a sum of squares."""
        # A classifier's loss passes its noise level on the way down.
        if self._totals.classifies or not self._smooth:
            return False
        return abs(self.noise() / (self.loss or 1) - 1) <= _LIKE_SQUARES


def _reweigh_huber(batch: Batch) -> None:
    """An unknown that few residuals read has no curvature while they are in Huber's tails."""
    robust = {i: term.outer for i, term in enumerate(batch.terms) if type(term.outer) is Huber}
    if robust and may_be_sparse(batch.graph):
        for i, outer in robust.items():
            batch.terms[i] = replace(batch.terms[i], outer=ReweightedHuber(**vars(outer)))
