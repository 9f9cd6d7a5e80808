"""Tests that tell a real decrease from rounding error."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torch_gn.objective.batch import Trial
from torch_gn.objective.problem import Problem

FAINT = 100.0
"""A predicted decrease below this many rounding errors is not reliably seen."""

WORTHWHILE = 0.01
"""A share of a gain or a loss that is worth another factorisation."""

_ROUNDINGS = 8  # A gradient's entry within so many of its rounding errors is noise.
_TINY_RATE = 0.01  # Only a warm-up goes below this.


def rounding(problem: Problem) -> float:
    """A decrease that is too small to show in the loss."""
    return problem.eps * abs(problem.loss)


def is_negligible(problem: Problem, slope: float) -> bool:
    """Whether a step's decrease, which is about half its slope, is too small to show."""
    return abs(slope) / 2 <= rounding(problem)


def is_lost(problem: Problem, move: Tensor) -> bool:
    """Whether a move vanishes when it is added to the parameters."""
    return torch.equal(problem.start + move, problem.start)


def is_held_back(
    problem: Problem, step: Tensor, pull: Tensor, squares: Tensor, gain: float
) -> bool:
    """Whether the damping, which pulls on a step with this force, hides a decrease beyond ``gain``.

    Along a direction in which the loss is flat, it holds back only the gradient's rounding error.
    ``squares`` is the diagonal of the curvature, from which that error is estimated.
    """
    return float(above_rounding(problem, pull, squares) @ step) > WORTHWHILE * gain


def above_rounding(problem: Problem, force: Tensor, squares: Tensor) -> Tensor:
    """A gradient or a pull, without the entries that are mere rounding error."""
    error = (2 * abs(problem.loss) * squares).sqrt() + squares * problem.start.abs()
    return force * (force.abs() > _ROUNDINGS * problem.eps * error)


def untestable(problem: Problem, move: Tensor, gain: float, rate: Tensor | float) -> Trial | None:
    """The move, if only a tiny learning rate keeps a step's gain from showing in the loss."""
    largest = float(rate.max()) if isinstance(rate, Tensor) else rate
    faint = largest * gain <= FAINT * rounding(problem)
    if largest < _TINY_RATE and (faint or is_lost(problem, move)):
        trial = problem.evaluate(move)
        return trial if trial.loss < math.inf else None
    return None
