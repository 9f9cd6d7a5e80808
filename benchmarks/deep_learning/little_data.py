"""Little data that is used many times: the best and the last held-out loss of a run."""

from __future__ import annotations

import functools
from collections.abc import Iterator

from benchmarks.deep_learning import SEED
from benchmarks.deep_learning.methods import OURS, Setting
from benchmarks.deep_learning.training import Run, train
from benchmarks.deep_learning.tuning import along, peer_run, tuned
from benchmarks.deep_learning.workloads import LITTLE_DATA
from benchmarks.report import Table, in_parallel


def measure(name: str) -> list[float]:
    """The cells of a row."""
    task = LITTLE_DATA[name]

    @functools.cache
    def ours(setting: Setting) -> Run:
        return train(task, OURS, setting, SEED, task.steps)

    searched = along("decay", Setting(decay=0.3), lambda setting: ours(setting).loss)
    adamw = [peer_run(name, "AdamW", tuned(name, "AdamW", one), SEED) for one in ("best", "loss")]
    best = min(run.best for run in adamw)
    last = min(run.loss for run in adamw)
    return [best, ours(Setting()).best, last, ours(searched).loss, searched.decay]


def run() -> Iterator[Table]:
    """Each run has one thread."""
    best = ["best: tuned AdamW", "best: RGGN"]
    last = ["last: tuned AdamW", "last: RGGN, searched decay", "that decay"]
    table = Table("deep-little", ["task", *best, *last])
    rows = in_parallel(measure, [(name,) for name in LITTLE_DATA])
    for name, (*losses, decay) in zip(LITTLE_DATA, rows, strict=True):
        table.add(name, *(f"{loss:.4g}" for loss in losses), decay)
    yield table
