"""The hard PINN benchmarks after a minute."""

from __future__ import annotations

import statistics
import time
from collections.abc import Iterator

import torch

from benchmarks.problems import with_backward
from benchmarks.report import Table, in_parallel
from recipes.data.pdes import PROBLEMS, Pinn
from recipes.training import warm_up_and_decay
from torch_gn import RGGN

_SECONDS = 60.0
_WEIGHT = 100.0
_PEERS = ("Adam, then L-BFGS", "SOAP")


def _train(problem: Pinn, optimizer: torch.optim.Optimizer, seconds: float, decay: bool) -> None:
    """The step that crosses the limit is undone, so long steps gain nothing from their length."""
    weight, group = 1.0 if isinstance(optimizer, RGGN) else _WEIGHT, optimizer.param_groups[0]
    closure = with_backward(optimizer, lambda: problem.loss(weight))
    rate, start = group["lr"], time.process_time()
    while not getattr(optimizer, "converged", False):
        before = torch.nn.utils.parameters_to_vector(group["params"])
        if decay:
            group["lr"] = rate * warm_up_and_decay((time.process_time() - start) / seconds)
        optimizer.step(closure)
        if time.process_time() - start > seconds:
            torch.nn.utils.vector_to_parameters(before.detach(), group["params"])
            return


def error(name: str, method: str, seed: int, seconds: float = _SECONDS) -> float:
    """The relative L2 error of one run."""
    problem = PROBLEMS[name](seed)
    parameters = list(problem.model.parameters())
    if method == "RGGN":
        _train(problem, RGGN(parameters), seconds, decay=False)
    elif method == "SOAP":
        from pytorch_optimizer import SOAP

        soap = SOAP(parameters, 1e-2, (0.95, 0.95), weight_decay=0, precondition_frequency=2)
        _train(problem, soap, seconds, decay=True)
    else:
        _train(problem, torch.optim.Adam(parameters, 3e-3, fused=True), seconds / 3, decay=False)
        lbfgs = torch.optim.LBFGS(parameters, 1, 10, 25, 0, 0, 100, "strong_wolfe")
        _train(problem, lbfgs, 2 * seconds / 3, decay=False)
    return problem.error()


def run() -> Iterator[Table]:
    """RGGN as a median of three seeds, and each peer with one, on one thread each."""
    names = [name for name in PROBLEMS if name != "Poisson"]
    runs = [*(("RGGN", seed) for seed in (2, 3, 4)), *((peer, 2) for peer in _PEERS)]
    errors = in_parallel(error, [(name, *one) for name in names for one in runs])
    table = Table("pinn", ["problem", "network", "points", "RGGN", "its worst seed", *_PEERS])
    for name in names:
        found, kind = [next(errors) for _ in runs], PROBLEMS[name]
        shape = ("-".join(map(str, kind.widths)), f"{kind.counts[0]:,}")
        table.add(name, *shape, statistics.median(found[:3]), max(found[:3]), *found[3:])
    yield table
