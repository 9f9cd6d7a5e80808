"""Algorithm 1 of Roulet, Fazel, Srinivasa and Harchaoui."""

from __future__ import annotations

import math
from dataclasses import dataclass

from torch import Tensor

from torch_gn.solvers.quadratic.system import System
from torch_gn.steps.rounding import is_lost, rounding
from torch_gn.steps.search import MOST_ATTEMPTS, Search, clamp_damping, first_damping
from torch_gn.stored import Stored


@dataclass(frozen=True)
class Doubling(Stored, tag="doubling"):
    """Doubles the scale until the loss is at most the model's minimum.

    Attributes:
        scale: The paper's nu-bar, or None to take it from the curvature.
        relief: Divides the scale before each step: 1 in the paper, 8 in the authors' experiments.
    """

    scale: float | None = None
    relief: float = 1.0

    def step(self, system: System) -> tuple[Search, Doubling]:
        """One pass of the algorithm's outer loop, and the rule for the next."""
        problem = system.problem
        rate = system.problem.rate
        damping = first_damping(system)
        found = None
        if self.scale is not None:
            damping = clamp_damping(self.scale / self.relief * problem.outer_norm, system)
        for _ in range(MOST_ATTEMPTS):
            step = system.direction(damping, None)  # The minimiser of the regularised model
            decrease = math.nan if step is None else -float(problem.gradient @ step) / 2
            if step is not None and math.isfinite(decrease):
                if decrease <= rounding(problem) or is_lost(problem, step):
                    break
                trial = problem.evaluate(step)
                if trial.loss <= problem.loss - decrease:  # The sufficient decrease
                    if isinstance(rate, Tensor) or rate != 1:
                        trial = problem.evaluate(rate * step)
                    if trial.loss < math.inf:
                        found = trial
                        break
            damping *= 2
        search = Search(found, damping, damping, converged=found is None)
        return search, self.but(scale=damping / problem.outer_norm)
