"""Runs that would show a disaster: small tasks, models of a real size, and a very long run."""

from __future__ import annotations

import functools
import statistics
from collections.abc import Iterator

from benchmarks.deep_learning import SEEDS, length, sources
from benchmarks.deep_learning.methods import OURS, Setting
from benchmarks.deep_learning.small_tasks import SMALL
from benchmarks.deep_learning.task import Task
from benchmarks.deep_learning.training import Trainer, train
from benchmarks.deep_learning.tuning import TASKS, peer_loss, tuned
from benchmarks.deep_learning.workloads import LARGE
from benchmarks.report import Table, in_parallel
from recipes.models import CharacterTransformer

_LOOPS = ("RGGN", "RGGN, closure")
_LOOKS = (2_000, 5_000, 10_000, 20_000, 35_000, 50_000)


def cost(name: str, method: str) -> float:
    """A step's time over AdamW's, on the first part of a run."""
    task = TASKS[name]
    return train(task, OURS[method], Setting(), 0, max(task.steps // 5, 24), timed=True).cost


def loss_ratio(name: str, method: str, seed: int, steps: int) -> float:
    """The held-out loss over tuned AdamW's."""
    ours = train(TASKS[name], OURS[method], Setting(), seed, steps).loss
    return ours / peer_loss(name, "AdamW", tuned(name, "AdamW"), seed)


def long_run() -> list[tuple[int, float, float]]:
    """Steps, held-out loss and largest weight of a small transformer, with no schedule or decay."""
    model = functools.partial(CharacterTransformer, sources.SYMBOLS, sources.CONTEXT, 32, 1)
    task, rows = Task(_LOOKS[-1], 4, sources.source_code, model), []
    trainer = Trainer(task, OURS["RGGN, no schedule"], Setting(), 0)
    for step in range(1, task.steps + 1):
        trainer.step(step / task.steps)
        if step in _LOOKS:
            largest = max(float(p.detach().abs().max()) for p in trainer.model.parameters())
            rows.append((step, trainer.held_out(), largest))
    return rows


def run() -> Iterator[Table]:
    """The small tasks get as many steps as fit into AdamW's time."""
    cases = [(name, method) for name in SMALL for method in _LOOPS]
    timed = [*cases, *((name, "RGGN") for name in LARGE)]
    costs = dict(zip(timed, in_parallel(cost, timed), strict=True))
    jobs = [(n, m, seed, round(SMALL[n].steps / costs[n, m])) for n, m in cases for seed in SEEDS]
    ratios = in_parallel(loss_ratio, jobs)
    table = Table("deep-small", ["task", *(f"{m}: {x}" for m in _LOOPS for x in ("loss", "step"))])
    for name in SMALL:
        pairs = [(statistics.median(next(ratios) for _ in SEEDS), costs[name, m]) for m in _LOOPS]
        table.add(name, *(f"{value:.2f}" for pair in pairs for value in pair))
    yield table
    table = Table("deep-large", ["model", "steps", "AdamW's steps", "step's time", "times sooner"])
    for name, gain in zip(LARGE, in_parallel(length, [(n, "RGGN", 0) for n in LARGE]), strict=True):
        values = (gain, costs[name, "RGGN"], gain / costs[name, "RGGN"])
        table.add(name, LARGE[name].steps, *(f"{value:.2f}" for value in values))
    yield table
    table = Table("deep-long", ["steps", "held-out loss", "largest weight"])
    for step, loss, largest in long_run():
        table.add(f"{step:,}", f"{loss:.3f}", largest)
    yield table
