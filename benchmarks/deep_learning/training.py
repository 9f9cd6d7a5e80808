"""One run of one optimizer on one task, for a fixed processor time."""

from __future__ import annotations

import functools
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from benchmarks.deep_learning.tasks import TASKS, data_of
from recipes.training import warm_up_and_decay
from torch_gn import RGGN

_DECAY = 0.01


def _muon(model: nn.Module, rate: float) -> list[Optimizer]:
    """Muon takes matrices only. AdamW takes the rest, and the embedding tables if there is more."""
    tables = {id(m.weight) for m in model.modules() if isinstance(m, nn.Embedding)}
    matrices = [p for p in model.parameters() if p.ndim == 2]
    matrices = [p for p in matrices if id(p) not in tables] or matrices
    rest = [p for p in model.parameters() if all(p is not matrix for matrix in matrices)]
    muon = torch.optim.Muon(matrices, rate, _DECAY, adjust_lr_fn="match_rms_adamw")
    return [muon, *([torch.optim.AdamW(rest, rate, fused=True)] if rest else [])]


def _soap(model: nn.Module, rate: float) -> list[Optimizer]:
    from pytorch_optimizer import SOAP

    # By default it diagonalises sides of up to 10,000, which would use up these short runs.
    return [SOAP(model.parameters(), rate, weight_decay=_DECAY, max_precondition_dim=512)]


@dataclass(frozen=True)
class Method:
    """How to build the optimizers, whether they follow the schedule, and which loop calls them."""

    build: Callable[[nn.Module, float], list[Optimizer]]
    scheduled: bool = True
    closure: bool = False


def _rggn(model: nn.Module, rate: float) -> list[Optimizer]:
    return [RGGN(model.parameters())]


PEERS = {
    "AdamW": Method(lambda m, rate: [torch.optim.AdamW(m.parameters(), rate, fused=True)]),
    "SGD": Method(lambda m, rate: [torch.optim.SGD(m.parameters(), rate, 0.9, fused=True)]),
    "Muon": Method(_muon),
    "SOAP": Method(_soap),
}
OURS = {
    "RGGN": Method(_rggn, scheduled=False, closure=True),
    "RGGN, schedule": Method(_rggn, closure=True),
    "RGGN, no closure": Method(_rggn, scheduled=False),
}


@dataclass(frozen=True)
class Run:
    """The held-out loss at evenly spaced times, and the number of steps."""

    seconds: list[float]
    losses: list[float]
    steps: int


def _batches(samples: int, size: int | None, seed: int) -> Iterator[Tensor | slice]:
    generator = torch.Generator().manual_seed(seed)
    while True:
        if size is None:
            yield slice(None)
        else:
            order = torch.randperm(samples, generator=generator)
            yield from order[: samples // size * size].split(size)


def _held_out(name: str, model: nn.Module) -> float:
    data = data_of(name)
    with torch.no_grad():
        parts = zip(data.x_test.split(2048), data.y_test.split(2048), strict=True)
        total = sum(len(x) * float(TASKS[name].loss(model.eval()(x), y)) for x, y in parts)
    model.train()
    return total / len(data.x_test) if math.isfinite(total) else math.inf


def _step(method: Method, optimizers: list[Any], loss: Callable[[], Tensor]) -> None:
    if method.closure:
        optimizers[0].step(loss)
        return
    for optimizer in optimizers:
        optimizer.zero_grad()
    loss().backward()
    for optimizer in optimizers:
        optimizer.step()


def train(
    name: str, method: Method, rate: float, seed: int, looks: int = 1, stretch: float = 1.0
) -> Run:
    """Train for ``stretch`` times the task's seconds. Evaluations are not timed."""
    task, data = TASKS[name], data_of(name)
    limit = stretch * task.seconds
    torch.manual_seed(seed)
    model = task.model().train()
    optimizers = method.build(model, rate)
    groups = [group for optimizer in optimizers for group in optimizer.param_groups]
    batches = _batches(len(data.x), task.batch, seed)

    def loss(rows: Tensor | slice) -> Tensor:
        return task.loss(model(data.x[rows]), data.y[rows])

    seconds, losses, spent, steps = [], [], 0.0, 0
    for look in range(1, looks + 1):
        origin = time.process_time() - spent
        while spent < limit * look / looks:
            for group in groups if method.scheduled else ():
                group["lr"] = rate * warm_up_and_decay(spent / limit)
            try:
                _step(method, optimizers, functools.partial(loss, next(batches)))
            except torch.linalg.LinAlgError:  # SOAP, once it has diverged
                times = [limit * (i + 1) / looks for i in range(looks)]
                return Run(times, [math.inf] * looks, steps)
            spent, steps = time.process_time() - origin, steps + 1
        seconds.append(spent)
        losses.append(_held_out(name, model))
    return Run(seconds, losses, steps)
