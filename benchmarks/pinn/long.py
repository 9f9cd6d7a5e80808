"""The way to eight digits, with more points, wider layers and more time."""

from __future__ import annotations

from collections.abc import Iterator

from benchmarks.pinn import sizes_of, trained
from benchmarks.pinn.peers import SEEDS
from benchmarks.report import Table, in_parallel
from recipes.data.pdes import PROBLEMS

_LONG, _GOAL = 300.0, 1e-8
_GROWN = {
    "Helmholtz": ((2, 64, 64, 64, 1), (20_000, 150)),
    "wave": ((2, 64, 64, 64, 1), (20_000, 200)),
    "Allen-Cahn": ((3, 32, 32, 32, 1), (30_000, 800)),
    "large Poisson": ((2, 128, 128, 128, 1), (16_000, 50)),
    "Burgers": ((2, 28, 28, 28, 1), (30_000, 300)),
    "Kovasznay": ((2, 48, 48, 48, 3), (6000, 60)),
    "convection": ((2, 30, 30, 30, 1), (12_000, 400)),
    "reaction": ((2, 48, 48, 48, 1), (20_000, 300)),
}
"""The widths and the points of the long runs."""


def long_run(name: str) -> tuple[float, float]:
    """The error and the seconds of a run that ends at the goal, or after five minutes."""
    sizes = dict(zip(("widths", "counts"), _GROWN[name], strict=True))
    return trained(type(name, (PROBLEMS[name],), sizes)(SEEDS[0]), _LONG, _GOAL)


def run() -> Iterator[Table]:
    """One thread for each run."""
    table = Table("pinn-long", ["problem", "network", "points", "error", "seconds"])
    for name, (error, seconds) in zip(_GROWN, in_parallel(long_run, [*zip(_GROWN)]), strict=True):
        table.add(name, *sizes_of(*_GROWN[name]), f"{error:.1e}", round(seconds))
    yield table
