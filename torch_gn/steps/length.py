"""How far a Kronecker step goes. The solver gives a direction whose entries are at most about 1.

The length is the smaller of two bounds, times a scale for each tensor:

- A ceiling in the units of the weights. The scale falls with a layer's fan-in, so that a step
  changes wide and narrow layers' outputs alike, and is lower for weights that are unusually small.
- Polyak's length, where the loss is known: a step along a batch's own gradient may remove a fixed
  share of the loss. That shortens the steps of a pretrained model, and of a fit that nears zero.

Both fall like the root of the number of steps on changing batches, so that their noise dies down
whenever the run ends. While a scheduler is at work, that is left to it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from torch_gn.steps.epochs import Repeats, slowdown
from torch_gn.stored import Stored

_CEILING = 0.022
_SHARE = 1.5
_FALLING_SHARE = 12.0
_FIXED_SHARE = 0.3
_SCHEDULED_SHARE = 1.2  # On fixed data, where a schedule ends the ringing that longer steps cause
_HALF_LIFE = 80.0
_WARM_UP = 15
_SETTLING = 3.0
_SETTLING_TIME = 700.0
_LATE_GAIN = 0.5  # Settling makes room for longer steps, but the first ones would saturate units.
_LATE = 30.0
_MOMENTUM = 0.8
_FIXED_MOMENTUM = 0.93
_WIDTH = 64
_WIDEST_KERNEL = 11
_STACKED = 3.5  # Kaiming's initialisation has 2.4.
_VECTOR = 0.3
_AS_ZERO = 0.03  # Weights that start smaller than this are meant to be zero, and to grow.
_STEADY = 0.25
_NOISY = 0.16  # Pure noise has 0.11.
_SCHEDULED_PACE = 0.05
_OPENING = 4
_STRUCTURE = 1.15
_TRAINED = 0.1
_FEW = 8
_FEW_BOOST = 16.0
_SURVEY_GAPS = (20, 60)


def layer_shape(shape: Sequence[int], first_norm: float) -> Sequence[int]:
    """A tensor's shape, or ``(rows, last side)`` if it only looks like a convolution's kernel.

    Such are a grid or a table with a leading 1, which stands for the batch, and a stack of
    matrices, whose first entries are far larger than a kernel's would be.
    """
    if len(shape) < 3 or shape[-1] <= _WIDEST_KERNEL:
        return shape
    stack = len(shape) == 3 and first_norm > _STACKED * usual_norm(shape)
    return (math.prod(shape[:-1]), shape[-1]) if shape[0] == 1 or stack else shape


def width_scale(shape: Sequence[int]) -> float:
    """The part of a tensor's scale that its shape decides."""
    size = math.prod(shape)
    if len(shape) < 2:
        return _VECTOR * math.sqrt(min(_WIDTH / size, 1.0))
    return min(_WIDTH / (size // shape[0]), 1.0)


def tensor_scale(shape: Sequence[int], norm: float) -> float:
    """The scale of a tensor. It depends on no other, so that sharding the state changes nothing."""
    smallness = norm / usual_norm(shape) if len(shape) > 1 else 1.0
    return width_scale(shape) * (smallness if _AS_ZERO < smallness < 1 else 1.0)


def care(excess: float) -> float:
    """A factor on the scale of a matrix, from how far its spectrum is from that of random entries.

    Structure shows that it has been trained, and steps that suit fresh weights would erase that.
    """
    return _TRAINED if excess > _STRUCTURE else 1.0


def usual_norm(shape: Sequence[int]) -> float:
    """The norm that PyTorch's initialisation would give a tensor."""
    return math.sqrt(shape[0] / 3 if len(shape) > 1 else math.prod(shape) / (3 * _WIDTH))


def is_steady(steadiness: float, size: int) -> bool:
    """Whether a gradient of ``size`` entries points one way far more than noise would."""
    return steadiness > _STEADY + 0.5 / math.sqrt(size)


def next_boost(boost: float, steadiness: float, size: int, growth: float) -> float:
    """A factor on a tensor's scale, for weights that have far to go, as to unscaled targets.

    It rises while the gradient keeps pointing one way, but only as far as the weights have grown:
    the gradient is steady too where a clamp or a low ``lr`` holds them.

    Args:
        boost: The last factor.
        steadiness: The gradient's squared mean over its mean square.
        size: The tensor's entries.
        growth: Its norm over its first, or over the usual one if that is larger.
    """
    if is_steady(steadiness, size):
        return max(min(4 * boost, growth), 1.0)
    return max(boost / 2, 1.0) if steadiness < _NOISY else boost


def lone_boost(boost: float, steadiness: float, size: int) -> float:
    """The same for a tensor of a few entries and no known loss, such as a kernel's length.

    Its values are of the order of 1, whatever it starts from. Other tensors get 1.
    """
    if size > _FEW:
        return 1.0
    return min(4 * boost, _FEW_BOOST) if is_steady(steadiness, size) else max(boost / 2, 1.0)


@dataclass(frozen=True)
class StepLength(Stored):
    """The rule, with what it has seen of the run.

    Attributes:
        steps: Kronecker steps so far.
        clock: The same, but slowed while a scheduler changes the rates.
        rates: The groups' last ``lr``, and ``changed`` the step at which they last changed.
        loss: The running mean of the loss, or None if no closure gives it.
        past: Its mean over a longer time.
        opening: The lowest of the first losses.
        negative: Whether the loss has been below zero, which then is no floor.
        squares: Whether the loss is a sum of squares.
        sampled: Whether the last survey found Gauss-Newton curvature.
        hurried: Whether the gradient of every matrix is steady, so that the steps are too short.
        slope: What a step of length 1 along one batch's gradient would take off that batch's loss.
        next_survey: The step that renews the curvature.
        repeats: How often samples recur, where that is followed.
        learning: The steps since the loss left its first plateau.
        moved: Whether steps of another kind came first, which leave structure in the weights too.
    """

    steps: int = 0
    clock: float = 0.0
    rates: tuple[float, ...] = ()
    changed: int = 0
    loss: float | None = None
    past: float = 0.0
    opening: float = math.inf
    negative: bool = False
    squares: bool = False
    sampled: bool = False
    hurried: bool = False
    slope: float = 0.0
    next_survey: int = 0
    repeats: Repeats = field(default_factory=Repeats)
    learning: int = 0
    moved: bool = False

    @property
    def survey_due(self) -> bool:
        """Whether the next step renews the curvature."""
        return self.steps >= self.next_survey

    @property
    def warm(self) -> bool:
        """Whether the first fall of the loss is over, in which every gradient is steady."""
        return self.steps >= 3 * _WARM_UP

    @property
    def _scheduled(self) -> bool:
        return 2 * self.changed > self.steps

    def _noisy(self, stochastic: bool) -> bool:
        """Without a closure the data may be fixed after all, where settling lets the loss ring."""
        return stochastic and self.loss is not None

    def surveyed(self, **findings: Any) -> StepLength:
        """Take in a survey. They grow rarer, as the curvature changes more slowly."""
        least, most = _SURVEY_GAPS
        gap = min(2 * self.steps + 2, least + self.steps // 25, most)
        return self.but(next_survey=self.steps + gap, **findings)

    def observed(self, loss: float | None) -> StepLength:
        """Take in a batch's loss."""
        if loss is None:
            return self if self.loss is None else self.but(loss=None)
        mean = loss if self.loss is None else self.loss
        opening, past = self.opening, self.past
        if self.steps < _OPENING or opening == math.inf:
            mean = past = opening = min(opening, loss)  # The first batch may be an outlier too.
        admitted = min(loss, mean + 20 * abs(mean)) if mean else loss
        mean += max(0.02, min(1.0, 3 / (self.steps + 1))) * (admitted - mean)
        past += min(1.0, 3 / (self.steps + 1)) / 1.5 * (mean - past)
        learning = self.learning + (mean < 0.8 * opening)
        return self.but(
            learning=learning,
            loss=mean,
            past=past,
            opening=opening,
            negative=self.negative or loss < 0,
        )

    def _removable(self, loss: float) -> float:
        """The loss's own scale. A classifier's falls more slowly, as it grows confident."""
        if self.negative:
            return max(abs(self.opening), self.opening - loss)
        return loss if self.squares else loss**0.75 * max(self.opening, loss) ** 0.25

    def is_free(self, stochastic: bool) -> bool:
        """Whether the warm-up is over, and the loss hardly holds the steps back."""
        return self.warm and self._bound(stochastic) > _CEILING / 2

    def _bound(self, stochastic: bool) -> float:
        length = _CEILING
        if self.loss is not None and self.slope > 0:
            # A regression whose loss still falls is not yet limited by noise.
            falling = min(max(self.past / self.loss - 1, 0), 1) if self.squares and self.loss else 0
            share = _SHARE + falling * (_FALLING_SHARE - _SHARE)
            if not stochastic:
                share = _SCHEDULED_SHARE if self._scheduled else _FIXED_SHARE
            length = min(length, share * self._removable(self.loss) / self.slope)
            epochs = self.learning * self.repeats.epochs_per_step() if stochastic else 0.0
            length /= slowdown(epochs, self.loss, self.opening)
        return length

    def length(self, stochastic: bool) -> float:
        """The length for a tensor of scale 1, before ``lr``."""
        length = self._bound(stochastic)
        if self._noisy(stochastic):
            length *= 1 + _LATE_GAIN * self.clock / (self.clock + _LATE)
        return (
            length * min((self.steps + 1) / _WARM_UP, 1.0) / math.sqrt(1 + self.clock / _HALF_LIFE)
        )

    def settling(self, stochastic: bool) -> float:
        """How much a tensor's noisiest entries are held back. Zero while that would not show."""
        strength = min(self.clock / _SETTLING_TIME, _SETTLING) if self._noisy(stochastic) else 0.0
        return strength if strength > 0.1 else 0.0

    def momentum(self, stochastic: bool) -> float:
        """The weight of the past in the gradient's mean."""
        return _MOMENTUM if stochastic else _FIXED_MOMENTUM

    def after(self, rates: Sequence[float], stochastic: bool) -> StepLength:
        """The rule for the next step."""
        steps, rates = self.steps + 1, tuple(rates)
        changed = steps if self.rates and rates != self.rates else self.changed
        rule = self.but(steps=steps, rates=rates, changed=changed)
        pace = _SCHEDULED_PACE if rule._scheduled or not stochastic else 1.0
        return rule.but(clock=self.clock + pace)
