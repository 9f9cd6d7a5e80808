"""Keeps the closure one and the same function within a step: random state and buffers."""

from __future__ import annotations

import functools
import random
import sys
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn

from torch_gn.autograd.kinds import is_plain_buffer
from torch_gn.autograd.private import own_buffers
from torch_gn.objective import generators

Restore = Callable[[], None]


def _global_generators(device: torch.device) -> list[functools.partial[None]]:
    """What puts each back: Python's, and then PyTorch's. The first argument is the state."""
    restores = [
        functools.partial(random.setstate, random.getstate()),
        functools.partial(torch.set_rng_state, torch.get_rng_state()),
    ]
    if device.type != "cpu":
        own = torch.get_device_module(device)
        restores.append(functools.partial(own.set_rng_state, own.get_rng_state(device), device))
    return restores


def _numpy_state() -> dict[str, Any] | None:
    """That of NumPy's global generator, if NumPy is in use."""
    module = sys.modules.get("numpy.random")
    return None if module is None else module.get_state(legacy=False)


def _position(state: dict[str, Any]) -> tuple[Any, ...]:
    values = (*state["state"].values(), state["has_gauss"])
    return tuple(value.tobytes() if hasattr(value, "tobytes") else value for value in values)


def overwrite(tensor: Tensor, value: Tensor) -> None:
    """Put a value back. An unchanged tensor is left alone, as it may not be writable."""
    if tensor.shape != value.shape:
        tensor.data = value.clone()
    elif tensor.layout == torch.strided and not torch.equal(tensor, value):
        tensor.data.copy_(value)


def _save(holder: Any) -> Restore:
    if isinstance(holder, torch.Generator):
        return functools.partial(holder.set_state, holder.get_state())  # type: ignore[return-value]
    if isinstance(holder, Tensor):
        return functools.partial(overwrite, holder, holder.detach().clone())
    if not isinstance(holder, nn.Module):
        return generators.saved(holder)
    table = dict(own_buffers(holder).items())
    values = [_save(buffer) for buffer in table.values() if is_plain_buffer(buffer)]

    def restore() -> None:
        for name, buffer in table.items():
            own_buffers(holder)[name] = buffer
        for restore_value in values:
            restore_value()

    return restore


class Replay:
    """The state that a closure changes, as it was when the step began.

    Modules, generators and loose buffers are only known once the closure reaches for them, so
    they join through `watch`. ``drew`` says whether the first pass used PyTorch's or NumPy's
    global generator.
    """

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._watched: dict[int, object] = {}
        self._start: list[Any] = _global_generators(device)
        self._numpy = _numpy_state()
        self.drew = False

    def watch(self, holder: object) -> None:
        """Include a module, a tensor or a generator, unless it is included already."""
        if id(holder) in self._watched:
            return
        if isinstance(holder, nn.Module) and not own_buffers(holder):
            return
        self._watched[id(holder)] = holder
        self._start.append(_save(holder))

    def rewind(self) -> None:
        """Go back to the start of the step."""
        # A tensor that joined twice is restored last from its earlier copy.
        _restore(reversed(self._start), self._numpy)

    def has_drawn(self) -> bool:
        """Whether PyTorch's or NumPy's global generator has moved since the start."""
        pairs = zip(self._start[1:], _global_generators(self._device)[1:], strict=False)
        if any(not torch.equal(then.args[0], now.args[0]) for then, now in pairs):
            return True
        return self._numpy_has_drawn()

    def _numpy_has_drawn(self) -> bool:
        now = None if self._numpy is None else _numpy_state()
        return bool(self._numpy and now and _position(now) != _position(self._numpy))

    def end_first_pass(self) -> Restore:
        """A `bookmark`. NumPy's generator is slow to set, so it is dropped if it was not used."""
        if not self._numpy_has_drawn():
            self._numpy = None
        self.drew = self.has_drawn()
        return self.bookmark()

    def bookmark(self) -> Restore:
        """A function that comes back to the present state."""
        restores: list[Restore] = [
            *_global_generators(self._device),
            *map(_save, self._watched.values()),
        ]
        return functools.partial(_restore, restores, self._numpy and _numpy_state())


def _restore(restores: Iterable[Restore], numpy: dict[str, Any] | None) -> None:
    for restore in restores:
        restore()
    if numpy is not None:
        sys.modules["numpy.random"].set_state(numpy)
