"""`least_squares`: 10,000 bounded fits against a SciPy loop, and NIST's certified answers."""

from __future__ import annotations

import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.optimize
import torch

from benchmarks import nist
from benchmarks.report import Table, median_seconds
from torch_gn import LeastSquaresResult, least_squares

_FITS = 10_000
_BOUNDS = ([0.0, 0.1, 0.0], [2.5, 5.0, 1.0])


def _batched() -> Table:
    torch.manual_seed(0)
    t = torch.linspace(0, 4, 40, dtype=torch.float64)

    def curve(p: torch.Tensor) -> torch.Tensor:
        return p[:, :1] * torch.exp(-p[:, 1:2] * t) + p[:, 2:]

    truth = t.new_tensor([2.0, 1.0, 0.3]) * (0.5 + torch.rand(_FITS, 3))
    y, start = curve(truth) + 0.05 * torch.randn(_FITS, 40), t.new_tensor([1.0, 1.0, 0.5])

    def fit() -> LeastSquaresResult:
        return least_squares(lambda p: curve(p) - y, start.repeat(_FITS, 1), _BOUNDS, batched=True)

    ours, times = median_seconds(fit, 3), t.numpy()

    def residuals(p: Any, row: Any) -> Any:
        return p[0] * np.exp(-p[1] * times) + p[2] - row

    def jacobian(p: Any, _: Any) -> Any:
        decay = np.exp(-p[1] * times)
        return np.stack([decay, -p[0] * times * decay, np.ones_like(times)], 1)

    header = [
        "SciPy's Jacobian",
        "batched, s",
        "SciPy loop, s",
        "speed-up",
        "largest difference",
    ]
    table = Table("batched-fits", header)
    for name, derivative in (("default", "2-point"), ("analytic", jacobian)):
        began = time.perf_counter()
        loop = [
            scipy.optimize.least_squares(
                residuals, start.numpy(), derivative, _BOUNDS, args=(row,)
            ).x
            for row in y.numpy()
        ]
        theirs = time.perf_counter() - began
        difference = float(np.abs(fit().x.numpy() - loop).max())
        table.add(name, ours, theirs, theirs / ours, difference)
    return table


def run() -> Iterator[Table]:
    """Both tables."""
    yield _batched()
    parameters, errors = [], []
    for problem in map(nist.load, nist.MODELS):
        for start in problem.starts:
            fit = least_squares(problem.residuals, start)
            parameters.append(nist.digits(fit.x, problem.parameters))
            errors.append(nist.digits(fit.standard_errors, problem.standard_errors))
    table = Table("nist", ["", "digits asked for", "runs of 54 that have them", "fewest", "median"])
    for name, wanted, found in (("parameters", 6, parameters), ("standard errors", 4, errors)):
        table.add(
            name, wanted, sum(d >= wanted for d in found), min(found), float(np.median(found))
        )
    yield table
