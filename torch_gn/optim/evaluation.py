"""Runs the closure, untouched or watched, and undoes all that a failed step has done."""

from __future__ import annotations

import contextlib
import functools
import math
import traceback
import weakref
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_gn.autograd import private, runtime
from torch_gn.autograd.kernels import without_autocast, without_tf32
from torch_gn.autograd.kinds import is_sharded
from torch_gn.objective import generators, host
from torch_gn.objective.closure import Closure, ClosureFlags, Guard
from torch_gn.objective.constraints import Constraints
from torch_gn.objective.data import Context, Data, ManyBatches
from torch_gn.objective.interceptor import CheckpointFound
from torch_gn.objective.problem import Problem
from torch_gn.objective.reading import Reading
from torch_gn.objective.replay import Replay
from torch_gn.objective.scalars import UnrepeatableError
from torch_gn.objective.untouched import Gradients, Inspection, UntouchedRunner, with_backward
from torch_gn.parameters import Parameters, moving_parameters

_SAME = 1e-4  # Kernels that add in any order differ by less, and other samples by far more.
_DIFFERS = (
    "The closure gives another loss each time that it is called, so {} cannot compare trial "
    "points. Draw the batch outside the closure, or use RGGN with its defaults."
)


class Call(NamedTuple):
    """A closure, with what an optimizer brings to it.

    Attributes:
        kinks: Whether non-smooth losses are recognised.
        constraints: Takes in the closure's constraints, if the optimizer can follow them.
    """

    closure: Any
    batches: Iterable[Any] | None
    groups: list[dict[str, Any]]
    kinks: bool = False
    constraints: Constraints | None = None


@contextlib.contextmanager
def _undone_on_error(tensors: list[Tensor], *restores: Callable[[], Any]) -> Iterator[None]:
    """The one rollback. The optimizer's own state needs none: it is assigned last."""
    gradients = [p.grad for p in tensors]
    try:
        yield
    except BaseException:
        for restore in restores:
            restore()
        for tensor, gradient in zip(tensors, gradients, strict=True):
            tensor.grad = gradient
        raise


@contextlib.contextmanager
def _gradients_set_aside(tensors: list[Tensor]) -> Iterator[None]:
    gradients = [p.grad for p in tensors]
    try:
        for tensor in tensors:
            tensor.grad = None
        yield
    finally:
        for tensor, gradient in zip(tensors, gradients, strict=True):
            tensor.grad = gradient


def _guards(call: Call) -> list[Guard]:
    """What keeps a repeated call out of Lightning's logs and results."""
    module = host.lightning_module(call.closure)
    if module is None:
        return []
    guards: list[Guard] = [functools.partial(host.unobserved, module)]
    if call.batches is None:
        guards.append(functools.partial(host.first_result_kept, call.closure))
    return guards


