"""Values that an optimizer carries between steps, and their form in a checkpoint."""

from __future__ import annotations

import dataclasses
import numbers
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

KIND = "kind of"
_KINDS: dict[str, type[Stored]] = {}


class Stored:
    """A frozen dataclass whose ``tag`` and fields are part of the stored format."""

    _tag: ClassVar[str]

    def __init_subclass__(cls, tag: str) -> None:
        cls._tag = tag
        _KINDS[tag] = cls

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed: `dataclasses.replace` in a fifth of its time."""
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), **changes)
        if len(vars(copy)) > len(vars(self)):
            raise TypeError(f"{type(self).__name__} has no field {changes.keys() - vars(self)}.")
        return copy


def tagged(tag: str, **fields: Any) -> dict[str, Any]:
    """The plain form of the `Stored` class with that tag."""
    return {KIND: tag, **fields}


def plain(value: Any) -> Any:
    """Containers that load with ``weights_only=True``. Tensors are not copied."""
    if dataclasses.is_dataclass(value):
        fields = {key: plain(getattr(value, key)) for key in vars(value)}
        return tagged(value._tag, **fields) if isinstance(value, Stored) else fields
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return int(value) if isinstance(value, numbers.Integral) else float(value)
    return value


def restored(value: Any, device: torch.device, dtype: torch.dtype | None = None) -> Any:
    """The inverse of `plain`, with all tensors on one device, and real ones in ``dtype``."""
    if isinstance(value, Tensor):
        return value.to(device, dtype if value.is_floating_point() else None)
    if isinstance(value, dict):
        fields = {key: restored(item, device, dtype) for key, item in value.items() if key != KIND}
        return _KINDS[value[KIND]](**fields) if KIND in value else fields
    if isinstance(value, list | tuple):
        return type(value)(restored(item, device, dtype) for item in value)
    return value
