"""The method of multipliers for a closure's constraints (Hestenes, Powell and Rockafellar).

Each constraint has its own penalty, so that their units may differ. The first penalty and the test
of progress are those of Birgin and Martinez: Practical Augmented Lagrangian Methods.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_gn.objective.constraints import Stated
from torch_gn.stored import Stored

_GROWTH = 10.0  # Of a penalty whose constraint has made too little progress
_PROGRESS = 0.1  # The share of its error that a constraint may keep in one update
_STUCK = 0.9  # An update that leaves this share of the violation has gained nothing.
_HOPELESS = 6  # So many of those in a row, each under a higher penalty, show infeasibility.
_RUNAWAY = 1e3  # A violation that grows so much shows a Lagrangian without a lower bound.
_FAR = 100.0  # Times the tolerance. A smaller violation may be stuck on rounding.
_ROUNDINGS = 16  # Errors that a constraint's value may have


def _largest(tensor: Tensor) -> float:
    return float(tensor.abs().max()) if tensor.numel() else 0.0


def _limits(constraint: Stated) -> Tensor:
    """The magnitude of each value's larger finite limit."""
    return torch.stack([constraint.lower, constraint.upper]).nan_to_num(0, 0, 0).abs().amax(0)


def _square_of_unit(constraint: Stated) -> float:
    """What a large violation of all its values would be. A finer grid must not stiffen it."""
    large = constraint.values.numel() * max(_largest(_limits(constraint)) ** 2, 1.0)
    return max(float(constraint.excess().square().sum()) / 2, large, 1.0)


def _first_penalty(constraint: Stated, cost: float) -> float:
    return _GROWTH * (abs(cost) or 1.0) / _square_of_unit(constraint)


def _tolerance(constraint: Stated, size: float) -> Tensor:
    """Half the digits of each value, or of its limit. A limit of zero has no size of its own."""
    eps = torch.finfo(constraint.values.dtype).eps
    limits = _limits(constraint)
    least = limits.clamp(max=size).masked_fill(limits == 0, size)
    return (eps**0.5 * constraint.values.abs().maximum(least)).clamp(min=_ROUNDINGS * eps * size)


def violation(stated: Sequence[Stated]) -> float:
    """The largest distance of a value from its interval."""
    return max((_largest(constraint.excess()) for constraint in stated), default=0.0)


