"""How often a fit from a poor start is right, and how often it wrongly says so."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator

import scipy.optimize
import torch
from torch import Tensor

from benchmarks import mgh
from benchmarks.curves import FAMILIES
from benchmarks.fresh_curves import FRESH, SEEDS, fresh_case
from benchmarks.report import Table, in_parallel
from torch_gn import RGGN, least_squares

_METHODS = ("least_squares", "RGGN", "SciPy, trf")
_ROUNDING = 1e-4  # Of the residuals' norm


def solve(method: str, residuals: Callable[[Tensor], Tensor], start: Tensor) -> tuple[Tensor, bool]:
    """The end of a run, and whether it claims success. RGGN gets 500 steps."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            if method == "least_squares":
                fit = least_squares(residuals, start)
                return fit.x, fit.success
            if method == "RGGN":
                optimizer = RGGN([x := start.clone().requires_grad_()])
                for _ in range(500):
                    optimizer.step(lambda: residuals(x).square().sum())
                    if optimizer.converged:
                        break
                warned = any("no minimum" in str(warning.message) for warning in caught)
                return x.detach(), optimizer.converged and not warned
            theirs = scipy.optimize.least_squares(
                lambda p: residuals(torch.from_numpy(p).to(start.dtype)).numpy(), start.numpy()
            )
            return torch.from_numpy(theirs.x), bool(theirs.success)
    except ValueError:  # The start is out of range.
        return start, False


def standard(method: str, name: str, factor: int) -> tuple[bool, bool]:
    """Whether a run reaches a published minimum, and whether it succeeds at no minimum at all."""
    problem = mgh.PROBLEMS[name]
    x, success = solve(method, problem.residuals, problem.scaled_start(factor))
    right = problem.is_solved(x)
    return right, success and not right and not mgh.is_local_minimum(problem.residuals, x)


def curve(method: str, name: str, seed: int) -> tuple[bool, bool]:
    """Whether a run reproduces exact data, and whether it succeeds without doing so."""
    residuals, start, data = FAMILIES[name].case(seed)
    x, success = solve(method, residuals, start)
    right = bool(residuals(x).norm() < 1e-6 * data.norm())
    return right, success and not right


def fresh(method: str, name: str, seed: int) -> tuple[bool, bool]:
    """Whether a run fits as well as the truth, and whether it succeeds at no minimum at all."""
    residuals, start, truth = fresh_case(name, seed)
    x, success = solve(method, residuals, start)
    right = bool(residuals(x).norm() <= residuals(truth).norm())
    return right, success and not right and not mgh.is_local_minimum(residuals, x)


def fresh_in_float32(method: str, name: str, seed: int) -> tuple[bool, bool]:
    """The same on float32 data. Rounding the result spoils its gradient, so float64 refines it."""
    residuals, _, truth = fresh_case(name, seed)
    x, success = solve(method, *fresh_case(name, seed, torch.float32)[:2])
    found = residuals(x.double()).norm()
    right = bool(found <= residuals(truth).norm())
    if right or not success:
        return right, False
    refined = least_squares(residuals, x.double()).x
    stays = bool(residuals(refined).norm() > (1 - _ROUNDING) * found)
    return right, not (stays and mgh.is_local_minimum(residuals, refined))


def run() -> Iterator[Table]:
    """Three sets of fits for three methods."""
    table = Table("success", ["runs", "method", "right", "false successes"])
    for title, judge, cases in (
        ("standard problems", standard, [(n, f) for n in mgh.PROBLEMS for f in (1, 10, 100)]),
        ("new curves", fresh, [(name, seed) for name in FRESH for seed in SEEDS]),
        ("new curves in float32", fresh_in_float32, [(n, seed) for n in FRESH for seed in SEEDS]),
    ):
        results = in_parallel(judge, [(method, *case) for method in _METHODS for case in cases])
        for method in _METHODS:
            right, false = zip(*(next(results) for _ in cases), strict=True)
            table.add(f"{len(cases)} {title}", method, sum(right), sum(false))
    yield table
