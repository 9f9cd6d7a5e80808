"""Sees, redirects and runs backward passes, and puts gradient hooks aside."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

BACKWARD_ESCAPES_MODES = torch.__version__ < "2.14"
"""Older releases may not show ``torch.autograd.backward`` to a ``TorchFunctionMode``."""


@contextlib.contextmanager
def redirected_backward(note: Callable[[Any, Any, Any], None]) -> Iterator[None]:
    """Hand the losses, weights and inputs of ``torch.autograd.backward`` to ``note`` instead."""
    before = vars(torch.autograd)["backward"]
    vars(torch.autograd)["backward"] = lambda tensors, grad_tensors=None, *_, inputs=None, **__: (
        note(tensors, grad_tensors, inputs)
    )
    try:
        yield
    finally:
        vars(torch.autograd)["backward"] = before


@contextlib.contextmanager
def announced_backward(note: Callable[[Any, Any], None]) -> Iterator[None]:
    """Show the losses and weights of each backward pass to ``note``, and then run it."""
    namespace = vars(torch.autograd)
    before = namespace["backward"]

    def backward(tensors: Any, grad_tensors: Any = None, *others: Any, **options: Any) -> None:
        namespace["backward"] = before  # A reentrant checkpoint runs passes within this one.
        try:
            note(tensors, grad_tensors)
            before(tensors, grad_tensors, *others, **options)
        finally:
            namespace["backward"] = backward

    namespace["backward"] = backward
    try:
        yield
    finally:
        namespace["backward"] = before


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
