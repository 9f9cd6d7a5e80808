"""Proximal SVRG on the smoothed prox-linear subproblem, and Casimir, its accelerated form.

Casimir is from Pillutla, Roulet, Kakade and Harchaoui: A Smoother Way to Train Structured
Prediction Models.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_gn.linalg import norm, random_signs
from torch_gn.objective.ranks import Ranks
from torch_gn.solvers.nonsmooth.regulariser import Regulariser
from torch_gn.solvers.nonsmooth.sampling import Duals, Sampler
from torch_gn.solvers.nonsmooth.subproblem import Solution, Stop, joined_slopes
from torch_gn.stored import Stored

_POWER_ITERATIONS = 4  # A rough curvature will do, as the step size adapts,
_PROBED_BATCHES = 2  # and so will few batches.
_LARGEST_BOOST = 1e3  # Reached when hardly any output is at its kink
_SHARPEST = 1e-6  # Epochs make no headway under a sharper smoothing.
_LONGER = 1.25  # Its rise,
_WITH_MOMENTUM = 1.5  # its fall with momentum,
_SHORTER = 4  # and without
_FIRST_SMOOTHING = 0.5  # Of the mean distance from a kink, so that most outputs have curvature
_SOLVED = 0.05  # An epoch's gain beside the smoothing's error,
_SHARP = 0.01  # and a solve's
_GOLDEN = (math.sqrt(5) - 1) / 2  # Catalyst's first alpha without strong convexity


@dataclass(frozen=True)
class Tuning(Stored, tag="SVRG tuning"):
    """What one solve hands on to the next.

    Attributes:
        smoothing: The smoothing, relative to the outputs' mean distance from a kink. Zero if the
            loss has none.
        boost: The step size, relative to the one that is safe if every output is at its kink.
        anchors: The dual variables that the smoothing is centred on.
    """

    smoothing: float = _FIRST_SMOOTHING
    boost: float = 1.0
    anchors: list[Tensor | None] | None = None


@dataclass(frozen=True)
class _Snapshot:
    """A full pass at one move. The values leave out the regulariser."""

    move: Tensor
    gradient: Tensor
    value: float
    smoothed: float
    slack: float
    duals: Duals | None
    next_anchors: list[Tensor | None]


class _Passes:
    """Full passes and epochs over the data, under the current smoothing."""

    def __init__(self, sampler: Sampler, ranks: Ranks, like: Tensor, smoothing: float) -> None:
        self.sampler = sampler
        self.ranks = ranks
        self.smoothing = smoothing
        self.anchors: list[Tensor | None] = []
        self._like = like

    def snapshot(self, move: Tensor) -> _Snapshot:
        gradient = torch.zeros_like(move)
        value = 0.0
        smoothed = 0.0
        slack = 0.0
        duals = None
        moving = bool(move.any())
        with self.ranks.together():
            for shard in self.sampler.everything():
                points = shard.shifted(shard.jacobian.jvp(move)) if moving else shard.outputs
                models = shard.smoothed(points, self.smoothing, self.anchors)
                gradient += shard.jacobian.vjp(joined_slopes(models, move))
                value += shard.value(points)
                smoothed += sum(float(model.value()) for model in models)
                slack += sum(float(model.slack()) for model in models)
        if self.sampler.remembers:
            duals = Duals(
                [model.gradient for model in models], self.anchors or [None] * len(models)
            )
        anchors = [model.anchor for model in models] if duals else []
        value, smoothed, slack = self.ranks.add(value, smoothed, slack)
        return _Snapshot(move, self.ranks.sum(gradient), value, smoothed, slack, duals, anchors)

    def smoothness(self) -> float:
        """The largest curvature of a mini-batch's estimate, by power iteration on a few."""
        largest = 0.0
        for shard, _ in itertools.islice(self.sampler.epoch(None), _PROBED_BATCHES):
            if shard is None:
                continue
            pairs = zip(shard.outers, shard.outputs, strict=True)
            roots = [outer.stiffest(z, self.smoothing) for outer, z in pairs]
            vector = random_signs(len(self._like), self._like)
            for _ in range(_POWER_ITERATIONS):
                parts = shard.split(shard.jacobian.jvp(vector / (norm(vector) or 1.0)))
                bent = [c.lift(c.whiten(z.flatten())) for c, z in zip(roots, parts, strict=True)]
                vector = shard.jacobian.vjp(torch.cat([vector[:0], *bent]))
            largest = max(largest, norm(vector))
        return self.sampler.count * self.ranks.add(largest)[0]

    def epoch(
        self, snapshot: _Snapshot, regulariser: Regulariser, curvature: float, average: bool
    ) -> Tensor:
        """Proximal steps of length ``1 / curvature`` along variance-reduced gradients."""
        move = snapshot.move
        mean = torch.zeros_like(snapshot.move)
        count = self.sampler.count
        stiffness = regulariser.diagonal + curvature
        keep = curvature / stiffness
        push = -count / stiffness
        drift = (snapshot.gradient + regulariser.linear) / -stiffness
        for index, (shard, duals) in enumerate(self.sampler.epoch(snapshot.duals)):
            correction = None
            if index and shard is not None:
                points = shard.shifted(shard.jacobian.jvp(move))
                now = shard.smoothed(points, self.smoothing, duals.anchors if duals else ())
                if duals is not None:
                    before = duals.slopes
                else:
                    points = shard.shifted(shard.jacobian.jvp(snapshot.move))
                    before = [model.gradient for model in shard.smoothed(points, self.smoothing)]
                parts = [(m.gradient - old).flatten() for m, old in zip(now, before, strict=True)]
                correction = shard.jacobian.vjp(torch.cat([move[:0], *parts]))
            if index and self.ranks.size > 1:
                correction = self.ranks.sum(0 * move if correction is None else correction)
            move = (keep * move).add_(drift)
            if correction is not None:
                move += correction.mul_(push)
            move = regulariser.shrink(move, stiffness)
            if average:
                mean += move
        return mean / count if average else move


