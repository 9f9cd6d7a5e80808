"""The closure over all the data of one step: this rank's batches, and the other ranks."""

from __future__ import annotations

import contextlib
import copy
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torch_gn.jacobian.pattern import Pattern
from torch_gn.jacobian.plan import Hints
from torch_gn.objective.batch import Batch
from torch_gn.objective.closure import Closure
from torch_gn.objective.interceptor import CheckpointFound
from torch_gn.objective.linearization import Linearization
from torch_gn.objective.ranks import Ranks, shared_group
from torch_gn.objective.replay import Restore
from torch_gn.parameters import Parameters

Visit = Callable[[Batch, float], None]
"""Takes in a batch and its weight."""


@dataclass
class Context:
    """What a step needs from its optimizer, and the caches that it keeps there."""

    optimizer: str
    process_group: Any = None
    last_group: Any = None
    takes_any_loss: bool = False  # The optimizer has steps for a loss that is not recognised.
    generators: list[Any] = field(default_factory=list)  # The closure's own
    hints: Hints = field(default_factory=dict)
    patterns: dict[tuple[int, int], Pattern | None] = field(default_factory=dict)
    neighbours: dict[tuple[int, int], int] = field(default_factory=dict)
    warned: set[str] = field(default_factory=set)

    def warn_once(self, message: str, kind: str | None = None) -> None:
        """In this run, for each message or each ``kind`` of them."""
        if (kind or message) not in self.warned:
            self.warned.add(kind or message)
            warnings.warn(message, stacklevel=3)


class Data:
    """Runs a closure without arguments, whose graph serves the whole step.

    The parameters hold ``start`` whenever control returns to the caller.

    Attributes:
        ranks: Known after the first pass.
        single: The only batch of this rank, kept with its graph. None if there are several.
        original: The parameters before the step. ``start`` differs if the closure changes them.
        projected: By how much it did so in the first pass. A tensor, to be read with others.
        trials: The passes at other points than ``start``.
        position: That of the batch at hand, among this rank's ``batch_count``.
    """

    ranks: Ranks
    projected: Tensor | float

    def __init__(self, closure: Closure, parameters: Parameters, context: Context) -> None:
        self.closure = closure
        self.parameters = parameters
        self.context = context
        self.start = parameters.read()
        self.original = self.start
        parameters.origin = self.start
        self.trials = 0
        self.position = 0
        self.batch_count = 1
        self.single: Batch | None = None

    def visit(self, take_in: Visit) -> float:
        """Show each batch at ``start``. Returns the sum of their weights over all ranks."""
        if self.single is None:
            with self._first_pass():
                self.single = self._batch((), self.closure.replay.rewind)
                distributed = self.closure.wrappers or self.context.process_group is not None
                count = (self.single.count() or 1.0) if distributed else 1.0
            self._share = count / self.ranks.add(count)[0]
        with self.ranks.together():
            take_in(self.single, self._share)
        return 1.0

    def shares(self) -> Iterator[tuple[tuple[Any, ...], float]]:
        """The closure's arguments, in the order of the first pass, with their share of the mean."""
        yield (), self._share

    def batches(self) -> Generator[Batch]:
        """This rank's batches, linearised one at a time."""
        assert self.single is not None
        yield self.single

    def anew(self) -> Data:
        """The same data, for the values that the parameters hold now."""
        return Data(self.closure, self.parameters, self.context)

    @contextlib.contextmanager
    def at(self, point: Tensor) -> Iterator[None]:
        """Hold the parameters at another point."""
        try:
            self.parameters.write(point)
            yield
        finally:
            self.parameters.origin = self.start  # Data that was made meanwhile has moved it.
            self.parameters.write(self.start)

    def recall(self, columns: Tensor | None) -> None:
        """Start from a stored sparse pattern, unless this run has one of its own."""
        patterns = self.context.patterns
        size = self.parameters.size
        if columns is not None and not patterns and int(columns.max()) <= size:
            patterns[len(columns), size] = Pattern(columns, size)

    def close(self) -> None:
        """Free the kept graph."""
        if self.single is not None:
            self.single.release()
            self.single = None

    @contextlib.contextmanager
    def _first_pass(self) -> Iterator[None]:
        """The ranks are only known once the closure has run, or failed."""
        error = None
        context = self.context
        try:
            yield
        except Exception as caught:
            error = caught
        group = context.process_group
        if group is None:
            group = shared_group(self.closure.wrappers, self.parameters.tensors)
            # A closure that fails before it calls the model must still tell the other ranks.
            if group is None and error:
                group = context.last_group
            context.last_group = group
        self.ranks = Ranks(group, self.parameters.device)
        self.ranks.agree(error)
        now = self.parameters.read()
        self.projected = (now - self.start).abs_().nansum() if self.closure.flags.called else 0.0
        self.start = now
        self.parameters.origin = now
        self.closure.flags = self.closure.flags.replace(called=True)
        self.closure.end_first_pass()

    def _batch(self, arguments: tuple[Any, ...], rewind: Restore) -> Batch:
        def outputs_after(model: Linearization, move: Tensor | None) -> list[Tensor] | None:
            rewind()
            with contextlib.nullcontext() if move is None else self.at(self.start + move):
                return model.outputs_in(self.closure(arguments))

        closure = self.closure
        hints = self.context.hints
        batch = Batch(closure(arguments), self.parameters, closure.kinks, outputs_after, hints)
        if closure.runs_compiled and not closure.flags.checkpoints and batch.graph.has_checkpoint():
            raise CheckpointFound
        return batch


