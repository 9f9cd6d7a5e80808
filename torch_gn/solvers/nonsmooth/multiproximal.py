"""A maximum in which every component has its own proximal weight.

From Bolte, Chen and Pauwels: The multiproximal linearization method for convex composite problems.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torch_gn.losses.nonsmooth import LargestMagnitude, Maximum
from torch_gn.solvers.nonsmooth.regulariser import Regulariser
from torch_gn.solvers.nonsmooth.subproblem import Solution, StoredShard

_ROUNDS = 30  # They converge superlinearly, so this is only a guard,
_HALVINGS = 20  # as is this.
_DONE = 1e-10  # A round that adds this share of the decrease is the last.


def component_weights(shard: StoredShard, weights: list[float]) -> Tensor:
    """One weight per output, from one per component of the maximum."""
    fits = all(isinstance(outer, Maximum) for outer in shard.outers) and all(
        z.shape[1] == len(weights) for z in shard.outputs
    )
    if not fits or not shard.outers:
        hint = any(isinstance(outer, LargestMagnitude) for outer in shard.outers)
        raise ValueError(
            f"component_weights has {len(weights)} entries, so the loss must be a maximum over "
            f"that many components. Use torch_gn.losses.max_loss"
            f"{' of torch.cat([r, -r])' if hint else ''}, or leave component_weights out."
        )
    return torch.cat([z.new_tensor(weights).repeat(len(z)) for z in shard.outputs])


def solve_multiproximal(
    shard: StoredShard,
    regulariser: Regulariser,
    weights: Tensor,
    solve: Callable[[StoredShard, Regulariser], Solution],
    negligible: float,
) -> Solution:
    """Minimise ``max(z + J d + weights / 2 * |d|^2)`` by sequential quadratic programming.

    Each round is an ordinary subproblem around the last move, whose proximal weight is the mean
    of ``weights`` under the last multipliers.
    """
    ranks = shard.ranks
    matrix = shard.transposed.T

    def value(move: Tensor, curved: bool = True) -> float:
        change = matrix @ move + (weights / 2 * (move @ move) if curved else 0)
        return ranks.add(shard.value(shard.shifted(change)))[0]

    outputs = torch.cat([z.flatten() for z in shard.outputs])
    slopes = torch.cat([m.gradient.flatten() for m in shard.smoothed(shard.outputs, 1.0)])
    move = torch.zeros_like(regulariser.start)
    start = value(move)
    level = start
    iterations = 0
    gap = 0.0
    for _ in range(_ROUNDS):
        (weight,) = ranks.add(float(slopes @ weights))
        centred = outputs + matrix @ move + weights / 2 * (move @ move)
        around = shard.with_matrix(centred, matrix + weights[:, None] * move)
        inner = solve(around, regulariser.shifted(move).pulled(weight))
        iterations = iterations + inner.iterations
        gap = inner.gap
        slopes = slopes if inner.slopes is None else inner.slopes
        for halving in range(_HALVINGS):
            trial = move + inner.move / 2**halving
            found = value(trial) + regulariser.value(trial)
            if found < level:
                break
        if not found < level:
            break
        gain = level - found
        move = trial
        level = found
        if gain <= max(negligible, _DONE * (start - level)):
            break
    return Solution(move, start - value(move, curved=False), gap, iterations)
