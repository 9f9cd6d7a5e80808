"""Fits a parametric and a neural ODE to a long, noisy trajectory of Lorenz's system."""

from __future__ import annotations

import functools
import itertools
import math
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass

import torch
from jsonargparse.typing import NonNegativeFloat, PositiveFloat, PositiveInt
from matplotlib.figure import Figure
from torch import Tensor, nn

from recipes import runner
from recipes.data import lorenz
from recipes.models import mlp
from recipes.training import Row
from torch_gn import RGGN, MultipleShootingALM

QUICK = {"steps": 30, "starts": 1, "seconds": 0.1}

SHOOTING = "MultipleShootingALM"
METHODS = (SHOOTING, "RGGN", "Adam", "L-BFGS")
_SPEED = 10.0  # About that of the true system, so that the network's outputs are near 1
_TEST_STEPS = 1000


@dataclass(kw_only=True)
class Config(runner.Config):
    """The data and the time.

    Args:
        steps: The observations after the first.
        noise: Their standard deviation, beside a signal of about 1.
        starts: Runs of each method, each with its own trajectory and first model.
        seconds: Each run's time. Adam's rate is searched with another seed.
        weight_decay: That of the neural ODE.
        solved: The largest error that counts as a solution.
    """

    steps: PositiveInt
    noise: NonNegativeFloat
    starts: PositiveInt
    seconds: PositiveFloat
    weight_decay: NonNegativeFloat
    solved: PositiveFloat


class _Fit(nn.Module):
    """The unknowns are a first state, and three constants up to 3 times off or a network."""

    def __init__(self, config: Config, neural: bool, seed: int) -> None:
        super().__init__()
        torch.manual_seed(seed)
        self.path, self.test = lorenz.trajectory(config.steps + 1), lorenz.trajectory(_TEST_STEPS)
        self.seen = self.path + config.noise * torch.randn_like(self.path)
        self.first = nn.Parameter(self.seen[0].clone())
        if neural:
            self.network = mlp(3, 24, 3).double()
        else:
            errors = 3 ** (2 * torch.rand(3, dtype=torch.float64) - 1)
            self.constants = nn.Parameter(errors * errors.new_tensor(lorenz.CONSTANTS))

    def field(self, state: Tensor) -> Tensor:
        if hasattr(self, "constants"):
            return lorenz.lorenz(self.constants, state)
        velocity: Tensor = _SPEED * self.network(state)
        return velocity

    def loss(self) -> Tensor:
        states = lorenz.simulated(self.field, self.first, len(self.seen) - 1)
        return (states - self.seen[1:]).square().mean()

    @torch.no_grad()
    def error(self) -> float:
        """That of single steps along another true trajectory, relative to their lengths."""
        missed = lorenz.advanced(self.field, self.test[:-1]) - self.test[1:]
        return float((missed.norm() / self.test.diff(dim=0).norm()).nan_to_num(math.inf))


def _train(config: Config, fit: _Fit, method: str, rate: float) -> torch.optim.Optimizer:
    """All but multiple shooting differentiate through the whole simulation."""
    parameters, decay = list(fit.parameters()), config.weight_decay * hasattr(fit, "network")
    builders: dict[str, Callable[[], torch.optim.Optimizer]] = {
        SHOOTING: functools.partial(
            MultipleShootingALM, parameters, weight_decay=decay, states=fit.seen[1:]
        ),
        "RGGN": functools.partial(
            RGGN, parameters, weight_decay=decay, decoupled_weight_decay=False
        ),
        "Adam": functools.partial(torch.optim.Adam, parameters, rate, weight_decay=decay),
        "L-BFGS": functools.partial(
            torch.optim.LBFGS, parameters, 1, 3, 8, 0, 0, 100, "strong_wolfe"
        ),
    }
    optimizer = builders[method]()

    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = fit.loss()
        if method == "L-BFGS":
            loss = loss + decay / 2 * sum(p.square().sum() for p in parameters)
        loss.backward()
        return loss

    deadline = time.process_time() + config.seconds
    while time.process_time() < deadline and not getattr(optimizer, "converged", False):
        try:
            optimizer.step(closure)  # type: ignore[arg-type]
        except (ValueError, IndexError):  # The simulation has overflowed.
            break
    return optimizer


def _figure(fits: dict[str, tuple[_Fit, Tensor]]) -> Figure:
    figure = Figure(figsize=(9, 2.4 * len(fits)), layout="constrained")
    for plot, (model, (fit, states)) in zip(figure.subplots(len(fits)), fits.items(), strict=True):
        times = lorenz.STEP * torch.arange(1, len(fit.seen))
        plot.plot(times, fit.seen[1:, 0], ".", color="0.6", label="observed")
        plot.plot(times, states[:, 0], label="fitted states")
        plot.set(title=f"{model} ODE", xlabel="time", ylabel="x")
    figure.legend(*plot.get_legend_handles_labels(), loc="outside upper right", ncols=2)
    return figure


def main(config: Config, run: runner.Run) -> None:
    """Run every method from every start."""
    summary, shown = [], {}
    for model, method in run.each(itertools.product(("parametric", "neural"), METHODS)):

        def result(seed: int, rate: float, model: str = model, method: str = method) -> Row:
            fit, began = _Fit(config, model == "neural", seed), time.process_time()
            states = getattr(_train(config, fit, method, rate), "states", None)
            if states is not None:
                shown[model] = fit, states
            return {"start": seed, "error": fit.error(), "seconds": time.process_time() - began}

        def score(rate: float) -> float:
            return float(result(config.seed + config.starts, rate)["error"])

        rate = run.setting(method, model, score) if method == "Adam" else 1.0
        rows = [result(config.seed + start, rate) for start in range(config.starts)]
        run.add(rows, model=model, method=method)
        medians = {key: statistics.median(row[key] for row in rows) for key in ("error", "seconds")}
        solved = sum(row["error"] <= config.solved for row in rows)
        summary.append({"model": model, "method": method, "solved": solved, **medians})
    run.table(f"The starts solved, of {config.starts}, and medians.", summary)
    run.save(_figure(shown), "trajectory")
