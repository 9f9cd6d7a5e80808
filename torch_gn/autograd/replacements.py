"""The only functions of PyTorch that a step ever replaces, where no public hook can do the job."""

from __future__ import annotations

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

import torch
import torch.utils.checkpoint
from torch.overrides import TorchFunctionMode, handle_torch_function

from torch_gn.autograd.runtime import UNFUSED, innermost_mode

BACKWARD_ESCAPES_MODES = torch.__version__ < "2.14"
"""Older releases may not show ``torch.autograd.backward`` to a ``TorchFunctionMode``."""

_BACKWARD = torch.autograd.backward
_CHECKPOINT_FRAMES = [f"_checkpoint_without_reentrant_generator{end}" for end in ("", "_impl")]
_LOCK = threading.Lock()
_USERS: dict[str, tuple[int, Any]] = {}  # For each name: how many need it, and what it held


@contextlib.contextmanager
def _replaced(owner: Any, name: str, replace: Callable[[Any], Any]) -> Iterator[None]:
    with _LOCK:
        users, original = _USERS.get(name, (0, vars(owner).get(name)))
        _USERS[name] = users + 1, original
        setattr(owner, name, replace(original))
    try:
        yield
    finally:
        with _LOCK:
            if (users := _USERS.pop(name)[0] - 1) > 0:
                _USERS[name] = users, original
            elif original is None:
                delattr(owner, name)
            else:
                setattr(owner, name, original)


def visible_backward() -> contextlib.AbstractContextManager[None]:
    """Show ``torch.autograd.backward`` to the modes of the thread that calls it."""

    def backward(tensors: Any, grad_tensors: Any = None, *others: Any, **options: Any) -> Any:
        if innermost_mode() is None:
            return _BACKWARD(tensors, grad_tensors, *others, **options)
        options.update(zip(("retain_graph", "create_graph"), others, strict=False))
        return handle_torch_function(_BACKWARD, (), tensors, grad_tensors=grad_tensors, **options)

    if not BACKWARD_ESCAPES_MODES:
        return contextlib.nullcontext()
    return _replaced(torch.autograd, "backward", lambda _: backward)


def in_checkpoint() -> bool:
    """Whether the caller runs within ``torch.utils.checkpoint``."""
    frame: Any = sys._getframe()
    while frame is not None and frame.f_globals is not vars(torch.utils.checkpoint):
        frame = frame.f_back
    return frame is not None


class _Unfused(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with UNFUSED.get(func, contextlib.nullcontext)():
            return func(*args, **kwargs or {})


def _unfusing(begin: Callable[..., Any]) -> Callable[..., Any]:
    def begin_unfused(function: Callable[..., Any], *settings: Any, **options: Any) -> Any:
        def recompute(*args: Any, **kwargs: Any) -> Any:
            with _Unfused():
                return function(*args, **kwargs)

        return begin(recompute, *settings, **options)

    return begin_unfused


@contextlib.contextmanager
def readable_checkpoints(unfused: bool) -> Iterator[None]:
    """Make reentrant checkpoints leave ordinary nodes in the graph.

    With ``unfused``, the others recompute with the kernels that `UNFUSED` chose at first.
    """
    module = torch.utils.checkpoint
    directly = staticmethod(lambda function, _, *arguments: function(*arguments))
    with contextlib.ExitStack() as stack:
        stack.enter_context(_replaced(module.CheckpointFunction, "apply", lambda _: directly))
        if unfused:
            for name in vars(module).keys() & _CHECKPOINT_FRAMES:
                stack.enter_context(_replaced(module, name, _unfusing))
        yield
