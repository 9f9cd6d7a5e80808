"""Reads what the cheap steps of formats 2 and 3 kept for each parameter.

Those rotated both sides of a matrix. The moments are taken out of the bases that are gone, and the
rates go on from where they were.
"""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from torch_gn.kronecker import rate, sharded
from torch_gn.kronecker.direction import LEAST_SQUARE
from torch_gn.kronecker.state import State, first_state
from torch_gn.linalg import real
from torch_gn.solvers.quadratic import rotations

Fields = dict[str, Any]

# Format 2's rule
_POLYAK = 1.5
_FIRST_CEILING = 0.022
_WARM_UP = 15
_DECAY = 80
# Format 3's
_CEILING = 0.02
_WIDTH = 48
_RELATIVE = 0.1
_SETTLING = 25
_HORIZON = 1000
# The memory of its mean squares, beyond today's first
_MEMORY = 12
_AGEING = 0.02
_LONGEST = 192


def upgraded(groups: list[Fields], states: dict[Tensor, State], own: Fields) -> dict[Tensor, State]:
    """The present state of each parameter that has taken cheap steps."""
    peaks = own["progress"].get("kronecker", {}).get("peaks", ())
    found = {}
    for place, group in enumerate(groups):
        peak_lr = peaks[place] if place < len(peaks) else float(group["lr"])
        for parameter in group["params"]:
            if "mean" in (old := states.get(parameter, {})):
                found[parameter] = _state(sharded.whole(parameter.detach()), old, own, peak_lr)
    return found


def _state(weight: Tensor, old: State, own: Fields, peak_lr: float) -> State:
    state = first_state(weight)
    state["rotated"] = int(own["format"] == 2 or "live" in old)  # A sparse table had no such entry.
    if own["format"] == 2:
        moments = _moments_of_two(old)
        numbers = _numbers_of_two(weight, old, own["progress"]["memory"]["length"])
    else:
        same = "basis" in state and "right_basis" in old
        same = same and state["basis"].shape == old["right_basis"].shape
        same = same and old["mean"].shape[1] == len(weight)
        if same:
            state["basis"].copy_(old["right_basis"])
            state["factor"].copy_(old["right_factor"])
            state["step"] = int(old["step"])
        moments = _moments_of_three(old, keep_right=same)
        numbers = _numbers_of_three(old, own["progress"]["kronecker"])
    if "remainder" in old and "remainder" in state:
        moments["remainder"] = old["remainder"]
    for name, value in moments.items():
        state[name].copy_(value.reshape(state[name].shape))
    square = state["square"].clamp_(min=LEAST_SQUARE)
    count = float(old["step"])
    numbers |= {
        "seen": count,
        "memory": min(_MEMORY + _AGEING * count, _LONGEST),
        "largest": math.sqrt(old["typical"]),
        "usual": float(square.sum() / square.sqrt().sum()),
        "holes": 1.0,
        "age": count,
        "lr": peak_lr,
        "peak_lr": peak_lr,
    }
    rule = [numbers.get(name, 0.0) for name in rate.Rule._fields]
    state["rule"].copy_(torch.tensor(rule, dtype=torch.float64, device="cpu"))
    return state


def _taken_back(mean: Tensor, square: Tensor, bases: list[Tensor | None]) -> dict[str, Tensor]:
    """The squares count as uncorrelated."""
    squares = [None if basis is None else basis.square() for basis in bases]
    return {
        "mean": rotations.rotated_back(mean, *bases),
        "square": rotations.rotated_back(square, *squares),
    }


def _moments_of_two(old: State) -> dict[str, Tensor]:
    """Its bases were not normalised, and its moments were transposed if they had a right one."""
    sides = [old.get("left_basis"), old.get("right_basis")]
    duals = [b if b is None else (b / b.square().sum(1, keepdim=True))[None] for b in sides]
    moments = (old[name] if duals[1] is None else old[name].T for name in ("mean", "square"))
    mean, square = (rotations.by_columns(moment[None], duals[1]) for moment in moments)
    return _taken_back(mean, square, duals)


def _moments_of_three(old: State, keep_right: bool) -> dict[str, Tensor]:
    sides = [old.get("left_basis"), None if keep_right else old.get("right_basis")]
    bases = [None if basis is None else basis[None] for basis in sides]
    return _taken_back(old["mean"][None], old["square"][None], bases)


def _numbers_of_two(weight: Tensor, old: State, rule: Fields) -> Fields:
    bounded = rule["slope"] and (rule["loss"] or 0) > 0
    ceiling = min(_FIRST_CEILING, _POLYAK * rule["loss"] / rule["slope"] if bounded else 1)
    ceiling *= old["scale"] * max(old["boost"], old.get("relief", 1.0)) * old.get("care", 1.0)
    ceiling *= math.sqrt((1 + old["step"] / rate.HORIZON) / (1 + rule["clock"] / _DECAY))
    size = float(real(weight).float().square().mean().sqrt())
    return {
        "spread": size,
        "size": size,
        "ceiling": float(ceiling),
        "rate": float(ceiling) * min((rule["steps"] + 1) / _WARM_UP, 1),
    }


def _numbers_of_three(old: State, schedule: Fields) -> Fields:
    """Under a scheduler, the clock had not lowered the rate."""
    number = {name: float(value) for name, value in old.items() if torch.as_tensor(value).ndim == 0}
    time = 1 + number["step"] / _HORIZON
    settling = number["clock"] / _SETTLING
    scheduled = 2 * schedule["changed"] > schedule["steps"]
    raised = math.sqrt(1 + settling / time) if scheduled else 1.0
    ceiling = _CEILING * math.sqrt(_WIDTH / max(number["width"], _WIDTH))
    return {
        "spread": number["first"],
        "size": number["size"],
        "ceiling": raised * max(ceiling, _RELATIVE * number["first"], number["rate"]),
        "rate": raised * number["rate"],
        "debt": number["debt"],
        "clock": settling * rate.SETTLING,
    }
