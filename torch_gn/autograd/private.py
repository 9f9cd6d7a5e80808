"""Every private name of PyTorch that the package uses, except the ``_foreach`` operators.

A new release of PyTorch can break these without notice, so they all stand here.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar, cast

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad
from torch.autograd.graph import GradientEdge
from torch.nn.parallel import DistributedDataParallel
from torch.utils import _pytree

_Function = TypeVar("_Function", bound=Callable[..., Any])

MAKE_DUAL = torch._make_dual
"""Every forward-mode derivative starts with this."""

SET_GRAD_ENABLED = torch._C._set_grad_enabled
"""What a ``TorchFunctionMode`` sees of ``torch.no_grad``."""

CHECKPOINT_GENERATORS = (
    "_checkpoint_without_reentrant_generator",
    "_checkpoint_without_reentrant_generator_impl",
)
"""The functions of ``torch.utils.checkpoint`` that are handed what they will recompute."""

MODULE_HOOKS = nn.modules.module._global_forward_pre_hooks
"""The public way into this table makes a new key each time, which compiles a model again."""


def run_backward(
    outputs: Sequence[GradientEdge | Tensor],
    cotangents: Sequence[Tensor],
    inputs: Sequence[GradientEdge | Tensor],
    *,
    keep_graph: bool,
    create_graph: bool = False,
    accumulate: bool = False,
) -> Sequence[Tensor | None]:
    """A backward pass that no mode sees.

    The engine checks its arguments itself. The checks of ``torch.autograd.grad`` cost as much as a
    small pass, and import SymPy.
    """
    gradients: Sequence[Tensor | None] = torch.autograd.graph._engine_run_backward(
        tuple(outputs),
        tuple(cotangents),
        keep_graph,
        create_graph,
        tuple(inputs),
        allow_unreachable=True,
        accumulate_grad=accumulate,
    )
    return gradients


def next_node_number() -> int:
    """The number that this thread's next autograd node will get."""
    return torch.autograd._get_sequence_nr()


def node_number(node: Any) -> int:
    """Nodes are numbered in the order in which a thread makes them."""
    return int(node._sequence_nr())


def saves(node_or_class: Any, name: str) -> bool:
    """Whether a node keeps this argument or result for its backward pass."""
    return hasattr(node_or_class, f"_saved_{name}")


def saved_value(node: Any, name: str) -> Any:
    """That argument or result, or None."""
    return getattr(node, f"_saved_{name}", None)


def metadata_of(edge: GradientEdge) -> Any:
    """The ``shape``, ``dtype`` and ``device`` of the tensor on an edge."""
    return edge.node._input_metadata[edge.output_nr]


def in_forward_mode() -> bool:
    """Whether tensors may carry tangents."""
    return forward_ad._current_level >= 0


def is_transformed(tensor: Tensor) -> bool:
    """Whether a ``torch.func`` transform has wrapped it."""
    return torch._C._functorch.is_functorch_wrapped_tensor(tensor)


@contextlib.contextmanager
def quiet_vmap() -> Iterator[None]:
    """Silence vmap's note on slow operations. A filter would make once-only warnings repeat."""
    functorch: Any = torch._C._functorch
    try:
        functorch._set_vmap_fallback_warning_enabled(False)
        yield
    finally:
        functorch._set_vmap_fallback_warning_enabled(True)


def version(tensor: Tensor) -> int:
    """The count of its changes in place."""
    return tensor._version


def set_versions(tensors: tuple[Tensor, ...], versions: tuple[int, ...]) -> None:
    """Overwrite those counts."""
    torch._C._autograd._unsafe_set_version_counter(tensors, versions)


def gradient_hooks(leaf: Tensor) -> dict[Any, Any]:
    """The live table of the hooks that see a leaf's gradient. No public call suspends them."""
    return leaf._backward_hooks or {}


def has_accumulation_hooks(leaf: Tensor) -> bool:
    """Whether hooks run once its ``.grad`` is set."""
    return bool(leaf._post_accumulate_grad_hooks)


def has_forward_hooks(module: nn.Module) -> bool:
    """Whether calling the module does more than its ``forward``."""
    return bool(module._forward_hooks or module._forward_pre_hooks)


def own_buffers(module: nn.Module) -> dict[str, Tensor | None]:
    """The live table of a module's buffers, without its children's."""
    return module._buffers


def enclosing_wrapper() -> nn.Module | None:
    """The ``DistributedDataParallel`` whose forward pass is running, if there is one."""
    wrapper: nn.Module | None = DistributedDataParallel._get_active_ddp_module()
    return wrapper


def is_flattened(parameter: Tensor) -> bool:
    """Whether the first FSDP has joined this parameter with others, and so lost its shape."""
    return hasattr(parameter, "_is_flat_param") or getattr(parameter, "_fsdp_flattened", False)


def innermost_mode() -> torch.overrides.TorchFunctionMode | None:
    """The mode that sees each operation first."""
    return cast(Any, torch.overrides)._get_current_function_mode()  # type: ignore[no-any-return]


def without_innermost_mode() -> contextlib.AbstractContextManager[Any]:
    """Let operations pass that mode by."""
    return torch.overrides._pop_mode_temporarily()


def without_modes() -> contextlib.AbstractContextManager[Any]:
    """Let them pass all modes and subclasses by."""
    return torch._C.DisableTorchFunction()  # type: ignore[no-any-return]


def never_compiled(function: _Function) -> _Function:
    """``torch.compiler.disable``, without the seconds that importing the compiler takes."""
    return cast(_Function, torch._disable_dynamo(function))


def shaped_like(vector: Tensor, tensors: list[Tensor]) -> list[Tensor]:
    """Consecutive views of a vector in the shapes of some tensors, in one call."""
    return list(torch._C._nn.unflatten_dense_tensors(vector, tensors))


def tensors_in(containers: Any) -> list[Tensor]:
    """The tensors in nested lists, tuples and dictionaries."""
    return [leaf for leaf in _pytree.tree_leaves(containers) if isinstance(leaf, Tensor)]


def map_tensors(function: Callable[[Tensor], Tensor], containers: Any) -> Any:
    """The same containers, with a function applied to each of those."""
    return _pytree.tree_map_only(Tensor, function, containers)
