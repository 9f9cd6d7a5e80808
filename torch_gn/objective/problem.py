"""The objective of one step: a weighted mean of the closure over batches and ranks."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torch_gn.internals.runtime import is_domain_error
from torch_gn.jacobian.plan import Hints
from torch_gn.linalg import Workspace, norm
from torch_gn.objective.closure import Closure, Evaluation
from torch_gn.objective.linearization import Linearization
from torch_gn.objective.piece import Piece, Trial
from torch_gn.objective.ranks import Ranks, shared_group
from torch_gn.objective.replay import Restore
from torch_gn.objective.totals import Totals
from torch_gn.parameters import Parameters


@dataclass
class Context:
    """What a problem needs from its optimizer and keeps there between steps."""

    optimizer: str
    process_group: Any = None
    last_group: Any = None
    new: bool = True
    room: Workspace = field(default_factory=Workspace)
    hints: Hints = field(default_factory=dict)
    warned: set[str] = field(default_factory=set)


class Problem:
    """Evaluates the closure at the current parameters, and later at trial points.

    The parameters hold their starting values whenever control returns to the caller.

    Args:
        closure: The user's closure.
        parameters: What the step may change.
        start: Their values, as one vector.
        batches: Arguments for the closure, or None if it takes none.
        context: The optimizer's part.
        lazy: Compute only the loss and the gradient until `add_curvature` is called.

    Attributes:
        totals: The closure's own loss and gradient.
        loss: The objective, with what the parameter groups add. ``gradient`` leaves out L1 terms.
        diagonal: The curvature of weight decay and smooth penalties.
        rows: The rows of the Jacobian, over all batches and ranks.
        trials: How often `evaluate` was called.
        finish: Leaves buffers and random state as they were after the first pass.
    """

    def __init__(
        self,
        closure: Closure,
        parameters: Parameters,
        start: Tensor,
        batches: Iterable[Any] | None,
        context: Context,
        lazy: bool = False,
    ) -> None:
        self.closure, self.parameters, self.context = closure, parameters, context
        self._batches, self._lazy = batches, lazy and batches is None
        self.start = start
        self.decay = parameters.setting("weight_decay")
        self.l1 = parameters.setting("l1_penalty")
        self.decays = isinstance(self.decay, Tensor) or self.decay > 0
        self._sparse = isinstance(self.l1, Tensor) or self.l1 > 0
        self.totals, self.trials = Totals(parameters), 0
        self.single: Piece | None = None
        """The only batch of this rank, kept with its graph. None if there are several."""
        if batches is None:
            self._differentiate_once()
        else:
            self._differentiate_batches()
        closure.repeating = True
        self.finish: Restore = closure.replay.end_first_pass()
        self._complete()

    def add_curvature(self) -> None:
        """Split the loss, if that was put off."""
        if self._lazy and self.single is not None:
            self._lazy, self.totals = False, Totals(self.parameters)
            model = self._taken_apart(self.single.model.evaluation)
            self.single = self._piece(model, (), 1.0, self.closure.replay.rewind)
            self._accumulate(model, 1.0)
            self._complete()

    def _join_ranks(self, failed: bool = False) -> Ranks:
        group = self.context.process_group
        if group is None:
            group = shared_group(self.closure.wrappers, self.parameters.tensors)
            # A closure that fails before it calls the model must still tell the other ranks.
            group = self.context.last_group if group is None and failed else group
            self.context.last_group = group
        return Ranks(group, self.parameters.device)

    def _first_look(self, arguments: tuple[Any, ...]) -> Linearization:
        evaluation = self.closure(arguments)
        self._lazy = self._lazy and self._join_ranks().size == 1
        return self._taken_apart(evaluation)

    def _taken_apart(self, evaluation: Evaluation) -> Linearization:
        model = Linearization(evaluation, self.parameters, self.closure.kinks, not self._lazy)
        if not self._lazy:
            model.report(self.context.optimizer, self.context.warned)
        return model

    @contextlib.contextmanager
    def _first_pass(self) -> Iterator[None]:
        """The ranks are only known once the closure has run, or failed."""
        error = None
        try:
            yield
        except Exception as caught:
            error = caught
        self.ranks = self._join_ranks(failed=error is not None)
        self.ranks.agree(error)

    def _differentiate_once(self) -> None:
        with self._first_pass():
            model = self._first_look(())
        self._total = 1.0
        self._count = 1.0
        if self.ranks.size > 1:
            self._count = model.count() or 1.0
            (self._total,) = self.ranks.add(self._count)
        with self.ranks.together():
            self.single = self._piece(
                model, (), self._count / self._total, self.closure.replay.rewind
            )
            self._accumulate(model, self._count / self._total)

    def _differentiate_batches(self) -> None:
        self._total = 1.0
        self._counts: list[float] = []
        for holder in (self._batches, getattr(self._batches, "sampler", None)):
            generator = getattr(holder, "generator", None)
            if isinstance(generator, torch.Generator):
                self.closure.replay.watch(generator)
        with self._first_pass():
            for arguments in self._arguments():
                model = self._first_look(arguments)
                self._counts.append(model.count(*arguments))
                if self._counts[-1]:  # A mean over nothing is NaN, and counts for nothing.
                    model.differentiate(self._counts[-1])
                    self._accumulate(model, self._counts[-1])
                model.release()
            if not any(self._counts):
                raise ValueError("batches is empty. Pass a DataLoader or a list with data in it.")
        (self._total,) = self.ranks.add(sum(self._counts))
        self.totals.divide(self._total)

    def _accumulate(self, model: Linearization, share: float) -> None:
        self.totals.add(model, share, curvature=not self._lazy and not self.closure.kinks)

    def _complete(self) -> None:
        totals = self.totals
        self.ranks.check_same(self.start)
        totals.finish(self.ranks, self.closure.wrappers)
        self.rows, self.diagonal = totals.rows, totals.diagonal + self.decay
        # A float64 parameter may still feed a float32 loss.
        coarse = totals.loss_like.dtype != torch.float64
        self.eps = torch.finfo(torch.float32 if coarse else self.start.dtype).eps
        self.loss = totals.loss + self.penalty_at(self.start)
        self.gradient = (
            totals.gradient + self.decay * self.start if self.decays else totals.gradient
        )
        self.gradient_norm = norm(self.gradient)
        for name, value in (("loss", self.loss), ("loss's gradient", self.gradient_norm)):
            if not math.isfinite(value):
                raise ValueError(
                    f"The {name} is {value} at the current parameters, so no step was taken. "
                    "Check the data and the parameters for NaN and infinity, and the model for a "
                    "division by zero, or a logarithm or root of zero."
                )

    def is_stationary(self) -> bool:
        """Whether the gradient is exactly zero, and no L1 term or bound has a say."""
        return self.gradient_norm == 0 and not self._sparse and self.parameters.box() is None

    def penalty_at(self, point: Tensor) -> float:
        """What the parameter groups add to the closure's loss."""
        value = float((self.decay * point) @ point) / 2 if self.decays else 0.0
        return value + float((self.l1 * point.abs()).sum()) if self._sparse else value

    @property
    def batch_count(self) -> int:
        """The number of this rank's batches."""
        return 1 if self._batches is None else sum(map(bool, self._counts))

    def _arguments(self) -> Iterator[tuple[Any, ...]]:
        return iter([()]) if self._batches is None else ((batch,) for batch in self._batches)

    def shares(self) -> Iterator[tuple[tuple[Any, ...], float]]:
        """The batches again, in the order of the first pass, with their weights in the mean."""
        counts = [self._count] if self._batches is None else self._counts
        seen = 0
        for seen, arguments in enumerate(self._arguments(), 1):
            if seen <= len(counts) and counts[seen - 1]:
                yield arguments, counts[seen - 1] / self._total
        if seen != len(counts):
            raise ValueError(
                f"batches gave {len(counts)} batches at first and {seen} the next time. A step "
                "passes over them several times: use a DataLoader or a list, not a generator."
            )

    @contextlib.contextmanager
    def moved(self, move: Tensor) -> Iterator[None]:
        """Hold the parameters at ``start + move``."""
        try:
            self.parameters.write(self.start + move)
            yield
        finally:
            self.parameters.write(self.start)

    @contextlib.contextmanager
    def elsewhere(self, point: Tensor) -> Iterator[Problem]:
        """The same objective, linearised at another point, where the parameters are held."""
        self.closure.replay.rewind()
        try:
            self.parameters.write(point)
            other = Problem(self.closure, self.parameters, point, self._batches, self.context)
            yield other
            other.release()
        finally:
            self.parameters.write(self.start)

    def noise(self) -> float:
        """How noisy the data looks, in the units of the loss."""
        if self.closure.kinks or self.single is None:
            return abs(self.totals.loss)
        return self.ranks.add(self.single.model.quadratic.noise())[0]

    def _piece(
        self, model: Linearization, arguments: tuple[Any, ...], share: float, rewind: Restore
    ) -> Piece:
        model.differentiate(share, lazy=self._batches is not None)

        def evaluate(move: Tensor | None) -> list[Tensor] | None:
            rewind()
            with contextlib.nullcontext() if move is None else self.moved(move):
                return model.outputs_in(self.closure(arguments))

        return Piece(model, evaluate, self.context.hints)

    def release(self) -> None:
        """Free the kept graph."""
        if self.single is not None:
            self.single.model.release()
            self.single = None

    def pieces(self) -> Iterator[Piece]:
        """This rank's batches, linearised one at a time."""
        if self.single is not None:
            yield self.single
            return
        self.closure.replay.rewind()
        for arguments, share in self.shares():
            rewind = self.closure.replay.bookmark()
            model = Linearization(self.closure(arguments), self.parameters, self.closure.kinks)
            yield self._piece(model, arguments, share, rewind)
            model.release()

    def total(self, function: Callable[[Piece], Tensor]) -> Tensor:
        """Add a vector in parameter space up over all batches and ranks."""
        with self.ranks.together():
            parts = map(function, self.pieces())
            result = functools.reduce(torch.add, parts)
        return self.ranks.sum(result)

    def evaluate(self, move: Tensor, outputs: bool = False) -> Trial:
        """The objective at ``start + move``; infinite if it cannot be computed there."""
        self.trials += 1
        loss, found = 0.0, None
        with self.ranks.together(), self.moved(move):
            self.closure.replay.rewind()
            try:
                for arguments, share in self.shares():
                    evaluation = self.closure(arguments)
                    loss += share * float(evaluation.loss.detach())
                    if outputs and self.single is not None:
                        found = self.single.model.outputs_in(evaluation)
                    if self.single is not None and (loss == self.totals.loss or self.context.new):
                        self.single.model.check_rebuilt(evaluation)
                    del evaluation
            except (ValueError, RuntimeError) as error:
                if not is_domain_error(error):
                    raise
                loss = math.inf
        self.context.new = False
        (loss,) = self.ranks.add(loss)
        if self.decays or self._sparse:
            loss += self.penalty_at(self.start + move)
        return Trial(move, loss if math.isfinite(loss) else math.inf, found)
