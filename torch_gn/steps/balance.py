"""Weights for the terms of a physics-informed loss, which fade out when they have done their work.

An equation's residual has far longer Jacobian rows than a condition's, so a damped step serves the
equation first, and finds one of its trivial solutions. Each term is therefore divided by its rows'
mean squared norm (Wang, Yu and Perdikaris: When and why PINNs fail to train), and conditions then
get more weight still.

Where all terms can reach zero, that changes the path alone. Where they cannot, the loss stalls,
and the weights fade to 1.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

from torch_gn.stored import Stored

_CONDITION = 100.0
_INERTIA = 0.7
_WIDEST = 1e12
_WINDOW = 8
_STALL = 0.9
_FADING = 0.25
_SLIGHT = 0.01


@dataclass(frozen=True)
class Trend(Stored):
    """Compares the terms' means over windows of steps, which grow with the run.

    Attributes:
        sums: Those of the terms in this window, and ``count`` its steps.
        means: Those of the last window.
        stalled: Whether the last step closed a window that gained little.
    """

    steps: int = 0
    count: int = 0
    sums: tuple[float, ...] = ()
    means: tuple[float, ...] = ()
    stalled: bool = False

    def after(self, losses: Sequence[float], weights: Sequence[float]) -> Trend:
        """Take in the terms at the start of a step."""
        steps, count = self.steps + 1, self.count + 1
        sums = tuple(map(sum, zip(self.sums or [0.0] * len(losses), losses, strict=False)))
        if count < max(_WINDOW, steps // 4):
            return Trend(steps, count, sums, self.means)
        means = tuple(total / count for total in sums)
        now, before = (
            sum(x * w for x, w in zip(values, weights or [1.0] * len(values), strict=False))
            for values in (means, self.means)
        )
        return Trend(steps, means=means, stalled=bool(self.means) and now > _STALL * before)


@dataclass(frozen=True)
class Balance(Stored):
    """The weights.

    Attributes:
        equations: Which terms are equations. Empty if the loss is not weighed.
        logs: The logarithm of each term's whole weight.
        strength: The share of those that is applied.
    """

    equations: tuple[bool, ...] = ()
    logs: tuple[float, ...] = ()
    strength: float = 1.0

    @property
    def weights(self) -> tuple[float, ...]:
        """One factor for each term, or none."""
        return tuple(math.exp(self.strength * x) for x in self.logs if self.strength)

    def is_regulariser(self, traces: Sequence[float], masses: Sequence[float]) -> bool:
        """Whether a small coefficient has made the terms with derivatives a slight addition."""
        return all(
            sum(itertools.compress(values, self.equations)) < _SLIGHT * sum(values)
            for values in (traces, masses)
        )

    def measured(self, traces: Sequence[float], masses: Sequence[float]) -> Balance:
        """Take in each term's trace of the curvature, and of its outer function's alone."""
        if len(traces) != len(self.equations):
            return self.but(equations=(), logs=())
        rows = [
            t / m if 0 < t < math.inf and m else 0.0 for t, m in zip(traces, masses, strict=True)
        ]
        pairs = list(zip(rows, self.equations, strict=True))
        longest = max(row for row, equation in pairs if equation)
        logs = []
        for index, (row, equation) in enumerate(pairs):
            weight = longest / row if row and longest else 1.0
            weight = weight if equation else _CONDITION * max(weight, 1.0)
            new = math.log(min(weight, _WIDEST))
            logs.append(new + _INERTIA * (self.logs[index] - new) if self.logs else new)
        return self.but(logs=tuple(logs))

    def faded(self) -> Balance:
        """One step nearer to the user's own loss."""
        return self.but(strength=max(self.strength - _FADING, 0.0))
