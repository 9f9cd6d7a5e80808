"""Recovers an equation's constant, with its error bar, from noisy sensors."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

import torch
from jsonargparse.typing import NonNegativeFloat, PositiveInt
from matplotlib.figure import Figure

from recipes import runner
from recipes.data.sensors import EQUATIONS, Inverse
from recipes.training import Row, Training
from torch_gn import RGGN

QUICK = {"steps": 2, "adam_steps": 2}


@dataclass(kw_only=True)
class Config(runner.Config):
    """Nothing is tuned.

    Args:
        noise: The sensors' standard deviation.
        steps: Those of RGGN.
        adam_steps: Those of Adam, at a rate of 0.01.
    """

    equation: Literal["heat", "advection", "Burgers", "Fisher"]
    noise: NonNegativeFloat
    steps: PositiveInt
    adam_steps: PositiveInt


def _train(problem: Inverse, optimizer: Any, steps: int) -> list[Row]:
    def measure() -> Row:
        return {"constant": problem.constant.item(), "field error": problem.field_error()}

    return Training(problem, lambda _: problem.loss(), optimizer, steps, measure).fit()


def _draw(problem: Inverse, error: float, run: runner.Run) -> None:
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    field, estimate = figure.subplots(1, 2, width_ratios=(3, 1))
    with torch.no_grad():
        image = field.tricontourf(*problem.tests.flip(1).T, problem(problem.tests), 20)
    field.scatter(*problem.sensors.flip(1).T, c=problem.seen, norm=image.norm, edgecolors="white")
    field.set(xlabel="time", ylabel="place", title="RGGN's field, and the sensors")
    estimate.errorbar([0], [problem.constant.item()], [1.96 * error], fmt="o", capsize=6)
    estimate.axhline(problem.equation.constant, color="black", linestyle="--", label="truth")
    estimate.set(xticks=[], title="95% interval", ylabel="constant")
    estimate.legend()
    run.save(figure, "sensors")


def main(config: Config, run: runner.Run) -> None:
    """Fit with each method, and draw the default's result."""
    summary = []
    for method in run.each(("RGGN", "RGGN, balance=False", "Adam")):
        problem = Inverse(EQUATIONS[config.equation], config.seed, config.noise)
        extra = {}
        if method == "Adam":
            history = _train(
                problem, torch.optim.Adam(problem.parameters(), 0.01), config.adam_steps
            )
        else:
            optimizer = RGGN(problem.parameters(), balance=None if method == "RGGN" else False)
            history = _train(problem, optimizer, config.steps)
        if method == "RGGN":
            error = optimizer.covariance(problem.loss, problem.constant).sqrt().item()
            extra["standard error"] = error
            _draw(problem, error, run)
        run.add(history, method=method)
        summary.append({"method": method, **history[-1], **extra})
    run.table(f"The true constant is {problem.equation.constant}.", summary)