def _next_momentum(alpha: float, ratio: float) -> tuple[float, float]:
    """Catalyst's next alpha, and the extrapolation that goes with it."""
    offset = alpha**2 - ratio
    following = (math.sqrt(offset**2 + 4 * alpha**2) - offset) / 2
    return following, alpha * (1 - alpha) / (alpha**2 + following)


def solve_incrementally(
    sampler: Sampler, regulariser: Regulariser, tuning: Tuning, accelerated: bool, stop: Stop
) -> tuple[Solution, Tuning]:
    """Run epochs until the duality gap bounds the relative error by ``tolerance``, or they run out.

    An epoch that raises the smoothed objective is undone, and the step size falls. When an epoch
    gains little beside the error of the smoothing, the smoothing moves to the current dual
    variable, and shrinks unless that alone halves the error.
    """
    zero = torch.zeros_like(regulariser.start)
    ranks = sampler.ranks
    extents = [shard.extent() for shard in itertools.islice(sampler.everything(), _PROBED_BATCHES)]
    distance, mass = ranks.add(*map(sum, zip(*extents, strict=True)))
    unit = distance / mass if distance > 0 else 1.0
    passes = _Passes(sampler, ranks, zero, (tuning.smoothing or Tuning.smoothing) * unit)
    if sampler.remembers and tuning.anchors and ranks.size == 1:
        outputs = next(sampler.everything()).outputs
        pairs = zip(tuning.anchors, outputs, strict=False)
        if len(outputs) == len(tuning.anchors) and all(
            a is None or a.shape == z.shape for a, z in pairs
        ):
            passes.anchors = tuning.anchors
    smoothness = passes.smoothness()
    boost = tuning.boost
    weight = regulariser.convexity
    current = passes.snapshot(zero)
    best = current
    start = current.value
    best_value = 0.0
    bound = -math.inf
    last_slack = 0.0
    centre = zero
    alpha = 0.0
    done = 0
    while True:
        total = current.value - start + regulariser.value(current.move)
        gap = current.slack + regulariser.gap(current.move, current.gradient)
        bound = max(bound, total - gap)
        if total < best_value:
            best = current
            best_value = total
        if stop.reached(best_value - bound, best.move, weight, done):
            break
        done += 1
        curvature = smoothness / boost
        # Catalyst's weight makes each inner problem as hard as one epoch can solve.
        extra = max(curvature / sampler.count - weight, 0.0) if accelerated else 0.0
        inner = regulariser.pulled(extra, centre)
        found = passes.snapshot(passes.epoch(current, inner, curvature, average=extra > 0))
        gain = current.smoothed - found.smoothed
        gain += regulariser.value(current.move) - regulariser.value(found.move)
        if not gain >= -stop.negligible:
            boost /= _SHORTER if centre is current.move or not extra else _WITH_MOMENTUM
            centre = current.move
            alpha = 0.0
            continue
        ratio = weight / (weight + extra)
        alpha, reach = _next_momentum(alpha or max(math.sqrt(ratio), _GOLDEN), ratio)
        centre = found.move + reach * (found.move - current.move)
        current = found
        boost = min(boost * _LONGER, _LARGEST_BOOST)
        if mass and gain <= max(_SOLVED * current.slack, stop.negligible):
            total = current.value - start + regulariser.value(current.move)
            if total < best_value:
                best = current
                best_value = total
            anchored = any(anchor is not None for anchor in passes.anchors)
            unsolved = anchored and regulariser.gap(current.move, current.gradient) > current.slack
            if (
                current.slack >= last_slack / 2
                and passes.smoothing > _SHARPEST * unit
                and not unsolved
            ):
                passes.smoothing = passes.smoothing / 2
                smoothness = smoothness * 2
            passes.anchors = current.next_anchors
            last_slack = current.slack
            current = passes.snapshot(current.move)
    if current.slack < _SHARP * (start - best.value) and not last_slack:
        passes.smoothing = min(2 * passes.smoothing, Tuning.smoothing * unit)
    anchors = passes.anchors if ranks.size == 1 else None  # One rank's state must serve all.
    solution = Solution(best.move, start - best.value, max(best_value - bound, 0.0), done)
    return solution, Tuning(passes.smoothing / unit if mass else 0.0, boost, anchors)
