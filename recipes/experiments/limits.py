"""Steers a cart within limits on its force and its speed."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from jsonargparse.typing import PositiveFloat, PositiveInt
from matplotlib.figure import Figure
from torch import Tensor

from recipes import runner
from recipes.data import cart
from torch_gn import RGGN, constraint

QUICK = {"stages": 10, "steps": 2}
METHODS = ("no limits", "limited force", "limited force and speed")


@dataclass(kw_only=True)
class Config(runner.Config):
    """The force lies within 1.

    Args:
        fastest: The limit on the speed.
        steps: The most that a run may take.
    """

    stages: PositiveInt
    fastest: PositiveFloat
    steps: PositiveInt


def _steered(config: Config, method: str) -> Tensor:
    forces = torch.zeros(config.stages, 1, dtype=torch.float64, requires_grad=True)
    optimizer = RGGN([forces], bounds=(-1, 1) if "force" in method else None)

    def closure() -> Tensor:
        states = cart.driven(forces)
        loss: Tensor = cart.cost(states[:, 0], forces)
        if "speed" in method:
            loss = loss + constraint(states[:, 1], upper=config.fastest)
        return loss

    for _ in range(config.steps):
        optimizer.step(closure)
        if optimizer.converged:
            break
    return forces.detach()


def main(config: Config, run: runner.Run) -> None:
    """Solve under each set of limits, and draw the paths."""
    figure = Figure(figsize=(11, 3), layout="constrained")
    plots = figure.subplots(1, 3)
    times = torch.linspace(0, cart.SECONDS, config.stages + 1)[1:]
    for method in run.each(METHODS):
        forces = _steered(config, method)
        places, speeds = cart.driven(forces).T
        curves = {"place": places, "speed": speeds, "force": forces[:, 0]}
        for plot, (name, values) in zip(plots, curves.items(), strict=True):
            plot.plot(times, values, label=method)
            plot.set(xlabel="seconds", ylabel=name)
        largest = {
            f"largest {name}": curves[name].abs().max().item() for name in ("speed", "force")
        }
        run.add([{"cost": cart.cost(places, forces).item(), **largest}], method=method)
    plots[2].set(ylim=(-3, 3))
    plots[0].legend(fontsize="small")
    run.table("The end of each run.", run.rows)
    run.save(figure, "limits")
