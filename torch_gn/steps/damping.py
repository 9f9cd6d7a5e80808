"""What the rules that search over a damping share. Damping is a scale times ``|grad h|``."""

from __future__ import annotations

from dataclasses import dataclass

import torch

from torch_gn.objective.batch import Trial
from torch_gn.objective.objective import Objective
from torch_gn.solvers.quadratic.system import System

MOST_ATTEMPTS = 200

FIRST_DAMPING = 0.1
"""The first damping, relative to the mean curvature."""

_BOLD_DAMPING = 1e-4


@dataclass(frozen=True)
class Search:
    """The end of a search.

    Attributes:
        trial: The point to move to, or None if no step lowers the loss.
        damping: The damping of that step.
        following: The damping to start from next time, for the same outer gradient.
        indefinite: A factorisation failed on the way.
        converged: No step can lower the loss any more.
    """

    trial: Trial | None
    damping: float
    following: float
    indefinite: bool = False
    converged: bool = False


def clamp_damping(damping: float, system: System) -> float:
    """Keep the damping away from zero and infinity, from which no factor brings it back."""
    limits = torch.finfo(system.problem.start.dtype)
    floor = max(limits.tiny**0.75, limits.eps**3 * system.mean_curvature())
    return min(max(damping, floor), limits.max**0.75)


def levenberg_damping(problem: Objective) -> float:
    """The damping at which a gradient step would take the linearised loss to zero."""
    return problem.gradient_norm**2 / (abs(problem.loss) or 1.0)


def first_damping(system: System) -> float:
    """A start that does not depend on the units of the loss or of the parameters."""
    flat = levenberg_damping(system.problem)  # For a loss that has no curvature yet
    share = _BOLD_DAMPING if system.bold else FIRST_DAMPING
    return clamp_damping(share * system.mean_curvature() or flat, system)


def starting_damping(system: System, scale: float | None) -> float:
    """The damping for a scale, or the first one if there is no scale yet."""
    if scale is None:
        return first_damping(system)
    return clamp_damping(scale * system.problem.outer_norm, system)
