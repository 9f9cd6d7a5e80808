"""Keeps the closure one and the same function within a step: random state and buffers."""

from __future__ import annotations

import functools
import random
import sys
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torch_gn.internals.runtime import own_buffers

Restore = Callable[[], None]


def _global_generators(device: torch.device) -> list[Restore]:
    restores: list[Restore] = [
        functools.partial(torch.set_rng_state, torch.get_rng_state()),
        functools.partial(random.setstate, random.getstate()),
    ]
    if device.type != "cpu":
        module = torch.get_device_module(device)
        state = module.get_rng_state(device)
        restores.append(functools.partial(module.set_rng_state, state, device))
    numpy_random = sys.modules.get("numpy.random")
    if numpy_random is not None:
        restores.append(functools.partial(numpy_random.set_state, numpy_random.get_state(False)))
    return restores


def _overwrite(tensor: Tensor, value: Tensor) -> None:
    if tensor.shape != value.shape:
        tensor.data = value.clone()
    elif tensor.layout == torch.strided and not torch.equal(tensor, value):
        tensor.data.copy_(value)


def _save(holder: Any) -> Restore:
    if isinstance(holder, torch.Generator):
        return functools.partial(holder.set_state, holder.get_state())  # type: ignore[return-value]
    if isinstance(holder, Tensor):
        return functools.partial(_overwrite, holder, holder.detach().clone())
    table = dict(own_buffers(holder))
    values = [
        _save(buffer)
        for buffer in table.values()
        if buffer is not None
        and buffer.layout == torch.strided
        and not nn.parameter.is_lazy(buffer)
    ]

    def restore() -> None:
        own_buffers(holder).update(table)
        for restore_value in values:
            restore_value()

    return restore


class Replay:
    """The state that a closure changes, as it was when the step began.

    Modules, generators and loose buffers are only known once the closure reaches for them, so
    they join through `watch`.
    """

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._watched: dict[int, object] = {}
        self._start = _global_generators(device)

    def watch(self, holder: nn.Module | torch.Generator | Tensor) -> None:
        """Include a holder of state, unless it is included already."""
        if id(holder) in self._watched:
            return
        if isinstance(holder, nn.Module) and not own_buffers(holder):
            return
        self._watched[id(holder)] = holder
        self._start.append(_save(holder))

    def rewind(self) -> None:
        """Go back to the start of the step."""
        # A tensor that joined twice is restored last from its earlier copy.
        for restore in reversed(self._start):
            restore()

    def bookmark(self) -> Restore:
        """A function that comes back to the present state."""
        restores = _global_generators(self._device) + [_save(h) for h in self._watched.values()]

        def restore() -> None:
            for one in restores:
                one()

        return restore
