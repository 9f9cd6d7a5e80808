"""The problems of Moré, Garbow and Hillstrom: Testing Unconstrained Optimization Software.

Left out are Osborne's two, which need long tables of data, and the two linear ones of rank 1.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

Residuals = Callable[[Tensor], Tensor]
_T = torch.float64


@dataclass(frozen=True)
class Problem:
    """``minima`` are the published sums of squares, local ones included."""

    residuals: Residuals
    start: Tensor
    minima: Sequence[float]

    def scaled_start(self, factor: int) -> Tensor:
        """A start at zero becomes the factor itself, as in MINPACK's tests."""
        return self.start * factor if self.start.any() or factor == 1 else self.start + factor

    def is_solved(self, x: Tensor) -> bool:
        """Whether the sum of squares is a published one, to their six digits."""
        value = float(self.residuals(x).square().sum())
        return any(abs(value - known) <= 2e-5 * known + 1e-15 for known in self.minima)


PROBLEMS: dict[str, Problem] = {}


def _problem(start: Sequence[float] | Tensor, *minima: float) -> Callable[[Residuals], Residuals]:
    def register(residuals: Residuals) -> Residuals:
        name = residuals.__name__.strip("_").replace("_", " ")
        PROBLEMS[name] = Problem(residuals, torch.as_tensor(start, dtype=_T), minima)
        return residuals

    return register


def _to(count: int) -> Tensor:
    return torch.arange(1, count + 1, dtype=_T)


def _data(text: str) -> Tensor:
    return torch.tensor([float(word) for word in text.split()], dtype=_T)


def _join(*parts: Tensor) -> Tensor:
    return torch.cat([part.reshape(-1) for part in parts])


@_problem([-1.2, 1], 0)
def _rosenbrock(x: Tensor) -> Tensor:
    return _join(10 * (x[1::2] - x[::2] ** 2), 1 - x[::2])


@_problem([0.5, -2], 0, 48.9842)
def _freudenstein_roth(x: Tensor) -> Tensor:
    a, b = x
    return _join(a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b)


@_problem([0, 1], 0)
def _powell_badly_scaled(x: Tensor) -> Tensor:
    return _join(1e4 * x[0] * x[1] - 1, (-x).exp().sum() - 1.0001)


@_problem([1, 1], 0)
def _brown_badly_scaled(x: Tensor) -> Tensor:
    return _join(x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2)


@_problem([1, 1], 0)
def _beale(x: Tensor) -> Tensor:
    return _data("1.5 2.25 2.625") - x[0] * (1 - x[1].expand(3).cumprod(0))


@_problem([0.3, 0.4], 124.362)
def _jennrich_sampson(x: Tensor) -> Tensor:
    return 2 + 2 * _to(10) - (_to(10)[:, None] * x).exp().sum(1)


@_problem([-1, 0, 0], 0)
def _helical_valley(x: Tensor) -> Tensor:
    turn = (x[1] / x[0]).atan() / (2 * math.pi) + 0.5 * (x[0] < 0)
    return _join(10 * (x[2] - 10 * turn), 10 * (x[:2].norm() - 1), x[2])


_BARD = _data(".14 .18 .22 .25 .29 .32 .35 .39 .37 .58 .73 .96 1.34 2.10 4.39")


@_problem([1, 1, 1], 8.21487e-3)
def _bard(x: Tensor) -> Tensor:
    u, v = _to(15), 16 - _to(15)
    return _BARD - x[0] - u / (v * x[1] + u.minimum(v) * x[2])


_BELL = _data(".0009 .0044 .0175 .0540 .1295 .2420 .3521 .3989")


@_problem([0.4, 1, 0], 1.12793e-8)
def _gaussian(x: Tensor) -> Tensor:
    values = x[0] * torch.exp(-x[1] * ((8 - _to(15)) / 2 - x[2]) ** 2 / 2)
    return values - _join(_BELL, _BELL[:-1].flip(0))


_MEYER = _data(
    "34780 28610 23650 19630 16370 13720 11540 9744 8261 7030 6005 5147 4427 3820 3307 2872"
)


@_problem([0.02, 4000, 250], 87.9458)
def _meyer(x: Tensor) -> Tensor:
    return x[0] * torch.exp(x[1] / (45 + 5 * _to(16) + x[2])) - _MEYER


@_problem([5, 2.5, 0.15], 0)
def _gulf(x: Tensor) -> Tensor:
    t = _to(99) / 100
    return torch.exp(-((25 + (-50 * t.log()) ** (2 / 3) - x[1]).abs() ** x[2]) / x[0]) - t


@_problem([0, 10, 20], 0)
def _box(x: Tensor) -> Tensor:
    t = _to(10) / 10
    return (-t * x[0]).exp() - (-t * x[1]).exp() - x[2] * ((-t).exp() - (-10 * t).exp())


@_problem([3, -1, 0, 1], 0)
def _powell_singular(x: Tensor) -> Tensor:
    a, b, c, d = x.view(-1, 4).T
    return _join(a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2)


@_problem([-3, -1, -3, -1], 0)
def _wood(x: Tensor) -> Tensor:
    a, b, c, d = x
    valleys = 10 * (b - a**2), 1 - a, 90**0.5 * (d - c**2), 1 - c
    return _join(*valleys, 10**0.5 * (b + d - 2), (b - d) / 10**0.5)


