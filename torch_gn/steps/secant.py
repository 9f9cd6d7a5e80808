"""Steps on fixed data that learn the curvature from gradients. This is not Gauss-Newton.

It is L-BFGS (Nocedal: Updating Quasi-Newton Matrices with Limited Storage), with a search that
needs the loss alone.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from torch import Tensor

from torch_gn.linalg import norm
from torch_gn.objective.batch import Trial
from torch_gn.objective.objective import Objective
from torch_gn.solvers.quadratic.bfgs import Secant, updated_solve, with_secant
from torch_gn.steps.damping import Search
from torch_gn.steps.rounding import is_lost, rounding, untestable
from torch_gn.stored import Stored

_HISTORY = 30
_ATTEMPTS = 40


@dataclass(frozen=True)
class SecantSearch(Stored):
    """The last moves with the gradient's changes along them, and the last point and gradient."""

    secants: tuple[Secant, ...] = ()
    last: tuple[Tensor, Tensor] | None = None

    def step(self, problem: Objective, budget: float) -> tuple[Search, SecantSearch]:
        """One step, and the rule for the next."""
        gradient, secants = problem.gradient, self.secants
        if self.last is not None:
            move, change = problem.start - self.last[0], gradient - self.last[1]
            kept = min(_HISTORY, max(int(budget / (2 * gradient.nbytes)), 1))
            secants = with_secant(secants, move, change, problem.eps, kept)
        trial = None
        if secants:
            move, change = secants[-1]
            scale = (move @ change) / (change @ change)
            trial = _search(problem, updated_solve(gradient, secants, lambda g: -scale * g))
        if trial is None:
            reach = 0.1 * norm(problem.start) or 1.0
            secants, trial = (), _search(problem, gradient * (-reach / problem.gradient_norm))
        search = Search(trial, 0.0, 0.0, converged=trial is None)
        return search, SecantSearch(secants, (problem.start, gradient.clone()))


def _search(problem: Objective, step: Tensor) -> Trial | None:
    """Shorten a step until it pays, or lengthen it while the loss falls as if it were linear."""
    slope, rate = -float(problem.gradient @ step), problem.rate
    if trial := untestable(problem, rate * step, slope, rate):
        return trial
    best, step = None, rate * step
    slope, whole = -float(problem.gradient @ step), not isinstance(rate, Tensor) and rate == 1
    for _ in range(_ATTEMPTS):
        if not rounding(problem) < slope < math.inf or is_lost(problem, step):
            break
        trial = problem.evaluate(step)
        quality = (problem.loss - trial.loss) / slope
        if best is not None and trial.loss >= best.loss:
            break
        if quality > 1e-4:
            best, factor = trial, 4.0
            if quality < 0.9 or not whole:
                break
        else:
            factor = max(0.5 / (1 - quality), 0.1)  # The minimum of a parabola
        step, slope = factor * step, factor * slope
    return best
