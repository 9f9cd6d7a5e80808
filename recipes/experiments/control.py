"""Roulet et al., Figure 1: RGGN and gradient descent on a pendulum and a car."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from jsonargparse.typing import PositiveInt

from recipes import runner
from recipes.baselines import BacktrackingDescent
from recipes.data import control
from recipes.models import Vector
from recipes.training import Row, Training
from torch_gn import RGGN

QUICK = {"pendulum_steps": 10, "car_steps": 10}

METHODS: dict[str, Callable[..., Any]] = {
    "RGGN, the authors' search": functools.partial(RGGN, step_control="authors"),
    "RGGN, default": RGGN,
    "gradient descent": BacktrackingDescent,
}


@dataclass(kw_only=True)
class Config(runner.Config):
    """Every method has its own line search, so nothing is tuned.

    Args:
        pendulum_steps: The most iterations on the pendulum.
        car_steps: The most iterations on the car.
    """

    pendulum_steps: PositiveInt
    car_steps: PositiveInt


def _train(config: Config, problem: str, method: str) -> list[Row]:
    swings = problem == "pendulum"
    cost = control.pendulum if swings else control.Car(control.track())
    controls = Vector(torch.zeros((100,) if swings else (50, 3, 2), dtype=torch.float64))
    return Training(
        controls,
        lambda _: cost(controls.value),
        METHODS[method](controls.parameters()),
        config.pendulum_steps if swings else config.car_steps,
        lambda: {"cost": cost(controls.value.detach()).item()},
        until=lambda row: row["cost"] < 1e-24,
    ).fit()


def main(config: Config, run: runner.Run) -> None:
    """Run every method on both problems."""
    summary = []
    for problem, method in run.each(itertools.product(("pendulum", "car"), METHODS)):
        history = _train(config, problem, method)
        run.add(history, problem=problem, method=method)
        summary.append({"problem": problem, "method": method, **history[-1]})
    run.table("The end of each run. An epoch is one iteration.", summary)
    run.curves("control", "problem", [("epoch", "cost")])
