"""PyTorch's global switches, as the optimizers need them."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import Any, TypeGuard, TypeVar, cast

import torch
import torch.nn.functional as F
import torch.utils.checkpoint
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.nn.parallel import DistributedDataParallel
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
        return self._switched(False)

    def active(self) -> contextlib.AbstractContextManager[None]:
        """Within `aside`, bring them back."""
        return self._switched(True)


@contextlib.contextmanager
def watch_modules(visit: Callable[[nn.Module, tuple[Any, ...]], None]) -> Iterator[None]:
    """Call ``visit`` before each module's forward pass."""

    def visit_all(module: nn.Module, arguments: tuple[Any, ...]) -> None:
        visit(module, arguments)
        if isinstance(module, torch.jit.ScriptModule):  # It calls its children past all hooks.
            for child in module.modules():
                visit(child, ())

    # Compiled modules would warn that such a hook runs twice, which does no harm here. A warning
    # filter would outlive the step, or make all once-only warnings repeat.
    namespace = vars(nn.modules.module)
    asked = namespace["_has_any_global_hook"]
    handle = nn.modules.module.register_module_forward_pre_hook(visit_all)
    try:
        namespace["_has_any_global_hook"] = lambda: False
        yield
    finally:
        namespace["_has_any_global_hook"] = asked
        handle.remove()


def innermost_mode() -> TorchFunctionMode | None:
    """The mode that sees each operation first."""
    mode: TorchFunctionMode | None = vars(torch.overrides)["_get_current_function_mode"]()
    return mode


def without_innermost_mode() -> contextlib.AbstractContextManager[Any]:
    """Let operations pass that mode by."""
    return cast(
        contextlib.AbstractContextManager[Any], vars(torch.overrides)["_pop_mode_temporarily"]()
    )


def is_plain_batch(value: object) -> bool:
    """Whether a value is a dense tensor with rows, outside any ``torch.func`` transform."""
    return (
        isinstance(value, Tensor)
        and not torch._C._functorch.is_functorch_wrapped_tensor(value)
        and value.layout == torch.strided
        and not value.is_nested
        and value.ndim > 0
    )


def is_plain_buffer(buffer: Tensor | None) -> TypeGuard[Tensor]:
    """Whether a module's buffer is a dense tensor that holds values."""
    return (
        buffer is not None and buffer.layout == torch.strided and not nn.parameter.is_lazy(buffer)
    )


def is_domain_error(error: Exception) -> bool:
    """Whether PyTorch refused a value for being out of range, where others would give NaN."""
    if isinstance(error, ValueError):
        marks = ("to satisfy the constraint", "within the support", "math domain error")
        return any(mark in str(error) for mark in marks)
    return isinstance(error, torch.linalg.LinAlgError) or "between 0 and 1" in str(error)


def lacks_derivative(error: RuntimeError) -> bool:
    """Whether a kernel could not be differentiated as often as the loss asks."""
    return isinstance(error, NotImplementedError) or "is not implemented" in str(error)


def has_hooks(module: nn.Module) -> bool:
    """Whether calling the module does more than its ``forward``."""
    return bool(module._forward_hooks or module._forward_pre_hooks)


def own_buffers(module: nn.Module) -> dict[str, Tensor | None]:
    """The live table of a module's buffers, without its children's."""
    return module._buffers


def enclosing_wrapper() -> nn.Module | None:
    """The ``DistributedDataParallel`` whose forward pass is running, if there is one."""
    wrapper: nn.Module | None = DistributedDataParallel._get_active_ddp_module()
    return wrapper


def has_own_addition(parameter: Tensor) -> bool:
    """Whether a subclass defines ``add_``, as one on a manifold does to stay there."""
    return type(parameter).add_ is not Tensor.add_


def is_sharded(parameter: Tensor) -> bool:
    """Whether FSDP or tensor parallelism holds only a part of this parameter here."""
    return type(parameter).__name__ in ("DTensor", "FlatParameter") or any(
        getattr(parameter, flag, False) for flag in ("_is_flat_param", "_fsdp_flattened")
    )
