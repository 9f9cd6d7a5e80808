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


def next_factor(quality: Number, good: float = GOOD) -> Number:
    """The factor for the damping after a step that gained this share of the prediction."""
    return where(quality > good, 1 / FALL, where(quality > POOR, 1.0, RISE))


class Loop(ABC):
    """Runs on one problem, or on a batch of them side by side.

    Attributes:
        failures: The last steps in a row that were not kept.
        growth: The damping's rise after the first of them. Each further one is ``acceleration``
            times the last.
    """

    failures: Number = 0
    growth, acceleration = 2 * RISE, 1.0

    @abstractmethod
    def attempt(self) -> Number:
        """Try the proposed step. Returns a factor for the damping, or zero if it is not kept."""

    @abstractmethod
    def propose(self, factor: Number) -> bool:
        """Find the step under so many times its damping. Returns whether there is one to try."""

    def iterate(self, attempts: int) -> None:
        """Go on from a proposed step. Right after a failure, the damping does not fall."""
        for _ in range(attempts):
            factor, failures = self.attempt(), self.failures
            kept = factor > 0
            factor = where((failures > 0) & (factor < 1), 1.0, factor)
            self.failures = where(kept, 0, failures + 1)
            if not self.propose(where(kept, factor, self.growth * self.acceleration**failures)):
                break
