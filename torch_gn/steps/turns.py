"""Where the costs leave it open, exact steps and cheap ones take turns by what they gain."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from torch_gn.record import EXACT, StepRecord
from torch_gn.steps.method import Plan
from torch_gn.steps.trend import STALL, Trend, growing_window
from torch_gn.stored import Stored

_EXACT_ROUND = 4  # Exact steps that are judged together, as the first ones only find a damping
_EXACT_CREDIT = 2.0  # Their gains count double, as they speed up where cheap ones slow down.
_OPENING = 3  # The first loss is the lowest of so many batches, as one may be an outlier.
_NOISE_FREE = 0.05  # Noisy data seldom lets a loss fall to this share of the first.
_TRIAL = 32  # Exact steps on batches need so many to reach their pace.
_PROGRESS = 0.3  # The least fall while they double in number: that of a loss like 1 / sqrt(t)
_RETRY = 0.25  # After a failed trial, the loss has to fall to this share before the next.


@dataclass(frozen=True)
class Turns(Stored, tag="turns"):
    """Whose turn it is.

    Attributes:
        exact: Whether the next step is exact. None until a round has ended.
        bar: On fixed data, the other kind's last gain. On changing data, the loss below which
            exact steps are tried, or stay.
        steps: Those of this turn.
    """

    exact: bool | None = None
    trend: Trend = field(default_factory=Trend)
    bar: float | None = None
    steps: int = 0

    def after(self, step: StepRecord, plan: Plan) -> Turns:
        """Take in a step of a plan that alternates."""
        exact = plan.method == EXACT
        if step.loss is None:
            return self
        if plan.stochastic:
            return self._on_changing_data(exact, step.loss)
        losses = step.loss, step.loss if step.new_loss is None else step.new_loss
        passes = max(step.trials, 1)
        return self._on_fixed_data(exact, losses, passes, plan.exact_price, plan.exact_gain)

    def _on_fixed_data(
        self, exact: bool, losses: tuple[float, float], passes: int, price: float, expected: float
    ) -> Turns:
        """The kind that gained more last time goes on. Exact steps begin with ``expected``.

        A gain is the loss's relative fall in the time of one exact step, which is ``price`` passes.
        """
        trend = self.trend if self.trend.levels else Trend(lowest=True, levels=losses[:1])
        steps = 1 if exact else passes
        window = _EXACT_ROUND if exact else price
        time = (trend.count + steps) / (_EXACT_CREDIT if exact else price)
        trend = trend.after(losses[1:], window, steps)
        fall = trend.fall()
        rival = expected if self.bar is None else self.bar
        if fall is None or fall / time > rival:
            return self.replace(trend=trend)
        return Turns(not exact, bar=max(fall, 0.0) / (window if exact else time))

    def _on_changing_data(self, exact: bool, loss: float) -> Turns:
        """Exact steps pay only where there is no noise to fit, and noise shows as a floor.

        So they begin once the loss is far below its start and still falling. They end when it
        stops, unless they have taken it as far again: cheap steps would then throw that away.
        """
        bar = math.inf if self.bar is None else self.bar
        steps = self.steps + 1
        if self.exact is None and steps <= _OPENING:
            bar = min(bar, _NOISE_FREE * loss)
        window = max(_TRIAL, steps // 2) if exact else growing_window(steps)
        trend = self.trend.after([loss], window)
        fall = trend.fall()
        if fall is not None and exact and fall < _PROGRESS and trend.levels[0] > bar:
            return Turns(False, trend, _RETRY * trend.levels[0])
        if fall is not None and not exact and fall > STALL and trend.levels[0] < bar:
            return Turns(True, trend, _NOISE_FREE * trend.levels[0])
        return self.replace(trend=trend, bar=bar, steps=steps)
