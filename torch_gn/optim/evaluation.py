"""Runs the closure by one of three routes, and undoes all that a failed step has done."""

from __future__ import annotations

import contextlib
import functools
import weakref
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torch_gn.autograd import runtime
from torch_gn.autograd.kernels import without_autocast
from torch_gn.autograd.kinds import is_sharded
from torch_gn.objective import generators, host
from torch_gn.objective.closure import Closure, Guard, Habits
from torch_gn.objective.data import Context, Data, ManyBatches
from torch_gn.objective.objective import Objective
from torch_gn.objective.replay import Replay
from torch_gn.objective.scalars import FinishedLoss, UnrepeatableError
from torch_gn.objective.single_pass import Gradients, SinglePass, with_backward
from torch_gn.parameters import Parameters

_SAME = 1e-4  # Kernels that add in any order differ by less, and other samples by far more.
_DIFFERS = (
    "The closure gives another loss each time that it is called, so {} cannot compare trial "
    "points. Draw the batch outside the closure, or use RGGN with its defaults."
)


class GeneratorsFound(Exception):
    """Restarts a step whose closure has drawn from generators that are only now known."""


@contextlib.contextmanager
def _undone_on_error(tensors: list[Tensor], *restores: Callable[[], Any]) -> Iterator[None]:
    """The one rollback. The optimizer's own state needs none: it is assigned last."""
    gradients = [p.grad for p in tensors]
    try:
        yield
    except FinishedLoss:  # Nothing was tried, so all that the closure has done stands.
        raise
    except BaseException:
        for restore in restores:
            restore()
        for tensor, gradient in zip(tensors, gradients, strict=True):
            tensor.grad = gradient
        raise


class Evaluator:
    """Holds what belongs to one run in one process, and is not stored."""

    def __init__(self, optimizer: str, process_group: Any) -> None:
        self.context = Context(optimizer, process_group)
        self._single_pass = SinglePass()
        self._used: dict[int, tuple[weakref.ref[Tensor], int]] = {}

    def note_used(self, tensors: list[Tensor]) -> None:
        """These parameters' gradients have served a step."""
        gradients = (gradient for p in tensors if (gradient := p.grad) is not None)
        self._used = {id(g): (weakref.ref(g), g._version) for g in gradients}

    def _is_prepared(self, tensors: list[Tensor]) -> bool:
        """Whether any of them has a gradient that is newer than the last step."""
        used = {key: version for key, (alive, version) in self._used.items() if alive() is not None}
        return any((g := p.grad) is not None and used.get(id(g)) != g._version for p in tensors)

    def is_alone(self) -> bool:
        """Whether it is known that no other rank takes part."""
        context = self.context
        may_meet = not context.met_ranks and dist.is_initialized() and dist.get_world_size() > 1
        return context.last_group is None and context.process_group is None and not may_meet

    def from_gradients(
        self, closure: Any, tensors: list[Tensor], habits: Habits
    ) -> Gradients | None:
        """The first route, if only ``.grad`` says what the gradient is."""
        if closure is None:
            return Gradients(tensors)
        module = host.lightning_module(closure)
        if module is not None and host.edits_gradients(module):
            with torch.enable_grad():
                loss = closure()
        elif (habits.finished and self._is_prepared(tensors)) or any(map(is_sharded, tensors)):
            loss = with_backward(closure, tensors)
        else:
            return None
        return Gradients(tensors, loss.detach() if isinstance(loss, Tensor) else loss)

    def check_repeats(self, problem: Objective) -> None:
        """Once in a run: see that the closure gives the same loss again, as trial points need."""
        if self.context.generators is not None:
            return
        trials = problem.data.trials
        self.context.generators = []

        def repeats() -> bool:
            loss = problem.evaluate(torch.zeros_like(problem.start)).loss
            return abs(loss - problem.loss) <= _SAME * abs(problem.loss)

        if not repeats():
            self.context.generators = generators.used_by(repeats)
            for generator in self.context.generators:
                problem.data.closure.replay.watch(generator)
            losses = {problem.evaluate(torch.zeros_like(problem.start)).loss for _ in range(2)}
            if max(losses) - min(losses) <= _SAME * abs(problem.loss):
                raise GeneratorsFound
            self.context.generators = None
            raise UnrepeatableError(_DIFFERS.format(self.context.optimizer))
        problem.data.trials = trials

    @contextlib.contextmanager
    def once(self, closure: Any, tensors: list[Tensor]) -> Iterator[Gradients]:
        """The second: one untouched call, for a cheap step on one batch in one process."""
        replay = Replay(tensors[0].device)
        with _undone_on_error(tensors, replay.rewind):
            yield self._single_pass.run(closure, tensors, replay, self._is_prepared(tensors))

    @contextlib.contextmanager
    def looking(self, closure: Any, parameters: Parameters, habits: Habits) -> Iterator[Data]:
        """The closure's data outside a step. Gradients, buffers and generators stay as they are."""
        gradients = [p.grad for p in parameters.tensors]
        self.note_used(parameters.tensors)
        with self.repeatable(closure, None, parameters, habits=habits) as data:
            yield data
            data.closure.replay.rewind()
        for parameter, gradient in zip(parameters.tensors, gradients, strict=True):
            parameter.grad = gradient

    @contextlib.contextmanager
    def repeatable(
        self, closure: Any, batches: Iterable[Any] | None, parameters: Parameters, **settings: Any
    ) -> Iterator[Data]:
        """The third: data that can be passed over again, and summed over batches and ranks.

        ``settings`` are those of `Closure`.
        """
        if isinstance(batches, Iterator):
            raise TypeError(
                "batches is an iterator, which can be read only once, but a step passes over it "
                "several times. Pass a DataLoader or a list."
            )
        context = self.context
        tensors = parameters.tensors
        guards: list[Guard] = []
        module = host.lightning_module(closure)
        if module is not None:
            guards.append(functools.partial(host.unobserved, module))
            host.check_trainer(module, context.optimizer)
            if batches is None:
                guards.append(functools.partial(host.first_result_kept, closure))
            else:
                closure = host.with_batch_argument(closure)
        prepared = batches is None and self._is_prepared(tensors)
        runner = Closure(closure, tensors, guards=guards, prepared=prepared, **settings)
        if module is not None:
            for child in module.modules():
                runner.replay.watch(child)
        for generator in context.generators or ():
            runner.replay.watch(generator)
        shared = runner, parameters, context
        data = Data(*shared) if batches is None else ManyBatches(*shared, batches)
        restore = functools.partial(parameters.write, data.original, retract=False)
        forget = context.patterns.clear, context.neighbours.clear
        with (
            contextlib.closing(data),
            contextlib.closing(runner),
            _undone_on_error(tensors, restore, runner.replay.rewind, *forget),
            contextlib.nullcontext() if runner.untouched else runtime.eager(),
            without_autocast(parameters.device),
            runner.hooks.switched(on=False),
            torch.no_grad(),
        ):
            yield data
