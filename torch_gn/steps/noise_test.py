"""Finds the noise in a PINN's measurements, before the network fits it.

With fixed points, a network can fit any noise by breaking its equation between them. A weight decay
forbids that. It is the one of a Bayesian fit with that noise, and a normal prior on each weight.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from torch_gn.objective import terms
from torch_gn.objective.problem import Problem
from torch_gn.stored import Stored

_WINDOW = 4  # Steps between looks at the terms' losses
_STALL = 0.7  # A term that keeps this share of its loss over a window may be at its floor.
_FAINTEST = 1e-6  # Of a term's highest loss. A network's own errors are rough at that level.
_PRIOR = 4.0  # The variance of a weight. With 100, the equation begins to break between points.


@dataclass(frozen=True)
class NoiseTest(Stored, tag="noise test"):
    """The terms' last and highest losses, and the weight decay once one has been found noisy."""

    steps: int = 0
    last: tuple[float, ...] = ()
    highest: tuple[float, ...] = ()
    ridge: float = 0.0

    def after(self, problem: Problem, equations: Sequence[bool], steps: int) -> NoiseTest:
        """Take in the start of a step, after so many exact ones on all points or on samples."""
        if self.ridge or not equations or not problem.parameters.is_network():
            return self
        if self.last and steps < self.steps + _WINDOW:
            return self
        losses = tuple(terms.term_losses(problem))
        if not len(losses) == len(self.last) == len(equations):
            return NoiseTest(steps, losses, losses)
        highest = tuple(map(max, losses, self.highest))
        levels = [0.0]
        for term, loss in enumerate(losses):
            stalls = loss > max(_STALL * self.last[term], _FAINTEST * highest[term])
            if stalls and not equations[term]:
                levels.append(terms.noise_level(problem, term))
        return NoiseTest(steps, losses, highest, 2 * max(levels) / _PRIOR)
