"""Calls the user's closure and keeps the graph of its loss."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from torch_gn.autograd import replacements, runtime
from torch_gn.autograd.backward import BackwardObserver, Hooks, Versions
from torch_gn.autograd.graph import clock
from torch_gn.autograd.kinds import enclosing_wrapper, is_plain_batch
from torch_gn.objective import host
from torch_gn.objective.constraints import Constraints
from torch_gn.objective.interceptor import GraphMissing, Interceptor
from torch_gn.objective.replay import Replay, Restore
from torch_gn.objective.scalars import NoLossError, checked_loss, refuse_finished
from torch_gn.stored import Stored

Guard = Callable[[], contextlib.AbstractContextManager[Any]]


@dataclass(frozen=True)
class Habits(Stored, tag="habits"):
    """What the closure has been seen to do, which decides how it is run.

    Attributes:
        called: It has been called. A change of the parameters in its first call alone is an
            initialisation from the data.
        projects: It has changed them since.
        simple: It needs no watching while only its gradient is wanted.
        unfused: Its loss holds a derivative of a fused kernel, which watching replaces.
        fused: It runs attention or recurrent layers, whose unfused kernels take far more memory.
        unrepeatable: It may be called only once in a step.
        checkpoints: It uses a checkpoint that has to be made readable.
        finished: Last time, it only handed back a loss that was computed before.
    """

    called: bool = False
    projects: bool = False
    simple: bool = False
    unfused: bool = False
    fused: bool = False
    unrepeatable: bool = False
    checkpoints: bool = False
    finished: bool = False


@dataclass(frozen=True)
class Evaluation:
    """One call.

    Attributes:
        loss: With its graph.
        backward: Whether the closure asked for a backward pass.
        gradients: The parameters' ``.grad``, if the closure or a hook has had a hand in it.
        compiled: Whether the graph may hold compiled code, which allows one backward pass only.
    """

    loss: Tensor
    backward: bool
    gradients: list[Tensor | None] | None = None
    compiled: bool = False


@torch.enable_grad()
def _added(evaluation: Evaluation, addition: Callable[[], Tensor | None]) -> Evaluation:
    term = addition()
    return evaluation if term is None else replace(evaluation, loss=evaluation.loss + term)


class Closure:
    """The user's closure for the length of one step.

    Args:
        function: The closure.
        own: The optimizer's parameters.
        kinks: Keep what is needed to recognise non-smooth losses.
        guards: Wrap every call that is not the first on its data.
        prepared: The user has computed gradients already, so the closure may compute nothing.
        untouched: Run compiled and fused kernels as they are. Only gradients can be taken then.
        keeps_fused: Leave fused kernels so. The graph then shows less of the model.
        constraints: Takes in those that it states, if the optimizer can follow them.

    Attributes:
        habits: Those of earlier steps, with what this one adds.
        replay: The random state and the buffers from before the first call.
        hooks: The parameters' gradient hooks, which the optimizer's own passes must not meet.
        sequences: The ``nn.Sequential`` modules that it called, outermost first.
        inputs: The first tensor that it gave to a module.
        differentiates: Whether the loss holds derivatives of the model, as an equation's does.
        addition: Runs after each call, and may return a term for the loss.
        wrappers: The ``DistributedDataParallel`` modules that the closure went through.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        own: list[Tensor],
        kinks: bool = False,
        guards: Sequence[Guard] = (),
        prepared: bool = False,
        untouched: bool = False,
        keeps_fused: bool = False,
        habits: Habits | None = None,
        constraints: Constraints | None = None,
    ) -> None:
        self.constraints = constraints
        self.keeps_fused = keeps_fused
        self._prepared = prepared
        self.untouched = untouched
        self.habits = (habits or Habits()).but(simple=True, finished=False)
        self.function = function
        self.kinks = kinks
        self._guards = guards
        self._own = own
        device = own[0].device
        self.replay = Replay(device)
        self.hooks = Hooks(own)
        self._versions = Versions(own)
        enclosing = enclosing_wrapper()
        self.wrappers: list[nn.Module] = [] if enclosing is None else [enclosing]
        self.sequences: dict[int, nn.Sequential] = {}
        self._unsynced: list[DistributedDataParallel] = []
        self.inputs: Tensor | None = None
        self.addition: Callable[[], Tensor | None] | None = None
        self.calls = 0
        self.differentiates = False
        self._watchful = self._reads_gradients = False
        self._after_first_pass: Restore | None = None
        self._device_type = device.type
        self._autocast = torch.is_autocast_enabled(device.type)

    def _visit(self, module: nn.Module, arguments: tuple[Any, ...]) -> None:
        if self.inputs is None and arguments and is_plain_batch(arguments[0]):
            self.inputs = arguments[0]
        self.replay.watch(module)
        if isinstance(module, DistributedDataParallel) and module not in self.wrappers:
            self.wrappers.append(module)
            if module.require_backward_grad_sync:
                # Further calls must not communicate: ranks may have unequal numbers of batches.
                module.require_backward_grad_sync = False
                self._unsynced.append(module)
        elif isinstance(module, nn.Sequential):
            self.sequences.setdefault(id(module), module)

    def end_first_pass(self) -> None:
        """From now on, calls repeat earlier ones."""
        self._after_first_pass = self._after_first_pass or self.replay.end_first_pass()

    def leave_first_pass(self) -> None:
        """Put buffers and random state as they were after the first pass."""
        if self._after_first_pass is not None:
            self._after_first_pass()

    def guarded(self, guard: Guard) -> Closure:
        """The same closure, with one more guard around its repeated calls."""
        other = copy.copy(self)
        other._guards = [*self._guards, guard]
        return other

    def close(self) -> None:
        """Hand the ``DistributedDataParallel`` modules back as they were."""
        for module in self._unsynced:
            module.require_backward_grad_sync = module.require_forward_param_sync = True

    def __call__(
        self, arguments: tuple[Any, ...], values_only: bool = False, fused: bool = False
    ) -> Evaluation:
        """One call.

        Args:
            values_only: The graph will be read but not differentiated.
            fused: It will be differentiated but not read, so fused kernels may run.
        """
        try:
            values_only &= not self._reads_gradients
            evaluation, staged = self._call(arguments, values_only, fused)
            # Only now is it known whether a rollout's short cut will do.
            if not (staged and self.differentiates):
                return evaluation if self.addition is None else _added(evaluation, self.addition)
        except GraphMissing:
            self._reads_gradients = True
        self.replay.rewind()
        return self(arguments)

    def _call(
        self, arguments: tuple[Any, ...], values_only: bool, fused: bool
    ) -> tuple[Evaluation, bool]:
        first = self._after_first_pass is None
        self.calls += 1
        stages = not self.differentiates
        checkpoints = self.habits.checkpoints
        interceptor = Interceptor(
            self.replay, self.kinks, self._own, self.hooks, first, stages, checkpoints
        )
        interceptor.values_only = values_only
        fused = self.keeps_fused or (fused and not checkpoints)
        interceptor.fused = fused and not self.differentiates
        # Watching doubles the time of small operations, and a plain forward pass has no need of it.
        watch = (first or self._watchful) and not self.untouched
        with contextlib.ExitStack() as stack:
            if first or self.untouched:  # Compiled code would be compiled again without the hook.
                stack.enter_context(runtime.watch_modules(self._visit))
            if not first:
                for guard in self._guards:
                    stack.enter_context(guard())
            stack.enter_context(torch.enable_grad())
            if self.constraints is not None:
                stack.enter_context(self.constraints.recording())
            if checkpoints:
                stack.enter_context(
                    replacements.readable_checkpoints(watch and not interceptor.fused)
                )
            stack.enter_context(replacements.visible_backward())
            if self._autocast:
                stack.enter_context(torch.autocast(self._device_type))
            stack.enter_context(self._versions.repeated())
            try:
                deferred = (
                    BackwardObserver(interceptor.note, runs=False) if self.untouched else None
                )
                with interceptor if watch else deferred or contextlib.nullcontext():
                    start = clock()
                    returned = self.function(*arguments)
            finally:
                torch.clear_autocast_cache()  # It would serve casts of the old parameters.
                host.allow_backward()
            self.differentiates |= interceptor.differentiates
            if interceptor.met_fused and self.keeps_fused:
                if self.differentiates:
                    raise NotImplementedError("A fused kernel has no second derivative.")
                self.habits = self.habits.but(fused=True)
            self._watchful |= interceptor.needed
            self._reads_gradients |= interceptor.handled
            gradients = [p.grad for p in self._own] if interceptor.handled and first else None
            if (
                interceptor.passes > 1
                or interceptor.handled
                or interceptor.draws
                or self.differentiates
            ):
                self.habits = self.habits.but(simple=False)
            if not interceptor.losses:
                if self._prepared and self.calls == 1 and not interceptor.handled:
                    refuse_finished(returned, start)
                if returned is None and not first:
                    raise NoLossError(
                        "The closure returned None at a trial point. Return the loss."
                    )
                loss = checked_loss(returned)
                if first and self.hooks and gradients is None:
                    interceptor.note(loss, None)
                    gradients = [p.grad for p in self._own]
                return Evaluation(loss, False, gradients, self.untouched), interceptor.staged
            total = sum(interceptor.losses[1:], interceptor.losses[0])
            return Evaluation(total, True, gradients, self.untouched), interceptor.staged
