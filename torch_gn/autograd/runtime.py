"""PyTorch's global switches, as the optimizers need them."""

from __future__ import annotations

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import torch
import torch.nn.functional as F
import torch.utils.checkpoint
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

_CHECKPOINT_FRAMES = [f"_checkpoint_without_reentrant_generator{end}" for end in ("", "_impl")]


def _call_directly(function: Callable[..., Any], *arguments: Any, **_: Any) -> Any:
    return function(*arguments[1:])


@contextlib.contextmanager
def plain_checkpoints() -> Iterator[None]:
    """Make reentrant checkpoints leave ordinary nodes in the graph."""
    checkpoint: Any = torch.utils.checkpoint.CheckpointFunction
    patched = "apply" not in vars(checkpoint)
    if patched:
        checkpoint.apply = staticmethod(_call_directly)
    try:
        yield
    finally:
        if patched:
            del checkpoint.apply


class _Unfused(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with UNFUSED.get(func, contextlib.nullcontext)():
            return func(*args, **kwargs or {})


@contextlib.contextmanager
def unfused_checkpoints() -> Iterator[None]:
    """Make the other checkpoints recompute with the kernels that `UNFUSED` chose at first."""
    namespace = vars(torch.utils.checkpoint)
    before = {name: namespace[name] for name in _CHECKPOINT_FRAMES if name in namespace}

    def unfused(begin: Callable[..., Any]) -> Callable[..., Any]:
        def begin_unfused(function: Callable[..., Any], *settings: Any, **options: Any) -> Any:
            def recompute(*args: Any, **kwargs: Any) -> Any:
                with _Unfused():
                    return function(*args, **kwargs)

            return begin(recompute, *settings, **options)

        return begin_unfused

    try:
        namespace.update({name: unfused(begin) for name, begin in before.items()})
        yield
    finally:
        namespace.update(before)


@contextlib.contextmanager
def transparent_graph() -> Iterator[None]:
    """Make reentrant checkpoints and compiled code leave ordinary nodes in the graph."""
    # Nothing is compiled before dynamo is imported, and importing it takes seconds.
    compiling = "torch._dynamo" in sys.modules
    with torch.compiler.set_stance("force_eager") if compiling else contextlib.nullcontext():
        with plain_checkpoints():
            yield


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


_MODULES = vars(nn.modules.module)
_HAS_GLOBAL_HOOK = _MODULES["_has_any_global_hook"]


@contextlib.contextmanager
def watch_modules(visit: Callable[[nn.Module, tuple[Any, ...]], None]) -> Iterator[None]:
    """Call ``visit`` before each forward pass of a module in this thread."""
    thread = threading.get_ident()
    try:
        with _LOCK:
            _VISITS.setdefault(thread, []).append(visit)
            _MODULES["_global_forward_pre_hooks"][_HOOK] = _visit_all
            # Compiled modules would warn that such a hook runs twice, which does no harm here. A
            # warning filter would outlive the step, or make all once-only warnings repeat.
            _MODULES["_has_any_global_hook"] = bool
        yield
    finally:
        with _LOCK:
            _VISITS[thread].pop()
            if not _VISITS[thread]:
                del _VISITS[thread]
            if not _VISITS:
                del _MODULES["_global_forward_pre_hooks"][_HOOK]
                _MODULES["_has_any_global_hook"] = _HAS_GLOBAL_HOOK


def innermost_mode() -> TorchFunctionMode | None:
    """The mode that sees each operation first."""
    mode: TorchFunctionMode | None = vars(torch.overrides)["_get_current_function_mode"]()
    return mode


def without_innermost_mode() -> contextlib.AbstractContextManager[Any]:
    """Let operations pass that mode by."""
    return cast(
        contextlib.AbstractContextManager[Any], vars(torch.overrides)["_pop_mode_temporarily"]()
    )
