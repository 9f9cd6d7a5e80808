"""`least_squares`: its speed beside SciPy's, and NIST's certified answers."""

from __future__ import annotations

import statistics
import time
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.optimize
import torch

from benchmarks import nist
from benchmarks.report import Table, median_seconds
from torch_gn import LeastSquaresResult, least_squares

_FITS = 10_000
_BOUNDS = ([0.0, 0.1, 0.0], [2.5, 5.0, 1.0])


def _decay(xp: Any, t: Any, p: Any) -> Any:
    return p[0] * xp.exp(-p[1] * t) + p[2]


def _peak(xp: Any, t: Any, p: Any) -> Any:
    return p[0] * xp.exp(-(((t - p[1]) / p[2]) ** 2) / 2) + p[3]


def _misfit(model: Any, xp: Any, t: Any, y: Any, p: Any) -> Any:
    return model(xp, t, p) - y


_SMALL: dict[str, tuple[Any, list[float], list[float], dict[str, Any]]] = {
    "decay": (_decay, [2.5, 1.3, 0.5], [1, 1, 1], {}),
    "decay on a bound": (_decay, [2.5, 1.3, 0.5], [1, 1, 1], {"bounds": (0, 2.2)}),
    "decay, Huber": (_decay, [2.5, 1.3, 0.5], [1, 1, 1], {"loss": "huber", "f_scale": 0.02}),
    "peak": (_peak, [3, 2.2, 0.5, 0.3], [2, 2, 1, 0], {}),
    "saturation": (lambda _, t, p: p[0] * t / (p[1] + t), [3, 0.7], [1, 1], {}),
}


def _batched() -> Table:
    torch.manual_seed(0)
    t = torch.linspace(0, 4, 40, dtype=torch.float64)

    def curve(p: torch.Tensor) -> torch.Tensor:
        return p[:, :1] * torch.exp(-p[:, 1:2] * t) + p[:, 2:]

    truth = t.new_tensor([2.0, 1.0, 0.3]) * (0.5 + torch.rand(_FITS, 3))
    y, start = curve(truth) + 0.05 * torch.randn(_FITS, 40), t.new_tensor([1.0, 1.0, 0.5])

    def fit() -> LeastSquaresResult:
        return least_squares(
            lambda p: curve(p) - y, start.repeat(_FITS, 1), bounds=_BOUNDS, batched=True
        )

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


def _lotka_volterra(p: torch.Tensor) -> torch.Tensor:
    """Forty Runge-Kutta steps."""
    growth, predation, death = p.unbind()

    def slope(s: torch.Tensor) -> torch.Tensor:
        return torch.stack([s[0] * (growth - predation * s[1]), s[1] * (s[0] - death)])

    states = [p.new_tensor([1.0, 0.5])]
    for _ in range(40):
        second = slope((state := states[-1]) + 0.05 * (first := slope(state)))
        fourth = slope(state + 0.1 * (third := slope(state + 0.05 * second)))
        states.append(state + (first + 2 * (second + third) + fourth) / 60)
    return torch.cat(states[1:])


def _single() -> Table:
    torch.manual_seed(0)
    t, start = torch.linspace(0, 4, 50, dtype=torch.float64), torch.ones(3, dtype=torch.float64)
    path = _lotka_volterra(t.new_tensor([1.2, 0.8, 1.1])) + 0.01 * torch.randn(80)

    def orbit(p: torch.Tensor) -> torch.Tensor:
        return _lotka_volterra(p) - path

    def add(name: str, library: str, ours: Any, theirs: Any, x0: Any, **options: Any) -> None:
        fits = (
            partial(least_squares, ours, x0, **options),
            partial(scipy.optimize.least_squares, theirs, np.asarray(x0), **options),
        )
        rounds = [[median_seconds(fit, 3) for fit in fits] for _ in range(9)]  # In turns
        own, peer = (1e3 * statistics.median(column) for column in zip(*rounds, strict=True))
        table.add(name, library, own, peer, own / peer)

    table = Table("single-fits", ["fit", "our function", "ours, ms", "trf, ms", "ratio"])
    for name, (model, truth, x0, options) in _SMALL.items():
        data = model(torch, t, t.new_tensor(truth)) + 0.02 * torch.randn(50)
        in_torch = partial(_misfit, model, torch, t, data)
        in_numpy = partial(_misfit, model, np, t.numpy(), data.numpy())
        add(name, "torch", in_torch, in_numpy, t.new_tensor(x0), **options)
        if not options:
            add(name, "NumPy", in_numpy, in_numpy, np.array(x0, float))
    add("ODE", "torch", orbit, lambda p: orbit(torch.from_numpy(p)).numpy(), start)
    return table


def run() -> Iterator[Table]:
    """All tables."""
    yield _single()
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
