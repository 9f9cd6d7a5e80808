"""The optimizer's own arithmetic: its precision, and freedom from interrupts."""

from __future__ import annotations

import contextlib
import functools
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch


def _set_precision(owner: Any, precision: str) -> None:
    """Leave a backend's setting to its parent where that gives the same."""
    if owner.fp32_precision != precision:
        owner.fp32_precision = "none"
    if owner.fp32_precision != precision:
        owner.fp32_precision = precision


@contextlib.contextmanager
def _full_precision(
    owners: Sequence[Any], read: Callable[[], Any], write: Callable[[Any], None], exact: Any
) -> Iterator[None]:
    """PyTorch refuses a mix of its two kinds of switch, so use the kind that the user has.

    Args:
        owners: The backends with an ``fp32_precision``, which is the newer kind.
        read: With ``write`` and ``exact``, the older switch for the same backends.
    """
    before = [owner.fp32_precision for owner in owners]
    with contextlib.ExitStack() as stack:
        if not {"none", "ieee"}.issuperset(before):
            for owner, precision in zip(owners, before, strict=True):
                stack.callback(_set_precision, owner, precision)
            if torch.backends.fp32_precision == "none":  # type: ignore[attr-defined]
                with contextlib.suppress(RuntimeError):  # Raised if the user has the newer kind
                    stack.callback(write, read())
                    write(exact)
            for owner in owners:
                if owner.fp32_precision not in ("none", "ieee"):
                    owner.fp32_precision = "ieee"
        yield


@contextlib.contextmanager
def without_tf32(device: torch.device) -> Iterator[None]:
    """Take float32 matrix products in full precision, and on CUDA cuDNN's layers too."""
    backends: Any = torch.backends
    with contextlib.ExitStack() as stack:
        products = backends.cuda.matmul, backends.mkldnn.matmul
        read = torch.get_float32_matmul_precision
        write = torch.set_float32_matmul_precision
        stack.enter_context(_full_precision(products, read, write, "highest"))
        if device.type == "cuda":
            layers = backends.cudnn.conv, backends.cudnn.rnn
            read = functools.partial(getattr, backends.cudnn, "allow_tf32")
            write = functools.partial(setattr, backends.cudnn, "allow_tf32")
            stack.enter_context(_full_precision(layers, read, write, False))
        yield


def without_autocast(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    """For the optimizer's own algebra."""
    if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return contextlib.nullcontext()


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C back until an update in place is whole."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    caught: list[Any] = []
    before = signal.getsignal(signal.SIGINT)
    if not callable(before):
        yield
        return
    signal.signal(signal.SIGINT, lambda *arguments: caught.append(arguments))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)
        if caught:
            before(*caught[0])
