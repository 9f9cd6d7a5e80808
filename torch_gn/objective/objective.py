"""The objective of one step: its value and gradient at the start, and its value elsewhere."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, Self

import torch
from torch import Tensor

from torch_gn.autograd.graph import pull_back
from torch_gn.autograd.kinds import may_be_refused_value
from torch_gn.checks import require_finite
from torch_gn.linalg import norm
from torch_gn.objective.batch import Batch, Trial
from torch_gn.objective.closure import Evaluation
from torch_gn.objective.data import Data, ManyBatches
from torch_gn.objective.scalars import NoLossError
from torch_gn.objective.totals import Totals
from torch_gn.parameters import FEW_PARAMETERS, coupled_decay


class Objective:
    """A weighted mean of the closure over batches and ranks, plus what the parameter groups add.

    Attributes:
        start: The parameters before the step, as one vector of ``size`` entries.
        rate: The factor on the step. It, ``decay`` and ``l1`` are one number, or one per entry.
        box: The groups' bounds, if any.
        data_loss: The closure's own part of ``loss``.
        gradient: That of ``loss``, without its L1 terms.
        eps: The relative rounding error of the loss.
        inputs: The first tensor that the closure gave to a module, and ``checksum`` its sum.
        sequences: The ``nn.Sequential`` modules that it called.
        edited: Whether the closure changes gradients or parameters, so that no model of the
            loss holds.
        random: Whether the closure drew random numbers.
        differential: Whether its loss holds derivatives of the model.
        shared: Whether it also depends on parameters that another optimizer may move.
        many: Whether it is a mean over ``batches=``.
        linear: The same objective as a `Problem`, once the step has needed that.
    """

    linear: Any = None

    def __init__(self, data: Data) -> None:
        self.data = data
        self._totals = Totals(data.parameters)
        parameters = data.parameters
        totals = self._totals
        self.size = parameters.size
        self.box = parameters.box()
        self.rate = parameters.rate()
        self.decay = parameters.setting(coupled_decay)
        self.l1 = parameters.setting(lambda group: float(group.get("l1_penalty", 0.0)))
        self.decays = isinstance(self.decay, Tensor) or self.decay > 0
        self._sparse = isinstance(self.l1, Tensor) or self.l1 > 0
        totals.divide(data.visit(self._take_in))
        self.start = data.start
        self.ranks = data.ranks
        self.ranks.check_same(self.start)
        totals.finish(self.ranks, data.closure.wrappers)
        self.parameters = parameters
        self.sequences = list(data.closure.sequences.values())
        self.inputs = data.closure.inputs
        self.random = data.closure.replay.drew
        self.shared = totals.shared
        self.differential = data.closure.differentiates
        self.many = isinstance(data, ManyBatches)
        # A float64 parameter may still feed a float32 loss.
        coarse = totals.loss_like.dtype != torch.float64
        self.eps = torch.finfo(torch.float32 if coarse else self.start.dtype).eps
        self.data_loss, self.loss = totals.loss, totals.loss + self.penalty_at(self.start)
        self.gradient = totals.gradient
        if self.decays:
            self.gradient = self.gradient + self.decay * self.start
        inputs = None if self.inputs is None else self.inputs.as_subclass(Tensor)
        checksum = 0.0 if inputs is None else inputs.sum().real.to(self.start.device)
        length, projected, self.checksum = totals.read(
            torch.linalg.vector_norm(self.gradient), data.projected, checksum
        )
        if projected:
            data.closure.habits = data.closure.habits.but(projects=True)
        self.edited = totals.edited or data.closure.habits.projects
        self.gradient_norm = norm(self.gradient, length)
        require_finite(self.loss, self.gradient_norm)

    @classmethod
    def of(cls, objective: Objective) -> Self:
        """The objective itself if it is of this kind, or else such a one on the same data."""
        if isinstance(objective, cls):
            return objective
        if not isinstance(objective.linear, cls):
            objective.linear = cls(objective.data)
        return objective.linear

    def _take_in(self, batch: Batch, weight: float) -> None:
        batch.take_gradient(weight)
        self._totals.add_gradient(batch, weight)

    def data_gradients(self) -> dict[Tensor, Tensor | None]:
        """The gradient of ``data_loss``, by parameter."""
        return dict(zip(self.parameters.tensors, self._totals.gradients(), strict=True))

    def plans_ahead(self) -> bool:
        """Whether the parameters are a rollout's controls, each of which serves one state."""
        return False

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
        if self.gradient_norm or self._sparse or self.constrained:
            return False
        return torch.equal(self.inside(self.start), self.start)

    def penalty_at(self, point: Tensor) -> float:
        """What the parameter groups add to the closure's loss."""
        value = float((self.decay * point) @ point) / 2 if self.decays else 0.0
        return value + float((self.l1 * point.abs()).sum()) if self._sparse else value

    def evaluate(
        self, move: Tensor, outputs: bool = False, gradient: Tensor | None = None
    ) -> Trial:
        """The objective at ``start + move``; infinite if it cannot be computed there.

        A ``gradient`` of zeros is filled with the one at that point.
        """
        if self.box is not None:
            move = move.clamp(self.box[0] - self.start, self.box[1] - self.start)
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
                if data.single is not None and (loss == self.data_loss or data.context.new):
                    data.single.check_rebuilt(evaluation)
                del evaluation
        data.context.new = False
        loss, shift = self.ranks.add(loss, shift)
        if gradient is not None:
            self.ranks.sum(gradient).add_(self.decay * (self.start + move) if self.decays else 0)
        if self.decays or self._sparse:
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
