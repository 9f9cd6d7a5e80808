"""Liu et al., Figure 3: a stationary point of logistic regression with a non-convex penalty."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Literal

import torch
from jsonargparse.typing import NonNegativeFloat
from torch import Tensor

from recipes import runner
from recipes.data import libsvm
from recipes.experiments import nonlinear_systems

QUICK = {"datasets": ["a1a"], "steps": 30}


@dataclass(kw_only=True)
class Config(nonlinear_systems.Config):
    """The data and the penalty.

    Args:
        datasets: LIBSVM sets.
        data: The folder that holds them. Without one, synthetic stand-ins are used.
        download: Fetch missing files into that folder.
        regularisation: The weight of ``sum(x^2 / (1 + x^2))``.
    """

    datasets: list[Literal["a1a", "w1a", "splice"]]
    data: str | None
    download: bool
    regularisation: NonNegativeFloat


def gradient(signed: Tensor, regularisation: float, x: Tensor) -> Tensor:
    """The objective's gradient, for rows of features times their labels."""
    penalty = 2 * regularisation * x / (1 + x.square()).square()
    return penalty - torch.sigmoid(-(signed @ x)) @ signed / len(signed)


def main(config: Config, run: runner.Run) -> None:
    """Compare the methods on every set."""
    run.synthetic = config.data is None
    systems: dict[str, nonlinear_systems.System] = {}
    torch.manual_seed(config.seed)
    for name in config.datasets:
        features, labels = libsvm.load(name, config.data, config.download)
        signed = labels[:, None] * features / features.abs().max()
        residuals = functools.partial(gradient, signed, config.regularisation)
        start = signed.new_zeros(signed.shape[1])
        systems[name] = nonlinear_systems.System(residuals, start, 0.01 * torch.randn_like(start))
    nonlinear_systems.compare(config, run, systems, "logistic_regression")
