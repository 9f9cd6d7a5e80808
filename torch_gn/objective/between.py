"""Evaluates an unchanged closure's equations at new points, which lie between its own."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_gn.autograd.graph import attempt
from torch_gn.linalg import seeded
from torch_gn.objective.problem import Problem
from torch_gn.objective.subsampling import MISFITS, Subsampling
from torch_gn.objective.terms import term_losses

_PROBES = 2039  # So many meet even a thin front, in a few tries. No grid has this prime of points.
_PARTNERS = 4  # A partner is the nearest of one point in so many, so that it may lie across a gap.


def mean_square(problem: Problem, equations: Sequence[bool]) -> float:
    """That of the equations' residuals, on each rank's first batch."""
    return sum(itertools.compress(term_losses(problem, means=True), equations))


def between(problem: Problem, equations: Sequence[bool], seed: int) -> list[float]:
    """`mean_square` between the points, in two ways, or none if the closure does not allow that.

    What else belongs to a point, such as a source that was computed before, is first interpolated,
    and then left as it is. The two differ as far as that matters.
    """
    points = Subsampling(problem, equations)
    places = points.coordinates
    generator = seeded(seed)
    if problem.ranks.add(places is None or len(places) < _PARTNERS)[0] or places is None:
        return []
    order = torch.randperm(len(places), generator=generator, device="cpu").to(places.device)
    partners, others = order.tensor_split([min(len(order) // _PARTNERS, _PROBES)])
    firsts = others[torch.arange(_PROBES, device=places.device) % len(others)]
    scaled = (places / places.std(0)).nan_to_num(0, 0, 0).to(problem.start.dtype)
    seconds = partners[torch.cdist(scaled[firsts], scaled[partners]).argmin(1)]
    shares = torch.rand(_PROBES, generator=generator, device="cpu")

    def moved(everything: bool, batch: int, rows: Tensor) -> Tensor:
        one, other = (rows[index.to(rows.device) % len(rows)] for index in (firsts, seconds))
        if batch or not rows.is_floating_point():
            return one
        if not (everything or torch.isin(rows.detach().to(places), places).all()):
            return one
        return one.lerp(other, shares.to(rows).view(-1, *[1] * (rows.ndim - 1)))

    def result(everything: bool) -> float:
        with points.replaced(functools.partial(moved, everything), problem.start) as part:
            return mean_square(part, equations)

    with attempt(*MISFITS):
        return [result(True), result(False)]
    return []
