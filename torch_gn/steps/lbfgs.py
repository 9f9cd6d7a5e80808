"""Steps on fixed data that learn the curvature from gradients. This is not Gauss-Newton.

It is L-BFGS (Nocedal: Updating Quasi-Newton Matrices with Limited Storage). A step has to begin by
calling the closure where the last one ended, so it makes several iterations to be worth that call.

For a network, the matrix that the pairs update is a Kronecker product for each weight. Its factors
come from the pairs' changes of gradient, whose covariance follows the curvature. For a few
parameters it is the identity until the run stalls, and then a diagonal of their measured units.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_gn.linalg import norm
from torch_gn.objective.batch import Trial
from torch_gn.objective.problem import Problem
from torch_gn.parameters import FEW_PARAMETERS, Parameters
from torch_gn.record import LBFGS
from torch_gn.solvers.quadratic.bfgs import Secant, updated_solve, with_secant
from torch_gn.solvers.quadratic.preconditioner import KroneckerFactors
from torch_gn.steps.method import Method, Plan, Proposal, Search, searched
from torch_gn.steps.rounding import WORTHWHILE, is_lost, rounding, untestable
from torch_gn.steps.units import is_slow, measured_units
from torch_gn.stored import Stored

_HISTORY = 60  # Pairs. More save few passes, and each costs five vector operations an iteration.
_NETWORK_HISTORY = 20  # Under the factors, more save none.
_VECTORS = 3  # For each pair: its own two, and its copy as a sample of the factors
_SHIFT = 0.01  # Of the factors' mean curvature. What lies below is too uncertain to follow.
_ITERATIONS = 20  # In a step, as in torch.optim.LBFGS
_ATTEMPTS = 40  # Enough to shorten a step until it is lost in rounding
_FIRST_MOVE = 0.1  # Of the parameters' norm, while nothing is known of the curvature
_ARMIJO = 1e-4  # Nocedal and Wright's shares of the slope for a line search
_LINEAR = 0.9
_LONGER = 4.0  # The most that one of its trials changes the length, up
_SHORTEST = 0.1  # and down
_UNLIKE = 1e3  # The pairs make up for units that differ by less.


@dataclass(frozen=True)
class Pairs(Stored, tag="L-BFGS"):
    """What L-BFGS has learnt.

    Attributes:
        secants: The last moves, with the gradient's changes along them.
        last: The last point and gradient.
        units: The parameters' units, if they are far apart.
        measured_at: The loss at which units were last measured.
    """

    secants: tuple[Secant, ...] = ()
    last: tuple[Tensor, Tensor] | None = None
    units: Tensor | None = None
    measured_at: float = math.inf


def history_bytes(size: int) -> int:
    """What a network's whole history takes in float32."""
    return _VECTORS * _NETWORK_HISTORY * size * torch.float32.itemsize


class _Point(NamedTuple):
    trial: Trial
    gradient: Tensor  # Zero unless it was asked for


