"""Roulet et al.'s two control problems. Each maps the controls to a cost whose minimum is zero."""

from __future__ import annotations

import math

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from torch import Tensor

from torch_gn import rollout

_STEP = 0.04
_RADIUS = 50.0
# Each piece of the track is a straight length, or a turn to the left in degrees.
_TRACK = [
    (100, 0),
    (0, 90),
    (100, 0),
    (0, 90),
    (50, 0),
    (0, 90),
    (0, -90),
    (100, 0),
    (0, 180),
    (150, 0),
]


def _swing(state: Tensor, torque: Tensor) -> Tensor:
    angle, speed = state.unbind()
    return state + 0.02 * torch.stack([speed, -10 * angle.sin() - 0.01 * speed + torque[0]])


def pendulum(torques: Tensor) -> Tensor:
    """Swing up in Euler steps of 0.02 s. Only the final state costs."""
    angle, speed = rollout(_swing, torques.new_zeros(2), torques[:, None])[-1]
    return (math.pi - angle) ** 2 + 0.1 * speed**2


def track() -> np.ndarray:
    """100 equally spaced points of the track, ``(100, 2)``."""
    lengths = [straight + _RADIUS * math.radians(abs(turn)) for straight, turn in _TRACK]
    along = np.linspace(0, sum(lengths), 100)
    points, heading = np.zeros(100, complex), 1 + 0j
    for (_, turn), length, start in zip(_TRACK, lengths, np.cumsum([0, *lengths]), strict=False):
        covered, bend = np.clip(along - start, 0, length), 1j * np.sign(turn) / _RADIUS
        points += heading * ((np.exp(bend * covered) - 1) / bend if turn else covered)
        heading *= np.exp(bend * length)
    return np.stack([points.real, points.imag], 1) / 172


class Car:
    """Follow a point that moves along a track at speed 3, in 50 Runge-Kutta steps.

    The controls are ``(50, 3, 2)``: acceleration and steering at the start, middle and end of each
    step. A state holds the position, the heading and the speed.
    """

    def __init__(self, points: np.ndarray) -> None:
        chords = np.r_[0, np.linalg.norm(np.diff(points, axis=0), axis=1).cumsum()]
        spline = CubicSpline(chords, points, bc_type="natural")
        self._goal = torch.from_numpy(spline(3 * _STEP * np.arange(1, 51) % chords[-1]))

    @staticmethod
    def _drive(state: Tensor, control: Tensor) -> Tensor:
        acceleration, steering = control.view(3, 2)[[0, 1, 1, 2]].T
        ahead, mix = state.new_tensor([0, 0.5, 0.5, 1]), state.new_tensor([1, 2, 2, 1]) / 6
        # Speed, heading and position each depend only on those before, at all four stages.
        speed = state[3] + _STEP * ahead * acceleration.roll(1)
        turning = speed * torch.tan(2 / 3 * steering.atan()) / 0.09
        heading = state[2] + _STEP * ahead * turning.roll(1)
        rates = torch.stack([speed * heading.cos(), speed * heading.sin(), turning, acceleration])
        return state + _STEP * rates @ mix

    def __call__(self, controls: Tensor) -> Tensor:
        states = rollout(self._drive, controls.new_tensor([0, 0, 0, 1]), controls.flatten(1))
        return (states[:, :2] - self._goal).square().sum()
