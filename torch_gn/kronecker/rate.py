"""How far each tensor moves. Every argument that is a tensor has an entry for each parameter.

All follows from the *agreement* of a new gradient ``g`` with the mean ``m`` of those before, where
``s`` is their root mean square: ``sum(g m / s) / sum(s)``. It is positive while steps are too
short, and curvature turns it negative once they overshoot. It has the sign of a hypergradient
(Baydin et al.: Online Learning Rate Adaptation with Hypergradient Descent).

1. The rate starts far below a ceiling, and grows for as long as gradients agree. A
   vocabulary's table waits for the other matrices.
2. The ceiling is a share of the size of the weights, so the rule has no units.
3. A clock counts overshoots. It lowers the rate, and the steps of the noisiest entries most.
   The momentum's memory grows as the rate falls.
4. Weights that were learnt in this run also grow or shrink as a whole, where the loss asks for it.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_gn.kronecker.bases import WHOLE
from torch_gn.kronecker.direction import Coefficients, Sums

CEILING = 0.25  # Of a tensor's unit. Fresh networks do best here, and twice this breaks some.
TILTED = 1.6  # A tilted step may be so much longer, as less of it lies where it would overshoot.
SPAN = 4.0  # A tensor's unit is the model's, but within this factor of its own spread.
NEGLIGIBLE = 1 / 500  # A spread under this share of the widest is none: the tensor is blank.
START = 1 / 128  # Of the ceiling: about what pretrained weights want, or less
BLANK_START = 1 / 4  # A blank tensor has nothing to lose, and in a short run no time to warm up.
GROWTH = 0.35  # In a step: of the rate's logarithm, and over the rate, of the weights' size
CLEAR = 0.015  # An agreement that counts in full. Tuned schedules hold it at about minus this.
SETTLING = 20.0  # So many overshoots halve the steps of an entry with the usual noise.
HORIZON = 1000.0  # From here on, rates fall like the root of the time, as noise adds up that way.
PACE = 2  # The rule slows by this power of lr over its peak, or it would undo a decay.

# The memory of the mean squares, in steps. It is short while gradients fall by decades.
_FIRST_MEMORY = 8
_LAST_MEMORY = 1000
_AGEING = 0.02
_DOMINANCE = 8  # This power of a gradient's share in the mean square is near 1 for rare ones only.
_OUTLIER = 20.0  # A gradient counts as at most this many times the largest recent one.
_FADED = 1e-3  # A hole this faint is forgotten.
_FIRST_GRADIENTS = 10  # If these were the outliers, the moments start anew.


class Rule(NamedTuple):
    """The numbers that a tensor carries from step to step. They are stored in this order."""

    seen: Tensor  # The number of gradients in the moments
    memory: Tensor  # Of the mean squares, in steps beyond the first memory
    largest: Tensor  # The norm of the largest recent gradient
    usual: Tensor  # The mean of the root mean squares, weighted by themselves
    holes: Tensor  # 1 if a row has had a gradient in some entries only. It fades with the momentum.
    spread: Tensor  # The standard deviation of the first weights,
    size: Tensor  # and their root mean square
    ceiling: Tensor  # For weights that have not grown
    rate: Tensor
    debt: Tensor  # The disagreement that must be made up for before the rate grows again
    clock: Tensor  # The overshoots
    age: Tensor  # The steps without clear agreement
    radial: Tensor  # The mean of the gradient's product with the weights,
    radial_square: Tensor  # and its mean square
    stretch: Tensor  # The weights' relative growth in the next step, for a rate of 1
    lr: Tensor  # That of the last step
    peak_lr: Tensor  # The highest lr since the last of the tensor's first gradients
    used: Tensor  # The rate of the last step, with lr and step_scale


class Settings(NamedTuple):
    """What the user has asked for, and what kind of tensor it is."""

    lr: Tensor
    factor: Tensor  # On the step: lr over its peak, times step_scale
    momentum: Tensor
    decay: Tensor
    entries: Tensor  # Real ones
    matrix: Tensor  # 1 if it has several dimensions
    table: Tensor  # 1 if one of those lists items, such as words


def tilted_room(columns: int) -> float:
    """The factor on a tilted matrix's ceiling. The moves of a long row's blocks add up."""
    return TILTED * math.pow(min(WHOLE / columns, 1), 0.25)


def started(rule: Rule, settings: Settings, means: Tensor, squares: Tensor, room: Tensor) -> Rule:
    """Give a first rate to the tensors that have none.

    Args:
        means: Of the entries of the weights, and ``squares`` of their squares.
        room: A factor on each ceiling.
    """
    matrices = settings.matrix > 0
    fresh = rule.ceiling == 0
    spread = torch.where(fresh, (squares - means.square()).clamp(min=0).sqrt(), rule.spread)
    size = torch.where(fresh, squares.sqrt(), rule.size)
    spread = spread.where(spread > NEGLIGIBLE * size, 0)  # The gains of a normalisation have none.
    least = NEGLIGIBLE * (spread * matrices).max()
    model = spread.where(matrices & (spread > least), torch.nan).nanmedian()
    model = model.where(model.isfinite(), size.where(size > 0, START))
    unit = model.clamp(spread / SPAN, spread * SPAN).where(spread > least, model)
    ceiling = torch.where(fresh, CEILING * room * unit, rule.ceiling)
    rate = torch.where(
        fresh, torch.where(spread > least, START * ceiling, BLANK_START * ceiling), rule.rate
    )
    return rule._replace(spread=spread, size=size, ceiling=ceiling, rate=rate)


def before(
    rule: Rule, settings: Settings, norms: Tensor, sound: Tensor
) -> tuple[Rule, Coefficients]:
    """Count a gradient in, and decide on the step.

    Args:
        norms: Of the gradients.
        sound: Whether all of them are finite.
    """
    fallen = (rule.seen < _FIRST_GRADIENTS) & (_OUTLIER**2 * norms < rule.largest)
    anew = fallen | (rule.seen == 0)
    count = rule.seen.masked_fill(anew, 0) + 1
    admitted = norms.where(anew, torch.minimum(norms, _OUTLIER * rule.largest))
    largest = norms.where(anew, torch.maximum(admitted, rule.largest * (1 - 1 / _LAST_MEMORY)))
    new_square = 1 / torch.minimum(rule.memory + _FIRST_MEMORY, count)
    # Curvature goes with the gradient's variance, so the noisiest entries converge first.
    settled = rule.clock / SETTLING
    slowing = (1 + count / HORIZON + settled).rsqrt()
    used = settings.factor * rule.rate * slowing
    counts = sound & (norms > 0)
    kept = admitted / norms
    # Shorter steps keep old gradients true for longer, so more of them can be averaged.
    new_mean = torch.maximum(1 / count, 1 - settings.momentum**slowing)
    divisor = -1 / used.where(counts, 0)
    settling = (divisor * settled / rule.usual).nan_to_num(0.0, 0.0, 0.0)
    shrinking = (-used * settings.decay).where(sound, 0)
    stretch = (used * rule.stretch / (1 + settled)).where(counts, 0)
    coasting = (counts & (rule.holes < _FADED)).to(used.dtype)
    kept, new_mean, new_square = torch.stack([kept, new_mean, new_square]).where(counts, 0)
    by = Coefficients(kept, new_mean, new_square, divisor, settling, stretch, shrinking, coasting)
    # An lr that falls during the warm-up must not slow that down.
    peak_lr = torch.maximum(rule.peak_lr.where(count > _FIRST_GRADIENTS, 0), settings.lr)
    return rule._replace(seen=count, largest=largest, peak_lr=peak_lr, used=used), by


def after(rule: Rule, settings: Settings, by: Coefficients, sums: Sums, norms: Tensor) -> Rule:
    """Learn from a step."""
    agreement = sums.along / sums.roots
    size = (sums.weights / settings.entries).sqrt()
    clarity = agreement / CLEAR
    lag = agreement.clamp(0, 1)  # Near 1 only while a rate is far too low, as on a new task
    pace = (settings.lr / rule.peak_lr) ** PACE
    remembered = 1 - pace * lag**4  # The noise of a small tensor's agreement must not count.

    # Weights that have far to go may speed up as they grow. Noise makes them grow too, like the
    # root of the time, so the ceiling falls like that once their gradients have stopped agreeing.
    # The clock cannot stand in for that age: it runs back between rare events, which then diverge.
    age = rule.age + 1 - clarity.clamp(0, 1)
    grown = (size - rule.size).abs()
    ceiling = torch.maximum(rule.ceiling, CEILING * grown * (1 + age / SETTLING / 2).rsqrt())

    # Disagreement counts half, so that a rate which is too low to show in the noise still grows.
    debt = rule.debt - pace * (clarity.clamp(-GROWTH / 2, GROWTH) + lag)
    rate = torch.minimum(ceiling, rule.rate * (-debt).clamp(min=0).exp())
    rate = torch.minimum(rate, torch.maximum(rule.rate, _in_company(rule, settings, ceiling)))
    debt = remembered * debt.clamp(min=0)

    clock = rule.clock + pace.square() * _overshoot(rule, settings.lr, clarity)
    clock = remembered * clock.clamp(min=0)

    rule = rule._replace(age=age, rate=rate, debt=debt, clock=clock, lr=settings.lr)
    # A weight decay acts like a penalty with this slope, which the stretch must not undo.
    penalty = settings.decay * (1 + rule.clock / SETTLING) * sums.roots * size.square()
    rule = _with_stretch(rule, by, sums.radial + penalty, size, norms)
    return _with_memory(rule, by, sums, norms)


def _in_company(rule: Rule, settings: Settings, ceiling: Tensor) -> Tensor:
    """The most for a table: the share of its ceiling that the typical other matrix has reached.

    A table would not stop by itself, as its rare rows do their harm on batches that come later.
    """
    table = settings.table > 0
    share = (rule.rate / ceiling).where((settings.matrix > 0) & ~table, torch.nan).nanmedian()
    blank = rule.ceiling > 2 * CEILING * SPAN * rule.spread  # It has nothing to lose.
    return (ceiling * share).where(table & ~blank & share.isfinite(), torch.inf)


def _overshoot(rule: Rule, lr: Tensor, clarity: Tensor) -> Tensor:
    """What the clock counts, as in Kesten: Accelerated Stochastic Approximation.

    A falling lr will take the noise out in the end, so only clear overshoots count then. While lr
    rests below its peak the clock stands, or it would run back and undo the cut.
    """
    falls = lr < rule.lr
    overshoot = -torch.where(falls, clarity + 1, clarity).clamp(-1, 1)
    return overshoot.where(falls | (lr == rule.peak_lr), 0)


def _with_stretch(
    rule: Rule, by: Coefficients, radial: Tensor, size: Tensor, norms: Tensor
) -> Rule:
    """Adam's step on the logarithm of the weights' size, which an evened step is slow to change.

    It would only amplify what is random or pretrained, so it counts with the share that is learnt.
    """
    mean = rule.radial.lerp(by.kept * radial, by.new_mean)
    # A random direction has this product. Before a normalisation, the weights' is mere rounding.
    chance = norms * size
    squares = (radial.square() + chance.square()) * by.kept.square()
    square = rule.radial_square.lerp(squares, by.new_square)
    learnt = (1 - (rule.size / size).square()).clamp(min=0)
    stretch = -GROWTH * learnt.square() / size * mean * square.rsqrt()
    stretch = stretch.nan_to_num(0.0, 0.0, 0.0)
    return rule._replace(radial=mean, radial_square=square, stretch=stretch)


def _with_memory(rule: Rule, by: Coefficients, sums: Sums, norms: Tensor) -> Rule:
    """A mean square that forgot a rare event before the next would bias the steps against them."""
    share = by.new_square * (by.kept * norms).square() / sums.squares
    event = by.kept * share**_DOMINANCE
    memory = (rule.memory + _AGEING + event * rule.seen).clamp(max=_LAST_MEMORY)
    holes = torch.maximum(sums.holes.sign(), rule.holes * (1 - by.new_mean))
    return rule._replace(memory=memory, usual=sums.squares / sums.roots, holes=holes)
