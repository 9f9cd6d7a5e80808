"""Bounds and constraints against SciPy: Hock and Schittkowski's problems, and limited control."""

from __future__ import annotations

import functools
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from benchmarks.hock_schittkowski import PROBLEMS, Problem
from benchmarks.report import Table
from recipes.data import cart
from torch_gn import RGGN, constraint

_STEPS = 100
_TOLERANCE = 1e-5  # On the cost, relative to 1 or more, and on the violation
_FASTEST = 0.8  # The cart's limit on its speed


def _until_converged(optimizer: RGGN, closure: Callable[[], Tensor]) -> None:
    for _ in range(_STEPS):
        optimizer.step(closure)
        if optimizer.converged:
            break


def _stacked(formulas: Callable[..., Any], x: Tensor) -> Tensor:
    values = formulas(*x)
    return torch.stack(list(values)) if values else x[:0]


def with_rggn(problem: Problem) -> tuple[Tensor, bool]:
    """The last point, and whether RGGN calls it converged."""
    x = torch.tensor(problem.start, dtype=torch.float64, requires_grad=True)
    optimizer = RGGN([x], bounds=(problem.low, problem.high))

    def closure() -> Tensor:
        loss: Tensor = problem.cost(*x)
        if len(zero := _stacked(problem.zero, x)):
            loss = loss + constraint(zero, 0, 0)
        if len(positive := _stacked(problem.positive, x)):
            loss = loss + constraint(positive, lower=0)
        return loss

    _until_converged(optimizer, closure)
    return x.detach(), optimizer.converged


def _for_scipy(function: Callable[[Tensor], Tensor]) -> dict[str, Any]:
    return {
        "fun": lambda x: function(torch.tensor(x)).numpy(),
        "jac": lambda x: torch.func.jacrev(function)(torch.tensor(x)).numpy(),
    }


def with_slsqp(problem: Problem) -> tuple[Tensor, bool]:
    """The same, with exact derivatives and a tight tolerance."""
    start = np.array(problem.start, dtype=float)
    kinds = {"eq": problem.zero, "ineq": problem.positive}
    found = scipy.optimize.minimize(
        x0=start,
        **_for_scipy(lambda x: problem.cost(*x)),
        method="SLSQP",
        bounds=scipy.optimize.Bounds(problem.low, problem.high),
        constraints=[
            {"type": kind, **_for_scipy(functools.partial(_stacked, formulas))}
            for kind, formulas in kinds.items()
            if formulas(*torch.tensor(start))
        ],
        options={"ftol": 1e-10, "maxiter": 1000},
    )
    return torch.tensor(found.x), bool(found.success)


def is_solved(problem: Problem, x: Tensor) -> bool:
    """Whether a point is feasible, and has the published minimum."""
    misses = torch.cat([_stacked(problem.zero, x).abs(), -_stacked(problem.positive, x)])
    excess = float(problem.cost(*x)) - problem.minimum
    return bool((misses <= _TOLERANCE).all()) and excess <= _TOLERANCE * max(
        abs(problem.minimum), 1
    )


def steered(stages: int) -> tuple[float, float]:
    """The cost and the violation of a cart whose force and speed are limited, under RGGN."""
    forces = torch.zeros(stages, 1, dtype=torch.float64, requires_grad=True)
    optimizer = RGGN([forces], bounds=(-1, 1))

    def closure() -> Tensor:
        states = cart.driven(forces)
        loss: Tensor = cart.cost(states[:, 0], forces) + constraint(states[:, 1], upper=_FASTEST)
        return loss

    _until_converged(optimizer, closure)
    states = cart.driven(forces.detach())
    return float(cart.cost(states[:, 0], forces.detach())), max(
        float(states[:, 1].max()) - _FASTEST, 0
    )


def steered_by_slsqp(stages: int) -> tuple[float, float]:
    """The same in NumPy, with the sensitivities by hand."""
    step = cart.SECONDS / stages

    @functools.lru_cache(1)
    def simulated(forces: tuple[float, ...]) -> tuple[Any, Any]:
        states, slopes = np.zeros((stages + 1, 2)), np.zeros((stages + 1, 2, stages))
        for t, force in enumerate(forces):
            place, speed = states[t]
            root = (speed**2 + 0.01) ** 0.5
            states[t + 1] = place + step * speed, speed + step * (force - 0.2 * speed * root)
            slopes[t + 1, 0] = slopes[t, 0] + step * slopes[t, 1]
            slopes[t + 1, 1] = (1 - 0.2 * step * (root + speed**2 / root)) * slopes[t, 1]
            slopes[t + 1, 1, t] += step
        return states[1:], slopes[1:]

    def cost(forces: Any) -> tuple[float, Any]:
        states, slopes = simulated(tuple(forces))
        gradient = 2 * (states[:, 0] - 3) @ slopes[:, 0] + 0.02 * forces
        return stages * cart.cost(states[:, 0], forces), gradient

    limit = {
        "type": "ineq",
        "fun": lambda forces: _FASTEST - simulated(tuple(forces))[0][:, 1],
        "jac": lambda forces: -simulated(tuple(forces))[1][:, 1],
    }
    found = scipy.optimize.minimize(
        cost,
        np.zeros(stages),
        jac=True,
        method="SLSQP",
        bounds=[(-1, 1)] * stages,
        constraints=limit,
        options={"ftol": 1e-6 * stages, "maxiter": 1000},
    )
    return found.fun / stages, max(-limit["fun"](found.x).min(), 0)  # type: ignore[operator]


def run() -> Iterator[Table]:
    """In float64."""
    table = Table("hock-schittkowski", ["", "solved", "of", "not solved", "seconds"])
    for name, solve in (("RGGN", with_rggn), ("SLSQP", with_slsqp)):
        start = time.process_time()
        missed = [n for n, problem in PROBLEMS.items() if not is_solved(problem, solve(problem)[0])]
        count, seconds = len(PROBLEMS), time.process_time() - start
        table.add(name, count - len(missed), count, ", ".join(map(str, missed)), seconds)
    yield table
    table = Table("limited-control", ["stages", "method", "seconds", "cost", "violation"])
    for stages, name, steer in (
        (250, "RGGN", steered),
        (250, "SLSQP", steered_by_slsqp),
        (1000, "RGGN", steered),
        (1000, "SLSQP", steered_by_slsqp),
        (4000, "RGGN", steered),
    ):
        start = time.process_time()
        cost, violation = steer(stages)
        table.add(f"{stages:,}", name, time.process_time() - start, f"{cost:.6f}", float(violation))
    yield table