@dataclass
class LimitedMemoryBFGS(Method[Pairs]):
    """Keeps as many pairs as ``budget`` bytes hold."""

    budget: float

    def propose(self, problem: Problem, state: Pairs, plan: Plan) -> Proposal[Pairs]:
        zero = torch.zeros_like(problem.start)
        rate = problem.rate
        start = _Point(Trial(zero, problem.loss), problem.gradient.clone())
        end, state = self._iterate(problem, start, state)
        if _doubts_units(problem, end, state):
            state = state.replace(measured_at=problem.loss)
            units = measured_units(problem)
            if units.max() > _UNLIKE * units.min():
                fresh = Pairs(last=(problem.start, start.gradient), units=units)
                other, fresh = self._iterate(problem, start, fresh)
                if other and (end is None or other.trial.loss < end.trial.loss):
                    end = other
                    state = fresh.replace(measured_at=problem.loss)
        if end is not None and not isinstance(rate, Tensor) and rate != 1:
            moves = end.trial.move, _downhill(problem, norm(end.trial.move))
            end = next(filter(None, (_search(problem, start, x, rate) for x in moves)), None)
        search = Search(end and end.trial, 0.0, 0.0, converged=end is None)
        return searched(problem, search, state, solver="secant", method=LBFGS)

    def _iterate(self, problem: Problem, start: _Point, old: Pairs) -> tuple[_Point | None, Pairs]:
        # Only the first call shows what the closure does to gradients. Uneven rates would turn the
        # sum of several iterations uphill, so they scale a single one.
        uneven = isinstance(problem.rate, Tensor)
        secants = old.secants
        last = old.last
        several = not (problem.edited or uneven)
        point = start
        rate = problem.rate if uneven else 1.0
        network = several and problem.parameters.is_network()
        room = max(int(self.budget / (_VECTORS * problem.gradient.nbytes)), 1)
        kept = min(_NETWORK_HISTORY if network else _HISTORY, room)
        enough = network and 2 * len(secants) >= _NETWORK_HISTORY
        inverse: Callable[[Tensor], Tensor] = torch.positive
        if old.units is not None:
            inverse = functools.partial(_in_units, old.units)
        elif enough:
            inverse = _inverse_curvature(problem.parameters, secants)
        # A run's first step may have a mini-batch, which many iterations would fit.
        for _ in range(_ITERATIONS if several and last is not None else 1):
            here = problem.start + point.trial.move
            if last is not None:
                move = here - last[0]
                change = point.gradient - last[1]
                secants = with_secant(secants, move, change, problem.eps, kept, old.units)
            last = (here, point.gradient)
            found = None
            if secants:
                move, change = secants[-1]
                scale = -(move @ change) / (change @ inverse(change))
                step = updated_solve(point.gradient, secants, inverse, scale)
                found = _search(problem, point, step, rate, several)
            if found is None and point is start:
                secants = ()
                step = _first_step(problem, old.units)
                found = _search(problem, point, step, rate, several)
            if found is None:
                break
            point = found
        return None if point is start else point, old.replace(secants=secants, last=last)


def _doubts_units(problem: Problem, end: _Point | None, state: Pairs) -> bool:
    """Whether a run on a few parameters has stalled, and has got on since the last measurement."""
    if problem.size > FEW_PARAMETERS or problem.edited:
        return False
    got_on = abs(state.measured_at - problem.loss) > WORTHWHILE * abs(problem.loss)
    return got_on and is_slow(problem, end and end.trial)


def _in_units(units: Tensor, gradient: Tensor) -> Tensor:
    return units * (units * gradient)


def _first_step(problem: Problem, units: Tensor | None) -> Tensor:
    """While there are no pairs."""
    if units is None:
        return _downhill(problem, _FIRST_MOVE * norm(problem.start) or 1.0)
    return -_in_units(units, problem.gradient) / norm(units * problem.gradient)


def _downhill(problem: Problem, length: float) -> Tensor:
    return -length / problem.gradient_norm * problem.gradient


def _inverse_curvature(
    parameters: Parameters, secants: tuple[Secant, ...]
) -> Callable[[Tensor], Tensor]:
    """Up to a factor. The samples get entries of a mean square of 1."""
    samples = torch.stack([change for _, change in secants])
    for sample in samples:
        sample.div_(norm(sample) / math.sqrt(len(sample)))
    factors = KroneckerFactors.first(parameters).after(parameters, samples)
    return functools.partial(factors.solve, parameters, _SHIFT)


def _search(
    problem: Problem,
    start: _Point,
    step: Tensor,
    rate: Tensor | float,
    differentiate: bool = False,
) -> _Point | None:
    """Shorten a step until it pays, or lengthen it while the loss falls as if it were linear."""
    if trial := untestable(problem, rate * step, -float(start.gradient @ step), rate):
        return _Point(trial, start.gradient)
    best = None
    step = rate * step
    slope = -float(start.gradient @ step)
    whole = not isinstance(rate, Tensor) and rate == 1
    for _ in range(_ATTEMPTS):
        if not rounding(problem) < slope < math.inf or is_lost(problem, step):
            break
        gradient = torch.zeros_like(step)
        trial = problem.evaluate(
            start.trial.move + step, gradient=gradient if differentiate else None
        )
        ratio = (start.trial.loss - trial.loss) / slope
        if best is not None and trial.loss >= best.trial.loss:
            break
        if ratio > _ARMIJO:
            best = _Point(trial, gradient)
            factor = _LONGER
            if ratio < _LINEAR or not whole:
                break
        else:
            factor = max(0.5 / (1 - ratio), _SHORTEST)  # The minimum of a parabola
        step = factor * step
        slope = factor * slope
    return best
