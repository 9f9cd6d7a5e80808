"""PyTorch's global switches, as the optimizers need them."""

from __future__ import annotations

import contextlib
import re
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any, cast

import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.attention import SDPBackend, sdpa_kernel

from torch_gn.autograd import private


@contextlib.contextmanager
def _unfused_recurrence() -> Iterator[None]:
    backends: list[Any] = [torch.backends.mkldnn, torch.backends.cudnn]
    with contextlib.ExitStack() as stack:
        for backend in backends:
            stack.callback(setattr, backend, "enabled", backend.enabled)
            backend.enabled = False
        yield


def _unfused_attention() -> contextlib.AbstractContextManager[Any]:
    return sdpa_kernel(SDPBackend.MATH)


UNFUSED: dict[Callable[..., Any], Callable[[], contextlib.AbstractContextManager[Any]]] = {
    torch.lstm: _unfused_recurrence,
    torch.gru: _unfused_recurrence,
    torch.rnn_tanh: _unfused_recurrence,
    torch.rnn_relu: _unfused_recurrence,
    F.scaled_dot_product_attention: _unfused_attention,
    F.multi_head_attention_forward: _unfused_attention,
}
"""Fused kernels hide their matrix products and have no second derivative."""


def eager() -> Any:
    """A context in which compiled code leaves ordinary nodes in the graph."""
    # Nothing is compiled before dynamo is imported, and importing it takes seconds.
    compiling = "torch._dynamo" in sys.modules
    return torch.compiler.set_stance("force_eager") if compiling else contextlib.nullcontext()


_VISITS: dict[int, list[Callable[[nn.Module, tuple[Any, ...]], None]]] = {}  # By thread
_LOCK = threading.Lock()
_HOOK = -1  # Always the same key and function, or compiled code would be compiled for each


def _visit_all(module: nn.Module, arguments: tuple[Any, ...]) -> None:
    if torch.compiler.is_compiling():
        return
    for visit in _VISITS.get(threading.get_ident(), ()):
        visit(module, arguments)
        # These call their children past all hooks.
        if isinstance(module, torch.jit.ScriptModule) or type(module).__name__ == "OptimizedModule":
            for child in module.modules():
                visit(child, ())


_RUNS_TWICE = ("ignore", re.compile(r"Using `torch.compile\(module\)` when"), UserWarning, None, 0)


@contextlib.contextmanager
def watch_modules(visit: Callable[[nn.Module, tuple[Any, ...]], None]) -> Iterator[None]:
    """Call ``visit`` before each forward pass of a module in this thread."""
    thread = threading.get_ident()
    filters = cast(list[Any], warnings.filters)
    # Compiled modules would warn that such a hook runs twice, which does no harm here. The public
    # way to add a filter would make all once-only warnings repeat.
    filters.insert(0, _RUNS_TWICE)
    try:
        with _LOCK:
            _VISITS.setdefault(thread, []).append(visit)
            private.MODULE_HOOKS[_HOOK] = _visit_all
        yield
    finally:
        with _LOCK, contextlib.suppress(ValueError):  # The closure may have reset the filters.
            _VISITS[thread].pop()
            if not _VISITS[thread]:
                del _VISITS[thread]
            if not _VISITS:
                del private.MODULE_HOOKS[_HOOK]
            filters.remove(_RUNS_TWICE)
