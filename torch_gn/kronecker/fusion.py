"""Compiles the entrywise passes, so that each reads and writes the device's memory once."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_gn.autograd import private
from torch_gn.autograd.kinds import lacks_memory

DEVICES = ("cuda",)
_SMALLEST = 2**15  # Below so many entries, calling a compiled function takes longer than it saves.
_REFUSED = (
    "The compiled form of the Kronecker step {}, so the plain form is used. It takes the same "
    "steps more slowly. Check that torch.compile works on this machine."
)


def pays(matrices: Tensor) -> bool:
    """Whether a batch is fused. A CPU works in pieces that stay in its cache instead."""
    return matrices.device.type in DEVICES and matrices.numel() >= _SMALLEST


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """One program for all shapes. The remainders of 16-bit weights need every rounding."""
    return torch.compile(function, dynamic=True, options={"emulate_precision_casts": True})


class Fusable:
    """A function that may change its arguments, in a plain and a compiled form.

    On its first arguments of each kind, the compiled form is checked against the plain one.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.plain = function
        self._forms: dict[tuple[Any, ...], Callable[..., Any]] = {}

    def __call__(self, fused: bool) -> Callable[..., Any]:
        """One of the two forms."""
        return self._fused if fused else self.plain

    @functools.cached_property
    def _compiled(self) -> Callable[..., Any]:
        return compiled(self.plain)

    def _fused(self, *arguments: Any) -> Any:
        kind = tuple((x.dtype, x.device) if isinstance(x, Tensor) else type(x) for x in arguments)
        if kind not in self._forms:
            self._forms[kind] = self._checked(arguments)
        return self._forms[kind](*arguments)

    def _checked(self, arguments: tuple[Any, ...]) -> Callable[..., Any]:
        expected = _outcome(self.plain, arguments)
        try:
            found = _outcome(self._compiled, arguments)
        except RuntimeError as error:
            if lacks_memory(error):
                raise
            warnings.warn(_REFUSED.format(f"failed ({type(error).__name__})"), stacklevel=2)
            return self.plain
        if all(map(_agree, found, expected)):
            return self._compiled
        warnings.warn(_REFUSED.format("gave other results"), stacklevel=2)
        return self.plain


def _outcome(function: Callable[..., Any], arguments: tuple[Any, ...]) -> list[Tensor]:
    """What a call on copies returns, and what it makes of those."""
    copies = private.map_tensors(Tensor.clone, arguments)
    return private.tensors_in([function(*copies), copies])


def _agree(found: Tensor, expected: Tensor) -> bool:
    """Sums and remainders cancel, and so keep only half of their digits."""
    tolerance = torch.finfo(expected.dtype).eps ** 0.5
    found = found.nan_to_num(0.0, 0.0, 0.0)
    expected = expected.nan_to_num(0.0, 0.0, 0.0)
    return bool((found - expected).norm() <= tolerance * expected.norm())