@dataclass(frozen=True)
class Multipliers(Stored, tag="multipliers"):
    """Each tuple has an entry for each constraint.

    Attributes:
        errors: The last change of its multipliers over its penalty. That is zero once it holds,
            and has multipliers only where it binds.
        sizes: The largest of its values so far, up to 1. Its tolerance is relative to that.
        violation: That of all after the last update.
        stuck: The updates in a row that have not lowered it.
        origin: The parameters before the first update on this problem.
        left: The cost and the violation at the point where the last step has ended.
    """

    values: tuple[Tensor, ...] = ()
    penalties: tuple[float, ...] = ()
    first_penalties: tuple[float, ...] = ()
    errors: tuple[float, ...] = ()
    sizes: tuple[float, ...] = ()
    violation: float = 0.0
    stuck: int = 0
    origin: Tensor | None = None
    left: tuple[float, float] | None = None

    @property
    def infeasible(self) -> bool:
        """Whether the steps have ended at a point that minimises a violation above zero."""
        return self.stuck >= _HOPELESS

    @classmethod
    def first(cls, stated: Sequence[Stated], cost: float, point: Tensor) -> Multipliers:
        """Those at the start of a run, for a cost of about that size."""
        penalties = tuple(_first_penalty(constraint, cost) for constraint in stated)
        return cls(
            values=tuple(torch.zeros_like(constraint.values) for constraint in stated),
            penalties=penalties,
            first_penalties=penalties,
            errors=tuple(_largest(constraint.excess()) for constraint in stated),
            sizes=tuple(min(_largest(constraint.values), 1.0) for constraint in stated),
            violation=violation(stated),
            origin=point,
        )

    def suit(self, stated: Sequence[Stated]) -> bool:
        """Whether the closure states as many constraints as before, with the same shapes."""
        return [x.shape for x in self.values] == [constraint.values.shape for constraint in stated]

    def is_new_problem(self, stated: Sequence[Stated], cost: float) -> bool:
        """Whether a step begins otherwise than the last one has ended, as each one of MPC does."""
        if self.left is None:
            return False
        tolerance = torch.finfo(stated[0].values.dtype).eps ** 0.5
        old_cost, old_violation = self.left
        same = math.isclose(cost, old_cost, rel_tol=tolerance)
        least = tolerance * max(self.sizes)
        same &= math.isclose(violation(stated), old_violation, rel_tol=tolerance, abs_tol=least)
        return not same

    def carried_over(self, stated: Sequence[Stated], point: Tensor) -> Multipliers:
        """For a new problem. Penalties that rose with each would soon make all solves crawl."""
        return self.replace(
            penalties=self.first_penalties,
            errors=(math.inf,) * len(self.errors),
            violation=violation(stated),
            stuck=0,
            origin=point,
            left=None,
        )

    def _changes(self, stated: Sequence[Stated]) -> list[Tensor]:
        """What an update would add to the multipliers, over the penalty."""
        shifts = (x / penalty for x, penalty in zip(self.values, self.penalties, strict=True))
        return [c.excess(shift) - shift for c, shift in zip(stated, shifts, strict=True)]

    def gain(self, stated: Sequence[Stated]) -> float:
        """By how much an update would raise the Lagrangian. A finer inner solve is wasted."""
        changes = zip(self._changes(stated), self.penalties, strict=True)
        return sum(penalty * float(change.square().sum()) for change, penalty in changes)

    def has_gained(self, stated: Sequence[Stated]) -> bool:
        """Whether the violation has fallen since the last update."""
        return violation(stated) <= _STUCK * self.violation

    def has_run_away(self, stated: Sequence[Stated], first: float = 0.0) -> bool:
        """Whether the penalties are too low to hold the cost, in a solve from such a violation."""
        return not violation(stated) <= _RUNAWAY * max(self.violation, first, 1.0)

    def stiffened(self) -> Multipliers:
        """With all penalties raised."""
        return self.replace(penalties=tuple(_GROWTH * penalty for penalty in self.penalties))

    def updated(
        self, stated: Sequence[Stated], cost: float, solved: bool
    ) -> tuple[Multipliers, bool]:
        """After an inner solve. Also returns whether all constraints hold.

        Args:
            solved: Whether that solve has ended before its limit.
        """
        values = []
        penalties = []
        errors = []
        sizes = []
        holds = True
        far = False
        for place, change in enumerate(self._changes(stated)):
            constraint = stated[place]
            penalty = self.penalties[place]
            size = max(self.sizes[place], min(_largest(constraint.values), 1.0))
            tolerance = _tolerance(constraint, size)
            met = bool((change.abs() <= tolerance).all())
            holds &= met
            far |= bool((constraint.excess().abs() > _FAR * tolerance).any())
            error = _largest(change)
            slow = not met and error > _PROGRESS * self.errors[place]
            values.append(penalty * constraint.excess(self.values[place] / penalty))
            penalties.append(_GROWTH * penalty if slow and solved else penalty)
            errors.append(error)
            sizes.append(size)
        now = violation(stated)
        stuck = self.stuck + int(solved) if far and not self.has_gained(stated) else 0
        if self.infeasible and stuck:  # Further growth would only overflow.
            return self.replace(violation=now), False
        if stuck:  # A start that is far off has given them the wrong order of magnitude.
            fresh = (_first_penalty(constraint, cost) for constraint in stated)
            penalties = list(map(max, penalties, fresh))
        following = self.replace(
            values=tuple(values),
            penalties=tuple(penalties),
            errors=tuple(errors),
            sizes=tuple(sizes),
            violation=now,
            stuck=stuck,
        )
        return following, holds
