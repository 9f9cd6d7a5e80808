"""Warns of a solution that satisfies its equations at the given points alone."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

from torch_gn.objective.between import between, mean_square
from torch_gn.objective.problem import Problem
from torch_gn.stored import Stored

_FALL = 10.0  # Each such fall of the equations' loss is tested between the points.
_GAP = 1e3  # A loss there that is so many times higher is alarming,
_UNSOLVED = 1e-4  # if it is above this share of its highest,
_DOUBT = 0.1  # and what had to be interpolated changes it by under this share.
_SOLVED = 1e-7  # One below this share ends the tests: no front between the points is so faint.


@dataclass(frozen=True)
class GapTest(Stored, tag="gap test"):
    """The equations' highest mean square, and that at the last test: zero after a decisive one."""

    highest: float = 0.0
    tested: float = math.inf

    def after(self, problem: Problem, equations: Sequence[bool], seed: int) -> GapTest:
        """Take in the start of a step."""
        if not (equations and self.tested):
            return self
        fitted = mean_square(problem, equations)
        highest = max(self.highest, fitted)
        if not (0 < _FALL * fitted < self.tested and _GAP * fitted < highest):
            return GapTest(highest, self.tested)
        found, other = between(problem, equations, seed) or [math.nan] * 2
        if not found > max(_UNSOLVED * highest, _GAP * fitted, abs(other - found) / _DOUBT):
            return GapTest(highest, 0.0 if found < _SOLVED * highest else fitted)
        warnings.warn(
            f"{problem.data.context.optimizer} fits the equation at its points, but not between "
            f"them: the mean squared residual is {fitted:.0e} there, and {found:.0e} in between. "
            "The solution is probably wrong. Use more points, or draw them anew in every step.",
            stacklevel=2,
        )
        return GapTest(highest, 0.0)
