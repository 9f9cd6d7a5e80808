"""Steps on fixed data that learn the curvature from gradients. This is not Gauss-Newton.

It is L-BFGS (Nocedal: Updating Quasi-Newton Matrices with Limited Storage). A step has to begin by
calling the closure where the last one ended, so it makes several iterations to be worth that call.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_gn.linalg import norm
from torch_gn.methods.method import Method, Plan, Proposal, searched
from torch_gn.objective.batch import Trial
from torch_gn.objective.objective import Objective
from torch_gn.record import QUASI_NEWTON
from torch_gn.solvers.quadratic.bfgs import Secant, updated_solve, with_secant
from torch_gn.steps.rounding import is_lost, rounding, untestable
from torch_gn.steps.search import Search
from torch_gn.stored import Stored

_HISTORY = 60  # Pairs. More save few passes, and each costs five vector operations an iteration.
_ITERATIONS = 20  # In a step, as in torch.optim.LBFGS
_ATTEMPTS = 40  # Enough to shorten a step until it is lost in rounding
_FIRST_MOVE = 0.1  # Of the parameters' norm, while nothing is known of the curvature
_ARMIJO, _LINEAR = 1e-4, 0.9  # Nocedal and Wright's shares of the slope for a line search
_LONGER, _SHORTEST = 4.0, 0.1  # The most that one of its trials changes the length


@dataclass(frozen=True)
class Pairs(Stored, tag="L-BFGS"):
    """The last moves with the gradient's changes along them, and the last point and gradient."""

    secants: tuple[Secant, ...] = ()
    last: tuple[Tensor, Tensor] | None = None


@dataclass
class LBFGS(Method[Pairs]):
    """Keeps as many pairs as ``budget`` bytes hold."""

    budget: float

    def first_state(self) -> Pairs:
        return Pairs()

    def propose(self, problem: Objective, state: Pairs, plan: Plan) -> Proposal[Pairs]:
        point = _Point(
            Trial(torch.zeros_like(problem.start), problem.loss), problem.gradient.clone()
        )
        kept = min(_HISTORY, max(int(self.budget / (2 * problem.gradient.nbytes)), 1))
        secants, last, trial = state.secants, state.last, None
        # Only the first call shows what the closure does to gradients, and lr scales one iteration.
        several = not (problem.edited or isinstance(problem.rate, Tensor)) and problem.rate == 1
        for _ in range(min(len(secants) + 1, _ITERATIONS) if several else 1):
            here = problem.start + point.trial.move
            if last is not None:
                move, change = here - last[0], point.gradient - last[1]
                secants = with_secant(secants, move, change, problem.eps, kept)
            last, found = (here, point.gradient), None
            if secants:
                move, change = secants[-1]
                scale = -(move @ change) / (change @ change)
                step = updated_solve(point.gradient, secants, scale.mul)
                found = _search(problem, point, step, several)
            if found is None and trial is None:
                step = point.gradient * (-(_FIRST_MOVE * norm(here) or 1.0) / problem.gradient_norm)
                secants, found = (), _search(problem, point, step, several)
            if found is None:
                break
            point, trial = found, found.trial
        search = Search(trial, 0.0, 0.0, converged=trial is None)
        return searched(problem, search, Pairs(secants, last), solver="secant", method=QUASI_NEWTON)


class _Point(NamedTuple):
    trial: Trial
    gradient: Tensor  # Zero unless it was asked for


def _search(problem: Objective, start: _Point, step: Tensor, differentiate: bool) -> _Point | None:
    """Shorten a step until it pays, or lengthen it while the loss falls as if it were linear."""
    slope, rate = -float(start.gradient @ step), problem.rate
    if trial := untestable(problem, rate * step, slope, rate):
        return _Point(trial, start.gradient)
    best, step = None, rate * step
    slope, whole = -float(start.gradient @ step), not isinstance(rate, Tensor) and rate == 1
    for _ in range(_ATTEMPTS):
        if not rounding(problem) < slope < math.inf or is_lost(problem, step):
            break
        gradient = torch.zeros_like(step)
        trial = problem.evaluate(
            start.trial.move + step, gradient=gradient if differentiate else None
        )
        quality = (start.trial.loss - trial.loss) / slope
        if best is not None and trial.loss >= best.trial.loss:
            break
        if quality > _ARMIJO:
            best, factor = _Point(trial, gradient), _LONGER
            if quality < _LINEAR or not whole:
                break
        else:
            factor = max(0.5 / (1 - quality), _SHORTEST)  # The minimum of a parabola
        step, slope = factor * step, factor * slope
    return best
