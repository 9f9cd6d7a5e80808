"""Time to a fixed accuracy, against the other libraries."""

from __future__ import annotations

import functools
import math
import statistics
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks import contenders, problems
from benchmarks.contenders import Observe, Task
from benchmarks.report import Table, figure, searched
from benchmarks.step_time import PEER_METHODS
from recipes.data.pdes import Poisson
from recipes.models import mlp

Method = Callable[[Task, Observe], None]
PEER = "torch-levenberg-marquardt"
_SEEDS = range(3)


def _regression(
    model: nn.Module, x: Tensor, y: Tensor, held_out: problems.Data | None = None
) -> Task:
    x_test, y_test = (x, y) if held_out is None else (held_out.x_test, held_out.y_test)
    return Task(
        model,
        lambda rows: F.mse_loss(model(x[rows]), y[rows]),
        lambda: F.mse_loss(model(x_test), y_test).item(),
        lambda: (model(x) - y).flatten() / len(x) ** 0.5,
        (model, x, y),
        len(x),
    )


def _sinc(seed: int) -> Task:
    torch.manual_seed(seed)
    x = torch.linspace(-1, 1, 1000)[:, None]
    return _regression(mlp(1, 20, 1), x, torch.sinc(4 * x))


def _kin8nm(seed: int) -> Task:
    data = problems.uci("kin8nm", seed)
    torch.manual_seed(seed)
    return _regression(mlp(8, 24, 24, 1), data.x, data.y, data)


def _wide(seed: int) -> Task:
    data = problems.smooth_function(1280, 8, seed)
    torch.manual_seed(seed)
    return _regression(mlp(8, 256, 256, 1), data.x, data.y)


class _PoissonResiduals(nn.Module):
    """The residual of one point, by torch.func. The third input column marks the edge."""

    def __init__(self, model: nn.Module, edge_weight: float) -> None:
        super().__init__()
        self.model, self.edge_weight = model, edge_weight

    def forward(self, rows: Tensor) -> Tensor:
        def residual(row: Tensor) -> Tensor:
            hessian = torch.func.hessian(lambda p: self.model(p)[0])(row[:2])
            inside = hessian.diagonal().sum() + 2 * math.pi**2 * torch.sin(math.pi * row[:2]).prod()
            return torch.where(row[2] > 0, self.edge_weight * self.model(row[:2]), inside)

        result: Tensor = torch.vmap(residual)(rows)
        return result


def poisson(seed: int) -> Task:
    """The Poisson PINN, in every library's form."""
    problem = Poisson(seed)
    edge = problem.sides.flatten(0, 1)
    x = torch.cat([F.pad(problem.inside, (0, 1)), F.pad(edge, (0, 1), value=1.0)])
    module = _PoissonResiduals(problem.model, (len(problem.inside) / len(edge)) ** 0.5)
    return Task(
        problem.model,
        lambda _: problem.loss(),
        problem.error,
        lambda: torch.cat([r / len(r) ** 0.5 for part in problem.residuals() for r in part]),
        (module, x, torch.zeros_like(x[:, :1])),
    )


def _mnist(seed: int) -> Task:
    data = problems.mnist(seed)
    torch.manual_seed(seed)
    model = problems.small_cnn()
    return Task(
        model,
        lambda rows: F.cross_entropy(model(data.x[rows]), data.y[rows]),
        lambda: float((model(data.x_test).argmax(1) != data.y_test).float().mean()),
        None,
        (model, data.x, data.y),
        len(data.x),
        batch=64,
    )


@dataclass(frozen=True)
class Race:
    """A problem, its goal, and the seconds after which a run is given up."""

    name: str
    build: Callable[[int], Task]
    goal: float
    limit: float


RACES = [
    Race("sinc, 61 parameters, MSE 1e-6", _sinc, 1e-6, 2),
    Race("kin8nm, 841 parameters, held-out MSE 0.075", _kin8nm, 0.075, 4),
    Race("noise-free, 68,353 parameters, MSE 1e-7", _wide, 1e-7, 4),
    Race("Poisson PINN, relative error 1e-4", poisson, 1e-4, 5),
    Race("MNIST sample, CNN, held-out error 6%", _mnist, 0.06, 5),
]


@functools.cache
def _adam(rate: float, batch: int | None) -> Method:
    return functools.partial(contenders.adam, rate=rate, batch=batch)


def _tuned_adam(race: Race, batch: int | None) -> Method:
    rate = searched(lambda rate: _race(race, _adam(rate, batch), _SEEDS[0], race.limit), 0.003)
    return _adam(rate, batch)


def _methods(race: Race, task: Task) -> dict[str, list[Method]]:
    """Each library's settings. Those whose dense matrices would not fit are left out."""
    small = sum(p.numel() for p in task.model.parameters()) < 10**4
    squares, partial = task.residuals is not None, functools.partial
    batches = [task.batch] if task.batch or not task.samples else [None, 128]
    regions = ["LevenbergMarquardt"] if small else ["TrustCG"]
    return {
        "RGGN": [contenders.rggn],
        PEER: [partial(contenders.levenberg_marquardt, method=m) for m in PEER_METHODS],
        "torchzero": [partial(contenders.torchzero, control=c) for c in regions if squares],
        "SciPy": [contenders.scipy_least_squares] if small and squares else [],
        "L-BFGS": [partial(contenders.lbfgs, history=100)],
        "Adam": [_tuned_adam(race, batch) for batch in batches],
    }


@functools.cache
def _race(race: Race, method: Method, seed: int, limit: float) -> tuple[float, float]:
    """The seconds to the goal, or infinity, and the lowest error."""
    task, spent, lowest = race.build(seed), 0.0, math.inf
    started = time.perf_counter()

    def observe() -> bool:
        nonlocal spent, lowest, started
        spent += time.perf_counter() - started
        lowest = min(lowest, task.error())
        started = time.perf_counter()
        return lowest <= race.goal or spent > limit

    method(task, observe)
    return spent if lowest <= race.goal else math.inf, lowest


def _median(race: Race, methods: list[Method], limit: float) -> tuple[float, float]:
    """The best setting on the first seed, then the median. Two failures settle that."""
    _race(RACES[0], methods[0], 0, 0.0)
    first = {method: _race(race, method, _SEEDS[0], limit) for method in methods}
    best = min(first, key=first.__getitem__)
    runs = [first[best]]
    for seed in _SEEDS[1:]:
        if sum(seconds == math.inf for seconds, _ in runs) < 2:
            runs.append(_race(race, best, seed, limit))
    return statistics.median(run[0] for run in runs), min(run[1] for run in runs)


def run() -> Iterator[Table]:
    """The median over three seeds."""
    table = Table(
        "accuracy", ["problem and goal", "RGGN", PEER, "torchzero", "SciPy", "L-BFGS", "Adam"]
    )
    for race in RACES:
        task, cells = race.build(0), []
        large = sum(p.numel() for p in task.model.parameters()) >= 50_000
        for name, methods in _methods(race, task).items():
            limit = 20 if large and name == PEER else race.limit
            seconds, lowest = _median(race, methods, limit) if methods else (math.inf, math.inf)
            over = f"over {limit:g} ({lowest:.2g})" if methods else "n/a"
            cells.append(figure(seconds) if seconds < math.inf else over)
        table.add(race.name, *cells)
    yield table
