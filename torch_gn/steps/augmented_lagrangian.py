"""The outer loop for ``minimise f(z) subject to F(z) = 0``. It knows nothing of networks.

This is Algorithm 1 of Evens, Latafat, Themelis, Suykens and Patrinos, with the tolerance
schedule (20) and their constants.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

from torch import Tensor

Point = TypeVar("Point")

FIRST_PENALTY = 1e-3  # beta_0 / f(z_0)
_FIRST_TOLERANCE = 0.1  # epsilon_0
_ENOUGH_PROGRESS = 0.5  # gamma
_GROWTH = 2.0  # xi
_POWER = 2.0  # alpha


@dataclass(frozen=True)
class Stationary(Generic[Point]):
    """Where an inner solve ended: ``F`` there, and the largest entries of it and the gradient."""

    point: Point
    constraints: Tensor
    feasibility: float
    stationarity: float


class Constrained(Protocol[Point]):
    """A problem with its inner solver. ``L = f + multipliers . F + penalty / 2 * |F|^2``."""

    def lagrangian(self, point: Point, multipliers: Tensor, penalty: float) -> float:
        """``L`` at a point."""

    def minimise(
        self, point: Point, multipliers: Tensor, penalty: float, tolerance: float
    ) -> Stationary[Point]:
        """Descend on ``L`` until no entry of its gradient exceeds the tolerance."""


@dataclass(frozen=True)
class OuterState(Generic[Point]):
    """The loop between two multiplier updates.

    Attributes:
        feasible: The start, at which ``F`` is zero and ``f`` is ``ceiling``.
    """

    point: Point
    multipliers: Tensor
    penalty: float
    feasible: Point
    ceiling: float
    first_penalty: float
    tolerance: float = _FIRST_TOLERANCE
    iteration: int = 0
    feasibility: float = 0.0
    stationarity: float = float("inf")

    def numbers(self) -> dict[str, float]:
        """The fields that are no vectors."""
        return {name: x for name, x in vars(self).items() if isinstance(x, int | float)}


def begin(
    point: Point, objective: float, zeros: Tensor, penalty: float | None = None
) -> OuterState[Point]:
    """The state at a feasible point. ``zeros`` has one entry per constraint."""
    penalty = penalty or FIRST_PENALTY * (abs(objective) or 1.0)
    return OuterState(point, zeros, penalty, point, objective, penalty)


def update(
    problem: Constrained[Point],
    state: OuterState[Point],
    final_tolerance: float,
    feasible_enough: float = 0.0,
) -> OuterState[Point]:
    """One inner solve, then the multiplier and penalty updates."""
    point = state.point
    tolerance = max(state.tolerance, final_tolerance)
    if not problem.lagrangian(point, state.multipliers, state.penalty) <= state.ceiling:
        point = state.feasible
    found = problem.minimise(point, state.multipliers, state.penalty, tolerance)
    state = advanced(state, found, feasible_enough)
    return dataclasses.replace(state, tolerance=max(final_tolerance, tolerance / 2))


def advanced(
    state: OuterState[Point], found: Stationary[Point], feasible_enough: float
) -> OuterState[Point]:
    """Below ``feasible_enough`` the penalty stays: more would only make the inner solves harder."""
    penalty = state.penalty
    if found.feasibility > max(_ENOUGH_PROGRESS * state.feasibility, feasible_enough):
        penalty = max(_GROWTH * penalty, state.first_penalty * (state.iteration + 1) ** _POWER)
    return dataclasses.replace(
        state,
        point=found.point,
        multipliers=state.multipliers + state.penalty * found.constraints,
        penalty=penalty,
        iteration=state.iteration + 1,
        feasibility=found.feasibility,
        stationarity=found.stationarity,
    )
