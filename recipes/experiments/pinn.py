"""RGGN, Adam and L-BFGS in equal time on physics-informed networks."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import torch
from jsonargparse.typing import PositiveFloat
from matplotlib.figure import Figure

from recipes import runner
from recipes.data.pdes import PROBLEMS, Pinn
from recipes.errors import RecipeError
from recipes.training import Row, Training
from torch_gn import RGGN

QUICK = {"seconds": 0.5, "problems": ["wave"]}


@dataclass(kw_only=True)
class Config(runner.Config):
    """The problems and the time.

    Args:
        problems: The equations to solve, from Poisson, Helmholtz, wave, Allen-Cahn, large Poisson,
            Burgers, Kovasznay, convection and reaction.
        seconds: Each run's time inside the optimizer. Grids are searched with another seed.
        weight: The baselines' weight on initial and boundary conditions. RGGN gets none.
    """

    problems: list[str]
    seconds: PositiveFloat
    weight: PositiveFloat = 100.0


def _train(config: Config, problem: Pinn, method: str, value: float) -> list[Row]:
    weight = 1.0 if method == "RGGN" else config.weight
    parameters = list(problem.model.parameters())
    optimizer: torch.optim.Optimizer = RGGN(parameters)
    if method == "Adam":
        optimizer = torch.optim.Adam(parameters, value, fused=True)
    elif method == "L-BFGS":
        optimizer = torch.optim.LBFGS(
            parameters,
            history_size=int(value),
            tolerance_grad=0,
            tolerance_change=0,
            line_search_fn="strong_wolfe",
        )
    return Training(
        problem.model,
        lambda _: problem.loss(weight),
        optimizer,
        10**9,
        lambda: {"loss": problem.loss().item(), "relative L2 error": problem.error()},
        every=50 if method == "Adam" else 1,
        seconds=config.seconds,
    ).fit()


def _tuned(config: Config, run: runner.Run, name: str, method: str) -> float:
    def score(value: float) -> float:
        problem = PROBLEMS[name](config.seed + 1)
        return float(_train(config, problem, method, value)[-1]["relative L2 error"])

    return 0.0 if method == "RGGN" else run.setting(method, name, score)


def _fields(solved: dict[str, Pinn]) -> Figure:
    figure = Figure(figsize=(4.4 * len(solved), 6), layout="constrained")
    columns = figure.subplots(2, len(solved), squeeze=False).T
    for (name, problem), plots in zip(solved.items(), columns, strict=True):
        u = problem.u(problem.grid).detach()
        fields = {"RGGN's solution": u, "its error": u - problem.exact}
        for plot, (title, values) in zip(plots, fields.items(), strict=True):
            reach, side = float(values.abs().max()), math.isqrt(len(values))
            image = plot.imshow(
                values.view(side, side).T,
                extent=(*problem.box[0], *problem.box[1]),
                origin="lower",
                aspect="auto",
                cmap="RdBu_r",
                clim=(-reach, reach),
            )
            plot.set(title=f"{name}: {title}", xlabel=problem.axes[0], ylabel=problem.axes[1])
            figure.colorbar(image)
    return figure


def main(config: Config, run: runner.Run) -> None:
    """Run every method on every equation."""
    for name in set(config.problems) - set(PROBLEMS):
        raise RecipeError(f"problems has {name!r}. Choose from {', '.join(PROBLEMS)}.")
    summary = []
    solved: dict[str, Pinn] = {}
    for name, method in run.each(itertools.product(config.problems, ("RGGN", "Adam", "L-BFGS"))):
        value, problem = _tuned(config, run, name, method), PROBLEMS[name](config.seed)
        history = _train(config, problem, method, value)
        solved.setdefault(name, problem)
        run.add(history, problem=name, method=method)
        lowest = min(row["relative L2 error"] for row in history)
        summary.append({"problem": name, "method": method, **history[-1], "lowest error": lowest})
    run.table("The end of each run.", summary)
    run.curves("pinn", "problem", [("seconds", "relative L2 error")])
    run.save(_fields(solved), "pinn_fields")
