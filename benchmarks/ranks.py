"""Two single-thread ranks against one, on a tall problem."""

from __future__ import annotations

import datetime
import tempfile
from collections.abc import Iterator

import torch.distributed as dist
import torch.nn.functional as F
from torch.nn.parallel import DistributedDataParallel

from benchmarks.report import Table, in_parallel, median_seconds, verdict
from benchmarks.step_time import regression
from torch_gn import RGGN


def _step_time(rank: int, size: int, store: str) -> float:
    limit = datetime.timedelta(seconds=120)
    dist.init_process_group("gloo", f"file://{store}", limit, world_size=size, rank=rank)
    model, x, y = regression((8, 24, 24, 1), 100_000)
    x, y, wrapped = x.chunk(size)[rank], y.chunk(size)[rank], DistributedDataParallel(model)
    optimizer = RGGN(model.parameters())
    elapsed = median_seconds(lambda: optimizer.step(lambda: F.mse_loss(wrapped(x), y)), 7)
    dist.destroy_process_group()
    return elapsed


def run() -> Iterator[Table]:
    """100,000 samples and 841 parameters, over gloo."""
    times = []
    for size in (1, 2):
        with tempfile.TemporaryDirectory() as folder:
            jobs = [(rank, size, f"{folder}/store") for rank in range(size)]
            times.append(max(in_parallel(_step_time, jobs)))
    table, ratio = (
        Table("ranks", ["one rank, s", "two ranks, s", "speed-up", "target"]),
        times[0] / times[1],
    )
    table.add(*times, ratio, verdict(ratio >= 1.5, "1.5"))
    yield table
