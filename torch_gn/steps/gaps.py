"""Finds a solution that satisfies its equations at the given points alone."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from torch_gn.objective.between import Between, mean_square
from torch_gn.objective.problem import Problem
from torch_gn.stored import Stored

_FALL = 10.0  # Each such fall of the equations' loss is tested between the points.
_GAP = 1e3  # A loss there that is so many times higher is alarming,
_UNSOLVED = 1e-4  # if it is above this share of its highest,
_DOUBT = 0.1  # and what had to be interpolated changes it by under this share.
_SOLVED = 1e-7  # One below this share ends the tests: no front between the points is so faint.


@dataclass(frozen=True)
class GapTest(Stored, tag="gap test"):
    """Where the tests stand.

    Attributes:
        highest: The equations' highest mean square.
        tested: That at the last test, or zero after a decisive one.
        found: Whether they have failed between the points. Steps then take points from there.
    """

    highest: float = 0.0
    tested: float = math.inf
    found: bool = False

    def after(self, problem: Problem, equations: Sequence[bool], seed: int) -> GapTest:
        """Take in the start of a step."""
        if not (equations and self.tested):
            return self
        fitted = mean_square(problem, equations)
        highest = max(self.highest, fitted)
        if not (0 < _FALL * fitted < self.tested and _GAP * fitted < highest):
            return GapTest(highest, self.tested)
        found, other = Between(problem, equations).mean_squares(seed) or [math.nan] * 2
        if not found > max(_UNSOLVED * highest, _GAP * fitted, abs(other - found) / _DOUBT):
            return GapTest(highest, 0.0 if found < _SOLVED * highest else fitted)
        return GapTest(highest, 0.0, found=True)

    def warn_if_unsolved(self, between: Problem, equations: Sequence[bool]) -> None:
        """Take in the problem on new points, once the steps on such points have stalled."""
        residual = mean_square(between, equations)
        if residual > _UNSOLVED * self.highest:
            context = between.data.context
            context.warn_once(
                f"{context.optimizer} finds no solution that holds between the given points: the "
                f"mean squared residual stays at {residual:.0e} there. Start again with more "
                "points, a wider network or a shorter span of time.",
                kind="unsolved",
            )
