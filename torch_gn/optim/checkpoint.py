"""The stored form of an optimizer: plain containers that load with ``weights_only=True``.

Each parameter's entry holds tensors and numbers, as AdamW's does. All that the parameters share is
one string of bytes in the first group. Tools for distributed checkpoints keep only entries and
groups, and need the same keys in a fresh optimizer as in the checkpoint.
"""

from __future__ import annotations

import io
from typing import Any

import torch

KEY = "torch_gn"
FORMAT = 4


def encoded(own: dict[str, Any]) -> bytes:
    """What the parameters share, as a value that no tool looks into."""
    stream = io.BytesIO()
    torch.save(own, stream)
    return stream.getvalue()


def shared_part(state: dict[str, Any]) -> dict[str, Any]:
    """What the parameters of a ``state_dict`` share. Empty if it has none."""
    groups = state.get("param_groups")
    blob = groups[0].get(KEY) if groups else None
    if blob is None:
        return {}
    own: dict[str, Any] = torch.load(io.BytesIO(blob), map_location="cpu", weights_only=True)
    return own


def check(own: dict[str, Any], optimizer: str, shapes: list[list[int]]) -> None:
    """Refuse the shared part of a ``state_dict``, unless it fits this optimizer."""
    if not own:
        raise ValueError(
            f"This is not the state_dict of {optimizer}, but of a Kronecker or of another library. "
            "Load it into the optimizer that saved it, or load the model's weights alone."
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
