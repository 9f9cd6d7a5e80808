"""Default RGGN on shuffled mini-batches, against the best of three Adam rates, on held-out data."""

from __future__ import annotations

import functools
import statistics
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import nn

from benchmarks import problems
from benchmarks.problems import Data, with_backward
from benchmarks.report import Table, in_parallel
from recipes.models import mlp
from torch_gn import RGGN

RATES = (1e-3, 3e-3, 1e-2)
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


def _trainer(case: Case, seed: int, rate: float | None) -> Callable[[int], tuple[float, float]]:
    """A function that trains for some more epochs, and gives the held-out error and the time."""
    model, data = case.build(seed)
    loss = F.cross_entropy if case.classifies else F.mse_loss
    parameters = model.parameters()
    optimizer = RGGN(parameters) if rate is None else torch.optim.Adam(parameters, rate, fused=True)

    def batch_loss(rows: torch.Tensor) -> torch.Tensor:
        return loss(model(data.x[rows]), data.y[rows])

    def train(epochs: int) -> tuple[float, float]:
        start = time.perf_counter()
        for _ in range(epochs):
            for rows in torch.randperm(len(data.x)).split(case.batch):
                optimizer.step(with_backward(optimizer, functools.partial(batch_loss, rows)))
        elapsed, output = time.perf_counter() - start, model(data.x_test).detach()
        if case.classifies:
            return float((output.argmax(1) != data.y_test).float().mean()), elapsed
        return float(F.mse_loss(output, data.y_test)), elapsed

    return train


def _measure(case: Case, seed: int) -> list[float]:
    """RGGN, its time and its longer run; then each Adam rate at equal epochs and at equal time."""
    train = _trainer(case, seed, None)
    error, budget = train(case.epochs)
    results = [error, budget, train((case.longer - 1) * case.epochs)[0]]
    for rate in RATES:
        train = _trainer(case, seed, rate)
        error, spent = train(case.epochs)
        results.append(error)
        while spent < budget:
            error, elapsed = train(1)
            spent += elapsed
        results.append(error)
    return results


def run() -> Iterator[Table]:
    """Medians over three seeds."""
    header = ["data", "batch", "epochs", "RGGN", "Adam", "ratio", "RGGN, 10 times longer"]
    table = Table("minibatch", [*header, "RGGN's seconds", "Adam in that time"])
    results = in_parallel(_measure, [(case, seed) for case in CASES for seed in SEEDS])
    for case in CASES:
        runs = [next(results) for _ in SEEDS]
        ours, elapsed, longer, *adam = (
            statistics.median(column) for column in zip(*runs, strict=True)
        )
        ratio = ours / min(adam[::2])
        drift = longer if case.longer > 1 else ""
        table.add(
            *(case.name, case.batch, case.epochs, ours, min(adam[::2]), ratio),
            *(drift, elapsed, min(adam[1::2])),
        )
    yield table
