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

from torch_gn.jacobian.plan import Hints
from torch_gn.linalg import norm, widest
from torch_gn.objective.closure import Closure, Evaluation
from torch_gn.objective.linearization import Linearization
from torch_gn.objective.piece import Piece, Trial
from torch_gn.objective.ranks import Ranks, shared_group
from torch_gn.objective.replay import Restore
from torch_gn.parameters import Parameters


@dataclass
class Context:
    """What a problem needs from its optimizer and keeps there between steps."""

    optimizer: str
    process_group: Any = None
    last_group: Any = None
    hints: Hints = field(default_factory=dict)
    warned: set[str] = field(default_factory=set)


def _copy(tensor: Tensor | None) -> Tensor | None:
    return None if tensor is None else tensor.clone()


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
        data_loss: The closure's loss. ``loss`` adds the weight decay.
        data_gradient: Its gradient. ``gradient`` adds the weight decay's.
        diagonal: The curvature of weight decay and smooth penalties.
        outer_norm: The norm of the outer functions' gradient.
        rows: The rows of the Jacobian, over all batches and ranks.
        has_extras: Whether the loss has parts that are no term with rows in the Jacobian.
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
        self.trials = 0
        self.single: Piece | None = None
        """The only batch of this rank, kept with its graph. None if there are several."""
        if batches is None:
            self._differentiate_once()
        else:
            self._differentiate_batches()
        closure.repeating = True
        self.finish: Restore = closure.replay.bookmark()
        self._reduce()
        # Later calls of the closure may clear these.
        self._foreign_before = {leaf: _copy(leaf.grad) for leaf in self.foreign}

    def add_curvature(self) -> None:
        """Split the loss, if that was put off."""
        if self._lazy and self.single is not None:
            self._lazy = False
            evaluation = self.single.model.evaluation
            with self._first_pass():
                model = self._taken_apart(evaluation)
            self.single = self._piece(model, (), 1.0, self.closure.replay.rewind)
            self._accumulate(model, 1.0)
            self._reduce()

    def leave_gradients(self) -> None:
        """Set ``.grad`` as one real backward pass at the start would have."""
        parts = self.parameters.split(self.data_gradient)
        for parameter, part, used in zip(self.parameters.tensors, parts, self.used, strict=True):
            parameter.grad = part.to(parameter.dtype) if used else None
        for leaf, part in self.foreign.items():
            before = self._foreign_before[leaf]
            leaf.grad = part.clone() if before is None else before + part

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
        self.data_loss, self.rows, self._outer_square = 0.0, 0, 0.0
        self.data_gradient: Tensor = self.parameters.zeros()
        self.diagonal: Tensor | float = 0.0
        self.has_extras = False
        self.used = [False] * len(self.parameters.tensors)
        self.foreign: dict[Tensor, Tensor] = {}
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
            self._count = model.count()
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
                model.differentiate(self._counts[-1])
                self._accumulate(model, self._counts[-1])
                model.release()
            if not self._counts:
                raise ValueError("batches is empty. Pass a DataLoader or a list with data in it.")
        (self._total,) = self.ranks.add(sum(self._counts))
        self.data_loss /= self._total
        self._outer_square /= self._total**2
        self.data_gradient = self.data_gradient / self._total
        self.diagonal = self.diagonal / self._total
        self.foreign = {leaf: part / self._total for leaf, part in self.foreign.items()}

    def _accumulate(self, model: Linearization, share: float) -> None:
        self.loss_like = model.evaluation.loss.detach()
        self.data_loss += share * float(self.loss_like)
        first = self.data_gradient.ndim == 0
        self.data_gradient = model.gradient if first else self.data_gradient + model.gradient
        self.used = [a or b for a, b in zip(self.used, model.used, strict=True)]
        self.rows += sum(term.port.size for term in model.terms)
        self.has_extras |= bool(model.penalties) or not model.faithful
        for leaf, part in model.foreign:
            if part is not None:
                self.foreign[leaf] = self.foreign[leaf] + part if leaf in self.foreign else part
        if not self._lazy and not self.closure.kinks and math.isfinite(self.data_loss):
            self._outer_square += model.quadratic.outer_square
            if model.quadratic.diagonal is not None:
                self.diagonal = self.diagonal + model.quadratic.diagonal

    def _reduce(self) -> None:
        ranks = self.ranks
        if ranks.size > 1:
            self._check_agreement()
            penalised = isinstance(self.diagonal, Tensor)
            totals = ranks.add(self.data_loss, self._outer_square, self.rows, penalised, *self.used)
            self.has_extras = bool(ranks.add(self.has_extras)[0])
            self.data_loss, self._outer_square, self.rows = totals[0], totals[1], int(totals[2])
            self.used = [bool(flag) for flag in totals[4:]]
            self.data_gradient = ranks.sum(self.data_gradient.clone())
            if totals[3]:
                self.diagonal = ranks.sum(torch.zeros_like(self.start) + self.diagonal)
            self._reduce_foreign()
        if self.data_loss == 0 and not self.data_gradient.isfinite().all():
            self.data_gradient = torch.zeros_like(self.start)  # The tip of a root mean square
        self.outer_norm = math.sqrt(self._outer_square)
        self.decays = isinstance(self.decay, Tensor) or self.decay > 0
        self._sparse = isinstance(self.l1, Tensor) or self.l1 > 0
        self.diagonal = self.diagonal + self.decay
        self.loss = self.data_loss + self.penalty_at(self.start)
        self.gradient = self.data_gradient
        if self.decays:
            self.gradient = self.gradient + self.decay * self.start
        self.gradient_norm = norm(self.gradient)
        for name, value in (("loss", self.loss), ("loss's gradient", self.gradient_norm)):
            if not math.isfinite(value):
                raise ValueError(
                    f"The {name} is {value} at the current parameters, so no step was taken. "
                    "Check the data and the parameters for NaN and infinity, and the model for a "
                    "division by zero, or a logarithm or root of zero."
                )

    def _check_agreement(self) -> None:
        checksum = float(self.start.sum(dtype=widest(self.start.device)))
        highest, lowest = self.ranks.largest(checksum, -checksum)
        if (
            math.isfinite(highest)
            and highest + lowest > 1e-5 * self.ranks.largest(norm(self.start))[0]
        ):
            raise ValueError(
                "The ranks hold different parameters. Seed the model alike on all of them, or "
                "wrap it in DistributedDataParallel, which copies the first rank's."
            )

    def _reduce_foreign(self) -> None:
        """Do for another optimizer's parameters what the skipped backward pass would have."""
        own = {id(tensor) for tensor in self.parameters.tensors}
        shared = [p for wrapper in self.closure.wrappers for p in wrapper.parameters()]
        for leaf in (p for p in shared if p.requires_grad and id(p) not in own):
            if self.ranks.add(leaf in self.foreign)[0]:
                part = self.foreign.get(leaf, torch.zeros_like(leaf))
                self.foreign[leaf] = self.ranks.sum(part.to_dense().contiguous().clone())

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
        return 1 if self._batches is None else len(self._counts)

    def _arguments(self) -> Iterator[tuple[Any, ...]]:
        return iter([()]) if self._batches is None else ((batch,) for batch in self._batches)

    def shares(self) -> Iterator[tuple[tuple[Any, ...], float]]:
        """The batches again, in the order of the first pass, with their weights in the mean."""
        counts = [self._count] if self._batches is None else self._counts
        seen = 0
        for seen, arguments in enumerate(self._arguments(), 1):
            if seen <= len(counts):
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
            return abs(self.data_loss)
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
                    del evaluation
            except torch.linalg.LinAlgError:
                loss = math.inf
        (loss,) = self.ranks.add(loss)
        if self.decays or self._sparse:
            loss += self.penalty_at(self.start + move)
        return Trial(move, loss if math.isfinite(loss) else math.inf, found)
