"""`least_squares`: its speed beside SciPy's, and NIST's certified answers."""

from __future__ import annotations

import functools
import statistics
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.optimize
import torch

from benchmarks import nist
from benchmarks.report import Table, median_seconds
from recipes.models import mlp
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


def _single() -> Iterator[Table]:
    torch.manual_seed(0)
    t, start = torch.linspace(0, 4, 50, dtype=torch.float64), torch.ones(3, dtype=torch.float64)
    y = 2.5 * torch.exp(-1.3 * t) + 0.5 + 0.02 * torch.randn(50)
    path = _lotka_volterra(t.new_tensor([1.2, 0.8, 1.1])) + 0.01 * torch.randn(80)
    times, values = t.numpy(), y.numpy()

    def decay(p: torch.Tensor) -> torch.Tensor:
        return p[0] * torch.exp(-p[1] * t) + p[2] - y

    def orbit(p: torch.Tensor) -> torch.Tensor:
        return _lotka_volterra(p) - path

    def milliseconds(function: Callable[..., Any], *arguments: Any) -> float:
        return 1e3 * median_seconds(lambda: function(*arguments), 9)

    table = Table("single-fits", ["fit", "SciPy's function", "ours, ms", "trf, ms", "ratio"])
    for name, function, kind, theirs in (
        ("decay", decay, "NumPy", lambda p: p[0] * np.exp(-p[1] * times) + p[2] - values),
        ("ODE", orbit, "the same", lambda p: orbit(torch.from_numpy(p)).numpy()),
    ):
        fits = (
            functools.partial(least_squares, function, start),
            functools.partial(scipy.optimize.least_squares, theirs, start.numpy()),
        )
        rounds = [[median_seconds(fit, 3) for fit in fits] for _ in range(9)]  # In turns
        ours, peer = (1e3 * statistics.median(column) for column in zip(*rounds, strict=True))
        table.add(name, kind, ours, peer, ours / peer)
    yield table

    def twice(function: Callable[[torch.Tensor], torch.Tensor]) -> None:
        weights = torch.zeros_like(outputs := function(p := start.clone().requires_grad_()))
        (pulled,) = torch.autograd.grad(outputs, p, weights.requires_grad_(), create_graph=True)
        torch.autograd.grad(pulled, weights, torch.eye(3, dtype=t.dtype), is_grads_batched=True)

    ways: dict[str, Callable[[Any], Any]] = {
        "reverse twice": twice,
        "`jacfwd`": lambda f: torch.func.jacfwd(f)(start),
        "`jacrev`": lambda f: torch.func.jacrev(f)(start),
        "differences, by `vmap`": lambda f: torch.vmap(f)(start.repeat(4, 1)),
        "differences, in a loop": lambda f: [f(start) for _ in range(4)],
    }
    table = Table("derivatives", ["ms for a Jacobian", *ways])
    for name, function in (("decay", decay), ("ODE", orbit)):
        table.add(name, *(milliseconds(way, function) for way in ways.values()))
    yield table


def _products() -> Table:
    header = ["ms for", "reverse twice", "`torch.func.jvp`", "`J^T u`", "`torch.func.vjp`"]
    table = Table("products", header)
    for width, samples in ((32, 200), (256, 2000)):
        table.add(f"width {width}, {samples} samples", *_product_times(width, samples))
    return table


def _product_times(width: int, samples: int) -> list[float]:
    model, x = mlp(8, width, width, 1), torch.randn(samples, 8)
    own = list(model.parameters())
    values = {name: p.detach() for name, p in model.named_parameters()}
    weights = torch.ones_like(outputs := model(x), requires_grad=True)
    pulled = torch.autograd.grad(outputs, own, weights, create_graph=True)
    call = functools.partial(torch.func.functional_call, model, args=(x,))
    backward = torch.func.vjp(call, values)[1]
    ways = (
        lambda: torch.autograd.grad(pulled, weights, own, retain_graph=True),
        lambda: torch.func.jvp(call, (values,), (values,)),
        lambda: torch.autograd.grad(outputs, own, weights, retain_graph=True),
        lambda: backward(weights.detach()),
    )
    return [1e3 * median_seconds(way, 9) for way in ways]


def run() -> Iterator[Table]:
    """All tables."""
    yield from _single()
    yield _products()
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
