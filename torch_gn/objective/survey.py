"""A random sample of the Gauss-Newton curvature, and the cost of a pass."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_gn.autograd.cost import pass_cost
from torch_gn.autograd.graph import pull_back
from torch_gn.linalg import random_signs
from torch_gn.objective.linearization import Linearization
from torch_gn.objective.problem import SmoothProblem
from torch_gn.objective.quadratic import Quadratic

_PERIOD = 4099


@dataclass(frozen=True)
class Survey:
    """One look at the graph.

    Attributes:
        samples: For each parameter, its part of ``J^T s`` for the whitened Jacobian and random
            signs ``s``, whose mean outer product is ``J^T H J``. None where no head reaches it.
        work: The multiply-adds of a forward and a backward pass.
    """

    samples: list[Tensor | None]
    work: float


def _signs(start: int, count: int, like: Tensor, seed: int) -> Tensor:
    """Part of an endless sequence of signs, of which any two are independent."""
    first, last = start // _PERIOD, (start + count) // _PERIOD
    drawn = random_signs(_PERIOD + last + 1, like, seed)
    grid = torch.outer(drawn[_PERIOD + first :], drawn[:_PERIOD]).view(-1)
    return grid[start - first * _PERIOD :][:count]


def _sample(
    model: Linearization, quadratic: Quadratic, seed: int, starts: list[int]
) -> list[Tensor | None]:
    jacobian, like = quadratic.jacobian, model.parameters.zeros()
    cotangents = [
        cotangent
        for term, (rows, start) in enumerate(zip(jacobian.groups, starts, strict=False))
        for cotangent in rows.cotangents(_signs(start, rows.source.size, like, 64 * seed + term))
    ]
    return list(pull_back(jacobian.edges, cotangents, model.parameters.tensors))


def survey_problem(problem: SmoothProblem, seed: int) -> Survey:
    """Survey all batches on all ranks, with the signs that their joined batch would get."""
    ranks, parameters = problem.ranks, problem.parameters
    earlier = ranks.gather(problem.term_rows)[: ranks.index]
    terms = range(len(problem.term_rows))
    starts = [sum(rows[term] for rows in earlier if term < len(rows)) for term in terms]
    total, work = torch.zeros_like(problem.start), 0.0
    with ranks.together():
        for batch in problem.batches():
            total += parameters.flatten(_sample(batch.model, batch.quadratic, seed, starts))
            work += pass_cost(batch.model.graph)
            for term, size in enumerate(batch.quadratic.jacobian.sizes):
                starts[term] += size
    samples: list[Tensor | None] = [*parameters.split(ranks.sum(total))]
    if not problem.rows:
        samples = [None] * len(samples)
    return Survey(samples, ranks.largest(work)[0])
