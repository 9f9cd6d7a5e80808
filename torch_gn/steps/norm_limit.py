"""A bound on the weights' norm, while another optimizer moves other parameters of the same loss.

Exact steps find large weights that cancel, and those amplify whatever the other optimizer does
until it diverges. So large weights may only grow slowly, which lets that harm show while it is
still slight. Then they are cut back.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from torch_gn.linalg import norm
from torch_gn.objective.problem import Problem
from torch_gn.solvers.quadratic.system import System
from torch_gn.steps.method import Search
from torch_gn.steps.rounding import FAINT, rounding
from torch_gn.stored import Stored

_FREE = 10.0  # The weights may grow this much at once, which a fresh head needs.
_GROWTH = 1.1  # In a step. Divergence takes some tens of steps.
_GROWTH_AFTER_CUT = 1.02
_FIRST_ALARM = 0.1  # The harm, over the loss, that causes the first cut,
_ALARM = 1.0  # and later ones
_RISING = 1.5  # Harm counts if it exceeds the recent most by this factor,
_FADING = 0.9  # and that fades by this one.
_CUT = 0.7  # Halves the curvature that the other optimizer meets
_RIDGE = 1.5  # The ridge rises in fine steps, as too much of it raises the loss.
_DAMPING = 4.0
_NEXT = 0.1  # Of the ridge: a lower first damping would only propose huge weights again.
_ATTEMPTS = 30  # Enough for five decades of the ridge


@dataclass(frozen=True)
class NormLimit(Stored, tag="norm limit"):
    """What the other optimizer's steps have done.

    Attributes:
        expected: The loss at which the last step ended.
        harm: The most that they have added to it lately.
        limit: On the norm of the weights, and ``ridge`` what last held them there.
        cut: Whether there has been a cut. From then on, the other optimizer gets the gradient
            after each step, so that the two do not correct the same error twice.
    """

    expected: float | None = None
    harm: float = 0.0
    limit: float = math.inf
    ridge: float = 0.0
    cut: bool = False

    def observed(self, problem: Problem) -> NormLimit:
        """Take in the loss at the start of a step."""
        if not problem.shared or self.expected is None:
            return NormLimit()
        harm = problem.loss - self.expected
        size = norm(problem.start)
        cut = self.cut
        if abs(harm) <= FAINT * rounding(problem) and self.limit == math.inf:
            return self  # The other parameters stand still.
        growth = _GROWTH_AFTER_CUT if cut else _GROWTH
        alarm = _ALARM if cut else _FIRST_ALARM
        limit = _FREE * max(size, 1.0) if self.limit == math.inf else growth * self.limit
        if self.ridge and harm > max(alarm * abs(self.expected), _RISING * self.harm):
            limit = min(limit, _CUT * size)
            cut = True
        return self.replace(harm=max(harm, _FADING * self.harm), limit=limit, cut=cut)

    def held(self, system: System, search: Search) -> tuple[Search, NormLimit]:
        """The search's step, or else one with a ridge that keeps the weights within the limit."""
        problem = system.problem
        start = system.problem.start
        if search.trial is None or norm(start + search.trial.move) <= self.limit:
            return search, self
        damping = search.damping
        ridge = self.ridge / 2 or search.damping
        for _ in range(_ATTEMPTS):
            step = system.direction(damping + ridge, start * (-ridge / (damping + ridge)))
            if step is None or norm(start + step) > self.limit:
                ridge *= _RIDGE
                continue
            trial = problem.evaluate(problem.rate * step)
            relief = ridge / 2 * (norm(start) ** 2 - norm(start + trial.move) ** 2)
            if trial.loss <= problem.loss + relief:
                return Search(trial, damping, max(damping, ridge * _NEXT)), self.replace(
                    ridge=ridge
                )
            damping = _DAMPING * max(damping, ridge)
        return search._replace(trial=None), self.replace(ridge=ridge)
