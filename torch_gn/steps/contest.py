"""Decides between exact steps and cheap Kronecker steps, by what each gains for its cost.

Costs are estimated from shapes and gains are read from the losses, so no clock takes part.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torch_gn.autograd.graph import kind
from torch_gn.jacobian.sparse import MANY_UNKNOWNS, may_be_sparse, rough_squares
from torch_gn.jacobian.stages import couplings
from torch_gn.objective.objective import Objective
from torch_gn.objective.problem import Problem, SmoothProblem
from torch_gn.objective.terms import is_plain_sum
from torch_gn.solvers.quadratic.choice import (
    FEW_PARAMETERS,
    MOMENT,
    exact_cost,
    gradient_cost,
    may_solve_sparsely,
    structured,
)
from torch_gn.stored import Stored

_DEAR = 300.0  # Up to this many passes, an exact step on fixed data pays from the start.
_DEAR_BATCH = 100.0  # Up to this many, it may pay on batches without noise,
DEAR_SAMPLE = 30.0  # and up to this many from the start, on tall batches or collocation points.
_NOISE_FREE = 0.05
_PROGRESS = 0.7
_TRIAL = 32
_CROWD = 100  # Where each unknown meets so many, factors fill in and gradients spread fast.
_SECANT_ROUND = 20.0
_CONDITION = 100.0


@dataclass(frozen=True, kw_only=True)
class Contest(Stored):
    """A choice that stays.

    Attributes:
        cheap: Whether the next step is a cheap one.
        stochastic: The kind of data that the choice was made for; None for an unseen kind.
        rows: The size of that data.
        secant: Whether the cheap steps are secant steps instead.
    """

    cheap: bool
    stochastic: bool | None = None
    rows: int = 0
    secant: bool = False

    @property
    def kronecker(self) -> bool:
        """Whether the next step is a Kronecker step."""
        return self.cheap and not self.secant

    def suits(self, problem: Objective, stochastic: bool) -> bool:
        """Whether the choice was made for data of this kind and, if it is fixed, of this size."""
        resized = isinstance(problem, SmoothProblem) and problem.rows != self.rows
        if problem.overruled and not (type(self) is Contest and self.cheap):
            return False
        return stochastic == self.stochastic and (stochastic or not resized)

    def after(self, loss: float, iterations: int = 1) -> Contest:
        """Take in the loss at the start of a step, and the iterations that led there."""
        return self


@dataclass(frozen=True, kw_only=True)
class NoiseContest(Contest):
    """On changing batches, exact steps pay only where there is no noise to fit.

    Noise shows as a floor. So exact steps begin once the loss is far below its start and still
    falling. They end when doubling their number no longer lowers it, and each such failure puts
    the next trial off.

    Attributes:
        level: The running mean of the loss, and ``past`` that over most of the run.
        goal: What the level has to get below before a trial.
        mark: The level when the exact steps last doubled in number; zero before any.
        steps: All steps, and ``stint`` the exact ones in a row.
    """

    level: float = 0.0
    past: float = 0.0
    goal: float = 0.0
    mark: float = 0.0
    steps: int = 0
    stint: int = 0

    def after(self, loss: float, iterations: int = 1) -> Contest:
        steps, stint = self.steps + 1, 0 if self.cheap else self.stint + 1
        if steps <= 3:  # One of the first batches may be an outlier.
            level = min(self.level or loss, loss)
            return self.but(steps=steps, level=level, past=level, goal=_NOISE_FREE * level)
        level = self.level + max(0.1, 3 / steps) * (loss - self.level)
        past = self.past + 2 / steps * (level - self.past)
        state = self.but(steps=steps, stint=stint, level=level, past=past)
        if self.cheap:
            begin = level < min(self.goal, past / 1.5) and steps >= _TRIAL
            return state.but(cheap=False, mark=level) if begin else state
        if stint < _TRIAL or stint.bit_count() > 1:
            return state
        if level < _PROGRESS * self.mark:
            return state.but(mark=level)
        return state.but(cheap=True, mark=level, goal=level / 4)


@dataclass(frozen=True, kw_only=True)
class StallContest(Contest):
    """On fixed data that makes exact steps dear, whichever kind gained more last time goes on.

    Attributes:
        price: An exact step, in cheap ones.
        rival: The other kind's last gain: the loss's relative fall in the time of an exact step.
        lowest: The lowest loss of this round, and ``mark`` that of the last.
        steps: The steps of this round.
    """

    price: float
    rival: float
    lowest: float = math.inf
    mark: float | None = None
    steps: int = 0

    def after(self, loss: float, iterations: int = 1) -> Contest:
        lowest, steps = min(self.lowest, loss), self.steps + iterations
        mark = loss if self.mark is None else self.mark
        cost = steps / self.price if self.cheap else steps
        if cost < (1 if self.cheap else 4):
            return self.but(lowest=lowest, mark=mark, steps=steps)
        gain = (mark - lowest) / (max(abs(mark), abs(lowest)) or 1.0) / cost
        state = self.but(lowest=math.inf, mark=lowest, steps=0)
        if gain > self.rival / (1 if self.cheap else 2):
            return state
        return state.but(cheap=not self.cheap, rival=max(gain, 0.0), mark=None)


def open_contest(problem: SmoothProblem, stochastic: bool | None, budget: float) -> Contest:
    """The choice for a problem. ``stochastic`` is None in a first step, which cannot tell."""
    squares = problem.is_least_squares()

    def fixed(cheap: bool) -> Contest:
        return Contest(cheap=cheap, stochastic=stochastic, rows=problem.rows)

    if problem.headless or problem.overruled:
        small = stochastic is None and gradient_cost(problem) < MOMENT / 100
        return fixed(True).but(secant=small or stochastic is False)
    if problem.lacks_curvature and not stochastic and problem.size <= FEW_PARAMETERS:
        settings: dict[str, Any] = {"stochastic": stochastic, "rows": problem.rows, "secant": True}
        return StallContest(cheap=True, price=_SECANT_ROUND, rival=0.0, **settings)
    network = problem.parameters.is_network()
    if (problem.size <= FEW_PARAMETERS and not (stochastic and network)) or not problem.rows:
        return fixed(False)
    if stochastic and not squares:
        return fixed(True)
    gradients_first = not stochastic and _spurns_factors(problem)
    if not stochastic and not gradients_first and structured(problem, _CROWD):
        return fixed(False)
    one_pass = gradient_cost(problem)
    # Most other losses come in mini-batches, where an exact first step is lost time.
    allowed = MOMENT if squares else MOMENT / 5
    if stochastic is None and (2 if squares else 50) * one_pass > allowed:
        return fixed(True)  # Even the price would take several passes to find.
    direct, cost = exact_cost(problem, budget, one_pass)
    affordable = cost <= (max(8 * MOMENT, _DEAR * one_pass) if direct else MOMENT)
    shallow = _suits_secants(problem, direct and affordable, cost / one_pass)
    if stochastic is None:
        return fixed(shallow or cost > (allowed if direct else MOMENT / 5))
    if stochastic:
        if not direct or cost > _DEAR_BATCH * one_pass:
            return fixed(True)
        if problem.rows >= 4 * problem.size and cost <= DEAR_SAMPLE * one_pass:
            return fixed(False)
        if problem.differential:  # Its exact steps have stalled already, or are too dear.
            return fixed(True)
        return NoiseContest(cheap=True, stochastic=True, rows=problem.rows)
    if problem.lacks_curvature or shallow:
        price = max(cost / one_pass, _SECANT_ROUND)
        settings = {"stochastic": False, "rows": problem.rows, "secant": True}
        cheap = shallow or cost > min(MOMENT, _DEAR_BATCH * one_pass)
        sparse = shallow and may_solve_sparsely(problem)
        price = min(price, _SECANT_ROUND + problem.size**3 / 6 / one_pass) if sparse else price
        rival = 0.7 if (sparse or (shallow and direct)) and not gradients_first else 0.02
        return StallContest(cheap=cheap, price=price, rival=rival, **settings)
    if affordable:
        return fixed(False)
    price, rival = max(cost / one_pass, 50.0), 0.3 if direct else 0.1
    return StallContest(cheap=True, stochastic=False, rows=problem.rows, price=price, rival=rival)


def _spurns_factors(problem: SmoothProblem) -> bool:
    """Whether a problem that may be sparse would gain too little from each sparse factorisation.

    The model knows nothing of a kink, as in total variation. And where penalties give every unknown
    a fair share of its curvature, gradients converge fast: factors then only win on plain squares.
    """
    if problem.single is None or problem.ranks.size > 1 or problem.size <= MANY_UNKNOWNS:
        return False
    model, diagonal = problem.single.model, problem.diagonal
    if not may_be_sparse(model.graph) or couplings(model.graph):
        return False
    if model.split.kinks and not model.split.branched:
        return True
    least = float(diagonal.min()) if isinstance(diagonal, Tensor) else diagonal
    if not least or is_plain_sum(problem, squares=True):
        return False
    return float(rough_squares(problem.single.quadratic.jacobian).mean()) < _CONDITION * least


def _suits_secants(problem: SmoothProblem, affordable: bool, price: float) -> bool:
    """Whether to begin with secant steps, where an exact one costs ``price`` passes.

    Kronecker factors say nothing about an input, such as an image, that is being optimised. And a
    linear model's curvature hardly changes, so that secants soon learn it.
    """
    dear = problem.size > MANY_UNKNOWNS and price > _DEAR
    if problem.single is None or problem.ranks.size > 1 or (affordable and not dear):
        return False
    graph, one_layer = problem.single.model.graph, not problem.parameters.is_network()
    # On squares, a few exact steps finish a linear model.
    shallow = may_be_sparse(graph) or (
        one_layer and not (affordable and problem.is_least_squares())
    )
    return shallow and not any(kind(node) == "Embedding" for node in graph.order)


def open_kinked(problem: Problem, stochastic: bool | None) -> Contest:
    """The same for `ProxLinear`. A network's subproblem costs hundreds of passes."""
    cheap = stochastic is not False and problem.size > FEW_PARAMETERS and problem.has_kinks()
    if cheap and stochastic is None:
        cheap = problem.rows * problem.size * min(problem.rows, problem.size) > MOMENT / 50
    return Contest(cheap=cheap, stochastic=stochastic, rows=problem.rows)
