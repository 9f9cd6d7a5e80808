"""The stored form of an optimizer: plain containers that load with ``weights_only=True``."""

from __future__ import annotations

from typing import Any

KEY = "torch_gn"
FORMAT = 4


def packed(own: dict[str, Any], states: dict[int, Any], count: int) -> dict[int, Any]:
    """An entry for every parameter, of which the first holds the shared part too.

    Tools for distributed checkpoints keep only these entries, and fill in those of a fresh
    optimizer key by key. They do not look into a tuple, so its content may change as a run goes on.
    """
    return {i: {KEY: (states.get(i, {}), None if i else own)} for i in range(count)}


def unpacked(entries: dict[Any, Any]) -> tuple[dict[str, Any] | None, dict[Any, dict[str, Any]]]:
    """The inverse of `packed`."""
    pairs = {key: entry[KEY] for key, entry in entries.items() if KEY in entry}
    own = next((own for _, own in pairs.values() if own is not None), None)
    return own, {key: state for key, (state, _) in pairs.items()}


def validated(
    state: dict[str, Any], repeated: Any, optimizer: str, shapes: list[list[int]]
) -> dict[str, Any]:
    """The package's own part of a ``state_dict``, if it fits this optimizer."""
    own = state.get(KEY, repeated)
    if not isinstance(own, dict) or "param_groups" not in state:
        raise ValueError(
            f"This is not the state_dict of a torch_gn optimizer. Load the model's weights alone, "
            f"and start a new {optimizer}."
        )
    if own.get("format") not in range(1, FORMAT + 1):
        raise ValueError(
            f"The state has format version {own.get('format')}, and this torch_gn reads "
            f"versions up to {FORMAT}. Upgrade torch_gn."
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
