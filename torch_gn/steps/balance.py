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

_CONDITION = 100.0  # A condition's extra weight. With less, waves still fall to trivial solutions.
_INERTIA = 0.7  # Averages the noise of the sampled rows out over a few steps
_WIDEST = 1e12  # A larger weight would leave the other terms no digits.
_FADING = 0.25  # In each step, so that the damping can follow
_SLIGHT = 0.01  # A term with under this share of the curvature is a regulariser.


@dataclass(frozen=True)
class Balance(Stored, tag="balance"):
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
            return self.replace(equations=(), logs=())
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
        return self.replace(logs=tuple(logs))

    def faded(self) -> Balance:
        """One step nearer to the user's own loss."""
        return self.replace(strength=max(self.strength - _FADING, 0.0))
