"""`least_squares`: its speed beside SciPy's, and NIST's certified answers."""

from __future__ import annotations

import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.optimize
import torch

from benchmarks import nist
from benchmarks.report import Table, median_seconds, seconds
from recipes.models import mlp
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


def _single() -> Iterator[Table]:
    torch.manual_seed(0)
    t, start = torch.linspace(0, 4, 50, dtype=torch.float64), torch.ones(3, dtype=torch.float64)
    y = 2.5 * torch.exp(-1.3 * t) + 0.5 + 0.02 * torch.randn(50)
    path = _lotka_volterra(t.new_tensor([1.2, 0.8, 1.1])) + 0.01 * torch.randn(80)

    def decay(p: torch.Tensor) -> torch.Tensor:
        return p[0] * torch.exp(-p[1] * t) + p[2] - y

    def orbit(p: torch.Tensor) -> torch.Tensor:
        return _lotka_volterra(p) - path

    def milliseconds(function: Callable[..., Any], *arguments: Any) -> float:
        return 1e3 * median_seconds(lambda: function(*arguments), 9)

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


def _gradient_costs(fit: Callable[..., LeastSquaresResult], data: torch.Tensor) -> list[float]:
    """An iteration's milliseconds, and in iterations what the graph and its backward pass add."""
    iterations, rounds = int(torch.as_tensor(fit().njev).max()), []
    for _ in range(5):
        plain, began = seconds(fit), time.perf_counter()
        x = fit(differentiable=True).x
        extra = time.perf_counter() - began - plain
        backward = partial(torch.autograd.grad, x, data, torch.randn_like(x))
        rounds.append((plain / iterations, extra, seconds(backward)))
    iteration, extra, back = map(statistics.median, zip(*rounds, strict=True))
    return [1e3 * iteration, extra / iteration, back / iteration]


def _gradients() -> Table:
    torch.manual_seed(0)
    t = torch.linspace(0, 4, 50, dtype=torch.float64)
    y = (_decay(torch, t, [2.5, 1.3, 0.5]) + 0.05 * torch.randn(1000, 50)).requires_grad_()
    ends, truth = torch.arange(5000)[:, None] + torch.tensor([0, 1, 7]), torch.rand(5007).double()

    def links(x: torch.Tensor) -> torch.Tensor:
        return torch.cat([(x[ends[:, :1]] * x[ends[:, 1:]].exp()).flatten(), x])

    seen = (links(truth) + 0.05 * torch.randn(15_007)).requires_grad_()
    starts = t.new_ones(1000, 3)
    table = Table("fit-gradients", ["fit", "an iteration, ms", "more forward", "backward"])
    one = partial(least_squares, lambda p: _decay(torch, t, p) - y[0], starts[0])
    table.add("a decay", *_gradient_costs(one, y))
    many = partial(
        least_squares, lambda p: _decay(torch, t, p.T[..., None]) - y, starts, batched=True
    )
    table.add("1,000 decays", *_gradient_costs(many, y))
    graph = partial(least_squares, lambda x: links(x) - seen, torch.full_like(truth, 0.5))
    table.add("a graph of 5,000 unknowns", *_gradient_costs(graph, seen))
    return table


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
    call = partial(torch.func.functional_call, model, args=(x,))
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
    yield _gradients()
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
