"""Networks on fixed data, whose exact steps are dear: the training loss in equal time."""

from __future__ import annotations

import functools
import math
import statistics
import time
from collections.abc import Iterator

import torch
from torch import Tensor

from benchmarks.full_batch_tasks import TASKS
from benchmarks.problems import with_backward
from benchmarks.report import Table, in_parallel, searched
from recipes.training import warm_up_and_decay
from torch_gn import RGGN

_SECONDS, _RATE, _SEEDS = 4.0, 0.01, range(3)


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
