"""Networks on fixed data, whose exact steps are dear: the training loss in equal time."""

from __future__ import annotations

import dataclasses
import functools
import math
import statistics
import time
from collections.abc import Iterator

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks import problems
from benchmarks.deep_learning.small_tasks import SMALL
from benchmarks.deep_learning.task import Task
from benchmarks.problems import Data, with_backward
from benchmarks.report import Table, in_parallel, searched
from recipes.training import warm_up_and_decay
from torch_gn import RGGN

_SECONDS, _RATE, _SEEDS = 4.0, 0.01, range(3)


class _Forecaster(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.cells, self.head = nn.LSTM(1, 51, 2, batch_first=True), nn.Linear(51, 1)

    def forward(self, series: Tensor) -> Tensor:
        following: Tensor = self.head(self.cells(series)[0])
        return following


def _sines() -> Data:
    phases = torch.linspace(0, 2 * math.pi, 50)[:, None, None]
    waves = torch.sin(phases + torch.arange(101)[:, None] / 10)
    return problems.hold_out(waves[:, :-1], waves[:, 1:])


TASKS = {
    "LSTM on sines": Task(0, 40, _sines, _Forecaster, F.mse_loss),
    **{
        name: dataclasses.replace(SMALL[name], batch=samples)
        for name, samples in (
            *(("SIREN", 4096), ("autoencoder", 1000), ("kin8nm", 4000)),
            *(("covtype", 4000), ("transformer", 200)),
        )
    },
}
"""``batch`` is the number of samples."""


@functools.cache
def _data(name: str) -> tuple[Tensor, Tensor]:
    data, samples = TASKS[name].data(), TASKS[name].batch
    return data.x[:samples].contiguous(), data.y[:samples].contiguous()


@functools.cache
def train(name: str, method: str, seed: int, rate: float = 1.0) -> tuple[float, str]:
    """The lowest loss of any pass that began in time, and for RGGN its last solver."""
    task, (x, y) = TASKS[name], _data(name)
    torch.manual_seed(seed)
    parameters = [*(model := task.model()).parameters()]
    optimizer = {
        "RGGN": RGGN(parameters),
        "L-BFGS": torch.optim.LBFGS(parameters, 1, 10, 25, 0, 0, 100, "strong_wolfe"),
        "Adam": torch.optim.Adam(parameters, fused=True),
    }[method]
    start, losses = time.process_time(), [math.inf]

    def loss() -> Tensor:
        in_time, value = time.process_time() - start < _SECONDS, task.loss(model(x), y)
        losses.append(value.item() if in_time else math.inf)
        return value

    while (done := (time.process_time() - start) / _SECONDS) < 1:
        if method == "Adam":
            optimizer.param_groups[0]["lr"] = rate * warm_up_and_decay(done)
        optimizer.step(with_backward(optimizer, loss))
    record = getattr(optimizer, "last_step", None)
    return min(losses), record.solver if record else ""


def _row(name: str) -> list[object]:
    rate = searched(functools.partial(train, name, "Adam", _SEEDS[0]), _RATE)
    runs = [
        [train(name, method, seed, rate) for seed in _SEEDS]
        for method in ("RGGN", "L-BFGS", "Adam")
    ]
    size = sum(p.numel() for p in TASKS[name].model().parameters())
    losses = (f"{statistics.median(loss for loss, _ in own):.1e}" for own in runs)
    return [name, f"{size:,}", f"{TASKS[name].batch:,}", *losses, runs[0][0][1]]


def run() -> Iterator[Table]:
    """Medians of three seeds, with one thread."""
    header = ["network", "parameters", "samples", "RGGN", "L-BFGS", "Adam", "RGGN's last solver"]
    table = Table("full-batch", header)
    for row in in_parallel(_row, [*zip(TASKS)]):
        table.add(*row)
    yield table
