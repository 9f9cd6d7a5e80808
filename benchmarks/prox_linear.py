"""ProxLinear against SGD on a sharp problem."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator

import torch
from torch import Tensor, nn

from benchmarks.report import Table, searched, seconds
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


def run() -> Iterator[Table]:
    """At two sizes, which get different solvers."""
    header = ["rows", "solver", "steps", "seconds", "loss"]
    table = Table("prox-linear", [*header, "SGD's seconds", "its loss", "our seconds to that"])
    for samples in (100, 1000):
        table.add(*_interpolation(samples))
    yield table
