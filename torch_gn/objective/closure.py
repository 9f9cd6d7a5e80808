"""Calls the user's closure and keeps the graph of its loss."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from torch_gn.autograd import replacements, runtime
from torch_gn.autograd.backward import BackwardObserver, Hooks, Versions
from torch_gn.autograd.kinds import is_plain_batch
from torch_gn.autograd.private import enclosing_wrapper
from torch_gn.objective import host
from torch_gn.objective.constraints import Constraints
from torch_gn.objective.interceptor import GraphMissing, Interceptor, Observer
from torch_gn.objective.replay import Replay, Restore
from torch_gn.objective.scalars import NoLossError, checked_loss
from torch_gn.stored import Stored

Guard = Callable[[], contextlib.AbstractContextManager[Any]]


@dataclass(frozen=True)
class ClosureFlags(Stored, tag="closure flags"):
    """What the closure has been seen to do, which decides how it is run.

    Attributes:
        called: It has been called. A change of the parameters in its first call alone is an
            initialisation from the data.
        projects: It has changed them since.
        edits: It has changed them, or their gradients, so that no model of the loss holds.
        simple: It needs no watching while only its gradient is wanted.
        differentiates: Its loss has held a derivative of the model.
        simulates: It has called `rollout`.
        fused: It runs attention or recurrent layers, whose unfused kernels take far more memory.
        constrained: It has stated constraints.
        unrepeatable: It may be called only once in a step.
        checkpoints: It uses a checkpoint that has to be made readable.
    """

    called: bool = False
    projects: bool = False
    edits: bool = False
    simple: bool = False
    differentiates: bool = False
    simulates: bool = False
    fused: bool = False
    constrained: bool = False
    unrepeatable: bool = False
    checkpoints: bool = False

    @property
    def needs_unfused(self) -> bool:
        """A fused kernel has no second derivative, which the gradient of such a loss takes."""
        return self.differentiates and self.fused

    def with_seen(self, observer: Observer, constraints: Constraints | None) -> ClosureFlags:
        """Take in a call."""
        return self.replace(
            differentiates=self.differentiates or observer.differentiates,
            simulates=self.simulates or observer.simulates,
            fused=self.fused or observer.met_fused,
            constrained=bool(constraints and constraints.stated),
        )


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
        gradient_only: The graph will not be read, so fused and compiled kernels may stay so.
        constraints: Takes in those that it states, if the optimizer can follow them.

    Attributes:
        flags: Those of earlier steps, with what this one adds.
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
        gradient_only: bool = False,
        flags: ClosureFlags | None = None,
        constraints: Constraints | None = None,
    ) -> None:
        self.constraints = constraints
        self.gradient_only = gradient_only
        flags = flags or ClosureFlags()
        self.runs_compiled = gradient_only and flags.simple
        self.flags = flags.replace(simple=True)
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
        self.differentiates = False
        self._watchful = False
        self._reads_gradients = False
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
            module.require_backward_grad_sync = True
            module.require_forward_param_sync = True

    def __call__(
        self, arguments: tuple[Any, ...], values_only: bool = False, fused: bool = False
    ) -> Evaluation:
        """One call.

        Args:
            values_only: The graph will be read but not differentiated.
            fused: It will be differentiated but not read, so fused kernels may run.
        """
        values_only &= not self._reads_gradients
        fused = self.gradient_only or (fused and not self.flags.checkpoints)
        first = self._after_first_pass is None
        stages = not self.differentiates
        interceptor = Interceptor(
            self.replay, self.kinks, self._own, self.hooks, first, stages, self.flags.checkpoints
        )
        interceptor.values_only = values_only
        interceptor.fused = fused and not self.flags.differentiates
        try:
            evaluation = self._call(arguments, interceptor, first)
            # A rollout's short cut and a fused kernel both lack second derivatives, and only now
            # is it known whether the loss needs them.
            first_order = interceptor.staged or (interceptor.fused and interceptor.met_fused)
            if not (first_order and self.differentiates):
                return evaluation if self.addition is None else _added(evaluation, self.addition)
        except GraphMissing:
            self._reads_gradients = True
        self.replay.rewind()
        return self(arguments)

    def _call(
        self, arguments: tuple[Any, ...], interceptor: Interceptor, first: bool
    ) -> Evaluation:
        with self._surroundings(interceptor, first):
            returned = self.function(*arguments)
        losses = interceptor.losses
        self.differentiates |= interceptor.differentiates
        self._watchful |= interceptor.needed
        self._reads_gradients |= interceptor.handled
        self.flags = self.flags.with_seen(interceptor, self.constraints)
        meddles = interceptor.passes > 1 or interceptor.handled or interceptor.draws
        if meddles or self.differentiates:
            self.flags = self.flags.replace(simple=False)

        if returned is None and not losses and not first:
            raise NoLossError("The closure returned None at a trial point. Return the loss.")
        backward = bool(losses)
        with torch.enable_grad():
            loss = sum(losses[1:], losses[0]) if backward else checked_loss(returned)
            if first and self.hooks and not (backward or interceptor.handled):
                interceptor.note(loss, None)  # The hooks may edit the gradient.
        gradients = [p.grad for p in self._own] if interceptor.handled and first else None
        return Evaluation(loss, backward, gradients, self.runs_compiled)

    @contextlib.contextmanager
    def _surroundings(self, interceptor: Interceptor, first: bool) -> Iterator[None]:
        """All that is in force during one call."""
        # Watching doubles the time of small operations, and a plain forward pass has no need of it.
        watched = (first or self._watchful) and not self.runs_compiled
        with contextlib.ExitStack() as stack:
            if first or self.runs_compiled:  # Without the hook it would be compiled again.
                stack.enter_context(runtime.watch_modules(self._visit))
            if not first:
                for guard in self._guards:
                    stack.enter_context(guard())
            stack.enter_context(torch.enable_grad())
            if self.constraints is not None:
                stack.enter_context(self.constraints.recording())
            if self.flags.checkpoints:
                unfused = watched and not interceptor.fused
                stack.enter_context(replacements.readable_checkpoints(unfused))
            if self._autocast:
                stack.enter_context(torch.autocast(self._device_type))
            stack.enter_context(self._versions.repeated())
            stack.callback(host.allow_backward)
            stack.callback(torch.clear_autocast_cache)  # It would serve casts of old parameters.
            if watched:
                stack.enter_context(interceptor)
            elif self.runs_compiled:
                stack.enter_context(BackwardObserver(interceptor.note, runs=False))
            yield
