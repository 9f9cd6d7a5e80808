"""Problems of Hock and Schittkowski: Test Examples for Nonlinear Programming Codes, by number."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from torch import cos, exp, log, sin

Formulas = Callable[..., Sequence[Any]]


def _none(*_: Any) -> Sequence[Any]:
    return ()


class Problem(NamedTuple):
    """Formulas take the unknowns one by one. ``zero`` must be 0, and ``positive`` at least 0."""

    start: Sequence[float]
    minimum: float
    cost: Callable[..., Any]
    zero: Formulas = _none
    positive: Formulas = _none
    low: Any = -math.inf
    high: Any = math.inf


_INF = math.inf
_ROOT = math.sqrt(2)


def _rosenbrock(a: Any, b: Any) -> Any:
    return 100 * (b - a**2) ** 2 + (1 - a) ** 2


def _chain(a: Any, b: Any, c: Any, d: Any, e: Any) -> Any:
    return (a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4 + (e - 1) ** 6


def _sphere(a: Any, b: Any, c: Any, d: Any, e: Any) -> Sequence[Any]:
    return a**2 + b**2 + c**2 + d**2 + e**2 - 10, b * c - 5 * d * e, a**3 + b**3 + 1


# fmt: off
PROBLEMS = {
    1: Problem([-2, 1], 0, _rosenbrock, low=[-_INF, -1.5]),
    4: Problem([1.125, 0.125], 8 / 3, lambda a, b: (a + 1) ** 3 / 3 + b, low=[1, 0]),
    5: Problem([0, 0], -math.sqrt(3) / 2 - math.pi / 3,
        lambda a, b: sin(a + b) + (a - b) ** 2 - 1.5 * a + 2.5 * b + 1,
        low=[-1.5, -3], high=[4, 3]),
    6: Problem([-1.2, 1], 0, lambda a, b: (1 - a) ** 2, lambda a, b: [10 * (b - a**2)]),
    7: Problem([2, 2], -math.sqrt(3), lambda a, b: log(1 + a**2) - b,
        lambda a, b: [(1 + a**2) ** 2 + b**2 - 4]),
    9: Problem([0, 0], -0.5, lambda a, b: sin(math.pi * a / 12) * cos(math.pi * b / 16),
        lambda a, b: [4 * a - 3 * b]),
    10: Problem([-10, 10], -1, lambda a, b: a - b,
        positive=lambda a, b: [-3 * a**2 + 2 * a * b - b**2 + 1]),
    11: Problem([4.9, 0.1], -8.498464223, lambda a, b: (a - 5) ** 2 + b**2 - 25,
        positive=lambda a, b: [b - a**2]),
    12: Problem([0, 0], -30, lambda a, b: a**2 / 2 + b**2 - a * b - 7 * a - 7 * b,
        positive=lambda a, b: [25 - 4 * a**2 - b**2]),
    14: Problem([2, 2], 9 - 2.875 * math.sqrt(7), lambda a, b: (a - 2) ** 2 + (b - 1) ** 2,
        lambda a, b: [a - 2 * b + 1], lambda a, b: [1 - a**2 / 4 - b**2]),
    15: Problem([-2, 1], 306.5, _rosenbrock,
        positive=lambda a, b: [a * b - 1, a + b**2], high=[0.5, _INF]),
    18: Problem([2, 2], 5, lambda a, b: 0.01 * a**2 + b**2,
        positive=lambda a, b: [a * b - 25, a**2 + b**2 - 25], low=[2, 0], high=50),
    19: Problem([20.1, 5.84], -6961.81381, lambda a, b: (a - 10) ** 3 + (b - 20) ** 3,
        positive=lambda a, b: [
            (a - 5) ** 2 + (b - 5) ** 2 - 100, 82.81 - (b - 5) ** 2 - (a - 6) ** 2],
        low=[13, 0], high=100),
    21: Problem([-1, -1], -99.96, lambda a, b: 0.01 * a**2 + b**2 - 100,
        positive=lambda a, b: [10 * a - b - 10], low=[2, -50], high=50),
    22: Problem([2, 2], 1, lambda a, b: (a - 2) ** 2 + (b - 1) ** 2,
        positive=lambda a, b: [2 - a - b, b - a**2]),
    23: Problem([3, 1], 2, lambda a, b: a**2 + b**2,
        positive=lambda a, b: [a + b - 1, a**2 + b**2 - 1, 9 * a**2 + b**2 - 9, a**2 - b, b**2 - a],
        low=-50, high=50),
    24: Problem([1, 0.5], -1, lambda a, b: ((a - 3) ** 2 - 9) * b**3 / (27 * math.sqrt(3)),
        positive=lambda a, b: [
            a / math.sqrt(3) - b, a + math.sqrt(3) * b, 6 - a - math.sqrt(3) * b], low=0),
    26: Problem([-2.6, 2, 2], 0, lambda a, b, c: (a - b) ** 2 + (b - c) ** 4,
        lambda a, b, c: [(1 + b**2) * a + c**4 - 3]),
    27: Problem([2, 2, 2], 0.04, lambda a, b, c: 0.01 * (a - 1) ** 2 + (b - a**2) ** 2,
        lambda a, b, c: [a + c**2 + 1]),
    28: Problem([-4, 1, 1], 0, lambda a, b, c: (a + b) ** 2 + (b + c) ** 2,
        lambda a, b, c: [a + 2 * b + 3 * c - 1]),
    29: Problem([1, 1, 1], -16 * _ROOT, lambda a, b, c: -a * b * c,
        positive=lambda a, b, c: [48 - a**2 - 2 * b**2 - 4 * c**2]),
    31: Problem([1, 1, 1], 6, lambda a, b, c: 9 * a**2 + b**2 + 9 * c**2,
        positive=lambda a, b, c: [a * b - 1], low=[-10, 1, -10], high=[10, 10, 1]),
    32: Problem([0.1, 0.7, 0.2], 1, lambda a, b, c: (a + 3 * b + c) ** 2 + 4 * (a - b) ** 2,
        lambda a, b, c: [1 - a - b - c], lambda a, b, c: [6 * b + 4 * c - a**3 - 3], low=0),
    34: Problem([0, 1.05, 2.9], -math.log(math.log(10)), lambda a, b, c: -a,
        positive=lambda a, b, c: [b - exp(a), c - exp(b)], low=0, high=[100, 100, 10]),
    35: Problem([0.5, 0.5, 0.5], 1 / 9,
        lambda a, b, c: 9 - 8 * a - 6 * b - 4 * c + 2 * a * (a + b + c) + 2 * b**2 + c**2,
        positive=lambda a, b, c: [3 - a - b - 2 * c], low=0),
    36: Problem([10, 10, 10], -3300, lambda a, b, c: -a * b * c,
        positive=lambda a, b, c: [72 - a - 2 * b - 2 * c], low=0, high=[20, 11, 42]),
    39: Problem([2, 2, 2, 2], -1, lambda a, b, c, d: -a,
        lambda a, b, c, d: [b - a**3 - c**2, a**2 - b - d**2]),
    40: Problem([0.8] * 4, -0.25, lambda a, b, c, d: -a * b * c * d,
        lambda a, b, c, d: [a**3 + b**2 - 1, a**2 * d - c, d**2 - b]),
    42: Problem([1] * 4, 28 - 10 * _ROOT,
        lambda a, b, c, d: (a - 1) ** 2 + (b - 2) ** 2 + (c - 3) ** 2 + (d - 4) ** 2,
        lambda a, b, c, d: [a - 2, c**2 + d**2 - 2]),
    43: Problem([0] * 4, -44,
        lambda a, b, c, d: a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d,
        positive=lambda a, b, c, d: [
            8 - a**2 - b**2 - c**2 - d**2 - a + b - c + d,
            10 - a**2 - 2 * b**2 - c**2 - 2 * d**2 + a + d,
            5 - 2 * a**2 - b**2 - c**2 - 2 * a + b + d]),
    46: Problem([_ROOT / 2, 1.75, 0.5, 2, 2], 0, _chain,
        lambda a, b, c, d, e: [a**2 * d + sin(d - e) - 1, b + c**4 * d**2 - 2]),
    60: Problem([2, 2, 2], 0.03256820025,
        lambda a, b, c: (a - 1) ** 2 + (a - b) ** 2 + (b - c) ** 4,
        lambda a, b, c: [a * (1 + b**2) + c**4 - 4 - 3 * _ROOT], low=-10, high=10),
    63: Problem([2, 2, 2], 961.7151721,
        lambda a, b, c: 1000 - a**2 - 2 * b**2 - c**2 - a * b - a * c,
        lambda a, b, c: [8 * a + 14 * b + 7 * c - 56, a**2 + b**2 + c**2 - 25], low=0),
    64: Problem([1, 1, 1], 6299.842428,
        lambda a, b, c: 5 * a + 50000 / a + 20 * b + 72000 / b + 10 * c + 144000 / c,
        positive=lambda a, b, c: [1 - 4 / a - 32 / b - 120 / c], low=1e-5),
    65: Problem([-5, 5, 0], 0.9535288567,
        lambda a, b, c: (a - b) ** 2 + (a + b - 10) ** 2 / 9 + (c - 5) ** 2,
        positive=lambda a, b, c: [48 - a**2 - b**2 - c**2],
        low=[-4.5, -4.5, -5], high=[4.5, 4.5, 5]),
    71: Problem([1, 5, 5, 1], 17.0140173, lambda a, b, c, d: a * d * (a + b + c) + c,
        lambda a, b, c, d: [a**2 + b**2 + c**2 + d**2 - 40],
        lambda a, b, c, d: [a * b * c * d - 25], low=1, high=5),
    77: Problem([2] * 5, 0.24150513, lambda a, *rest: (a - 1) ** 2 + _chain(a, *rest),
        lambda a, b, c, d, e: [a**2 * d + sin(d - e) - 2 * _ROOT, b + c**4 * d**2 - 8 - _ROOT]),
    78: Problem([-2, 1.5, 2, -1, -1], -2.91970041, lambda *x: math.prod(x), _sphere),
    80: Problem([-2, 2, 2, -1, -1], 0.0539498478, lambda a, *rest: exp(a * math.prod(rest)),
        _sphere, low=[-2.3, -2.3, -3.2, -3.2, -3.2], high=[2.3, 2.3, 3.2, 3.2, 3.2]),
    100: Problem([1, 2, 0, 4, 0, 1, 1], 680.6300573,
        lambda a, b, c, d, e, f, g: (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2
        + 10 * e**6 + 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g,
        positive=lambda a, b, c, d, e, f, g: [
            127 - 2 * a**2 - 3 * b**4 - c - 4 * d**2 - 5 * e,
            282 - 7 * a - 3 * b - 10 * c**2 - d + e,
            196 - 23 * a - b**2 - 6 * f**2 + 8 * g,
            -4 * a**2 - b**2 + 3 * a * b - 2 * c**2 - 5 * f + 11 * g]),
}
# fmt: on
