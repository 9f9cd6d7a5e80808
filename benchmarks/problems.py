"""Models and data that several benchmarks use."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

UCI = ("concrete", "energy", "kin8nm", "power-plant", "yacht")


class MissingDataError(Exception):
    """A benchmark needs a public data set that is not there."""


def data_file(name: str) -> Path:
    """A file in the folder that ``TORCH_GN_DATA`` names."""
    path = Path(os.environ.get("TORCH_GN_DATA", "data")) / name
    if not path.exists():
        raise MissingDataError(f"{path} is missing; set TORCH_GN_DATA (see docs/contributing.md)")
    return path


def small_cnn(batch_norm: bool = False) -> nn.Sequential:
    """Two convolutions and a linear layer for 28 x 28 digits: 5,994 parameters."""
    first, second = ([nn.BatchNorm2d(channels)] if batch_norm else [] for channels in (8, 16))
    return nn.Sequential(
        nn.Unflatten(1, (1, 28, 28)),
        *(nn.Conv2d(1, 8, 5), *first, nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Conv2d(8, 16, 5), *second, nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Flatten(), nn.Linear(256, 10)),
    )


@dataclass(frozen=True)
class Data:
    """Training and held-out samples."""

    x: Tensor
    y: Tensor
    x_test: Tensor
    y_test: Tensor


def hold_out(x: Tensor, y: Tensor, seed: int = 0) -> Data:
    """Set a random fifth aside."""
    order = torch.randperm(len(x), generator=torch.Generator().manual_seed(seed))
    test, train = order[: len(x) // 5], order[len(x) // 5 :]
    return Data(x[train], y[train], x[test], y[test])


def uci(name: str, seed: int = 0) -> Data:
    """A UCI regression set, standardised on its training part, with a fifth held out."""
    if name == "california":
        path = data_file("uci/california_housing.csv")
        rows = np.genfromtxt(path, delimiter=",", skip_header=1, usecols=range(9))
        rows = rows[~np.isnan(rows).any(1)]
    else:
        rows = np.loadtxt(data_file(f"uci/{name}.txt"))
    table = torch.from_numpy(rows).float()
    raw = hold_out(table[:, :-1], table[:, -1:], seed)
    x, x_test = ((t - raw.x.mean(0)) / raw.x.std(0) for t in (raw.x, raw.x_test))
    y, y_test = ((t - raw.y.mean(0)) / raw.y.std(0) for t in (raw.y, raw.y_test))
    return Data(x, y, x_test, y_test)


def mnist(seed: int = 0) -> Data:
    """5,000 MNIST digits, with a fifth held out."""
    rows = np.loadtxt(data_file("mnist/mnist_5k.csv.gz"), delimiter=",", dtype=np.uint8)
    table = torch.from_numpy(rows)
    return hold_out(table[:, :-1] / 255, table[:, -1].long(), seed)


def smooth_function(samples: int, inputs: int = 3, seed: int = 0) -> Data:
    """A noise-free function on the cube from -1 to 1."""
    x = 2 * torch.rand(samples, inputs, generator=torch.Generator().manual_seed(seed)) - 1
    y = torch.sin(3 * x[:, :1]) * torch.cos(2 * x[:, 1:2]) + x[:, 2:].square().mean(1, keepdim=True)
    return hold_out(x, y, seed)


def with_backward(
    optimizer: torch.optim.Optimizer, loss: Callable[[], Tensor]
) -> Callable[[], Any]:
    """The closure that every optimizer takes."""

    def closure() -> Tensor:
        optimizer.zero_grad()
        value = loss()
        value.backward()
        return value

    return closure
