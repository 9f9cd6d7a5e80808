"""Gives a wide tensor back the step length that its width has cost it, where that was too careful.

A scale that falls with the fan-in suits inputs that are dense and of order 1. Word counts and
normalised embeddings are neither, and an image or a table of effects has no inputs at all. It
shows in the gradients: step after step, the new one agrees with the mean of those before. Once the
steps are long enough, the curvature cancels that agreement. The sign is that of a hypergradient
(Baydin et al.: Online Learning Rate Adaptation with Hypergradient Descent), which errs on the short
side, so it only ever raises a scale above the usual one.

A probe starts at each renewal of the curvature, and ends at the first gradient that does not
agree. It keeps two entries in the parameter's state: ``relief``, a factor on the scale, and
``streak``, the number of the probe's next test.
"""

from __future__ import annotations

from typing import Any

_WIDE = 0.2  # A smaller scale than this
_AGREEMENT = 0.01
_STREAK = 5
_RISE, _FALL = 2.0, 0.8
_FULL_RATE = 0.5  # Under a lower lr, short steps are what the user wants.


def is_worth_a_probe(width: float, care: float, rate: float) -> bool:
    """Whether only its width keeps a tensor's steps short. Trained weights keep their care."""
    return width < _WIDE and care == 1 and rate >= _FULL_RATE


def probed(state: dict[str, Any], agreement: float, width: float) -> dict[str, Any]:
    """The state after one test, where ``width`` is the scale that the tensor's shape gives it."""
    relief, streak = state.get("relief", 1.0), state["streak"]
    if not agreement > _AGREEMENT:
        relief = max(_FALL * relief, 1.0) if agreement < 0 else relief
        return {**state, "streak": 0, "relief": relief}
    if streak < _STREAK:
        return {**state, "streak": streak + 1}
    relief = min(_RISE * relief, 1 / width)
    return {**state, "streak": int(relief < 1 / width), "relief": relief}
