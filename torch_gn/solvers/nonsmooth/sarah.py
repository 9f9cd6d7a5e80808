"""The recursive (SARAH) estimate of outputs that are means over samples, and of their Jacobian.

From Zhang and Xiao: Stochastic variance-reduced prox-linear algorithms for nonconvex composite
optimization.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torch_gn.objective.problem import Problem
from torch_gn.solvers.nonsmooth.subproblem import StoredShard, stored_shard


def _flat(shard: StoredShard) -> tuple[Tensor, Tensor]:
    return torch.cat([z.flatten() for z in shard.outputs]), shard.transposed.T


def reduce_variance(
    problem: Problem, shard: StoredShard, last: dict[str, Tensor] | None
) -> tuple[StoredShard, dict[str, Tensor]]:
    """The last estimate, plus what this batch changed by since the last point."""
    outputs, matrix = _flat(shard)
    if last is not None:
        if last["outputs"].shape != outputs.shape:
            raise ValueError(
                f"variance_reduction needs the same outputs in every step, but there were "
                f"{len(last['outputs'])} and now are {len(outputs)}. Apply the loss to means over "
                "the batch, as in F.huber_loss(values.mean(0), target)."
            )
        with problem.elsewhere(last["point"]) as before:
            old_outputs, old_matrix = _flat(stored_shard(before)[0].to(outputs.dtype))
        outputs = last["outputs"] + outputs - old_outputs
        matrix = last["matrix"] + matrix - old_matrix
    estimate = {"point": problem.start, "outputs": outputs, "matrix": matrix}
    return shard.with_matrix(outputs, matrix), estimate
