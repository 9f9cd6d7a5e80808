"""Measures what the choice of a method needs to know of a problem.

Costs are multiply-adds, estimated from shapes. No clock takes part, so runs repeat and ranks agree.
A price is a cost in gradient evaluations.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_gn.jacobian.sparse import MANY_UNKNOWNS, estimated_squares, may_be_sparse
from torch_gn.jacobian.stages import couplings
from torch_gn.losses import smooth
from torch_gn.losses.nonsmooth import Kink
from torch_gn.losses.outer import Outer
from torch_gn.objective.problem import Problem
from torch_gn.objective.terms import is_plain_sum
from torch_gn.solvers.quadratic import choice
from torch_gn.steps.equations import first_sample

# Where each unknown meets so many, factors fill in and gradients spread fast.
_MOST_NEIGHBOURS = 100
_CONDITION = 100.0  # Up to this, L-BFGS converges within the time of a sparse factorisation.
_UNBIASED = (
    smooth.Square,
    smooth.QuadraticForm,
    smooth.Huber,
    smooth.Logistic,
    smooth.CrossEntropy,
    smooth.LogSumExp,
)


class ExactCost(NamedTuple):
    """An exact step's. ``direct`` says whether it would factor a dense matrix."""

    direct: bool
    cost: float
    price: float


def exact_cost(problem: Problem, budget: float) -> ExactCost:
    """By the solver that ``"auto"`` would take."""
    gradient = choice.gradient_cost(problem)
    direct, cost = choice.exact_cost(problem, budget, gradient)
    return ExactCost(direct, cost, cost / gradient)


def sample_price(problem: Problem, budget: float) -> float:
    """That of an exact step on a sample of a PINN's points. On a tall one it counts as 0."""
    with first_sample(problem) as sample:
        exact = exact_cost(sample, budget)
        if not exact.direct:
            return math.inf
        return exact.price if sample.rows < sample.size else 0.0


def sparse_price(problem: Problem) -> float:
    """The most that a sparse factorisation can cost, or infinity if there may be none."""
    if not choice.may_solve_sparsely(problem):
        return math.inf
    return problem.size**3 / 6 / choice.gradient_cost(problem)


def is_biased(problem: Problem) -> bool:
    """Whether exact steps on batches would weigh rare labels less.

    They do if a batch's curvature depends on its labels, and for counts, where the damping does.
    """
    with problem.first_batch() as batch:
        biased = any(_slights_rare_labels(term.outer) for term in batch.terms)
        biased |= bool(batch.split.kinks or batch.split.unknown)
    return bool(problem.ranks.largest(biased)[0])


def _slights_rare_labels(outer: Outer) -> bool:
    """A kink that is as steep on both sides weighs no label more than its opposite."""
    if isinstance(outer, Kink):
        return bool(torch.as_tensor(outer.low + outer.high).any())
    return outer.smooth and not isinstance(outer, _UNBIASED)


def structure(problem: Problem) -> str | None:
    """The Riccati or the sparse solver, if one applies and is worth its factorisations."""
    return None if gradients_suffice(problem) else choice.structured(problem, _MOST_NEIGHBOURS)


def gradients_suffice(problem: Problem) -> bool:
    """Whether a problem that may be sparse would gain too little from each factorisation.

    The model knows nothing of a kink, as in total variation. And where penalties give every
    unknown a fair share of its curvature, factors only win on plain squares.
    """
    batch = problem.alone
    if batch is None or problem.size <= MANY_UNKNOWNS:
        return False
    if not may_be_sparse(batch.graph) or couplings(batch.graph):
        return False
    if batch.split.kinks and not batch.split.branched:
        return True
    diagonal = problem.diagonal
    least = float(diagonal.min()) if isinstance(diagonal, Tensor) else diagonal
    if not least or is_plain_sum(problem, squares=True):
        return False
    return bool(estimated_squares(batch.whitened).mean() < _CONDITION * least)
