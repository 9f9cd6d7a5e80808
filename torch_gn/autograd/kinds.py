"""Tells kinds of tensors, modules and errors apart."""

from __future__ import annotations

from typing import TypeGuard

import torch
from torch import Tensor, nn

from torch_gn.autograd import private


def is_plain_batch(value: object) -> bool:
    """Whether a value is a dense tensor with rows, outside any ``torch.func`` transform."""
    return (
        isinstance(value, Tensor)
        and not private.is_transformed(value)
        and value.layout == torch.strided
        and not value.is_nested
        and value.ndim > 0
    )


def is_plain_buffer(buffer: Tensor | None) -> TypeGuard[Tensor]:
    """Whether a module's buffer is a dense tensor that holds values."""
    return (
        buffer is not None and buffer.layout == torch.strided and not nn.parameter.is_lazy(buffer)
    )


def lacks_memory(error: BaseException) -> bool:
    """Whether an allocator has failed. Only CUDA's has an error of its own."""
    marks = ("can't allocate memory", "not enough memory", "out of memory", "bad_alloc")
    marked = isinstance(error, RuntimeError) and any(mark in str(error) for mark in marks)
    return marked or isinstance(error, MemoryError | torch.OutOfMemoryError)


def may_be_refused_value(error: Exception) -> bool:
    """Whether a model may have raised this for the values of its parameters, as an ODE solver does.

    Errors that show a fault of the program or of the machine do not count.
    """
    faults = (TypeError, AttributeError, NameError, ImportError, OSError, StopIteration, Warning)
    return not (isinstance(error, (*faults, NotImplementedError)) or lacks_memory(error))


def has_own_addition(parameter: Tensor) -> bool:
    """Whether a subclass defines ``add_``, as one on a manifold does to stay there."""
    return type(parameter).add_ is not Tensor.add_


def is_sharded(parameter: Tensor) -> bool:
    """Whether this is a ``DTensor``, as FSDP2 makes them. Importing that class takes long."""
    return type(parameter).__name__ == "DTensor"
