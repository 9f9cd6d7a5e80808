"""Lorenz's system in units in which each coordinate has a spread of about 1."""

from __future__ import annotations

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from torch_gn import rollout

Field = Callable[[Tensor], Tensor]

CONSTANTS = (10.0, 28.0, 8 / 3)
STEP = 0.03  # Errors grow e-fold in about 37 such steps.
_CENTRE, _UNIT = 25.0, 8.0
_TRANSIENT = 100  # Steps until a start has reached the attractor


def lorenz(constants: Tensor, state: Tensor) -> Tensor:
    """The velocity at ``(..., 3)``."""
    (x, y, z), (sigma, rho, beta) = state.unbind(-1), constants.unbind()
    z = _UNIT * z + _CENTRE
    return torch.stack([sigma * (y - x), x * (rho - z) - y, _UNIT * x * y - beta * z / _UNIT], -1)


def advanced(field: Field, state: Tensor) -> Tensor:
    """One step of the classical Runge-Kutta method."""
    second = field(state + STEP / 2 * (first := field(state)))
    fourth = field(state + STEP * (third := field(state + STEP / 2 * second)))
    return state + STEP / 6 * (first + 2 * (second + third) + fourth)


def simulated(field: Field, start: Tensor, steps: int) -> Tensor:
    """The states after each step."""
    return rollout(lambda state, _: advanced(field, state), start, start.new_empty(steps, 0))


def trajectory(steps: int) -> Tensor:
    """A true one, from a random start."""
    field = functools.partial(lorenz, torch.tensor(CONSTANTS, dtype=torch.float64))
    return simulated(field, torch.randn(3, dtype=torch.float64), _TRANSIENT + steps)[_TRANSIENT:]
