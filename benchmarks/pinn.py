"""The Poisson PINN after 20 seconds."""

from __future__ import annotations

import functools
import time
from collections.abc import Iterator

from benchmarks import contenders
from benchmarks.accuracy import Method, poisson
from benchmarks.report import Table

_SECONDS = 20


def _error(method: Method) -> float:
    task = poisson(0)
    deadline = time.perf_counter() + _SECONDS
    method(task, lambda: time.perf_counter() > deadline)
    return task.error()


def run() -> Iterator[Table]:
    """Default RGGN, the best of three Adam rates, and the better of two L-BFGS histories."""
    table = Table("pinn", ["RGGN", "Adam", "L-BFGS", "ratio to the better"])
    ours, partial = _error(contenders.rggn), functools.partial
    adam = min(_error(partial(contenders.adam, rate=r, batch=None)) for r in (1e-3, 3e-3, 1e-2))
    lbfgs = min(_error(partial(contenders.lbfgs, history=history)) for history in (30, 100))
    ratio = min(adam, lbfgs) / ours
    table.add(ours, adam, lbfgs, ratio)
    yield table
