"""Iteratively reweighted least squares on the subproblem, for samples with many outputs each.

The ridge regressions are solved by conjugate gradients in sample space. A network's outputs share
nearly all its features, so ``J J^T`` is close to one output's kernel, repeated for each. That
preconditions them, with a matrix that has a row for each sample, and not for each output.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torch_gn.linalg import cholesky, cholesky_solve, random_signs
from torch_gn.losses.curvature import Curvature
from torch_gn.solvers.nonsmooth.regulariser import Regulariser
from torch_gn.solvers.nonsmooth.subproblem import Solution, StoredShard
from torch_gn.solvers.quadratic.cg import conjugate_gradients

_SMOOTHING = 1e-3  # Of the mean distance from a kink. It bounds the weights, and so the accuracy.
_CG = (0.05, 50)  # Tolerance and limit. A new linearisation gains more than a better solve.


def _dual(shard: StoredShard, root: Curvature, by: Regulariser, target: Tensor) -> Tensor | None:
    """Solve with ``I + L^T J diagonal^-1 J^T L``. None if rounding swallows the identity."""
    jacobian, (group,) = shard.jacobian, shard.jacobian.row_groups
    scales = group.by_sample(root.whiten(random_signs(len(target), target))).square().mean(1)
    kernel = torch.outer(scales, scales).sqrt_().mul_(shard.kernel).div_(by.convexity)
    if (factor := cholesky(kernel, 1.0, shard.workspace)) is None:
        return None

    def multiply(u: Tensor) -> Tensor:
        return root.whiten(jacobian.jvp(jacobian.vjp(root.lift(u)) / by.diagonal)) + u

    def precondition(u: Tensor) -> Tensor:
        return group.by_row(cholesky_solve(factor, group.by_sample(u)))

    return conjugate_gradients(multiply, target, precondition, None, *_CG)[0]


def solve_reweighted(
    shard: StoredShard, regulariser: Regulariser, tolerance: float, limit: int, negligible: float
) -> Solution:
    """Minimise the parabolas that touch the loss from above, up to ``limit`` times."""
    (outer,), jacobian, start = shard.outers, shard.jacobian, shard.value(shard.outputs)
    move, free = torch.zeros_like(regulariser.start), -regulariser.linear / regulariser.diagonal
    change, iteration = move.new_zeros(jacobian.rows), 0
    while True:
        (point,) = shard.shifted(change)
        distance, mass = outer.extent(point)
        local = outer.smoothed(point, _SMOOTHING * distance / mass if distance else 1.0)
        slopes = local.gradient.flatten()
        gap = float(local.slack()) + regulariser.gap(move, jacobian.vjp(slopes))
        wanted = tolerance**2 * regulariser.convexity * float(move @ move) / 2
        if iteration == limit or gap <= max(wanted, negligible):
            return Solution(move, start - shard.value([point]), gap, iteration, slopes)
        assert local.cautious is not None
        root, iteration = local.cautious(1.0), iteration + 1
        target = root.whiten(change - jacobian.jvp(free)) - root.residual(slopes)
        if (dual := _dual(shard, root, regulariser, target)) is None:
            return Solution(move, -torch.inf, torch.inf, iteration)
        change = jacobian.jvp(move := free + jacobian.vjp(root.lift(dual)) / regulariser.diagonal)
