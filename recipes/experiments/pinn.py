"""RGGN, Adam and L-BFGS in equal time on two physics-informed networks."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Literal

import torch
from jsonargparse.typing import PositiveFloat

from recipes import runner
from recipes.data.equations import Burgers, Poisson
from recipes.training import Row, Training
from torch_gn import RGGN

QUICK = {"seconds": 1.0}


@dataclass(kw_only=True)
class Config(runner.Config):
    """The problems and the time.

    Args:
        problems: The equations to solve.
        seconds: Each run's time inside the optimizer. Grids are searched with another seed.
    """

    problems: list[Literal["Poisson", "Burgers"]]
    seconds: PositiveFloat


def _train(config: Config, name: str, method: str, value: float, seed: int) -> list[Row]:
    problem = (Poisson if name == "Poisson" else Burgers)(seed)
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
        lambda _: problem.loss(),
        optimizer,
        10**9,
        lambda: {"loss": problem.loss().item(), "relative L2 error": problem.error()},
        every=50 if method == "Adam" else 2,
        seconds=config.seconds,
    ).fit()


def _tuned(config: Config, run: runner.Run, name: str, method: str) -> float:
    def score(value: float) -> float:
        return float(_train(config, name, method, value, config.seed + 1)[-1]["relative L2 error"])

    return 0.0 if method == "RGGN" else run.setting(method, name, score)


def main(config: Config, run: runner.Run) -> None:
    """Run every method on every equation."""
    summary = []
    for name, method in run.each(itertools.product(config.problems, ("RGGN", "Adam", "L-BFGS"))):
        history = _train(config, name, method, _tuned(config, run, name, method), config.seed)
        run.add(history, problem=name, method=method)
        lowest = min(row["relative L2 error"] for row in history)
        summary.append({"problem": name, "method": method, **history[-1], "lowest error": lowest})
    run.table("The end of each run.", summary)
    run.curves("pinn", "problem", [("seconds", "relative L2 error")])
