"""Tells a changing batch from a fixed one."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import torch

from torch_gn.objective.objective import Objective
from torch_gn.parameters import FEW_PARAMETERS
from torch_gn.steps.trend import Trend
from torch_gn.stored import Stored

_FEW, _MANY = 2, 20  # Repeats that show fixed data: at first, and once batches have changed often
_DRIFT = 0.05  # On the same inputs, a loss that changes by less is no other problem.
_CHECK_EVERY = 250  # Cheap steps between tests of the data, which cost two slower steps
_HINTS = range(6, 8)  # Falls in a row that call for a test. Noise gives six once in 5,000 steps.
_STREAK_GAP = 32  # Steps until a lasting streak calls for the next
_ROUNDINGS, _LEAST = 100, 1e-9  # For a reshuffled batch, and kernels that add in any order
_SMALL = 10**5  # Parameters up to which a single change is worth confirming


@dataclass(frozen=True)
class BatchWatch(Stored, tag="watch"):
    """On fixed data, a step starts at the loss at which the last one ended.

    Attributes:
        expected: That loss, if the last step evaluated it.
        inputs: A checksum of the last step's inputs, if no random number was drawn.
        repeats: The steps in a row that found the same data, counted up to twenty.
        short_runs: How many batches in a row were replaced before that, counted up to two.
        compared: Whether any step has had a loss to expect.
        unchecked: The steps since then, if the last ones did not evaluate their result.
        trend: That of the losses at which those began.
    """

    expected: float | None = None
    inputs: float | None = None
    repeats: int = _MANY
    short_runs: int = 0
    compared: bool = False
    unchecked: int = 0
    trend: Trend = field(default_factory=Trend)

    @property
    def changing(self) -> bool:
        """One repeat can be chance, and a few can be a loop that takes several steps a batch."""
        return self.repeats < (_MANY if self.changes_often else _FEW)

    @property
    def changes_often(self) -> bool:
        """Whether several batches in a row were soon replaced."""
        return self.short_runs == _FEW

    @property
    def wants_check(self) -> bool:
        """Whether a cheap step should evaluate its result. A noisy loss seldom keeps falling."""
        hint = self.changing and max(self.trend.streak, 0) % _STREAK_GAP in _HINTS
        return hint or not self.compared or self.unchecked >= _CHECK_EVERY

    def passed(self, loss: float) -> BatchWatch:
        """Take in the start of a step that had nothing to expect."""
        return self.but(unchecked=self.unchecked + 1, trend=self.trend.stepped(loss))

    def is_unsure(self, size: int) -> bool:
        """Whether the next steps could change the verdict: a few repeats, or a single change."""
        return 0 < self.repeats < _MANY or (
            size <= _SMALL and not self.repeats and self.short_runs < _FEW
        )

    def observe(self, problem: Objective) -> BatchWatch:
        """Take in the start of a step."""
        inputs = None if problem.random else problem.inputs
        loss = problem.loss
        checksum = 0.0 if inputs is None else problem.checksum
        checksum, unknown = problem.ranks.add(checksum, inputs is None)
        watch = self.but(inputs=None if unknown else checksum)
        if self.expected is None:
            return watch.passed(loss)
        spent = self.trend.but(streak=_HINTS.stop)  # A streak that goes on has had its test.
        watch = watch.but(compared=True, unchecked=0, trend=spent)
        tolerance = max(_LEAST, _ROUNDINGS * torch.finfo(problem.start.dtype).eps)
        if checksum == self.inputs and not unknown:
            # A loss weight is being annealed, or another optimizer is at work.
            tolerance = math.inf if problem.shared else _DRIFT
        if abs(loss - self.expected) <= tolerance * abs(loss) or self._is_new_task(problem):
            return watch.but(repeats=min(self.repeats + 1, _MANY))
        short_runs = min(self.short_runs + 1, _FEW) if self.repeats < _MANY else 0
        return watch.but(repeats=0, short_runs=short_runs)

    def _is_new_task(self, problem: Objective) -> bool:
        """Whether the loss has changed for another reason than a draw of samples.

        Predictive control plans from a new state. Alternating minimisation, such as matching
        points anew, lowers the loss between steps every time, which no new batch does.
        """
        if problem.random or problem.ranks.size > 1 or self.expected is None:
            return False
        lowered = problem.loss < self.expected and self.repeats == _MANY
        return (
            lowered and problem.inputs is None and problem.size <= FEW_PARAMETERS
        ) or problem.plans_ahead()

    def expect(self, loss: float | None) -> BatchWatch:
        """Take in the loss at the end of a step."""
        return self if loss == self.expected else self.but(expected=loss)
