"""A large data set, through ``batches=``."""

from __future__ import annotations

import functools
from collections.abc import Iterator

import torch
import torch.nn.functional as F

from benchmarks.report import Table, in_fresh_process, resident_mib, seconds
from recipes.models import mlp
from torch_gn import RGGN


def _many_samples(samples: int) -> tuple[float, float]:
    """The time of one step, and the memory that it takes beyond the data."""
    torch.manual_seed(0)
    model, x = mlp(8, 27, 27, 1), torch.randn(samples, 8)
    batches = list(zip(x.split(10_000), x[:, :1].sin().split(10_000), strict=True))
    optimizer, before = RGGN(model.parameters()), resident_mib()
    step = functools.partial(
        optimizer.step, lambda b: F.mse_loss(model(b[0]), b[1]), batches=batches
    )
    return seconds(step), resident_mib() - before


def run() -> Iterator[Table]:
    """Each runs in a process of its own."""
    table = Table("samples", ["", "100,000 samples", "1,000,000 samples", "growth"])
    rounds = [[in_fresh_process(_many_samples, n) for n in (10**5, 10**6)] for _ in range(3)]
    small, large = torch.tensor(rounds).median(0).values.tolist()
    rows = zip(("seconds a step", "working memory, MiB"), small, large, strict=True)
    for name, a, b in rows:
        table.add(name, a, b, b / a)
    yield table
