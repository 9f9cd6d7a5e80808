"""Several Levenberg-Marquardt steps, as the inner solve of an augmented Lagrangian."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from torch_gn.objective.data import Data
from torch_gn.objective.problem import Problem
from torch_gn.solvers.quadratic.system import System
from torch_gn.steps.levenberg_marquardt import AdaptiveSearch
from torch_gn.steps.method import Search


class InnerSolve(NamedTuple):
    """The end of several steps. It has ``converged`` if the first one was the last."""

    point: Tensor
    rule: AdaptiveSearch
    converged: bool
    report: dict[str, Any]


def descend(
    data: Data,
    rule: AdaptiveSearch,
    build: Callable[[Problem], System],
    is_last: Callable[[System, Search], bool],
    limit: int,
) -> InnerSolve:
    """Up to ``limit`` whole steps from the data's start, as the inner solve of another method."""
    point = data.start
    steps = 0
    finished = False
    while steps < limit and not finished:
        data.closure.replay.rewind()
        with data.at(point), contextlib.closing(data.anew()) as here:
            problem = Problem(here)
            problem.rate = 1.0
            found, rule = rule.step(system := build(problem))
        point = point if found.trial is None else point + found.trial.move
        steps = steps + 1
        finished = found.converged or is_last(system, found)
    report = system.report() | {"inner_iterations": steps, "damping": found.damping}
    report["stationarity"] = float(problem.gradient.abs().max())
    return InnerSolve(point, rule, finished and steps == 1, report)
