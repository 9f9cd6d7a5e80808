"""Keeps the closure one and the same function within a step: random state and buffers."""

from __future__ import annotations

import ctypes
import functools
import random
import sys
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_gn.autograd.kinds import is_plain_buffer, own_buffers
from torch_gn.objective import generators

Restore = Callable[[], None]

_TWISTER_BYTES = 4 * (624 + 1)  # Its key and its position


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


class _NumpyState:
    """NumPy takes long to copy its global generator, so an unchanged one is not copied again."""

    def __init__(self) -> None:
        self._last: tuple[bytes | None, dict[str, Any]] = (None, {})

    def __call__(self) -> dict[str, Any] | None:
        module = sys.modules.get("numpy.random")
        if module is None:
            return None
        memory = self._memory(module)
        before, state = self._last
        # A spare normal number can be drawn without moving the generator.
        if memory is None or memory != before or state["has_gauss"]:
            self._last = memory, state = memory, module.get_state(legacy=False)
        return state

    @staticmethod
    def _memory(module: Any) -> bytes | None:
        generator: Any = getattr(module, "get_bit_generator", lambda: None)()
        if type(generator) is not module.MT19937:
            return None
        return ctypes.string_at(generator.ctypes.state_address, _TWISTER_BYTES)


_numpy_state = _NumpyState()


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

    def end_first_pass(self) -> Restore:
        """A `bookmark`. NumPy's generator is slow to set, so it is dropped if it was not used."""
        now = None if self._numpy is None else _numpy_state()
        if now is self._numpy or (now and self._numpy and _position(now) == _position(self._numpy)):
            self._numpy = None
        now_global = _global_generators(self._device)
        pairs = zip(self._start[1:], now_global[1:], strict=False)  # PyTorch's, then and now
        same = all(torch.equal(a.args[0], b.args[0]) for a, b in pairs)
        self.drew = self._numpy is not None or not same
        return self.bookmark(now_global)

    def bookmark(self, now_global: Sequence[Restore] = ()) -> Restore:
        """A function that comes back to the present state."""
        restores = [*(now_global or _global_generators(self._device))]
        restores += map(_save, self._watched.values())
        return functools.partial(_restore, restores, self._numpy and _numpy_state())


def _restore(restores: Iterable[Restore], numpy: dict[str, Any] | None) -> None:
    for restore in restores:
        restore()
    if numpy is not None:
        sys.modules["numpy.random"].set_state(numpy)
