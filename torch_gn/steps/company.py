"""Step control beside another optimizer, which moves other parameters of the same loss.

Exact steps find large weights that cancel, and those amplify whatever the other optimizer does
until it diverges. So large weights may only grow slowly, which lets that harm show while it is
still slight. Then they are cut back.
"""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass

from torch_gn.linalg import norm
from torch_gn.objective.objective import Objective
from torch_gn.solvers.quadratic.system import System
from torch_gn.steps.damping import Search
from torch_gn.stored import Stored

_FREE = 10.0  # The weights may grow this much at once.
_GROWTH = 1.1
_ALARM = (0.1, 1.0)  # The harm, over the loss, that causes the first cut and later ones
_CUT = 0.7
_LATER = 1.02  # The growth after a cut
_ATTEMPTS = 30


@dataclass(frozen=True)
class Company(Stored):
    """What the other optimizer's steps have done.

    Attributes:
        expected: The loss at which the last step ended.
        harm: The most that they have added to it lately.
        limit: On the norm of the weights, and ``ridge`` what last held them there.
        troubled: Whether there has been a cut. From then on, the other optimizer gets the gradient
            after each step, so that the two do not correct the same error twice.
    """

    expected: float | None = None
    harm: float = 0.0
    limit: float = math.inf
    ridge: float = 0.0
    troubled: bool = False

    def observed(self, problem: Objective) -> Company:
        """Take in the loss at the start of a step."""
        if not problem.shared or self.expected is None:
            return Company()
        harm, size = problem.loss - self.expected, norm(problem.start)
        if abs(harm) <= 100 * problem.eps * abs(problem.loss) and self.limit == math.inf:
            return self  # The other parameters stand still.
        growth, troubled = _LATER if self.troubled else _GROWTH, self.troubled
        limit = _FREE * max(size, 1.0) if self.limit == math.inf else growth * self.limit
        if self.ridge and harm > max(_ALARM[self.troubled] * abs(self.expected), 1.5 * self.harm):
            limit, troubled = min(limit, _CUT * size), True
        return self.but(harm=max(harm, 0.9 * self.harm), limit=limit, troubled=troubled)

    def held(self, system: System, search: Search) -> tuple[Search, Company]:
        """The search's step, or else one with a ridge that keeps the weights within the limit."""
        problem, start = system.problem, system.problem.start
        if search.trial is None or norm(start + search.trial.move) <= self.limit:
            return search, self
        damping, ridge = search.damping, self.ridge / 2 or search.damping
        for _ in range(_ATTEMPTS):
            step = system.direction(damping + ridge, start * (-ridge / (damping + ridge)))
            if step is None or norm(start + step) > self.limit:
                ridge *= 1.5
                continue
            trial = problem.evaluate(problem.rate * step)
            relief = ridge / 2 * (norm(start) ** 2 - norm(start + trial.move) ** 2)
            if trial.loss <= problem.loss + relief:
                return Search(trial, damping, max(damping, ridge / 10)), self.but(ridge=ridge)
            damping = 4 * max(damping, ridge)
        return dataclasses.replace(search, trial=None), self.but(ridge=ridge)
