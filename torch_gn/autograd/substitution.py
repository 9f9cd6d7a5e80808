"""Runs unchanged code on other tensors than those that it names."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

_FOLLOWED = ("T", "mT", "shape", "data", "requires_grad")


class Substitution(TorchFunctionMode):
    """Hands operations ``stand_in(tensor)`` wherever they are given a tensor."""

    def __init__(self, stand_in: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self._stand_in = stand_in

    def _swap(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(self._swap, value))
        return self._stand_in(value) if isinstance(value, Tensor) else value

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        if func.__name__ in ("__get__", "__set__") and func.__self__.__name__ not in _FOLLOWED:
            return func(*args)
        return func(*self._swap(args), **{k: self._swap(v) for k, v in (kwargs or {}).items()})
