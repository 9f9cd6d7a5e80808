"""Finds out when a run is held up by its parameters' units, and what those are.

A damping, like a gradient step, treats all parameters alike. That suits a network's weights and
keeps a poor start from running away, but not a lifetime of 1e-9 beside a height of 1e6.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torch_gn.jacobian.sparse import may_be_sparse
from torch_gn.objective.batch import Trial
from torch_gn.objective.problem import Problem
from torch_gn.steps.method import Search
from torch_gn.steps.rounding import WORTHWHILE, above_rounding

LITTLE = 1e-3
"""A step that gains under this share of the loss is slow."""

_FRACTIONS = (1.0, 0.25)  # Of a parameter's own Newton step, which may overshoot
_DECADES = 24  # A unit is sought so far from a parameter's value.


def is_slow(problem: Problem, trial: Trial | None) -> bool:
    """Whether a step has gained little, although no learning rate has shortened it."""
    if isinstance(problem.rate, Tensor) or problem.rate != 1:
        return False
    return trial is None or problem.loss - trial.loss < LITTLE * abs(problem.loss)


def needs_scaling(
    problem: Problem, search: Search, diagonal: Callable[[], Tensor | None], curvature: float = 0.0
) -> bool:
    """Whether one parameter has much to give, but is too soft to be seen beside the stiffest.

    That is asked once a search has ended, is slow, or has a damping that is lost in rounding.

    Args:
        diagonal: Gives that of the model's curvature, if it is known.
        curvature: The mean of that diagonal.
    """
    suspect = is_slow(problem, search.trial) or search.damping < problem.eps * curvature
    if not (search.converged or (suspect and _has_no_layers(problem))):
        return False
    if (squares := diagonal()) is None:
        return False
    soft = (squares > 0) & (squares < problem.eps * squares.max())
    gains = above_rounding(problem, problem.gradient, squares).square() / (2 * squares)
    gain, index = gains.where(soft, 0).max(0)
    least = WORTHWHILE * abs(problem.loss)
    if not gain > least:
        return False
    if search.converged:
        return True
    # On a plateau a parameter is soft too, and would run away. There its promise does not hold.
    move = torch.zeros_like(problem.start)
    move[index] = -problem.gradient[index] / squares[index]
    points = (problem.inside(problem.start + fraction * move) for fraction in _FRACTIONS)
    return any(problem.evaluate(x - problem.start).loss < problem.loss - least for x in points)


def _has_no_layers(problem: Problem) -> bool:
    """A layer's soft weights belong to idle units, and scaling would only throw them about."""
    if not problem.parameters.is_network():
        return True
    return problem.single is not None and may_be_sparse(problem.single.graph)


def measured_units(problem: Problem) -> Tensor:
    """For each parameter, about the move uphill that changes the loss by a worthwhile share."""
    values = problem.start.tolist()
    slopes = problem.gradient.tolist()
    units = []
    for index, (value, slope) in enumerate(zip(values, slopes, strict=True)):
        uphill = torch.zeros_like(problem.start)
        uphill[index] = -1.0 if slope < 0 else 1.0
        units.append(_unit_along(problem, uphill, abs(value) or 1.0))
    return problem.start.new_tensor(units)


def _unit_along(problem: Problem, direction: Tensor, size: float) -> float:
    def shows(length: float) -> bool:
        change = problem.evaluate(length * direction).loss - problem.loss
        return abs(change) > WORTHWHILE * abs(problem.loss)

    too_long = shows(size)
    length = size
    for _ in range(_DECADES):
        other = length / 10 if too_long else length * 10
        if shows(other) != too_long:
            return min(length, other)
        length = other
    return size  # It has no effect, or any move leaves the model's domain.
