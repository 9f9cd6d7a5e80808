"""The Levenberg-Marquardt loop, for optimizers and for fits.

A step that gains enough of what its model has predicted is kept, and that share decides how much
the next one is damped. An optimizer's damping is added to the curvature (`search`). A fit's is one
over the radius of its trust region (`fitting.iteration`).
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

Number = Any
"""One number for each problem: a tensor in a batch, and else Python's, which is far faster."""

SUFFICIENT = 1e-3  # A step is kept if it gains this share of the prediction.
POOR, GOOD = 0.25, 0.75  # Shares of the prediction, as in any trust-region method
FALL, RISE = 3.0, 2.0  # Of the damping. They differ, so that it cannot cycle.


def where(condition: Number, yes: Number, no: Number) -> Number:
    """``torch.where`` for either kind of `Number`."""
    if isinstance(condition, Tensor):
        return torch.where(condition, yes, no)
    return yes if condition else no


def some(condition: Number) -> bool:
    """Whether it holds for any problem."""
    return bool(condition.any() if isinstance(condition, Tensor) else condition)


def next_factor(ratio: Number, good: float = GOOD) -> Number:
    """The factor for the damping after a step that gained this share of the prediction."""
    return where(ratio > good, 1 / FALL, where(ratio > POOR, 1.0, RISE))


class Loop(ABC):
    """Runs on one problem, or on a batch of them side by side.

    Attributes:
        failures: The last steps in a row that have failed.
        growth: The damping's rise after the first of them. Each further one is ``growth_ratio``
            times the last.
    """

    failures: Number = 0
    growth = RISE**2
    growth_ratio = 1.0

    @abstractmethod
    def attempt(self) -> Number:
        """Try the step for the present damping. Returns a factor for that, or zero on failure."""

    @abstractmethod
    def adapt(self, factor: Number) -> bool:
        """Multiply the damping. Returns whether to go on."""

    def iterate(self, attempts: int) -> None:
        """Right after a failure, the damping does not fall."""
        for _ in range(attempts):
            factor = self.attempt()
            failures = self.failures
            kept = factor > 0
            factor = where((failures > 0) & (factor < 1), 1.0, factor)
            self.failures = where(kept, 0, failures + 1)
            if not self.adapt(where(kept, factor, self.growth * self.growth_ratio**failures)):
                break
