"""Sees, redirects and runs backward passes, and puts gradient hooks aside."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

BACKWARD_ESCAPES_MODES = torch.__version__ < "2.14"
"""Older releases may not show ``torch.autograd.backward`` to a ``TorchFunctionMode``."""


class _Switchboard:
    """Stands in for ``torch.autograd.backward`` while any thread has a handler for its passes."""

    def __init__(self) -> None:
        self._lock, self._thread, self._users = threading.Lock(), threading.local(), 0
        self._real: Callable[..., None] = torch.autograd.backward

    def __call__(self, *arguments: Any, **options: Any) -> None:
        (getattr(self._thread, "handler", None) or self._real)(*arguments, **options)

    @contextlib.contextmanager
    def handled(self, handler: Callable[..., None] | None) -> Iterator[None]:
        """Send this thread's passes to ``handler``, or with None to PyTorch."""
        namespace, before = vars(torch.autograd), getattr(self._thread, "handler", None)
        with self._lock:
            if namespace["backward"] is not self and not self._users:
                self._real, namespace["backward"] = namespace["backward"], self
            self._users += 1
        try:
            self._thread.handler = handler
            yield
        finally:
            self._thread.handler = before
            with self._lock:
                self._users -= 1
                if not self._users:
                    namespace["backward"] = self._real


_SWITCHBOARD = _Switchboard()

BACKWARD = (torch.autograd.backward, _SWITCHBOARD)
"""What a ``TorchFunctionMode`` may see for ``torch.autograd.backward``."""


def redirected_backward(
    note: Callable[[Any, Any, Any], None],
) -> contextlib.AbstractContextManager[None]:
    """Hand the losses, weights and inputs of ``torch.autograd.backward`` to ``note`` instead."""
    return _SWITCHBOARD.handled(
        lambda tensors, grad_tensors=None, *_, inputs=None, **__: note(
            tensors, grad_tensors, inputs
        )
    )


def announced_backward(note: Callable[[Any, Any], None]) -> contextlib.AbstractContextManager[None]:
    """Show the losses and weights of each backward pass to ``note``, and then run it."""

    def backward(tensors: Any, grad_tensors: Any = None, *others: Any, **options: Any) -> None:
        with _SWITCHBOARD.handled(None):  # A reentrant checkpoint runs passes within this one.
            note(tensors, grad_tensors)
            _SWITCHBOARD(tensors, grad_tensors, *others, **options)

    return _SWITCHBOARD.handled(backward)


def accumulate(loss: Tensor, leaves: list[Tensor]) -> None:
    """A real backward pass that keeps the graph, and that no mode or patch sees."""
    arguments = ((loss,), (torch.ones_like(loss),), True, False, tuple(leaves))
    torch.autograd.graph._engine_run_backward(
        *arguments, allow_unreachable=True, accumulate_grad=True
    )


class Hooks:
    """The hooks on some leaves' gradients. True if there are any."""

    def __init__(self, leaves: list[Tensor]) -> None:
        self._tables = [
            (p._backward_hooks, dict(p._backward_hooks)) for p in leaves if p._backward_hooks
        ]
        self._any = bool(self._tables) or any(p._post_accumulate_grad_hooks for p in leaves)

    def __bool__(self) -> bool:
        return self._any

    @contextlib.contextmanager
    def _switched(self, on: bool) -> Iterator[None]:
        def switch(on: bool) -> None:
            for table, hooks in self._tables:
                table.update(hooks) if on else table.clear()

        try:
            switch(on)
            yield
        finally:
            switch(not on)

    def aside(self) -> contextlib.AbstractContextManager[None]:
        """Take those away that any pass would run."""
        return self._switched(False) if self._tables else contextlib.nullcontext()

    def active(self) -> contextlib.AbstractContextManager[None]:
        """Within `aside`, bring them back."""
        return self._switched(True)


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
        return tuple(leaf._version for leaf in self._leaves)

    @contextlib.contextmanager
    def repeated(self) -> Iterator[None]:
        """Around each call."""
        if not self._start:
            self._start = self._now()
            yield
            self._end = self._now()
            return
        torch._C._autograd._unsafe_set_version_counter(self._leaves, self._start)
        try:
            yield
        finally:
            torch._C._autograd._unsafe_set_version_counter(self._leaves, self._end or self._start)
