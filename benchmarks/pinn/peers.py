"""The peers' runs and settings. They are timed, so delete peers.csv on another machine."""

from __future__ import annotations

import copy
import csv
import functools
import math
import time
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from benchmarks.pinn.broyden import SelfScaledBroyden
from benchmarks.pinn.natural_gradient import NaturalGradient
from benchmarks.problems import with_backward
from recipes.data.pdes import Pinn
from recipes.training import warm_up_and_decay

LBFGS = "Adam, L-BFGS"
BROYDEN = "Adam, self-scaled Broyden"
SOAP = "SOAP"
NATURAL = "Adam, natural gradient"
PEERS = (LBFGS, BROYDEN, SOAP, NATURAL)
CACHE = Path(__file__).with_name("peers.csv")
"""Problem, peer, rate, weight of the conditions, seconds, seed and relative error."""

MINUTE, SEEDS = 60.0, (2, 3, 4)
_SEARCH_SECONDS = 8.0
_WARM_START = 1 / 6  # Adam's share of the time
_BATCH = 512  # Points in a step of Adam or SOAP
_MOST_WORK = 3e7  # Points times parameters in a quasi-Newton step


def train(
    optimizer: torch.optim.Optimizer, loss: Callable[[], Tensor], seconds: float, decay: bool
) -> None:
    """The step that crosses the limit is undone, so long steps gain nothing from their length."""
    closure, group = with_backward(optimizer, loss), optimizer.param_groups[0]
    rate, start = group["lr"], time.process_time()
    while time.process_time() - start < seconds:
        before = parameters_to_vector(group["params"]).detach()
        if decay:
            group["lr"] = rate * warm_up_and_decay((time.process_time() - start) / seconds)
        optimizer.step(closure)
    vector_to_parameters(before, group["params"])


def _first_order(problem: Pinn, soap: bool, rate: float, weight: float, seconds: float) -> None:
    """On mini-batches of the points and in float32, which is faster and does not limit these."""
    from pytorch_optimizer import SOAP as Soap

    coarse = copy.deepcopy(problem)
    vars(coarse).update({k: v.float() for k, v in vars(coarse).items() if isinstance(v, Tensor)})
    points, parameters = coarse.inside, list(coarse.model.float().parameters())

    def loss() -> Tensor:
        coarse.inside = points[torch.randint(len(points), (_BATCH,))]
        return coarse.loss(weight)

    optimizer: torch.optim.Optimizer = torch.optim.Adam(parameters, rate, fused=True)
    if soap:
        optimizer = Soap(parameters, rate, (0.95, 0.95), weight_decay=0, precondition_frequency=2)
    train(optimizer, loss, seconds, decay=True)
    problem.model.load_state_dict(coarse.model.state_dict())


def _run(problem: Pinn, peer: str, rate: float, weight: float, seconds: float) -> float:
    first = seconds if peer == SOAP else _WARM_START * seconds
    _first_order(problem, peer == SOAP, rate, weight, first)
    if peer == NATURAL:
        train(NaturalGradient(problem, weight), problem.loss, seconds - first, decay=False)
    elif peer != SOAP:
        parameters = list(problem.model.parameters())
        problem.inside = problem.inside[: int(_MOST_WORK / sum(p.numel() for p in parameters))]
        optimizer: torch.optim.Optimizer = SelfScaledBroyden(parameters)
        if peer == LBFGS:
            optimizer = torch.optim.LBFGS(parameters, 1, 10, 25, 0, 0, 100, "strong_wolfe")
        train(optimizer, lambda: problem.loss(weight), seconds - first, decay=False)
    return problem.error()


def error(kind: type[Pinn], peer: str, place: tuple[int, int], seconds: float, seed: int) -> float:
    """The relative L2 error of one run. Places count factors of 3 in rate, and 10 in weight."""
    rate, weight = 0.01 * 3.0 ** place[0], 10.0 ** place[1]
    key = [kind.__name__, peer, f"{rate:.3g}", f"{weight:g}", f"{seconds:g}", str(seed)]
    with CACHE.open(newline="") as file:
        found = next((row[-1] for row in csv.reader(file) if row[:-1] == key), None)
    if found is None:
        try:
            value = _run(kind(seed), peer, rate, weight, seconds)
        except (ArithmeticError, torch.linalg.LinAlgError):  # It has diverged.
            value = math.inf
        found = f"{value if math.isfinite(value) else math.inf:.4g}"
        with CACHE.open("a", newline="") as file:
            csv.writer(file, lineterminator="\n").writerow([*key, found])
    return float(found)


def tuned(kind: type[Pinn], peer: str) -> tuple[int, int]:
    """The place from which no neighbour is better, in short runs on seed 0.

    A short run can favour a rate at which a whole one diverges, so that is lowered while it does.
    """
    score = functools.partial(error, kind, peer, seconds=_SEARCH_SECONDS, seed=0)
    last, best = None, (0, 2)
    while best != last:
        last = best
        for rate, weight in ((0, 1), (0, -1), (1, 0), (-1, 0)):
            while score(place := (best[0] + rate, best[1] + weight)) < score(best):
                best = place
    whole = functools.partial(error, kind, peer, seconds=MINUTE, seed=SEEDS[0])
    while whole(best) > score(best) and best[0] > 0:
        best = best[0] - 1, best[1]
    return best
