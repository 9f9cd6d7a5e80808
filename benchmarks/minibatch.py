"""Default RGGN on shuffled mini-batches, against tuned Adam in equal time, on held-out data."""

from __future__ import annotations

import functools
import statistics
import time
from collections.abc import Iterator
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import nn

from benchmarks import problems
from benchmarks.problems import Data, with_backward
from benchmarks.report import Table, in_parallel, searched
from recipes.models import mlp
from recipes.training import warm_up_and_decay
from torch_gn import RGGN

RATE = 0.01
SEEDS = range(3)


@dataclass(frozen=True)
class Case:
    """A data set with its batch size and epochs. ``longer`` multiplies them for the drift test."""

    name: str
    batch: int
    epochs: int
    longer: int = 1

    @property
    def classifies(self) -> bool:
        return self.name.startswith("MNIST")

    def build(self, seed: int) -> tuple[nn.Module, Data]:
        """A fresh model and a split of the data."""
        if self.classifies:
            data = problems.mnist(seed)
            torch.manual_seed(seed)
            wide = self.name.endswith("MLP")
            return mlp(784, 64, 10, activation=nn.ReLU) if wide else problems.small_cnn(), data
        noise_free = self.name == "noise-free"
        data = (
            problems.smooth_function(5000, 3, seed) if noise_free else problems.uci(self.name, seed)
        )
        torch.manual_seed(seed)
        return mlp(data.x.shape[1], 64, 64, 1), data


CASES = [
    *(Case(name, 256, 30, 10) for name in ("concrete", "energy", "yacht")),
    *(Case(name, 256, 20, 10) for name in ("kin8nm", "power-plant")),
    Case("california", 256, 10),
    *(Case(name, 32, 30, 10) for name in ("concrete", "energy", "yacht")),
    *(Case(name, 32, 5) for name in ("kin8nm", "power-plant", "california")),
    Case("noise-free", 256, 10),
    Case("noise-free", 32, 10),
    Case("MNIST, MLP", 64, 5),
    Case("MNIST, CNN", 64, 5),
]


class _Run:
    """A fresh model with its data."""

    def __init__(self, case: Case, seed: int) -> None:
        self._case, (self.model, self._data) = case, case.build(seed)

    def epoch(self, optimizer: torch.optim.Optimizer) -> None:
        for rows in torch.randperm(len(self._data.x)).split(self._case.batch):
            optimizer.step(with_backward(optimizer, functools.partial(self._loss, rows)))

    def _loss(self, rows: torch.Tensor) -> torch.Tensor:
        loss = F.cross_entropy if self._case.classifies else F.mse_loss
        return loss(self.model(self._data.x[rows]), self._data.y[rows])

    @torch.no_grad()
    def error(self) -> float:
        output, y = self.model(self._data.x_test), self._data.y_test
        if self._case.classifies:
            return float((output.argmax(1) != y).float().mean())
        return float(F.mse_loss(output, y).nan_to_num(torch.inf))


def _rggn(case: Case, seed: int) -> tuple[float, float, float]:
    """Its seconds, its error, and that of the longer run."""
    run = _Run(case, seed)
    optimizer, start = RGGN(run.model.parameters()), time.process_time()
    for _ in range(case.epochs):
        run.epoch(optimizer)
    first = time.process_time() - start, run.error()
    for _ in range((case.longer - 1) * case.epochs):
        run.epoch(optimizer)
    return *first, run.error()


@functools.cache
def _adam(case: Case, seconds: float, seed: int, rate: float) -> float:
    run = _Run(case, seed)
    optimizer, start = torch.optim.Adam(run.model.parameters(), fused=True), time.process_time()

    def schedule(*_: object) -> None:
        done = min((time.process_time() - start) / seconds, 1.0)
        optimizer.param_groups[0]["lr"] = rate * warm_up_and_decay(done)

    optimizer.register_step_pre_hook(schedule)
    while time.process_time() - start < seconds:
        run.epoch(optimizer)
    return run.error()


def _row(case: Case) -> list[object]:
    runs = [_rggn(case, seed) for seed in SEEDS]
    seconds, ours, longer = map(statistics.median, zip(*runs, strict=True))
    rate = searched(functools.partial(_adam, case, seconds, SEEDS[0]), RATE)
    adam = statistics.median(_adam(case, seconds, seed, rate) for seed in SEEDS)
    drift = longer if case.longer > 1 else ""
    return [case.name, case.batch, seconds, ours, adam, ours / adam, drift]


def run() -> Iterator[Table]:
    """Medians over three seeds."""
    header = ["data", "batch", "seconds", "RGGN", "Adam", "ratio", "RGGN, 10 times longer"]
    table = Table("minibatch", header)
    for row in in_parallel(_row, [*zip(CASES)]):
        table.add(*row)
    yield table
