"""The steps and the time that tuned AdamW needs for an optimizer's held-out loss, over its own."""

from __future__ import annotations

import statistics
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure

from benchmarks.deep_learning.methods import OURS, PEERS, UNSCHEDULED, Setting
from benchmarks.deep_learning.training import train
from benchmarks.deep_learning.tuning import adamw_length, peer_run, tuned
from benchmarks.deep_learning.workloads import DEVELOPMENT, HELD_OUT, TASKS, WITH_MUON
from benchmarks.report import Table, in_parallel

PLOT = Path(__file__).parents[2] / "docs" / "deep_learning.png"
SEED = 0  # The peers' settings are searched on it too, which favours them.
_PEER_STEPS = 24  # A peer's steps all cost the same. RGGN's whole run is timed.


class Gains(NamedTuple):
    """Tuned AdamW's need over an optimizer's. Muon's are None where it was not run."""

    steps: float
    time: float
    unscheduled_steps: float
    muon_steps: float | None
    muon_time: float | None


def measure(name: str) -> Gains:
    """All runs of one workload."""
    task = TASKS[name]
    run = train(task, OURS, Setting(), SEED, task.steps, timed=True)
    steps = adamw_length(name, SEED, run.loss)
    unscheduled = adamw_length(
        name, SEED, train(task, UNSCHEDULED, Setting(), SEED, task.steps).loss
    )
    if name not in WITH_MUON:
        return Gains(steps, steps / run.cost, unscheduled, None, None)
    setting = tuned(name, "Muon")
    muon = adamw_length(name, SEED, peer_run(name, "Muon", setting, SEED).loss)
    cost = train(task, PEERS["Muon"], setting, SEED, _PEER_STEPS, timed=True).cost
    return Gains(steps, steps / run.cost, unscheduled, muon, muon / cost)


def _cell(values: list[float | None]) -> str:
    """A geometric mean, unless a figure is missing."""
    known = [value for value in values if value is not None]
    return f"{statistics.geometric_mean(known):.2f}" if known == values else ""


def _plot(gains: dict[str, Gains]) -> None:
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    plot = figure.subplots()
    for shift, field in ((-0.2, "steps"), (0.2, "time")):
        heights = [getattr(gain, field) - 1 for gain in gains.values()]
        plot.bar([place + shift for place in range(len(gains))], heights, 0.4, 1, label=field)
    labels = [name + "*" * (name in HELD_OUT) for name in gains]
    plot.set_xticks(range(len(gains)), labels, rotation=45, ha="right", fontsize=9)
    plot.axhline(1, color="black", linewidth=0.8)
    plot.set(ylabel="tuned AdamW's need over RGGN's", xlabel="* held out")
    plot.legend(ncols=2)
    figure.savefig(PLOT, dpi=100)


def run() -> Iterator[Table]:
    """Each run has one thread."""
    names = [*DEVELOPMENT, *HELD_OUT]
    jobs = names[::-1]  # The longest come last in the table.
    found = dict(zip(jobs, in_parallel(measure, [(name,) for name in jobs]), strict=True))
    gains = {name: found[name] for name in names}
    _plot(gains)
    header = ["workload", "steps", "time", "steps, no schedule", "Muon: steps", "Muon: time"]
    table = Table("deep-learning", header)

    def add(label: str, members: list[str]) -> None:
        columns = zip(*(gains[name] for name in members), strict=True)
        table.add(label, *(_cell(list(column)) for column in columns))

    for label, group in (("development", DEVELOPMENT), ("held out", HELD_OUT)):
        for name in group:
            add(name, [name])
        add(f"**geometric mean, {label}**", list(group))
    add("**geometric mean, all**", names)
    add("**geometric mean where Muon ran**", list(WITH_MUON))
    yield table
