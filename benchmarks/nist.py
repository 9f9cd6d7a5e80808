"""NIST's 27 nonlinear regression problems (Statistical Reference Datasets)."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, atan, cos, exp, sin

from benchmarks.problems import data_file

Model = Callable[[Tensor, Tensor], Tensor]


def _rational(degree: int) -> Model:
    def model(b: Tensor, x: Tensor) -> Tensor:
        powers = torch.linalg.vander(x, N=degree + 1)
        result: Tensor = powers @ b[: degree + 1] / (1 + powers[:, 1:] @ b[degree + 1 :])
        return result

    return model


def _enso(b: Tensor, x: Tensor) -> Tensor:
    cycles = ((12, b[1], b[2]), (b[3], b[4], b[5]), (b[6], b[7], b[8]))
    angle = 2 * math.pi * x
    return b[0] + sum(c * cos(angle / period) + s * sin(angle / period) for period, c, s in cycles)


def _gauss(b: Tensor, x: Tensor) -> Tensor:
    return b[0] * exp(-b[1] * x) + sum(
        b[i] * exp(-(((x - b[i + 1]) / b[i + 2]) ** 2)) for i in (2, 5)
    )


MODELS: dict[str, Model] = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    **dict.fromkeys(("BoxBOD", "Misra1a"), lambda b, x: b[0] * (1 - exp(-b[1] * x))),
    **dict.fromkeys(("Chwirut1", "Chwirut2"), lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x)),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    **dict.fromkeys(("Gauss1", "Gauss2", "Gauss3"), _gauss),
    **dict.fromkeys(("Hahn1", "Thurber"), _rational(3)),
    "Kirby2": _rational(2),
    **dict.fromkeys(
        ("Lanczos1", "Lanczos2", "Lanczos3"), lambda b, x: exp(-b[1::2] * x[:, None]) @ b[::2]
    ),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[:, 0] * exp(-b[2] * x[:, 1]),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - atan(b[2] / (x - b[3])) / math.pi,
}


@dataclass(frozen=True)
class Reference:
    """A problem with its two starts and its certified answer."""

    residuals: Callable[[Tensor], Tensor]
    starts: tuple[Tensor, Tensor]
    parameters: Tensor
    standard_errors: Tensor


def load(name: str) -> Reference:
    """Read one problem's file."""
    lines = data_file(f"nist_strd/{name}.dat").read_text().splitlines()

    def numbers(rows: list[str]) -> Tensor:
        return torch.tensor([[float(v) for v in row.split()] for row in rows], dtype=torch.float64)

    table = numbers([line.split("=")[1] for line in lines if re.match(r"\s*b\d+\s*=", line)]).T
    data = numbers([line for line in lines[60:] if line.strip()])
    x, y = data[:, 1:].squeeze(1), data[:, 0].log() if name == "Nelson" else data[:, 0]
    return Reference(lambda b: MODELS[name](b, x) - y, (table[0], table[1]), table[2], table[3])


def digits(found: Tensor, certified: Tensor) -> float:
    """The number of leading digits that agree, in the worst entry."""
    error = ((found - certified) / certified).abs().max().nan_to_num(1.0)
    return float(-error.clamp_min(1e-11).log10())
