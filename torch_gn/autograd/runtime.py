"""PyTorch's global switches, as the optimizers need them."""

from __future__ import annotations

import contextlib
import re
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.overrides import TorchFunctionMode

_F = TypeVar("_F", bound=Callable[..., Any])


@contextlib.contextmanager
def _unfused_recurrence() -> Iterator[None]:
    backends = torch.backends
    before = backends.mkldnn.enabled, backends.cudnn.enabled
    torch._C._set_mkldnn_enabled(False)
    torch._C._set_cudnn_enabled(False)
    try:
        yield
    finally:
        torch._C._set_mkldnn_enabled(bool(before[0]))
        torch._C._set_cudnn_enabled(bool(before[1]))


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

MAKE_DUAL = vars(torch)["_make_dual"]
"""Every forward-mode derivative starts with this."""


def eager() -> Any:
    """A context in which compiled code leaves ordinary nodes in the graph."""
    # Nothing is compiled before dynamo is imported, and importing it takes seconds.
    compiling = "torch._dynamo" in sys.modules
    return torch.compiler.set_stance("force_eager") if compiling else contextlib.nullcontext()


def never_compiled(function: _F) -> _F:
    """Keep ``torch.compile`` out of a function, without importing it."""
    return cast(_F, vars(torch)["_disable_dynamo"](function))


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


_HOOKS = vars(nn.modules.module)["_global_forward_pre_hooks"]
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
            _HOOKS[_HOOK] = _visit_all
        yield
    finally:
        with _LOCK, contextlib.suppress(ValueError):  # The closure may have reset the filters.
            _VISITS[thread].pop()
            if not _VISITS[thread]:
                del _VISITS[thread]
            if not _VISITS:
                del _HOOKS[_HOOK]
            filters.remove(_RUNS_TWICE)


def innermost_mode() -> TorchFunctionMode | None:
    """The mode that sees each operation first."""
    mode: TorchFunctionMode | None = vars(torch.overrides)["_get_current_function_mode"]()
    return mode


def without_innermost_mode() -> contextlib.AbstractContextManager[Any]:
    """Let operations pass that mode by."""
    return cast(
        contextlib.AbstractContextManager[Any], vars(torch.overrides)["_pop_mode_temporarily"]()
    )
