"""Inverse PINNs with noisy sensors: the constant, the field, and the constant's error bar."""

from __future__ import annotations

import statistics
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn

from benchmarks.report import Table, in_parallel, searched
from recipes.data.sensors import EQUATIONS, Inverse
from torch_gn import RGGN

SEEDS = range(12)
_STEPS = 60
_DRAWS = 100
_ADAM, _LBFGS = 500, 500  # The peer's iterations


class Errors(NamedTuple):
    """Both are relative."""

    constant: float
    field: float


def _errors(problem: Inverse) -> Errors:
    constant = problem.constant.item() / problem.equation.constant - 1
    return Errors(abs(constant), problem.field_error())


def _fitted(name: str, seed: int, steps: int) -> tuple[Inverse, RGGN]:
    problem = Inverse(EQUATIONS[name], seed)
    optimizer = RGGN(problem.parameters())
    for _ in range(steps):
        optimizer.step(problem.loss)
    return problem, optimizer


def _peer(name: str, seed: int, weight: float) -> Errors:
    problem = Inverse(EQUATIONS[name], seed)
    adam = torch.optim.Adam(problem.parameters(), 1e-2, fused=True)
    lbfgs = torch.optim.LBFGS(problem.parameters(), max_iter=_LBFGS, line_search_fn="strong_wolfe")
    closure = _with_backward(problem, lambda: problem.loss(weight))
    for _ in range(_ADAM):
        adam.step(closure)
    lbfgs.step(closure)  # type: ignore[no-untyped-call]
    return _errors(problem)


def _with_backward(model: nn.Module, loss: Callable[[], Tensor]) -> Callable[[], Tensor]:
    def closure() -> Tensor:
        model.zero_grad()
        value = loss()
        value.backward()  # type: ignore[no-untyped-call]
        return value

    return closure


def compare(name: str) -> list[object]:
    """A row. The peer's weight on the data is the best for the field on the first seed."""
    weight = searched(lambda weight: _peer(name, SEEDS[0], weight).field, 1.0, 10.0)
    ours = [_errors(_fitted(name, seed, _STEPS)[0]) for seed in SEEDS]
    theirs = [_peer(name, seed, weight) for seed in SEEDS]
    cells: list[object] = [name]
    for own, other in zip(zip(*ours, strict=True), zip(*theirs, strict=True), strict=True):
        cells += [f"{statistics.median(errors):.1%} ({max(errors):.1%})" for errors in (own, other)]
        cells.append(sum(a <= b for a, b in zip(own, other, strict=True)))
    return cells


def covers(seed: int) -> bool:
    """Whether the heat equation's 95% interval holds the true constant."""
    problem, optimizer = _fitted("heat", seed, _STEPS // 2)
    error = optimizer.covariance(problem.loss, problem.constant).sqrt().item()
    return abs(problem.constant.item() - problem.equation.constant) <= 1.96 * error


def run() -> Iterator[Table]:
    """Each run has one thread."""
    columns = [
        f"{what}: {who}" for what in Errors._fields for who in ("RGGN", "peer", "seeds won of 12")
    ]
    table = Table("inverse", ["equation", *columns])
    for row in in_parallel(compare, [(name,) for name in EQUATIONS]):
        table.add(*row)
    yield table
    table = Table("coverage", ["draws", "95% intervals that hold the constant"])
    table.add(_DRAWS, sum(in_parallel(covers, [(100 + draw,) for draw in range(_DRAWS)])))
    yield table
