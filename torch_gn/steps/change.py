"""Tells a changing batch from a fixed one."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from torch_gn.objective.problem import Problem
from torch_gn.objective.reading import Reading
from torch_gn.parameters import FEW_PARAMETERS
from torch_gn.steps.trend import Trend
from torch_gn.stored import Stored

_FEW = 2  # Repeats that show fixed data at first,
_MANY = 20  # and once batches have changed often
_DRIFT = 0.05  # On the same inputs, a loss that changes by less is no other problem.
_TEST_EVERY = 250  # Kronecker steps between tests of the data, each of which costs a forward pass
_HINTS = range(6, 8)  # Falls in a row that call for a test. Noise gives six once in 5,000 steps.
_STREAK_GAP = 32  # Steps until a lasting streak calls for the next
_ROUNDINGS = 100  # A reshuffled batch changes the loss by up to so many rounding errors,
_LEAST = 1e-9  # and kernels that add in any order by this share.
_SMALL = 10**5  # Parameters up to which a single change is worth confirming


@dataclass(frozen=True)
class ChangeDetector(Stored, tag="watch"):
    """On fixed data, a step starts at the loss at which the last one ended.

    Attributes:
        expected: That loss, if the last step evaluated it.
        inputs: The checksum of the last step's inputs, if it is known.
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

    def wants_test(self, size: int) -> bool:
        """Whether a Kronecker step on so many parameters should evaluate its result."""
        if not self.compared or self.unchecked >= _TEST_EVERY:
            return True
        # A noisy loss seldom keeps falling.
        if self.changing and max(self.trend.streak, 0) % _STREAK_GAP in _HINTS:
            return True
        if self.repeats:
            return self.repeats < _MANY
        return size <= _SMALL and not self.changes_often

    def after_untested(self, loss: float) -> ChangeDetector:
        """Take in the start of a step that had nothing to expect."""
        return self.replace(unchecked=self.unchecked + 1, trend=self.trend.stepped(loss))

    def after(self, reading: Reading, problem: Problem | None = None) -> ChangeDetector:
        """Take in the start of a step, with its problem if the graph has been read."""
        detector = self.replace(expected=None, inputs=_known(reading.checksum))
        if self.expected is None:
            return detector.after_untested(reading.loss)
        # A streak that goes on has had its test.
        trend = self.trend.replace(streak=_HINTS.stop)
        detector = detector.replace(compared=True, unchecked=0, trend=trend)
        tolerance = max(_LEAST, _ROUNDINGS * reading.eps)
        if reading.checksum == self.inputs:
            # A loss weight is being annealed, or another optimizer is at work.
            tolerance = math.inf if reading.shared else _DRIFT
        same = abs(reading.loss - self.expected) <= tolerance * abs(reading.loss)
        if same or (problem is not None and self._is_new_task(problem, self.expected)):
            return detector.replace(repeats=min(self.repeats + 1, _MANY))
        short_runs = min(self.short_runs + 1, _FEW) if self.repeats < _MANY else 0
        return detector.replace(repeats=0, short_runs=short_runs)

    def _is_new_task(self, problem: Problem, expected: float) -> bool:
        """Whether the loss has changed for another reason than a draw of samples."""
        if problem.random or problem.ranks.size > 1:
            return False
        # Alternating minimisation, such as matching points anew, lowers the loss between steps
        # every time, which no new batch does.
        lowered = problem.loss < expected and self.repeats == _MANY
        if lowered and problem.inputs is None and problem.size <= FEW_PARAMETERS:
            return True
        return problem.plans_ahead()  # Predictive control plans from a new state.

    def expecting(self, reading: Reading) -> ChangeDetector:
        """Take in a call at the end of a step."""
        return self.replace(expected=reading.loss, inputs=_known(reading.checksum))


def _known(checksum: float) -> float | None:
    return None if math.isnan(checksum) else checksum