class ManyBatches(Data):
    """A closure that takes each of ``source``. Only one batch's graph is in memory at a time."""

    def __init__(
        self, closure: Closure, parameters: Parameters, context: Context, source: Iterable[Any]
    ) -> None:
        super().__init__(closure, parameters, context)
        if getattr(source, "persistent_workers", False):
            # Workers that stay are seeded once, and would augment the data anew in each pass.
            source = copy.copy(source)
            vars(source).update(persistent_workers=False, _iterator=None)
        self._source = source
        self._counts: list[float] = []
        for holder in (source, getattr(source, "sampler", None)):
            generator = getattr(holder, "generator", None)
            if isinstance(generator, torch.Generator):
                closure.replay.watch(generator)

    def visit(self, take_in: Visit) -> float:
        if self._counts:
            self.closure.replay.rewind()
        self._counts = []
        with self._first_pass():
            for item in self._source:
                self.position = len(self._counts)
                batch = self._batch((item,), self.closure.replay.rewind)
                self._counts.append(batch.count(item))
                if self._counts[-1]:  # A mean over nothing is NaN, and counts for nothing.
                    take_in(batch, self._counts[-1])
                batch.release()
            if not any(self._counts):
                raise ValueError("batches is empty. Pass a DataLoader or a list with data in it.")
        self.batch_count = sum(map(bool, self._counts))
        (self._total,) = self.ranks.add(sum(self._counts))
        return self._total

    def shares(self) -> Iterator[tuple[tuple[Any, ...], float]]:
        counts = self._counts
        seen = 0
        for seen, item in enumerate(self._source, 1):
            if seen <= len(counts) and counts[seen - 1]:
                self.position = seen - 1
                yield (item,), counts[seen - 1] / self._total
        if seen != len(counts):
            raise ValueError(
                f"batches gave {len(counts)} batches at first and {seen} the next time. A step "
                "passes over them several times: use a DataLoader or a list, not a generator."
            )

    def batches(self) -> Generator[Batch]:
        self.closure.replay.rewind()
        for arguments, share in self.shares():
            batch = self._batch(arguments, self.closure.replay.bookmark())
            batch.weigh_heads(share)
            try:
                yield batch
            finally:
                batch.release()

    def anew(self) -> Data:
        return ManyBatches(self.closure, self.parameters, self.context, self._source)
