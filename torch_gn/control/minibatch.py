"""Step control for a batch that changes from step to step.

A search on the batch at hand would drive the damping to zero and fit that batch's noise. Instead:

- The damping is the running noise level over ``|w|^2``, times a constant, which holds a direction
  to a fraction of the weights. Noise keeps the damping up. Without noise it falls with the loss,
  and the directions become exact.
- The damping pulls towards the previous direction, not towards zero, and only a small part of
  each direction is taken. This is SPRING, from Goldshlager, Abrahamsen and Lin: A
  Kaczmarz-inspired approach to accelerate the optimization of neural network wavefunctions.
- What one batch may add to that direction shrinks like the root of the number of steps. Damping
  alone does not bound it: a confidently wrong classifier has a gradient and no curvature, its noise
  inflates the weights, and larger weights lower the damping.
- The loss before a step is measured on data that the last step did not see. While it falls nearly
  as fast as the steps allow, they grow, and the momentum shrinks to match.
- Once the same samples have come round some twenty times, the steps shrink, because further passes
  would mostly memorise their noise.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torch_gn.control import epochs
from torch_gn.control.damping import Search
from torch_gn.objective.problem import Problem

Direction = Callable[[float, Tensor | None], Tensor | None]
"""Minimises a model of the loss plus ``damping / 2 * |d - centre|^2``. None if that fails."""

_TRUST = 30.0
_SHORTEST = 0.025
_LONGEST = 0.4
_FORGETTING = 1.2  # 1 - momentum, relative to the part of a direction that is taken
_NOVELTY = 0.3  # a batch adds at most this times |w|^2 / steps, in squared norm
_WINDOW = 8
_PATIENCE = 20.0
_SLOWEST = 128.0
_ATTEMPTS = 12


@dataclass(frozen=True)
class MinibatchState:
    """Running statistics of the batches.

    Attributes:
        steps: Steps under this rule.
        direction: The last direction, for momentum.
        noise: The running mean of the noise level.
        slope: That of the squared norm of the gradient.
        rows: That of the number of outputs in a batch.
        pace: The part of a direction that is taken, before warm-up and slowdown.
        window: The losses since the last full window.
        loss: The mean loss of that window.
        opening_loss: That of the first window.
        epochs: Passes over the data since the loss left its first plateau.
        seen: A sketch of all samples so far.
        last_seen: A sketch of the last batch.
    """

    steps: int = 0
    direction: Tensor | None = None
    noise: float = 0.0
    slope: float = 0.0
    rows: float = 0.0
    pace: float = _SHORTEST
    window: list[float] = field(default_factory=list)
    loss: float = 0.0
    opening_loss: float = 0.0
    epochs: float = 0.0
    seen: list[int] = field(default_factory=list)
    last_seen: list[int] = field(default_factory=list)

    def observe(self, problem: Problem) -> MinibatchState:
        """Take in a new batch before stepping on it."""
        weight = max(0.1, 1 / (self.steps + 1))
        count, batch = epochs.sketch(problem.closure.inputs, problem.ranks)
        seen, passed = epochs.merge(self.seen, batch), self.epochs
        learning = self.loss < self.opening_loss - 0.2 * abs(self.opening_loss)
        # With the same inputs as before, it is dropout or the loss itself that changes.
        if learning and batch and batch != self.last_seen:
            passed += min(count / epochs.distinct(seen), 0.5)
        state = dataclasses.replace(
            self,
            steps=self.steps + 1,
            noise=self.noise + weight * (problem.noise() - self.noise),
            slope=self.slope + weight * (problem.gradient_norm**2 - self.slope),
            rows=self.rows + weight * (problem.rows - self.rows),
            window=[*self.window, problem.totals.loss],
            epochs=passed,
            seen=seen,
            last_seen=batch,
        )
        return state._close_window() if len(state.window) == _WINDOW else state

    def _close_window(self) -> MinibatchState:
        loss, pace = sum(self.window) / _WINDOW, self.pace
        if min(loss, self.loss) > 0:
            # Exact directions would lower the logarithm of a square by twice the step length.
            achieved = math.log(self.loss / loss) / (2 * _WINDOW * self._warmed_pace())
            pace *= 2 if achieved > 0.3 else 0.5 if achieved < 0.1 else 1
        return dataclasses.replace(
            self,
            pace=min(max(pace, _SHORTEST), _LONGEST),
            window=[],
            loss=loss,
            opening_loss=loss if self.steps == _WINDOW else self.opening_loss,
        )

    def _warmed_pace(self) -> float:
        return max(self.pace, 1 / (self.steps + 1.5))

    def length(self) -> float:
        """The part of a direction that is taken."""
        # Fitting noise lowers a loss by a decade or two. A loss that has fallen by three has none.
        fall = self.loss / self.opening_loss if min(self.loss, self.opening_loss) > 0 else 1.0
        suspicion = min(max(3 + math.log10(fall), 0.0), 1.0)
        slowdown = min(1 + (self.epochs / _PATIENCE) ** 4, _SLOWEST) ** suspicion
        return float(self._warmed_pace() / slowdown)


def _confined(found: Tensor, centre: Tensor | None, metric: Tensor | float, limit: float) -> Tensor:
    """The direction, pulled back to a squared distance of at most ``limit`` from the centre."""
    added = found if centre is None else found - centre
    distance = float((metric * added) @ added)
    return found - (1 - math.sqrt(limit / distance)) * added if distance > limit > 0 else found


def minibatch_step(
    problem: Problem,
    direction: Direction,
    state: MinibatchState,
    rate: Tensor | float,
    metric: Tensor | float = 1.0,
) -> tuple[Search, MinibatchState]:
    """One step, and the state for the next."""
    state = state.observe(problem)
    reach = float((metric * problem.start) @ problem.start)
    # A batch that is smaller than the others carries less evidence.
    damping = _TRUST * state.noise * state.rows / max(problem.rows, 1) / (reach or 1e-300)
    # Weights that are still far too small must not hold themselves back. Levenberg's damping, at
    # which a gradient step would remove the whole loss, is the limit.
    mean_metric = float(metric.mean()) if isinstance(metric, Tensor) else metric
    damping = min(damping, state.slope / mean_metric / (state.noise or 1.0))
    damping = max(damping, torch.finfo(problem.start.dtype).tiny ** 0.5)
    centre = None if state.direction is None else (1 - _FORGETTING * state.pace) * state.direction
    indefinite = False
    for _ in range(_ATTEMPTS):
        found = direction(damping, centre)
        if found is None:
            indefinite = True
        else:
            if state.steps > _WINDOW:
                found = _confined(found, centre, metric, _NOVELTY * reach / state.steps)
            trial = problem.evaluate(state.length() * rate * found)
            if trial.loss <= problem.loss + state.noise / 2:
                state = dataclasses.replace(state, direction=found)
                return Search(trial, damping, damping, indefinite), state
            centre = None
        damping *= 10
    return Search(None, damping, damping, indefinite), dataclasses.replace(state, direction=None)
