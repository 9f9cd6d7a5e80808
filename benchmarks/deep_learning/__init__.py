"""The time that tuned AdamW needs for an optimizer's held-out loss, over that optimizer's time."""

from __future__ import annotations

import itertools
import statistics
from collections.abc import Iterator
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.deep_learning.methods import OURS, PEERS, Setting
from benchmarks.deep_learning.training import train
from benchmarks.deep_learning.tuning import TASKS, adamw_length, peer_loss, tuned
from benchmarks.deep_learning.workloads import DEVELOPMENT, HELD_OUT
from benchmarks.report import Table, in_parallel

PLOT = Path(__file__).parents[2] / "docs" / "deep_learning.png"
METHODS = OURS | {name: method for name, method in PEERS.items() if name != "AdamW"}
WORKLOADS = DEVELOPMENT | HELD_OUT
SEEDS = (0, 1, 2)
_PEER_STEPS = 40  # A peer's steps all cost the same. RGGN's whole run is timed.

Figures = dict[tuple[str, str], list[float]]


def length(name: str, method: str, seed: int) -> float:
    """How many times a method's steps tuned AdamW needs."""
    task = TASKS[name]
    if method in PEERS:
        return adamw_length(name, seed, peer_loss(name, method, tuned(name, method), seed))
    return adamw_length(name, seed, train(task, OURS[method], Setting(), seed, task.steps).loss)


def cost(name: str, method: str) -> float:
    """A step's time over AdamW's."""
    task = TASKS[name]
    steps = _PEER_STEPS if method in PEERS else task.steps
    return train(task, METHODS[method], tuned(name, method), 0, steps, timed=True).cost


def _timed_as(method: str) -> str:
    return method.removesuffix(", no schedule")


def _mean(figures: Figures, names: list[str], method: str) -> list[float]:
    by_seed = zip(*(figures[name, method] for name in names), strict=True)
    return [statistics.geometric_mean(values) for values in by_seed]


def _cell(values: list[float]) -> str:
    return f"{statistics.geometric_mean(values):.2f} ({min(values):.2f}-{max(values):.2f})"


def _table(title: str, figures: Figures, methods: list[str]) -> Table:
    table = Table(title, ["workload", *methods])
    for label, group in (("development", DEVELOPMENT), ("held out", HELD_OUT), ("all", WORKLOADS)):
        for name in () if group is WORKLOADS else group:
            table.add(name, *(_cell(figures[name, method]) for method in methods))
        means = (_cell(_mean(figures, [*group], method)) for method in methods)
        table.add(f"**geometric mean, {label}**", *means)
    return table


def _plot(figures: Figures) -> None:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    plot, shown = figure.subplots(), ("RGGN", "RGGN, no schedule", "SOAP", "Muon")
    for index, method in enumerate(shown):
        means = [statistics.geometric_mean(figures[name, method]) - 1 for name in WORKLOADS]
        places = [place + (index - 1.5) / 5 for place in range(len(WORKLOADS))]
        plot.bar(places, means, 0.2, 1, label=f"tuned {method}" if method in PEERS else method)
    labels = [name.replace(" ", "\n") + "*" * (name in HELD_OUT) for name in WORKLOADS]
    plot.set_xticks(range(len(WORKLOADS)), labels, fontsize=9)
    plot.axhline(1, color="black", linewidth=0.8)
    plot.set(ylabel="times sooner than tuned AdamW", xlabel="* held out")
    plot.legend(ncols=2)
    figure.savefig(PLOT, dpi=100)


def run() -> Iterator[Table]:
    """Geometric means over three seeds, with their ranges. Each run has one thread."""
    cases = list(itertools.product(WORKLOADS, METHODS))
    for name in WORKLOADS:  # Before the workers start, as it may fill the caches
        for seed in SEEDS:
            adamw_length(name, seed, 1.0)
    lengths = in_parallel(length, [(*case, seed) for case in cases for seed in SEEDS])
    steps = {case: [next(lengths) for _ in SEEDS] for case in cases}
    timed = [(name, method) for name, method in cases if method == _timed_as(method)]
    costs = dict(zip(timed, in_parallel(cost, timed), strict=True))
    figures = {
        (name, method): [value / costs[name, _timed_as(method)] for value in values]
        for (name, method), values in steps.items()
    }
    _plot(figures)
    yield _table("deep-learning", figures, [*OURS])
    yield _table("deep-peers", figures, [method for method in METHODS if method in PEERS])
    shown = ("RGGN", "RGGN, closure", "SOAP", "Muon")
    table = Table("deep-steps", ["workload", "steps", "AdamW's rate and decay", *shown])
    for name, task in WORKLOADS.items():
        best, means = (
            tuned(name, "AdamW"),
            [statistics.geometric_mean(steps[name, m]) for m in shown],
        )
        cells = (f"{mean:.2f} / {costs[name, m]:.2f}" for m, mean in zip(shown, means, strict=True))
        table.add(name, task.steps, f"{best.rate:.2g}, {best.decay:g}", *cells)
    yield table
