"""Runs a function that was written for float32 in float64.

In float32, a long flat valley looks like a minimum, and no test of a fit's end can tell them apart.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch_gn.autograd import private

_WIDER = {torch.float32: torch.float64, torch.complex64: torch.complex128}


def is_narrow(value: object) -> bool:
    """Whether it is a tensor of single precision."""
    return isinstance(value, Tensor) and value.dtype in _WIDER


class Widening(TorchFunctionMode):
    """For one call: every operation gets and gives double precision in place of single."""

    def __init__(self) -> None:
        super().__init__()
        self._copies: dict[int, tuple[Tensor, Tensor]] = {}

    def _argument(self, value: Any) -> Any:
        """A tensor from outside has one copy, as the function may differentiate in it."""
        if type(value) in (list, tuple):
            return type(value)(map(self._argument, value))
        if not is_narrow(value):
            return value
        if id(value) not in self._copies:
            self._copies[id(value)] = value, value.to(_WIDER[value.dtype])
        return self._copies[id(value)][1]

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        if func is Tensor.float:
            func = Tensor.double
        named = {name: self._argument(value) for name, value in (kwargs or {}).items()}
        result = func(*self._argument(args), **named)
        return result.to(_WIDER[result.dtype]) if is_narrow(result) else result

    def __exit__(self, *details: Any) -> None:
        super().__exit__(*details)  # type: ignore[no-untyped-call]
        if any(private.version(copy) for _, copy in self._copies.values()):
            raise RuntimeError("The function writes into a tensor that has to stay float32.")
