"""Hands an optimizer's gradients to the Kronecker method."""

from __future__ import annotations

import contextlib
import functools
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import torch
from torch import Tensor

from torch_gn.autograd.backward import announced_backward
from torch_gn.autograd.graph import clock
from torch_gn.autograd.kernels import full_precision, uninterrupted
from torch_gn.autograd.kinds import is_sharded
from torch_gn.methods.kronecker.layout import Member, States
from torch_gn.methods.kronecker.length import Schedule
from torch_gn.methods.kronecker.method import KroneckerMethod
from torch_gn.objective import host
from torch_gn.objective.objective import require_finite
from torch_gn.objective.scalars import checked_loss, is_finished
from torch_gn.optim import groups
from torch_gn.optim.base import GaussNewtonOptimizer
from torch_gn.optim.state import Memory, Options
from torch_gn.record import StepRecord

_HEAVY_DECAY = (
    "weight_decay adds a penalty to the objective that outweighs the loss. If the value was meant "
    "for AdamW, pass decoupled_weight_decay=True."
)
_NO_GRADIENT = (
    "No parameter of {} has a gradient, so the step has changed nothing. Call backward() before "
    "step(), and zero_grad() before backward()."
)


@dataclass(frozen=True, kw_only=True)
class CheapMemory(Memory):
    """The Kronecker steps so far. Each parameter's own state is in ``optimizer.state``."""

    schedule: Schedule = field(default_factory=Schedule)


_O = TypeVar("_O", bound=Options)
_M = TypeVar("_M", bound=CheapMemory)


class CheapStepOptimizer(GaussNewtonOptimizer[_O, _M, Any]):
    """Can take a cheap step. A subclass decides when."""

    _ending: contextlib.ExitStack
    """Is closed when the step is whole. An update in place makes Ctrl-C wait until then."""

    def _reset_caches(self, process_group: Any) -> None:
        super()._reset_caches(process_group)
        self._kronecker = KroneckerMethod()
        self._finished = False  # Whether the last closure only handed back a finished loss

    def _leaves_gradients(self, closure: Callable[..., Any]) -> bool:
        """Whether only ``.grad`` says what the gradient is."""
        module = host.lightning_module(closure)
        return (
            (module is not None and host.edits_gradients(module))
            or (self._finished and self._is_prepared())
            or any(map(is_sharded, self._all()))
        )

    def _called(self, closure: Callable[[], Any]) -> Any:
        """Run a closure as `torch.optim` would, and a backward pass if it has left that out."""
        passes: list[Any] = []
        with torch.enable_grad(), announced_backward(lambda *_: passes.append(None)):
            start, loss = clock(), closure()
        self._finished = not passes and is_finished(loss, start)
        if not (passes or self._finished):
            self.zero_grad()
            host.allow_backward()
            checked_loss(loss).backward()
        return loss.detach() if isinstance(loss, Tensor) else loss

    @torch.no_grad()
    def _kronecker_step(
        self, memory: _M, gradients: dict[Tensor, Tensor | None], states: States, loss: float | None
    ) -> tuple[_M, StepRecord]:
        """Update the parameters and ``states`` in place. ``loss`` is the closure's, if known."""
        all_groups, sharding = self.param_groups, self._sharding()
        members = [
            Member(p, p, gradient, index)
            for index, group in enumerate(all_groups)
            for p in (group["params"] if group["lr"] else ())
            if (gradient := gradients.get(p)) is not None and p.numel()
        ]
        if not members:
            if any(group["lr"] for group in all_groups):
                warnings.warn(_NO_GRADIENT.format(self._name), stacklevel=2)
            return memory, StepRecord(loss=loss)
        if not memory.schedule.steps:
            self._check_decay(loss, [member.gradient for member in members])
        if loss is not None:
            require_finite(loss := loss + groups.penalty(all_groups)[0], 0.0)
        if states is self.state:
            self._ending.enter_context(uninterrupted())
        method = self._kronecker
        step = functools.partial(sharding.step, method) if sharding else method.step
        with full_precision(members[0].weight.device):
            schedule, record = step(members, all_groups, states, memory.schedule)
        return memory.but(schedule=schedule), record.but(loss=loss)

    def _check_decay(self, loss: float | None, gradients: list[Tensor]) -> None:
        """AdamW's values make a strong penalty."""
        warned = self._context.warned
        if self._needs_no_closure() and _HEAVY_DECAY not in warned:
            if groups.is_heavily_decayed(self.param_groups, loss, gradients):
                warned.add(_HEAVY_DECAY)
                warnings.warn(_HEAVY_DECAY, stacklevel=2)
