"""Makes checkpoints readable. Theirs are the only functions of PyTorch that a step replaces."""

from __future__ import annotations

import contextlib
import inspect
import threading
from collections.abc import Callable, Iterator
from typing import Any

import torch
import torch.utils.checkpoint
from torch.overrides import TorchFunctionMode

from torch_gn.autograd import private
from torch_gn.autograd.runtime import UNFUSED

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


def in_checkpoint() -> bool:
    """Whether the caller runs within ``torch.utils.checkpoint``."""
    frame: Any = inspect.currentframe()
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
            for name in vars(module).keys() & private.CHECKPOINT_GENERATORS:
                stack.enter_context(_replaced(module, name, _unfusing))
        yield
