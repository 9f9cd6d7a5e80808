"""Accelerated proximal gradient ascent on the dual of the prox-linear subproblem.

It suits an outer function of a few outputs, such as means over samples. From Tran-Dinh, Pham and
Nguyen: Stochastic Gauss-Newton Algorithms for Nonconvex Compositional Optimization.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torch_gn.losses.outer import Conjugable
from torch_gn.solvers.nonsmooth.regulariser import Regulariser
from torch_gn.solvers.nonsmooth.subproblem import Solution, Stop, StoredShard


def solve_dual(shard: StoredShard, regulariser: Regulariser, stop: Stop) -> Solution:
    """Ascend until the duality gap bounds the move's relative error by ``tolerance``."""
    outers = [outer for outer in shard.outers if isinstance(outer, Conjugable)]
    if len(outers) < len(shard.outers) or not outers:
        raise ValueError(
            'solver="dual_gradient" handles squares, Huber, absolute values, norms, hinges and '
            'maxima of the model\'s outputs, and this loss has another term. Use solver="exact".'
        )
    ranks = shard.ranks
    transposed = shard.transposed
    pairs = list(zip(outers, shard.outputs, strict=True))
    weights = torch.cat([outer.weight.expand_as(z).flatten() for outer, z in pairs])
    smallest = regulariser.convexity
    roots = torch.cat(ranks.gather(weights)).sqrt()
    largest = float(torch.linalg.eigvalsh(roots[:, None] * shard.gram * roots)[-1])
    smoothing = largest / smallest or 1.0  # The inverse of the step size
    (start,) = ranks.add(shard.value(shard.outputs))

    def primal(dual: Tensor) -> tuple[Tensor, Tensor]:
        move = regulariser.minimiser(ranks.sum(transposed @ (weights * dual)))
        return move, move @ transposed

    dual = torch.zeros_like(weights)
    ahead = dual
    momentum = 1.0
    iteration = 0
    while True:
        iteration += 1
        triples = zip(outers, shard.shifted(primal(ahead)[1]), shard.split(ahead), strict=True)
        previous = dual
        dual = torch.cat([h.dual_step(z, smoothing, anchor).flatten() for h, z, anchor in triples])
        (against,) = ranks.add(float((weights * (ahead - dual)) @ (dual - previous)))
        momentum = 1.0 if against > 0 else momentum  # Restart once the momentum overshoots.
        following = (1 + math.sqrt(1 + 4 * momentum**2)) / 2
        ahead = dual + (momentum - 1) / following * (dual - previous)
        momentum = following
        move, change = primal(dual)
        points = shard.shifted(change)
        triples = zip(outers, points, shard.split(dual), strict=True)
        lower = sum(float((h.weight * a * z).sum() - h.conjugate(a)) for h, z, a in triples)
        value, lower = ranks.add(shard.value(points), lower)
        if stop.reached(value - lower, move, smallest, iteration):
            return Solution(move, start - value, max(value - lower, 0.0), iteration)