class Evaluator:
    """Holds what belongs to one run in one process, and is not stored."""

    def __init__(self, optimizer: str, process_group: Any) -> None:
        self.context = Context(optimizer, process_group)
        self._runner = UntouchedRunner(self.context)
        self._used: dict[int, tuple[weakref.ref[Tensor], int]] = {}
        self._sums_over_ranks = False
        self._tested: set[bool] = set()  # On fixed data, on changing data

    def note_used(self, tensors: list[Tensor]) -> None:
        """These parameters' gradients have served a step."""
        gradients = (p.grad for p in tensors if p.grad is not None)
        self._used = {id(g): (weakref.ref(g), private.version(g)) for g in gradients}

    def is_prepared(self, tensors: list[Tensor]) -> bool:
        """Whether any of them has a gradient that is newer than the last step."""
        used = {key: version for key, (alive, version) in self._used.items() if alive() is not None}
        gradients = (p.grad for p in tensors if p.grad is not None)
        return any(used.get(id(gradient)) != private.version(gradient) for gradient in gradients)

    def from_gradients(self, closure: Any, tensors: list[Tensor]) -> Gradients | None:
        """Run a closure after which only ``.grad`` says what the gradient is, if it is such."""
        module = host.lightning_module(closure)
        if module is not None and host.edits_gradients(module):
            with torch.enable_grad():
                loss = closure()
        elif any(map(is_sharded, tensors)):
            loss = with_backward(closure, tensors)
        else:
            return None
        return Gradients(tensors, loss.detach() if isinstance(loss, Tensor) else loss)

    def can_leave_untouched(self, call: Call, flags: ClosureFlags) -> bool:
        """Whether the closure's own backward pass gives the whole gradient."""
        if call.batches is not None or flags.needs_unfused or self._sums_over_ranks:
            return False
        # Inside its forward pass, as under manual optimization, that wrapper reduces nothing.
        return private.enclosing_wrapper() is None

    @contextlib.contextmanager
    def untouched(
        self, call: Call, flags: ClosureFlags, tests: bool, suffices: Callable[..., bool]
    ) -> Iterator[Gradients | None]:
        """One call with a real backward pass, or None if the step needs more than that gives.

        Args:
            tests: Whether the call takes part in a test of the data.
            suffices: Is shown the closure's flags and a way to its reading before the backward
                pass of an inspected call, and says whether a gradient is all that the step needs.
        """
        context = self.context
        tensors = moving_parameters(call.groups)
        replay = Replay(tensors[0].device)
        prepared = self.is_prepared(tensors)

        def allows(inspection: Inspection) -> bool:
            seen = flags.with_seen(inspection, call.constraints)
            self._sums_over_ranks = context.process_group is not None and not context.last_group
            return suffices(seen, inspection.reading) and self.can_leave_untouched(call, seen)

        with _undone_on_error(tensors, replay.rewind):
            if not (tests or prepared or self._runner.is_due()):
                yield self._runner.run(call.closure, tensors, replay)
                return
            with call.constraints.recording() if call.constraints else contextlib.nullcontext():
                gradients = self._runner.inspect(call.closure, tensors, replay, prepared, allows)
            yield gradients

    @contextlib.contextmanager
    def watched(
        self,
        call: Call,
        flags: ClosureFlags,
        evaluate: Callable[[Data], Problem] = Problem,
        gradient_only: bool = False,
    ) -> Iterator[Problem]:
        """The problem of a closure that can be called again, and summed over batches and ranks."""
        with contextlib.ExitStack() as stack:
            try:
                with contextlib.ExitStack() as first_try:
                    data = first_try.enter_context(self._data(call, flags, gradient_only))
                    problem = evaluate(data)
                    stack.push(first_try.pop_all())
            except CheckpointFound as found:
                # Under torch 2.11, the checkpoint's hooks stay in force while its frame lives.
                traceback.clear_frames(found.__traceback__)
                flags = flags.replace(checkpoints=True)
                problem = evaluate(stack.enter_context(self._data(call, flags, gradient_only)))
            yield problem

    @contextlib.contextmanager
    def _data(self, call: Call, flags: ClosureFlags, gradient_only: bool) -> Iterator[Data]:
        if isinstance(call.batches, Iterator):
            raise TypeError(
                "batches is an iterator, which can be read only once, but a step passes over it "
                "several times. Pass a DataLoader or a list."
            )
        context = self.context
        parameters = Parameters(call.groups)
        function = call.closure
        module = host.lightning_module(function)
        if module is not None and call.batches is not None:
            function = host.with_batch_argument(function)
        closure = Closure(
            function,
            parameters.tensors,
            kinks=call.kinks,
            guards=_guards(call),
            gradient_only=gradient_only,
            flags=flags,
            constraints=call.constraints,
        )
        for holder in (*context.generators, *(() if module is None else module.modules())):
            closure.replay.watch(holder)
        if call.batches is None:
            data = Data(closure, parameters, context)
        else:
            data = ManyBatches(closure, parameters, context, call.batches)
        restore = functools.partial(parameters.write, data.original, retract=False)
        forget = context.patterns.clear, context.neighbours.clear
        with (
            contextlib.closing(data),
            contextlib.closing(closure),
            _undone_on_error(parameters.tensors, restore, closure.replay.rewind, *forget),
            contextlib.nullcontext() if closure.runs_compiled else runtime.eager(),
            # Trial losses in TF32 would be too coarse to compare.
            contextlib.nullcontext() if gradient_only else without_tf32(parameters.device),
            without_autocast(parameters.device),
            closure.hooks.switched(on=False),
            torch.no_grad(),
        ):
            yield data

    def repeatable(self, problem: Problem, changing: bool) -> Problem:
        """The problem, once the closure is known to give the same loss again, as trials need.

        That is tested once on fixed data and once on changing data. A small drift from call to
        call does no harm unless it makes the data look changing.

        Raises:
            UnrepeatableError: If it does not.
        """
        if changing in self._tested:
            return problem
        data = problem.data

        def loss() -> float:
            return problem.evaluate(torch.zeros_like(problem.start)).loss

        def agree(first: float, second: float) -> bool:
            return abs(first - second) <= _SAME * abs(problem.loss)

        if not agree(loss(), problem.loss):
            found = generators.used_by(loss)
            for generator in found:
                data.closure.replay.watch(generator)
            if agree(loss(), loss()):
                self.context.generators += found
                data.close()
                problem = Problem(data)  # The first call has drawn what cannot be drawn again.
            elif changing:
                raise UnrepeatableError(_DIFFERS.format(self.context.optimizer))
        self._tested.add(changing)
        data.trials = 0
        return problem

    @contextlib.contextmanager
    def outside_step(
        self, call: Call, flags: ClosureFlags, gradient_only: bool = False
    ) -> Iterator[Problem]:
        """A problem that leaves gradients, buffers and generators as they are."""
        with (
            _gradients_set_aside(moving_parameters(call.groups)),
            self.watched(call, flags, gradient_only=gradient_only) as problem,
        ):
            yield problem
            problem.data.closure.replay.rewind()

    def reading(
        self, call: Call, flags: ClosureFlags, replay: Replay, foreign: list[Tensor]
    ) -> Reading:
        """Call the closure after a step as at its start, and leave no trace. A failure gives NaN.

        Args:
            replay: Leads back to that start.
            foreign: Other optimizers' leaves, whose gradients the closure might clear.
        """
        tensors = moving_parameters(call.groups)
        with contextlib.ExitStack() as stack:
            stack.callback(replay.bookmark())
            stack.enter_context(_gradients_set_aside([*tensors, *set(foreign)]))
            for guard in _guards(call):
                stack.enter_context(guard())
            replay.rewind()
            if self.can_leave_untouched(call, flags):
                return self._runner.reading(call.closure, tensors, replay)
            with contextlib.suppress(Exception), self.outside_step(call, flags, True) as problem:
                return problem.reading()
        return Reading(math.nan, math.nan, shared=False, eps=0.0)
