"""What ``lr`` means in every optimizer: only its course counts, not its size.

Each group keeps the highest ``lr`` of all groups and all steps so far as its ``peak_lr``.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

Group = dict[str, Any]

DEFAULTS = {"step_scale": 1.0, "peak_lr": 0.0}


def peak(groups: Sequence[Group]) -> float:
    """The highest ``lr`` so far, with that of the coming step."""
    return max((max(float(group["lr"]), group["peak_lr"]) for group in groups), default=0.0)


def factor(group: Group, peak: float) -> float:
    """What a group's step is multiplied by."""
    return float(group["step_scale"]) * (float(group["lr"]) / peak) if peak else 0.0


def note_peak(groups: Sequence[Group]) -> None:
    """Call this once a step has succeeded."""
    highest = peak(groups)
    for group in groups:
        group["peak_lr"] = highest
