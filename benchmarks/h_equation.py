"""GRLM on the H-equation, to ``|J^T F| < 1e-8``."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.optimize

from benchmarks.report import Table, median_seconds
from recipes.data.equations import HEquation
from torch_gn import GRLM

_TOLERANCE = 1e-8


def _grlm(equation: HEquation, **options: Any) -> None:
    x = equation.start.clone().requires_grad_()
    optimizer = GRLM([x], **options)
    while optimizer.last_step is None or optimizer.last_step.gradient_norm >= _TOLERANCE:
        optimizer.step(lambda: equation(x).square().sum() / 2)


def _scipy(equation: HEquation, method: str) -> None:
    kernel = equation.kernel.numpy()

    def jacobian(x: Any) -> Any:
        return np.eye(len(x)) - kernel / (1 - kernel @ x)[:, None] ** 2

    def stop(x: Any) -> None:
        residual = x - 1 / (1 - kernel @ x)
        if np.linalg.norm(residual - residual / (1 - kernel @ x) ** 2 @ kernel) < _TOLERANCE:
            raise StopIteration

    options = {"method": method, "ftol": None, "gtol": None, "xtol": 1e-15, "callback": stop}
    scipy.optimize.least_squares(
        lambda x: x - 1 / (1 - kernel @ x), equation.start.numpy(), jacobian, **options
    )


def run() -> Iterator[Table]:
    """Reuse against none, and the default against SciPy."""
    table = Table("h-equation", ["N", "method", "seconds", "against", "seconds", "speed-up"])
    small, large, partial = HEquation(300, 0), HEquation(1000, 0), functools.partial
    lazy, eager = (
        median_seconds(partial(_grlm, small, refresh_every=m, c=1.0), 3) for m in (50, 1)
    )
    table.add(300, "m = 50, c = 1", lazy, "m = 1", eager, eager / lazy)
    ours = median_seconds(partial(_grlm, large), 3)
    for method in ("trf", "dogbox"):
        theirs = median_seconds(partial(_scipy, large, method), 1)
        label = f"SciPy, {method}" + " (its default)" * (method == "trf")
        table.add(1000, "default", ours, label, theirs, theirs / ours)
    yield table
