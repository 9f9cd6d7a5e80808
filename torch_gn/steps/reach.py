"""Refuses a step that throws a parameter to where it has no effect.

From a poor start, the linear model asks for huge moves that cancel each other. The loss may even
fall there, while a rate or a width has left the data behind, and no gradient leads it back.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from torch_gn.jacobian.sparse import estimated_squares, may_be_sparse
from torch_gn.solvers.quadratic.system import System
from torch_gn.steps.method import Search

FEW_NUMBERS = 20
"""Up to here, a parameter that has run away is brought back afterwards, as in a fit."""

WEAK = 1e-3
"""An effect of less than this share is too small to locate a minimum, or to lead back to one."""

_UNRECOVERED = 0.1  # Where a poor start gets no second one, even a fall to this share is refused.
_AS_PREDICTED = 0.99  # A step that gains this share of the prediction was nearly linear.
_RETREAT = 10.0  # The damping's rise after such a loss
_RETREATS = 12  # So many of those cross float64's digits.
_PROBES = 6  # Enough that chance seldom looks like a collapse
_FAIR_PROBES = 2


def has_vanished(old: Any, new: Any, old_cost: Any, new_cost: Any, share: float = WEAK) -> Any:
    """From its column's norms, whether a parameter has run to where it has lost its effect.

    Columns that shrink along with the residuals, as after a start far too high, have lost nothing.
    """
    return new * old_cost**0.5 < share * old * new_cost**0.5


def _loses_a_parameter(system: System, search: Search) -> bool:
    """The trial point is linearised only if some parameter has moved far."""
    problem = system.problem
    trial = search.trial
    if trial is None or problem.single is None:
        return False
    start = problem.start
    move = trial.move
    predicted = float((search.damping * system.metric * move - problem.gradient) @ move) / 2
    trusted = system.fair_start or problem.loss - trial.loss > _AS_PREDICTED * predicted
    # Of many entries, some near zero always move by more than their own size.
    allowance = start.abs().mean() if trusted else 0.0
    if not (move.abs() > start.abs() + allowance).any():
        return False
    probes = _FAIR_PROBES if system.fair_start else _PROBES
    before = estimated_squares(problem.single.plain_jacobian, probes)
    with problem.jacobian_at(start + move) as there:
        if there is None:
            return True
        after = estimated_squares(there, probes)
    share = WEAK if system.fair_start else _UNRECOVERED
    collapsed = has_vanished(before.sqrt(), after.sqrt(), abs(problem.loss), abs(trial.loss), share)
    return bool(((move.abs() > start.abs()) & collapsed).any())


def may_run_away(system: System) -> bool:
    """Whether a dense system's unknowns are no layer's weights, and more than a few numbers."""
    problem = system.problem
    if system.name != "primal" or problem.single is None or problem.ranks.size > 1:
        return False
    many = problem.size > FEW_NUMBERS and not problem.parameters.is_network()
    return many and may_be_sparse(problem.single.graph)


def within_reach(system: System, found: Search, search: Callable[[float | None], Search]) -> Search:
    """A search's result, or a more damped one. It may show that the start was poor.

    ``search`` starts from a damping, or for None from the first one.
    """
    lost = _loses_a_parameter(system, found)
    # Under a fair start's scaling, a damping of 1 is the curvature.
    if (lost or found.damping > 1) and system.assume_poor_start():
        found = search(None)
        lost = _loses_a_parameter(system, found)
    for _ in range(_RETREATS):
        if not lost or (shorter := search(_RETREAT * found.damping)).trial is None:
            break
        found = shorter
        lost = _loses_a_parameter(system, shorter)
    return found
