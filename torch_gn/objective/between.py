"""Evaluates an unchanged closure's equations at new points, which lie between its own."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from contextlib import AbstractContextManager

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


class Between:
    """New points, each on the line between one of the closure's and a near one.

    Attributes:
        points: The closure's own.
        possible: Whether their coordinates are known on all ranks.
    """

    count = _PROBES

    def __init__(self, problem: Problem, equations: Sequence[bool]) -> None:
        self._equations = equations
        self._start = problem.start
        self.points = Subsampling(problem, equations)
        places = self.points.coordinates
        # A library's own kind of tensor, such as one with labels, may not support all operations.
        self._places = None if places is None else places.as_subclass(Tensor)
        lacking = places is None or len(places) < _PARTNERS
        self.possible = not problem.ranks.add(lacking)[0]

    def drawn(
        self, seed: int, point: Tensor, interpolates: bool = True
    ) -> AbstractContextManager[Problem]:
        """The problem on such points, with the parameters at ``point``.

        Args:
            interpolates: Whether what else belongs to a point, such as a source that was computed
                before, is interpolated too. Otherwise it stays as it is.
        """
        places = self._places
        assert places is not None
        generator = seeded(seed)
        order = torch.randperm(len(places), generator=generator, device="cpu").to(places.device)
        partners, others = order.tensor_split([min(len(order) // _PARTNERS, _PROBES)])
        firsts = others[torch.arange(_PROBES, device=places.device) % len(others)]
        scaled = (places / places.std(0)).nan_to_num(0, 0, 0).to(point.dtype)
        seconds = partners[torch.cdist(scaled[firsts], scaled[partners]).argmin(1)]
        shares = torch.rand(_PROBES, generator=generator, device="cpu")

        def moved(batch: int, rows: Tensor) -> Tensor:
            one = rows[firsts.to(rows.device) % len(rows)]
            if batch or not rows.is_floating_point():
                return one
            if not (interpolates or torch.isin(rows.detach().to(places), places).all()):
                return one
            other = rows[seconds.to(rows.device) % len(rows)]
            return one.lerp(other, shares.to(rows).view(-1, *[1] * (rows.ndim - 1)))

        return self.points.replaced(moved, point)

    def mean_squares(self, seed: int) -> list[float]:
        """`mean_square` there with and without interpolation, or none if the closure fails.

        The two differ as far as the interpolation matters.
        """
        found = []
        if self.possible:
            with attempt(*MISFITS):
                for interpolates in (True, False):
                    with self.drawn(seed, self._start, interpolates) as part:
                        found.append(mean_square(part, self._equations))
                return found
        return []
