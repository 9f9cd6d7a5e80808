"""How far the cheap step goes. Each tensor decides alone, from its gradients alone.

All follows from the *agreement* of a new gradient ``g`` with the mean ``m`` of those before, where
``s`` is their root mean square: ``c = sum(g m / s) / sum(g g / s)``. It is positive while steps are
too short, and curvature turns it negative once they overshoot. It has the sign of a hypergradient
(Baydin et al.: Online Learning Rate Adaptation with Hypergradient Descent).

Every argument that is a tensor has one entry for each parameter.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_gn.stored import Stored

CEILING = 0.02  # The best rates of small fresh networks end here, and twice this breaks some.
WIDTH = 48  # A whitened step's spectral norm grows like the root of a side, so wider ones get less.
RELATIVE = 0.1  # Large weights bear steps of this share of their size.
START = 1 / 32  # Of the ceiling: about what pretrained transformers want, or less
GROWTH = 0.35  # Of the rate's logarithm in a step: ten steps lead up. Faster overshoots.
SLACK = 1.0  # What that logarithm can owe to disagreement, so that noise seldom raises it
CLEAR = 0.02  # An agreement that counts in full. Tuned rates hold it at about minus this.
SETTLING = 25.0  # So many overshoots halve the steps of an entry with the usual noise.
HORIZON = 1000.0  # From here on, rates fall like the root of the time, as noise adds up that way.
PACE = 4  # Growth slows by this power of lr over its peak, so that it does not undo a decay.


@dataclass(frozen=True)
class Schedule(Stored, tag="schedule"):
    """The cheap steps so far, and what the user has done to ``lr`` during them.

    Attributes:
        rates: The groups' last ``lr``, and ``peaks`` their highest.
        changed: The step at which one last changed.
    """

    steps: int = 0
    rates: tuple[float, ...] = ()
    peaks: tuple[float, ...] = ()
    changed: int = 0

    def after(self, rates: Sequence[float]) -> Schedule:
        """Take in a step's rates."""
        peaks = (*map(max, self.peaks, rates), *rates[len(self.peaks) :])
        changed = any(a != b for a, b in zip(self.rates, rates, strict=False))
        steps = self.steps + 1
        return Schedule(steps, tuple(rates), peaks, steps if changed else self.changed)

    @property
    def active(self) -> bool:
        """Whether a scheduler is at work, which will take the noise out in the end."""
        return 2 * self.changed > self.steps


def ceiling(width: Tensor, size: Tensor) -> Tensor:
    """The highest rate."""
    return (CEILING * (WIDTH / width).clamp_(max=1).sqrt_()).clamp_(min=RELATIVE * size)


def first_state(width: Tensor, size: Tensor, matrix: bool) -> dict[str, Tensor]:
    """The rule's state for one tensor.

    The ceiling keeps to the ``first`` size: one that followed the weights would feed their growth.
    A vector's says nothing, as it may be a gain of 1.

    Args:
        width: Its shorter side, times the share of its entries that have a gradient.
        size: The root mean square of its entries.
    """
    zeros = {name: torch.zeros_like(size) for name in ("debt", "clock")}
    sizes = {"width": width, "size": size, "first": size * matrix}
    return {"rate": START * ceiling(width, 0 * size), **sizes, **zeros}


def rate(state: dict[str, Tensor], scheduled: bool) -> Tensor:
    """The length of a step, before ``lr`` and settling. Without a scheduler it falls faster."""
    time = state["step"] / HORIZON + 1
    return state["rate"] * (time if scheduled else time + settling(state)).rsqrt_()


def settling(state: dict[str, Tensor]) -> Tensor:
    """An entry's step is divided by 1 plus this times its noise over the usual.

    Curvature goes with the gradient's variance, so the noisiest directions converge first, and long
    steps in them only add to the loss. Their length then tends to ``1 / clock``, as in Kesten:
    Accelerated Stochastic Approximation.
    """
    return state["clock"] / SETTLING


def updated(
    state: dict[str, Tensor], agreement: Tensor, share: Tensor, rise: Tensor, scheduled: bool
) -> dict[str, Tensor]:
    """The state after a step.

    Args:
        share: ``lr`` over its peak so far.
        rise: The factor by which this step has raised that peak.
    """
    push = agreement / CLEAR
    # The warm-up ends itself. Once it has, the user's own warm-up may not carry the rate further.
    debt = (state["debt"] - share**PACE * push.clamp(-GROWTH, GROWTH)).clamp_(max=SLACK)
    grown = state["rate"] * torch.where(debt < SLACK, (-debt).exp_().clamp_(min=1), 1 / rise)
    # Weights that travel one way, as to unscaled targets, may speed up as they grow.
    size = torch.maximum(state["first"], state["size"] * agreement.clamp(max=1))
    highest = ceiling(state["width"], size)
    # The clock counts overshoots, and runs back when the data drifts.
    clock = (state["clock"] - (push + scheduled).clamp_(-1, 1)).clamp_(min=0)
    return {"rate": torch.minimum(grown, highest), "debt": debt.clamp_(min=0), "clock": clock}
