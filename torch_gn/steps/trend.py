"""The one tracker of a loss's trend."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from dataclasses import dataclass

from torch_gn.stored import Stored

WINDOW = 8  # The fewest steps whose mean says more than one batch's noise
STALL = 0.1  # The least fall between growing windows: that of a loss like 1 / sqrt(t)
_PARTS = 4  # A longer window would notice a stall late.


def growing_window(steps: int) -> int:
    """A share of the run, so that a loss which falls like a power of the time does so steadily."""
    return max(WINDOW, steps // _PARTS)


@dataclass(frozen=True)
class Trend(Stored, tag="trend"):
    """Compares consecutive windows of steps, for each term of a loss.

    Attributes:
        lowest: Whether a window's level is its lowest loss, as suits fixed data, or its mean.
        count: The steps of the open window, and ``totals`` their sums or minima.
        levels: Those of the last whole window, and ``earlier`` those of the one before.
        streak: Under `stepped`, the last steps in a row that fell, or minus those that did not.
    """

    lowest: bool = False
    count: int = 0
    totals: tuple[float, ...] = ()
    levels: tuple[float, ...] = ()
    earlier: tuple[float, ...] = ()
    streak: int = 0

    def after(self, losses: Sequence[float], window: float, steps: int = 1) -> Trend:
        """Take in some steps' losses. ``count`` is zero if they have closed a window."""
        join = min if self.lowest else operator.add
        count = self.count + steps
        totals = tuple(map(join, self.totals, losses) if self.totals else losses)
        if count < window:
            return self.replace(count=count, totals=totals)
        levels = totals if self.lowest else tuple(total / count for total in totals)
        return Trend(self.lowest, levels=levels, earlier=self.levels)

    def stepped(self, loss: float, least: float = 0.0, start: float | None = None) -> Trend:
        """Take in a window of one step, from ``start`` or else from the last.

        Only a relative fall above ``least`` counts as one.
        """
        trend = Trend(levels=(loss,), earlier=self.levels if start is None else (start,))
        sign = 1 if (trend.fall() or 0) > least else -1
        return trend.replace(streak=sign + (self.streak if sign * self.streak > 0 else 0))

    def fall(self, weights: Sequence[float] = ()) -> float | None:
        """The weighted sum's relative fall, if a window has just closed and was not the first."""
        if self.count or not self.earlier:
            return None
        before, now = (
            sum(map(operator.mul, levels, weights) if weights else levels)
            for levels in (self.earlier, self.levels)
        )
        return (before - now) / (max(abs(before), abs(now)) or 1.0)
