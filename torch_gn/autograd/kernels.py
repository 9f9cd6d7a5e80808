"""The optimizer's own arithmetic: its precision, and freedom from interrupts."""

from __future__ import annotations

import contextlib
import functools
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor


def _precision_switch(device: torch.device) -> tuple[str, str, Callable[[str], None]]:
    """The present setting for float32 products, the exact one, and how to set it."""
    try:
        return torch.get_float32_matmul_precision(), "highest", torch.set_float32_matmul_precision
    except RuntimeError:  # The user has set it for one backend, which must then be asked.
        owner: Any = torch.backends.cuda if device.type == "cuda" else torch.backends.mkldnn
        setter = functools.partial(setattr, owner.matmul, "fp32_precision")
        return owner.matmul.fp32_precision, "ieee", setter


@contextlib.contextmanager
def without_tf32(device: torch.device) -> Iterator[None]:
    """Take float32 matrix products in full precision."""
    present, exact, switch = _precision_switch(device)
    try:
        if present != exact:
            switch(exact)
        yield
    finally:
        if present != exact:
            switch(present)


@contextlib.contextmanager
def without_autocast(device: torch.device) -> Iterator[None]:
    """For the optimizer's own algebra."""
    autocast = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(
        device.type
    )
    try:
        if autocast:
            torch.set_autocast_enabled(device.type, False)
        yield
    finally:
        if autocast:
            torch.set_autocast_enabled(device.type, True)


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C back until an update in place is whole."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    # The public wrappers look each handler up in an enumeration, which takes ten times as long.
    handlers: Any = vars(signal)["_signal"]
    caught: list[Any] = []
    before = handlers.getsignal(signal.SIGINT)
    if not callable(before):
        yield
        return
    handlers.signal(signal.SIGINT, lambda *arguments: caught.append(arguments))
    try:
        yield
    finally:
        handlers.signal(signal.SIGINT, before)
        if caught:
            before(*caught[0])


def shaped_like(vector: Tensor, tensors: list[Tensor]) -> list[Tensor]:
    """Consecutive views of a vector in the shapes of some tensors, in one call."""
    return list(torch._C._nn.unflatten_dense_tensors(vector, tensors))
