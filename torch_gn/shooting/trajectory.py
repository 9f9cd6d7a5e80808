"""Runs every stage of a chain from a given state, whatever the stage before it has computed."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor, nn

ACTIVE: ContextVar[Trajectory | None] = ContextVar("trajectory", default=None)
"""Tells `rollout` where its stages start."""


class Trajectory:
    """The stages are a rollout's steps, a sequential model's children, or a module's calls.

    Attributes:
        states: The result of each stage, ``(samples, stages, ...)`` or without the first.
        lifts: Whether the loss reads those, or else what each stage makes of the state before it.
    """

    def __init__(self, states: Tensor, model: nn.Module | None) -> None:
        self.states = states.clone().requires_grad_()
        self.lifts = False
        self._model = model
        self._predicted: list[Tensor] = []
        self._last: Tensor | None = None

    @property
    def by_stage(self) -> Tensor:
        """The states as ``(samples, stages, entries)``."""
        return self.states.flatten(2) if self.states.ndim > 2 else self.states[None]

    @contextlib.contextmanager
    def installed(self) -> Iterator[Trajectory]:
        """Take part in the closure's calls. Each has to be followed by `gaps` or `check`."""
        model = self._model
        chain = isinstance(model, nn.Sequential) and len(model) == self.by_stage.shape[1]
        with contextlib.ExitStack() as stack:
            stack.callback(ACTIVE.reset, ACTIVE.set(self))
            stages = []
            if model is not None:
                stages = list(model.children()) if chain else [model]
            for stage in stages:
                stack.enter_context(stage.register_forward_pre_hook(self._before, with_kwargs=True))
                stack.enter_context(stage.register_forward_hook(self._after, prepend=True))
            yield self

    def _misfit(self, found: str) -> ValueError:
        return ValueError(
            f"states has shape {tuple(self.states.shape)}, but the closure has run {found}. Give "
            "(samples, stages, ...) for one rollout, for the children of an nn.Sequential, or for "
            "a module that is called on its own last output; pass that module, not its parameters."
        )

    def _before(self, _: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        if ACTIVE.get() is not self or self._last is None:
            return None
        if not any(x is self._last for x in (*args, *kwargs.values())):
            raise self._misfit("a stage on something else than the last one's output")
        state = self.by_stage[:, len(self._predicted) - 1].reshape_as(self._last).clone()
        named = {name: state if x is self._last else x for name, x in kwargs.items()}
        return tuple(state if x is self._last else x for x in args), named

    def _after(self, _: nn.Module, __: Any, output: Any) -> Tensor | None:
        if ACTIVE.get() is not self or (self._predicted and self._last is None):  # It rolls out.
            return None
        index = len(self._predicted)
        states = self.by_stage
        fits = isinstance(output, Tensor) and output.numel() == states[:, 0].numel()
        if index == states.shape[1] or not fits:
            raise self._misfit("more stages, or one with another result")
        self._predicted.append(output)
        self._last = states[:, index].reshape_as(output).clone() if self.lifts else output
        return self._last

    def rolled_out(self, step: Callable[[Tensor], Tensor], start: Tensor, steps: int) -> Tensor:
        """``step`` maps the states before all stages, ``(samples, stages, n)``, to those after."""
        states = self.by_stage
        if self._predicted or states.shape != (len(start), steps, start.shape[1]):
            raise self._misfit(f"another stage, or a rollout of {(steps, start.shape[1])}")
        with contextlib.ExitStack() as stack:
            stack.callback(ACTIVE.reset, ACTIVE.set(None))
            self._predicted = [step(torch.cat([start[:, None], states[:, :-1]], 1))]
        return states.clone() if self.lifts else self._predicted[0]

    def check(self) -> None:
        """Keep the `gaps` of the call that has just ended as ``checked``."""
        self.checked = self.gaps().detach()

    def gaps(self) -> Tensor:
        """Each state less its stage's result, in the call that has just ended."""
        states = self.by_stage
        parts = self._predicted
        self._predicted = []
        self._last = None
        if sum(part.numel() for part in parts) != states.numel():
            raise self._misfit(f"{len(parts)} stages")
        return states - torch.cat([x.reshape(len(states), -1, states.shape[2]) for x in parts], 1)
