"""Decides from the losses when exact steps take over from L-BFGS or Kronecker steps."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from torch_gn.record import StepRecord
from torch_gn.steps.method import Plan
from torch_gn.steps.trend import STALL, Trend, growing_window
from torch_gn.stored import Stored

_OPENING = 3  # The first loss is the lowest of so many batches, as one may be an outlier.
_NOISE_FREE = 0.05  # Noisy data seldom lets a loss fall to this share of the first.
_TRIAL = 32  # Exact steps on batches need so many to reach their pace.
_PROGRESS = 0.3  # The least fall while they double in number: that of a loss like 1 / sqrt(t)
_RETRY = 0.25  # After a failed trial, the loss has to fall to this share before the next.


@dataclass(frozen=True)
class Handover(Stored, tag="turns"):
    """Which kind of step is running, and how its loss has gone.

    Attributes:
        exact: Whether the next step is exact. None until exact steps have first taken over.
        bar: On changing data, the loss below which exact steps are tried, or stay.
        steps: Those since the last change of kind.
    """

    exact: bool | None = None
    trend: Trend = field(default_factory=Trend)
    bar: float | None = None
    steps: int = 0

    def after(self, step: StepRecord, plan: Plan) -> Handover:
        """Take in a step of a plan that hands over."""
        if step.loss is None:
            return self
        if plan.stochastic:
            return self._on_changing_data(step.loss)
        if self.exact:
            return self
        # On fixed data, the steps have stalled once they gain less in the time of an exact one
        # than that is expected to.
        trend = self.trend if self.trend.levels else Trend(lowest=True, levels=(step.loss,))
        end = step.loss if step.new_loss is None else step.new_loss
        passes = max(step.trials, 1)
        time = (trend.count + passes) / plan.exact_price
        trend = trend.after([end], plan.exact_price, passes)
        fall = trend.fall()
        if fall is None or fall / time > plan.exact_gain:
            return self.replace(trend=trend)
        return Handover(exact=True)

    def _on_changing_data(self, loss: float) -> Handover:
        """Exact steps pay only where there is no noise to fit, and noise shows as a floor.

        So they begin once the loss is far below its start and still falling. They end when it
        stops, unless they have taken it as far again: Kronecker steps would then throw that away.
        """
        bar = math.inf if self.bar is None else self.bar
        steps = self.steps + 1
        if self.exact is None and steps <= _OPENING:
            bar = min(bar, _NOISE_FREE * loss)
        window = max(_TRIAL, steps // 2) if self.exact else growing_window(steps)
        trend = self.trend.after([loss], window)
        fall = trend.fall()
        if fall is not None and self.exact and fall < _PROGRESS and trend.levels[0] > bar:
            return Handover(False, trend, _RETRY * trend.levels[0])
        if fall is not None and not self.exact and fall > STALL and trend.levels[0] < bar:
            return Handover(True, trend, _NOISE_FREE * trend.levels[0])
        return self.replace(trend=trend, bar=bar, steps=steps)
