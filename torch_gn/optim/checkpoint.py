"""The stored form of an optimizer: plain containers that load with ``weights_only=True``."""

from __future__ import annotations

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any

from torch import Tensor

KEY = "torch_gn"
FORMAT = 1


def map_tensors(value: Any, function: Callable[[Tensor], Tensor]) -> Any:
    """A copy of nested containers with ``function`` applied to every tensor."""
    if isinstance(value, Tensor):
        return function(value)
    if isinstance(value, dict):
        return {key: map_tensors(item, function) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(map_tensors(item, function) for item in value)
    return value


def plain(value: Any) -> Any:
    """Dataclasses as dictionaries, and NumPy's numbers as Python's. Tensors are not copied."""
    if dataclasses.is_dataclass(value):
        return {key: plain(item) for key, item in vars(value).items()}
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return int(value) if isinstance(value, numbers.Integral) else float(value)
    return value


def validated(state: dict[str, Any], optimizer: str, shapes: list[list[int]]) -> dict[str, Any]:
    """The package's own part of a ``state_dict``, if it fits this optimizer."""
    own = state.get(KEY) if isinstance(state, dict) else None
    if not isinstance(own, dict) or "param_groups" not in state:
        raise ValueError(
            f"This is not the state_dict of a torch_gn optimizer. Load the model's weights alone, "
            f"and start a new {optimizer}."
        )
    if own.get("format") != FORMAT:
        raise ValueError(
            f"The state has format version {own.get('format')}, and this torch_gn reads version "
            f"{FORMAT}. Upgrade torch_gn."
        )
    if own["optimizer"] != optimizer:
        raise ValueError(
            f"The state was saved by {own['optimizer']}, not {optimizer}. Load it into a "
            f"{own['optimizer']}, or start a new optimizer."
        )
    if own["shapes"] != shapes:
        pairs = zip(own["shapes"], shapes, strict=False)
        detail = next(
            (f"shape {a} where this one has {b}" for a, b in pairs if a != b),
            f"{len(own['shapes'])} parameter tensors where this one has {len(shapes)}",
        )
        raise ValueError(
            f"The state belongs to another model: it has {detail}. Build the same model and "
            "parameter groups, or start a new optimizer."
        )
    return own
