"""Sees, redirects and runs backward passes, and puts gradient hooks aside."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch_gn.autograd import private

BACKWARD = (Tensor.backward, torch.autograd.backward)


def backward_arguments(args: Any, kwargs: dict[str, Any]) -> tuple[Any, Any, Any]:
    """The losses, their weights and the inputs of such a call, as a mode sees it."""
    return args[0], kwargs.get("gradient", kwargs.get("grad_tensors")), kwargs.get("inputs")


class BackwardObserver(TorchFunctionMode):
    """Shows those to ``note`` before each backward pass, or with ``runs=False`` in its place."""

    def __init__(self, note: Callable[[Any, Any, Any], None], runs: bool = True) -> None:
        super().__init__()
        self._note = note
        self._runs = runs

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in BACKWARD:
            self._note(*backward_arguments(args, kwargs or {}))
            if not self._runs:
                return None
        return func(*args, **kwargs or {})


def accumulate(loss: Tensor, leaves: list[Tensor]) -> None:
    """A real backward pass that keeps the graph, and that no mode sees."""
    private.run_backward([loss], [torch.ones_like(loss)], leaves, keep_graph=True, accumulate=True)


class Hooks:
    """The hooks on some leaves' gradients. True if there are any."""

    def __init__(self, leaves: list[Tensor]) -> None:
        tables = map(private.gradient_hooks, leaves)
        self._tables = [(table, dict(table)) for table in tables if table]
        self._any = bool(self._tables) or any(map(private.has_accumulation_hooks, leaves))

    def __bool__(self) -> bool:
        return self._any

    @contextlib.contextmanager
    def switched(self, on: bool) -> Iterator[None]:
        """Take those away that any pass would run, or bring them back meanwhile."""

        def switch(on: bool) -> None:
            for table, hooks in self._tables:
                if on:
                    table.update(hooks)
                else:
                    table.clear()

        try:
            switch(on)
            yield
        finally:
            switch(not on)


class Versions:
    """Lets a closure change its parameters in place in every call, and keeps all its graphs valid.

    Autograd refuses a graph whose leaves have another version than it saw. So each call starts at
    the versions that the first one started at, and ends at those that it ended at.
    """

    def __init__(self, leaves: list[Tensor]) -> None:
        self._leaves = tuple(leaves)
        self._start: tuple[int, ...] = ()
        self._end: tuple[int, ...] = ()

    def _now(self) -> tuple[int, ...]:
        return tuple(map(private.version, self._leaves))

    @contextlib.contextmanager
    def repeated(self) -> Iterator[None]:
        """Around each call."""
        if not self._start:
            self._start = self._now()
            yield
            self._end = self._now()
            return
        private.set_versions(self._leaves, self._start)
        try:
            yield
        finally:
            private.set_versions(self._leaves, self._end or self._start)
