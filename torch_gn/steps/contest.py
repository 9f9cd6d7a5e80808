"""Decides between exact steps and cheap Kronecker steps, by what each gains for its cost.

Costs are estimated from shapes and gains are read from the losses, so no clock takes part.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from torch_gn.objective.problem import SmoothProblem
from torch_gn.solvers.quadratic.choice import FEW_PARAMETERS, MOMENT, exact_cost, gradient_cost
from torch_gn.stored import Stored

_DEAR = 300.0  # Up to this many passes, an exact step on fixed data pays from the start.
_DEAR_BATCH = 100.0  # Up to this many, it may pay on batches without noise,
_DEAR_TALL = 30.0  # and up to this many on batches that determine all parameters.
_NOISE_FREE = 0.01
_TRIAL = 16


@dataclass(frozen=True, kw_only=True)
class Contest(Stored):
    """A choice that stays.

    Attributes:
        cheap: Whether the next step is a Kronecker step.
        stochastic: The kind of data that the choice was made for; None for an unseen kind.
        rows: The size of that data.
    """

    cheap: bool
    stochastic: bool | None = None
    rows: int = 0

    def after(self, loss: float) -> Contest:
        """Take in the loss at the start of a step."""
        return self


@dataclass(frozen=True, kw_only=True)
class NoiseContest(Contest):
    """On changing batches, exact steps pay only where there is no noise to fit.

    They are tried once the loss has fallen a hundredfold. They stay for as long as the loss halves
    whenever their number doubles, which noise soon prevents. Each failure puts the next trial off.

    Attributes:
        level: The running mean of the loss, and ``mark`` what it has to get below.
        steps: All steps, and ``stint`` the exact ones in a row.
        due: The step before which no trial begins.
    """

    level: float = 0.0
    mark: float = 0.0
    steps: int = 0
    stint: int = 0
    due: int = _TRIAL

    def after(self, loss: float) -> Contest:
        steps = self.steps + 1
        level = min(self.level or loss, loss) if steps <= 3 else 0.8 * self.level + 0.2 * loss
        state = self.but(steps=steps, level=level)
        if steps <= 3:
            return state.but(mark=_NOISE_FREE * level)
        if self.cheap:
            begin = steps >= self.due and level < self.mark
            return state.but(cheap=False, mark=level / 2, stint=0) if begin else state
        stint = self.stint + 1
        if stint < _TRIAL or stint.bit_count() > 1:
            return state.but(stint=stint)
        if level < self.mark:
            return state.but(stint=stint, mark=level / 2)
        return state.but(cheap=True, mark=level / 3, due=4 * steps)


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

    def after(self, loss: float) -> Contest:
        lowest, steps = min(self.lowest, loss), self.steps + 1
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

    if problem.headless or problem.size <= FEW_PARAMETERS or not problem.rows:
        return fixed(problem.headless)
    if stochastic and not squares:
        return fixed(True)
    one_pass = gradient_cost(problem)
    # Most other losses come in mini-batches, where an exact first step is lost time.
    allowed = MOMENT if squares else MOMENT / 5
    if stochastic is None and (2 if squares else 50) * one_pass > allowed:
        return fixed(True)  # Even the price would take several passes to find.
    direct, cost = exact_cost(problem, budget, one_pass)
    if stochastic is None:
        return fixed(cost > (allowed if direct else MOMENT / 5))
    if stochastic:
        if not direct or cost > _DEAR_BATCH * one_pass:
            return fixed(True)
        if problem.rows >= 4 * problem.size and cost <= _DEAR_TALL * one_pass:
            return fixed(False)
        return NoiseContest(cheap=True, stochastic=True, rows=problem.rows)
    if cost <= max(MOMENT, _DEAR * one_pass if direct else 0):
        return fixed(False)
    price, rival = max(cost / one_pass, 50.0), 0.3 if direct else 0.1
    return StallContest(cheap=True, stochastic=False, rows=problem.rows, price=price, rival=rival)
