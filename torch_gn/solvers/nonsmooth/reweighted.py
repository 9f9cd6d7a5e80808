"""Iteratively reweighted least squares on the subproblem, for samples with many outputs each.

The ridge regressions are solved by conjugate gradients in sample space. A network's outputs share
nearly all its features, so ``J J^T`` is close to one output's kernel, repeated for each. That
preconditions them, with a matrix that has a row for each sample, and not for each output.
"""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from torch_gn.linalg import cholesky, cholesky_solve
from torch_gn.losses.curvature import Curvature
from torch_gn.solvers.nonsmooth.regulariser import Regulariser
from torch_gn.solvers.nonsmooth.subproblem import Solution, Stop, StoredShard
from torch_gn.solvers.quadratic.cg import conjugate_gradients

_SMOOTHING = 1e-3  # Of the mean distance from a kink. It bounds the weights, and so the accuracy.
_TOLERANCES = (5e-2, 1e-4, 1e-8)  # Of CG. The first mostly gives a decrease, which is enough.
_ITERATIONS = 50  # For each. After so many, a new linearisation gains more.


def _duals(
    shard: StoredShard, root: Curvature, by: Regulariser, target: Tensor
) -> Iterator[tuple[Tensor, bool]]:
    """Ever better solutions with ``I + L^T J diagonal^-1 J^T L``, and whether CG got that far."""
    jacobian = shard.jacobian
    (group,) = shard.jacobian.row_groups
    scales = group.by_sample(root.whiten(torch.ones_like(target))).T / by.convexity**0.5
    scales = scales[:1] if (scales == scales[:1]).all() else scales  # As under a norm
    found = (cholesky(torch.outer(own, own).mul_(shard.kernel), 1.0) for own in scales)
    factors = [factor for factor in found if factor is not None]
    dual = None

    def multiply(u: Tensor) -> Tensor:
        return root.whiten(jacobian.jvp(jacobian.vjp(root.lift(u)) / by.diagonal)) + u

    def precondition(u: Tensor) -> Tensor:
        parts = group.by_sample(u).chunk(len(factors), 1)
        return group.by_row(torch.cat([*map(cholesky_solve, factors, parts)], 1))

    if len(factors) == len(scales):
        for goal in _TOLERANCES:
            dual, count = conjugate_gradients(
                multiply, target, precondition, dual, goal, _ITERATIONS
            )
            yield dual, count < _ITERATIONS


def solve_reweighted(shard: StoredShard, regulariser: Regulariser, stop: Stop) -> Solution:
    """Minimise the parabolas that touch the loss from above, up to ``limit`` times.

    The gap is infinite if CG has failed.
    """
    (outer,) = shard.outers
    jacobian = shard.jacobian
    start = shard.value(shard.outputs)
    move = torch.zeros_like(regulariser.start)
    free = -regulariser.linear / regulariser.diagonal
    change = move.new_zeros(jacobian.rows)
    iteration = 0
    while True:
        (point,) = shard.shifted(change)
        value = shard.value([point])
        distance, mass = outer.extent(point)
        local = outer.smoothed(point, _SMOOTHING * distance / mass if distance else 1.0)
        slopes = local.gradient.flatten()
        gap = float(local.slack()) + regulariser.gap(move, jacobian.vjp(slopes))
        if stop.reached(gap, move, regulariser.convexity, iteration):
            return Solution(move, start - value, gap, iteration)
        root = local.curvature(1.0)
        iteration = iteration + 1
        solved = False
        target = root.whiten(change - jacobian.jvp(free)) - root.residual(slopes)
        for dual, solved in _duals(shard, root, regulariser, target):  # noqa: B007
            new = free + jacobian.vjp(root.lift(dual)) / regulariser.diagonal
            change = jacobian.jvp(new)
            rise = regulariser.value(new) - regulariser.value(move)
            if shard.value(shard.shifted(change)) + rise < value:
                break
        else:
            return Solution(move, start - value, gap if solved else torch.inf, iteration)
        move = new
