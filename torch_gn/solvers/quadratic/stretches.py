"""Dynamic programming on a chain of linear stages with quadratic costs.

With its controls eliminated, a stage is three matrices, and so is any run of stages (Särkkä and
García-Fernández: Temporal Parallelization of Dynamic Programming and Linear Quadratic Control).
Joining runs is associative. From the last stage on, it is Riccati's recursion, which a rollout
takes as a scan. From the first on, it is the forward recursion of multiple shooting.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torch_gn.jacobian.scans import Maps

Stretch = Maps
"""``(a, c, j)``: left alone, the state ``x`` ends at ``a x`` and costs ``x.j x / 2`` on the way.

To end ``d`` away from there costs ``d.c^-1 d / 2`` more. Without ``j``, the states cost nothing.
"""


def solve_identity_plus(first: Tensor, second: Tensor, right: Tensor) -> Tensor:
    """``(I + first second)^-1 right``: how a stretch's reach and the cost after it balance."""
    matrix = first @ second
    matrix.diagonal(dim1=-2, dim2=-1).add_(1)
    solution: Tensor = torch.linalg.solve_ex(matrix, right)[0]
    return solution


def joined(first: Stretch, second: Stretch) -> Stretch:
    """One stretch, and then another. Their states may differ in size."""
    a, c, *cost = first
    a2, c2, *later_cost = second
    if later_cost:
        moved, c = solve_identity_plus(c, later_cost[0], torch.cat([a, c], -1)).split(
            [a.shape[-1], c.shape[-1]], -1
        )
        cost = [cost[0] + a.mT @ later_cost[0] @ moved]
        a = moved
    return a2 @ a, a2 @ c @ a2.mT + c2, *cost


def cost_to_go(stretch: Stretch, end: Tensor) -> Tensor:
    """The Hessian of the least cost from a stretch's start, given that from its end."""
    a, c, j = stretch
    result = j + a.mT @ end @ solve_identity_plus(c, end, a)
    return (result + result.mT) / 2
