"""ProxLinear against SGD on a sharp problem, and its incremental solvers."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.report import Table, median_seconds, searched, seconds
from recipes.data.teacher import multi_output_data
from recipes.models import mlp
from recipes.training import warm_up_and_decay
from torch_gn import ProxLinear
from torch_gn.losses import norm_loss

_GOAL, _MOST_STEPS, _SGD_SECONDS = 1e-8, 60, 5.0


def _sharp(samples: int) -> tuple[nn.Module, Tensor, Tensor]:
    x, y = multi_output_data(samples, 1e4, 0)
    return mlp(128, 512, 10, activation=nn.ReLU).double(), x.double(), y.double()


def _epoch(model: nn.Module, x: Tensor, y: Tensor, optimizer: torch.optim.SGD, batch: int) -> None:
    for rows in torch.randperm(len(x)).split(batch):
        optimizer.zero_grad()
        norm_loss(model(x[rows]), y[rows]).backward()
        optimizer.step()


@functools.cache
def _sgd(samples: int, limit: float, batch: int, rate: float) -> float:
    """Its last loss in so many seconds, under a warm-up and a decay."""
    model, x, y = _sharp(samples)
    optimizer, spent = torch.optim.SGD(model.parameters()), 0.0
    while spent < limit:
        optimizer.param_groups[0]["lr"] = rate * warm_up_and_decay(spent / limit)
        spent += seconds(functools.partial(_epoch, model, x, y, optimizer, batch))
    return norm_loss(model(x), y).nan_to_num(math.inf).item()


def _interpolation(samples: int) -> list[object]:
    model, x, y = _sharp(samples)
    optimizer, spent, history = ProxLinear(model.parameters()), 0.0, [(math.inf, 0.0)]
    while len(history) <= _MOST_STEPS and history[-1][0] > _GOAL:
        spent += seconds(lambda: optimizer.step(lambda: norm_loss(model(x), y)))
        history.append((norm_loss(model(x), y).item(), spent))
    limit = min(spent, _SGD_SECONDS)
    runs = (functools.partial(_sgd, samples, limit, batch) for batch in (samples // 10, samples))
    best = min(run(searched(run, 0.3)) for run in runs)
    ours = next((elapsed for loss, elapsed in history if loss <= best), math.inf)
    solver = optimizer.last_step and optimizer.last_step.solver
    return [f"{y.numel():,}", solver, len(history) - 1, spent, history[-1][0], limit, best, ours]


def _absolute_deviations(solver: Any) -> float:
    torch.manual_seed(0)
    x = torch.randn(1000, 10, dtype=torch.float64) * torch.linspace(0.3, 3, 10)
    y, model = x.sum(1, keepdim=True) + torch.randn(1000, 1) ** 3, nn.Linear(10, 1).double()
    optimizer = ProxLinear(model.parameters(), solver=solver)
    for _ in range(40):
        optimizer.step(lambda: F.l1_loss(model(x), y))
    return F.l1_loss(model(x), y).item()


def _epoch_times(samples: int) -> tuple[float, float]:
    """An SVRG epoch, as a tenth of the difference between steps with 12 and with 2, and SGD's."""

    def step(epochs: int) -> None:
        model.load_state_dict(start)
        options: dict[str, Any] = {"inner_iterations": epochs, "inner_tolerance": 1e-9}
        optimizer = ProxLinear(model.parameters(), solver="svrg", proximal_weight=0.1, **options)
        optimizer.step(lambda: norm_loss(model(x), y))

    x, y = multi_output_data(samples, 1e4, 0)
    model = mlp(128, 64, 10, activation=nn.ReLU)
    start = {name: value.clone() for name, value in model.state_dict().items()}
    long, short = (median_seconds(functools.partial(step, epochs)) for epochs in (12, 2))
    optimizer = torch.optim.SGD(model.parameters(), 0.01)
    return (long - short) / 10, median_seconds(lambda: _epoch(model, x, y, optimizer, 64))


def run() -> Iterator[Table]:
    """All three comparisons."""
    header = ["rows", "solver", "steps", "seconds", "loss"]
    table = Table("prox-linear", [*header, "SGD's seconds", "its loss", "our seconds to that"])
    for samples in (100, 1000):
        table.add(*_interpolation(samples))
    yield table
    table = Table("lad", ["solver", "excess after 40 steps"])
    optimum = _absolute_deviations("exact")
    for solver in ("reweighted", "svrg", "casimir"):
        excess = _absolute_deviations(solver) / optimum - 1
        table.add(solver, excess)
    yield table
    table = Table("svrg-epoch", ["samples", "SVRG epoch, ms", "SGD epoch, ms", "ratio"])
    for samples in (1000, 10_000):
        ours, theirs = _epoch_times(samples)
        table.add(samples, 1e3 * ours, 1e3 * theirs, ours / theirs)
    yield table
