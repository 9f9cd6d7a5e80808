"""Held-out loss against processor time on twelve deep-learning tasks."""

from __future__ import annotations

import itertools
import math
import statistics
from collections.abc import Iterator
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.deep_learning.cost import cost_table
from benchmarks.deep_learning.tasks import TASKS, data_of
from benchmarks.deep_learning.training import OURS, PEERS, Run, train
from benchmarks.deep_learning.tuning import best_rates
from benchmarks.report import Table, in_parallel

PLOT = Path(__file__).parents[2] / "docs" / "deep_learning.png"
METHODS = {**OURS, **PEERS}
SEEDS = (1, 2, 3)  # The peers' rates are chosen on seed 0.

Results = dict[tuple[str, str], Run]


def _train(name: str, method: str, rate: float, seed: int) -> Run:
    return train(name, METHODS[method], rate, seed, TASKS[name].looks)


def _median(runs: list[Run]) -> Run:
    seconds = [*map(statistics.median, zip(*(r.seconds for r in runs), strict=True))]
    losses = [*map(statistics.median, zip(*(r.losses for r in runs), strict=True))]
    return Run(seconds, losses, round(statistics.median(r.steps for r in runs)))


def _time_to(run: Run, goal: float) -> float:
    """The share of a run after which its loss is first at the goal."""
    points = zip(run.seconds, run.losses, strict=True)
    return next((time / run.seconds[-1] for time, loss in points if loss <= goal), math.inf)


def _plot(results: Results) -> None:
    figure = Figure(figsize=(12, 8), layout="constrained")
    for plot, name in zip(figure.subplots(3, 4).flat, TASKS, strict=True):
        for method in METHODS:
            run = results[name, method]
            plot.plot(run.seconds, run.losses, "-" if method in OURS else "--", label=method)
        lowest = min(min(results[name, method].losses) for method in METHODS)
        highest = max(1.25 * lowest, results[name, "AdamW"].losses[TASKS[name].looks // 6])
        limits = (lowest * (lowest / highest) ** 0.05, highest)
        plot.set(title=name, xlabel="seconds", yscale="log", ylim=limits)
    figure.supylabel("held-out loss")
    figure.legend(*plot.get_legend_handles_labels(), loc="outside lower center", ncols=len(METHODS))
    figure.savefig(PLOT, dpi=80)


def run() -> Iterator[Table]:
    """Medians over three seeds, with one thread for each run."""
    rates = best_rates()
    for name in TASKS:
        data_of(name)  # Before the workers start, as it may write a cache
    # The methods take turns, so that a slow spell of the machine does not hit all seeds of one.
    cases = list(itertools.product(TASKS, SEEDS, METHODS))
    jobs = [(name, method, rates[name].get(method, 1.0), seed) for name, seed, method in cases]
    runs = dict(zip(cases, in_parallel(_train, jobs), strict=True))
    results = {
        (name, method): _median([runs[name, seed, method] for seed in SEEDS])
        for name, method in itertools.product(TASKS, METHODS)
    }
    others = [method for method in METHODS if method != "AdamW"]
    header = ["task", "seconds", "AdamW's loss", *others, "time to AdamW's loss", "step ratio"]
    table = Table("deep-learning", header)
    for name, task in TASKS.items():
        adam, scheduled = results[name, "AdamW"], results[name, "RGGN, schedule"]
        ratios = [f"{results[name, m].losses[-1] / adam.losses[-1]:.2f}" for m in others]
        sooner, dearer = _time_to(scheduled, adam.losses[-1]), adam.steps / scheduled.steps
        table.add(
            name, f"{task.seconds:g}", adam.losses[-1], *ratios, round(sooner, 2), round(dearer, 2)
        )
    _plot(results)
    yield table
    yield cost_table()
