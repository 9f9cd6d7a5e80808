"""PINNs after a minute, beside tuned peers."""

from __future__ import annotations

import itertools
import statistics
import time
from collections.abc import Iterator
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.pinn import peers
from benchmarks.pinn.peers import MINUTE, SEEDS
from benchmarks.pinn.pinnacle import PINNACLE
from benchmarks.report import Table, in_parallel
from recipes.data.pdes import PROBLEMS, Pinn
from torch_gn import RGGN

Errors = dict[tuple[str, str], list[float]]

PLOT = Path(__file__).parents[2] / "docs" / "pinn.png"
_METHODS = ("RGGN", *peers.PEERS)
HARD = (
    *("Helmholtz", "wave", "Allen-Cahn", "large Poisson"),
    *("Burgers", "Kovasznay", "convection", "reaction"),
)


def trained(problem: Pinn, seconds: float) -> float:
    """The error after the last step that ended in time."""
    optimizer = RGGN(problem.model.parameters())
    spent = 0.0
    error = problem.error()
    while not optimizer.converged:
        start = time.process_time()
        optimizer.step(problem.loss)
        spent += time.process_time() - start
        if spent > seconds:
            break
        error = problem.error()
    return error


def after_a_minute(name: str, method: str, seed: int) -> float:
    """The relative L2 error of one run."""
    kind = (PROBLEMS | PINNACLE)[name]
    if method != "RGGN":
        return peers.error(kind, method, peers.tuned(kind, method), MINUTE, seed)
    return trained(kind(seed), MINUTE)


def _spread(errors: list[float]) -> str:
    middle, low, high = (f"{f(errors):.1e}" for f in (statistics.median, min, max))
    return middle if len(errors) == 1 else f"{middle} ({low} to {high})"


def _minutes(names: list[str], seeds: tuple[int, ...]) -> Errors:
    cases = [*itertools.product(names, _METHODS)]
    searches = [((PROBLEMS | PINNACLE)[name], peer) for peer in peers.PEERS for name in names]
    list(in_parallel(peers.tuned, searches))  # Into the cache, so that no two seeds repeat one
    errors = in_parallel(after_a_minute, [(*case, seed) for case in cases for seed in seeds])
    return {case: [next(errors) for _ in seeds] for case in cases}


def _table(title: str, errors: Errors) -> Table:
    table = Table(title, ["problem", "network", "points", *_METHODS])
    for name in dict.fromkeys(name for name, _ in errors):
        kind, cells = (PROBLEMS | PINNACLE)[name], (_spread(errors[name, m]) for m in _METHODS)
        table.add(name, "-".join(map(str, kind.widths)), f"{kind.counts[0]:,}", *cells)
    return table


def _plot(errors: Errors) -> None:
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    plot = figure.subplots()
    for index, method in enumerate(_METHODS):
        runs = [sorted(errors[name, method]) for name in HARD]
        places = [place + (index - 2) / 8 for place in range(len(runs))]
        (dots,) = plot.plot(places, [*map(statistics.median, runs)], "o", label=method)
        plot.vlines(places, [r[0] for r in runs], [r[-1] for r in runs], dots.get_color())
    plot.set_xticks(range(len(HARD)), [*HARD])
    plot.set(ylabel="relative L2 error after a minute", yscale="log")
    figure.legend(loc="outside upper center", ncols=len(_METHODS))
    figure.savefig(PLOT, dpi=100)


def run() -> Iterator[Table]:
    """One thread for each run."""
    _plot(minutes := _minutes([*HARD], SEEDS))
    yield _table("pinn", minutes)
    yield _table("pinnacle", _minutes([*PINNACLE], SEEDS[:1]))
