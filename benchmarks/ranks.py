"""Two single-thread ranks against one, on a tall problem."""

from __future__ import annotations

import datetime
import statistics
import tempfile
from collections.abc import Iterator

import torch.distributed as dist
import torch.nn.functional as F
from torch.nn.parallel import DistributedDataParallel

from benchmarks.report import Table, in_parallel, median_seconds
from benchmarks.step_time import regression
from torch_gn import RGGN


def _step_time(rank: int, size: int, store: str, coupled: bool) -> float:
    limit = datetime.timedelta(seconds=120)
    dist.init_process_group("gloo", f"file://{store}", limit, world_size=size, rank=rank)
    model, x, y = regression((8, 24, 24, 1), 100_000)
    x, y = x.chunk(size)[rank], y.chunk(size)[rank]
    wrapped = DistributedDataParallel(model) if coupled else model
    optimizer = RGGN(model.parameters())
    dist.barrier()
    elapsed = median_seconds(lambda: optimizer.step(lambda: F.mse_loss(wrapped(x), y)), 7)
    dist.destroy_process_group()
    return elapsed


def _slowest(size: int, coupled: bool) -> float:
    with tempfile.TemporaryDirectory() as folder:
        jobs = [(rank, size, f"{folder}/store", coupled) for rank in range(size)]
        return max(in_parallel(_step_time, jobs))


def run() -> Iterator[Table]:
    """100,000 samples and 841 parameters, over gloo. Uncoupled ranks show the machine's limit."""
    rounds = [(_slowest(1, True), _slowest(2, True), _slowest(2, False)) for _ in range(3)]
    one, two, apart = map(statistics.median, zip(*rounds, strict=True))
    header = ["one rank, s", "two ranks, s", "speed-up", "speed-up without communication"]
    table = Table("ranks", header)
    table.add(one, two, one / two, one / apart)
    yield table
