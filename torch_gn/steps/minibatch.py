"""Step control for a batch that changes from step to step.

A search on the batch at hand would drive the damping to zero and fit that batch's noise. Instead:

- The damping is the running noise level over ``|w|^2``, times a constant, which holds a direction
  to a fraction of the weights. Noise keeps the damping up. Without noise it falls with the loss,
  and the directions become exact. Where a batch is tall enough, what a full step on it would
  remove does not count as noise.
- The damping pulls towards the previous direction, not towards zero, and only a small part of
  each direction is taken. This is SPRING, from Goldshlager, Abrahamsen and Lin: A
  Kaczmarz-inspired approach to accelerate the optimization of neural network wavefunctions.
- What batches add to that direction must shrink like the root of the number of steps, or else it is
  scaled down and the damping rises. Without this, a confidently wrong classifier diverges: it has a
  gradient and no curvature, its noise inflates the weights, and larger weights lower the damping.
  The bound is on a long average of the earlier batches, and that on a single one stops shrinking:
  either would otherwise suppress rare events.
- The loss before a step is measured on data that the last step did not see. While it falls nearly
  as fast as the steps allow, they grow, and the momentum shrinks to match.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torch_gn.objective.problem import Problem
from torch_gn.steps.method import Search
from torch_gn.steps.trend import WINDOW, Trend
from torch_gn.stored import Stored

Direction = Callable[[float, Tensor | None], Tensor | None]
"""Minimises a model of the loss plus ``damping / 2 * |d - centre|^2``. None if that fails."""

TALL = 4  # With so many rows for each parameter, a batch tells its noise from its signal.
_TRUST = 30.0  # The damping over the noise, as chosen on six regression sets
_SHORTEST = 0.025  # Of a direction: a mean over forty batches,
_LONGEST = 0.4  # and over a few
_FORGETTING = 1.2  # 1 - momentum, relative to the part of a direction that is taken
_MOST_ADDED = 0.3  # Batches add at most this times |w|^2 / steps, in mean square.
_LONG_AVERAGE = 0.4  # That mean spans more batches than the momentum, by the inverse of this.
_HEAD_START = 1.5  # The first direction rests on one batch, and is taken as far as any later one.
_OUTLIER = 10.0  # One batch may add so many times the bound,
_SHRINKING = 100  # as that stands after at most so many steps.
_COUNTED = 30.0  # The mean counts up to so many times the bound.
_EARLY = 3  # At first, that mean covers about one part in so many of the run.
_LAGS = 0.1  # Below this share of the possible fall the pace halves,
_KEEPS_UP = 0.3  # and above this one it doubles.
_MEMORY = 10  # Batches in the running means of the noise
_RISE = 10.0  # The damping's after a failure
_ATTEMPTS = 12  # So many of those cross float64's digits.
_UNDAMPED = (1e-12, 1e-6)  # Shares of the damping for a full step, the second for float32


@dataclass(frozen=True)
class MinibatchRule(Stored, tag="mini-batch rule"):
    """The rule, with its running statistics of the batches.

    Attributes:
        steps: Steps under this rule.
        direction: The last direction, for momentum.
        noise: The running mean of the noise level.
        slope: That of the squared norm of the gradient.
        rows: That of the number of outputs in a batch.
        unexplained: The share of the noise level that a full step on one batch does not remove.
        added: The running mean square of what a batch adds to the direction, over ``|w|^2``.
        boost: A factor on the damping, which rises while that is above its bound.
        pace: The part of a direction that is taken, before warm-up.
    """

    steps: int = 0
    direction: Tensor | None = None
    noise: float = 0.0
    slope: float = 0.0
    rows: float = 0.0
    unexplained: float = 1.0
    added: float = 0.0
    boost: float = 1.0
    pace: float = _SHORTEST
    trend: Trend = field(default_factory=Trend)

    @property
    def reads_own_batch(self) -> bool:
        """Only the first steps do. Later, that would shorten those that bring a rare label."""
        return self.steps <= _MEMORY

    def step(
        self, problem: Problem, direction: Direction, metric: Tensor | float = 1.0
    ) -> tuple[Search, MinibatchRule]:
        """One step, and the rule for the next."""
        state = self._observe(problem)
        reach = float((metric * problem.start) @ problem.start)
        known = state if state.reads_own_batch else self
        wanted, ceiling = _plain_damping(problem, known, reach, metric)
        if ceiling and problem.is_least_squares():
            # Weights that have fallen to zero between rare labels must be able to grow again.
            reach = max(reach, known.noise / ceiling)
        floor = torch.finfo(problem.start.dtype).tiny ** 0.5
        if state.trend.count == 1:
            share = _unexplained(problem, direction, max(min(wanted, ceiling), floor))
            state = state.replace(unexplained=share)
        damping = max(state.boost * min(state.unexplained * wanted, ceiling), floor)
        centre = (
            None if state.direction is None else (1 - _FORGETTING * state.pace) * state.direction
        )
        indefinite = False
        for _ in range(_ATTEMPTS):
            found = direction(damping, centre)
            if found is None:
                indefinite = True
            else:
                after = state
                if reach > 0:
                    added = found if centre is None else found - centre
                    kept, after = state.restrained(float((metric * added) @ added) / reach)
                    found = found - (1 - kept) * added
                trial = problem.evaluate(state.length() * problem.rate * found)
                if trial.loss <= problem.loss + state.noise / 2:
                    return Search(trial, damping, damping, indefinite), after.replace(
                        direction=found
                    )
                centre = None
            damping *= _RISE
        return Search(None, damping, damping, indefinite), state.replace(direction=None)

    def _observe(self, problem: Problem) -> MinibatchRule:
        """Take in a new batch before stepping on it."""
        weight = 1 / min(_MEMORY, self.steps + 1)
        pace = self.pace
        state = self.replace(
            steps=self.steps + 1,
            noise=self.noise + weight * (problem.noise() - self.noise),
            slope=self.slope + weight * (problem.gradient_norm**2 - self.slope),
            rows=self.rows + weight * (problem.rows - self.rows),
            trend=(trend := self.trend.after([problem.data_loss], WINDOW)),
        )
        if trend.fall() is not None and min(*trend.levels, *trend.earlier) > 0:
            # Exact directions would lower the logarithm of a square by twice the step length.
            achieved = math.log(trend.earlier[0] / trend.levels[0]) / (2 * WINDOW * state.length())
            if achieved > _KEEPS_UP:
                pace *= 2
            elif achieved < _LAGS:
                pace /= 2
        return state.replace(pace=min(max(pace, _SHORTEST), _LONGEST))

    def restrained(self, added: float) -> tuple[float, MinibatchRule]:
        """The part to keep of a batch's addition, given its squared norm over ``|w|^2``."""
        added *= self.unexplained  # The bound is for noise.
        limit = _MOST_ADDED / self.steps
        weight = max(_LONG_AVERAGE * self.pace, _EARLY / (self.steps + _EARLY - 1))
        excess = (self.added + weight * (added - self.added)) / limit
        boost = max(self.boost * min(max(excess, 1 / math.e), math.e) ** (2 * weight), 1.0)
        # One outlier must neither throw the weights far nor hold back hundreds of steps.
        state = self.replace(added=limit * min(excess, _COUNTED), boost=boost)
        usual = excess if self.reads_own_batch else self.added / limit
        single = _OUTLIER * _MOST_ADDED / min(self.steps, _SHRINKING)
        return 1 / math.sqrt(max(usual, added / single, 1.0)), state

    def length(self) -> float:
        """The part of a direction that is taken. The first ones are averaged evenly."""
        return max(self.pace, 1 / (self.steps + _HEAD_START))


def _unexplained(problem: Problem, direction: Direction, damping: float) -> float:
    """The share of a loss that is noise, where a batch has enough rows to tell."""
    tall = problem.rows >= TALL * problem.size
    if not tall or not problem.is_least_squares():
        return 1.0
    solutions = (direction(share * damping, None) for share in _UNDAMPED)
    found = next((solution for solution in solutions if solution is not None), None)
    left = 1.0 if found is None else 2 * problem.evaluate(found).loss / problem.loss
    return max(left, problem.eps) if 0 <= left < 1 else 1.0


def _plain_damping(
    problem: Problem, state: MinibatchRule, reach: float, metric: Tensor | float
) -> tuple[float, float]:
    """The damping that the noise asks for, and the most that it may be."""
    # A batch that is smaller than the others carries less evidence.
    damping = (
        _TRUST * state.noise * state.rows / max(problem.rows, 1) / (reach or sys.float_info.min)
    )
    # Weights that are still far too small must not hold themselves back. Levenberg's damping, at
    # which a gradient step would remove the whole loss, is the limit.
    mean_metric = float(metric.mean()) if isinstance(metric, Tensor) else metric
    return damping, state.slope / mean_metric / (state.noise or 1.0)