_RATES = _data(".1957 .1947 .1735 .1600 .0844 .0627 .0456 .0342 .0323 .0235 .0246")
_DOSES = _data("4 2 1 .5 .25 .167 .125 .1 .0833 .0714 .0625")


@_problem([0.25, 0.39, 0.415, 0.39], 3.07505e-4)
def _kowalik_osborne(x: Tensor) -> Tensor:
    return _RATES - x[0] * _DOSES * (_DOSES + x[1]) / (_DOSES * (_DOSES + x[2]) + x[3])


@_problem([25, 5, -5, -1], 85822.2)
def _brown_dennis(x: Tensor) -> Tensor:
    t = _to(20) / 5
    return (x[0] + t * x[1] - t.exp()) ** 2 + (x[2] + x[3] * t.sin() - t.cos()) ** 2


@_problem([1, 2, 1, 1, 1, 1], 0, 5.65565e-3)
def _biggs(x: Tensor) -> Tensor:
    t = _to(13) / 10
    model = x[2] * (-t * x[0]).exp() - x[3] * (-t * x[1]).exp() + x[5] * (-t * x[4]).exp()
    return model - ((-t).exp() - 5 * (-10 * t).exp() + 3 * (-4 * t).exp())


@_problem([0.0] * 9, 1.39976e-6)
def _watson(x: Tensor) -> Tensor:
    powers = torch.linalg.vander(_to(29) / 29, N=len(x))
    inner = powers[:, :-1] @ (_to(len(x) - 1) * x[1:]) - (powers @ x) ** 2 - 1
    return _join(inner, x[0], x[1] - x[0] ** 2 - 1)


@_problem([-1.2, 1] * 5, 0)
def _extended_rosenbrock(x: Tensor) -> Tensor:
    return _rosenbrock(x)


@_problem([3, -1, 0, 1] * 3, 0)
def _extended_powell(x: Tensor) -> Tensor:
    return _powell_singular(x)


@_problem(_to(10), 7.08765e-5)
def _penalty_one(x: Tensor) -> Tensor:
    return _join(1e-5**0.5 * (x - 1), x @ x - 0.25)


@_problem([0.5] * 10, 2.93660e-4)
def _penalty_two(x: Tensor) -> Tensor:
    grown, known = (x / 10).exp(), (_to(10) / 10).exp()
    slight = _join(grown[1:] + grown[:-1] - known[1:] - known[:-1], grown[1:] - math.exp(-0.1))
    return _join(x[0] - 0.2, 1e-5**0.5 * slight, _to(10).flip(0) @ x**2 - 1)


@_problem(1 - _to(10) / 10, 0)
def _variably_dimensioned(x: Tensor) -> Tensor:
    total = _to(10) @ (x - 1)
    return _join(x - 1, total, total**2)


@_problem([0.1] * 10, 0)
def _trigonometric(x: Tensor) -> Tensor:
    return 10 - x.cos().sum() + _to(10) * (1 - x.cos()) - x.sin()


@_problem([0.5] * 10, 0, 1)
def _brown_almost_linear(x: Tensor) -> Tensor:
    return _join(x[:-1] + x.sum() - 11, x.prod() - 1)


_GRID = _to(10) / 11


@_problem(_GRID * (_GRID - 1), 0)
def _boundary_value(x: Tensor) -> Tensor:
    return (x + _GRID + 1) ** 3 / 242 - F.pad(x, (1, 1)).diff(n=2)


@_problem(_GRID * (_GRID - 1), 0)
def _integral_equation(x: Tensor) -> Tensor:
    kernel = _GRID[:, None].minimum(_GRID) * (1 - _GRID[:, None].maximum(_GRID))
    return x + kernel @ (x + _GRID + 1) ** 3 / 22


@_problem([-1.0] * 10, 0)
def _broyden_tridiagonal(x: Tensor) -> Tensor:
    padded = F.pad(x, (1, 1))
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


@_problem([-1.0] * 10, 0)
def _broyden_banded(x: Tensor) -> Tensor:
    band = torch.ones(10, 10, dtype=_T).tril(1).triu(-5).fill_diagonal_(0)
    return x * (2 + 5 * x**2) + 1 - band @ (x * (1 + x))


@_problem([1.0] * 10, 10)
def _linear(x: Tensor) -> Tensor:
    return F.pad(x, (0, 10)) - x.sum() / 10 - 1


@_problem(_to(8) / 9, 3.51687e-3)
def _chebyquad(x: Tensor) -> Tensor:
    values = [torch.ones_like(x), 2 * x - 1]
    for _ in range(7):
        values.append(2 * values[1] * values[-1] - values[-2])
    integrals = torch.where(_to(8) % 2 == 0, 1 / (1 - _to(8) ** 2), 0)
    return torch.stack(values[1:]).mean(1) - integrals


def is_local_minimum(residuals: Callable[[Tensor], Tensor], x: Tensor) -> bool:
    """By the true Hessian, in units of the parameters' sizes: no way down, and no flat way out."""
    sizes = x.abs().clamp_min(1e-3)

    def total(change: Tensor) -> Tensor:
        return residuals(x + sizes * change).square().sum()

    zero = torch.zeros_like(x)
    values, vectors = torch.linalg.eigh(torch.func.hessian(total)(zero).nan_to_num())
    slope = torch.func.grad(total)(zero) @ vectors
    value = float(total(zero))
    return bool(values[0] > 1e-9 * value and (slope**2 / values).sum() < 1e-8 * value)
