"""Solves the prox-linear subproblem to a duality gap.

This is the method of multipliers with semi-smooth Newton steps. Each round smooths every kink
around the last dual variable and minimises the result, by the same primal or dual linear system
that a Gauss-Newton step uses. The smoothing shrinks as fast as Newton's method keeps up.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_gn.jacobian.gram import dual_gram
from torch_gn.linalg import (
    add_gram,
    cholesky,
    cholesky_solve,
    concatenated,
    is_held,
    random_signs,
    symmetric,
)
from torch_gn.losses.curvature import Curvature
from torch_gn.losses.outer import Smoothed
from torch_gn.solvers.nonsmooth.regulariser import Regulariser
from torch_gn.solvers.nonsmooth.subproblem import Solution, Stop, StoredShard, joined_slopes

Solve = Callable[[Tensor], Tensor]

_LINE_EVALUATIONS = 40  # Enough bisections to find a kink of the sharpest smoothing
_ROUGH_ROWS = 512  # From this size, halving the precision saves a fifth of a step's time.
_ROUGH_CONDITION = 2e4  # Up to this, float32 leaves a Newton direction two digits.
_FLAT = 0.1  # A line search ends at this share of its slope, and keeps as far inside its bracket.
_CONDITION = 0.75  # The share of the digits that a system may use,
_SHARPNESS = 0.6  # and a smoothing
_IDLE = 20  # Iterations that improve neither bound before rounding is blamed
_SOLVED = 0.2  # A round ends when a step would gain this share of its smoothing's error.
_CUTS = (30.0, 5.0, 5.0, 5.0, 2.0)  # Of the smoothing, by the Newton steps that its round took
_SHORT = 0.5  # A shorter Newton step has crossed kinks that its model did not see.
_CAUTION = 4  # Its change after a whole step or a short one
_LEAST_CAUTION = 1e-3


def _whiten(shard: StoredShard, curvatures: Sequence[Curvature], rows: Tensor) -> Tensor:
    parts = rows.split([z.numel() for z in shard.outputs], -1) if curvatures else ()
    return concatenated([c.whiten(part) for c, part in zip(curvatures, parts, strict=True)], rows)


def _primal(shard: StoredShard, curvatures: list[Curvature], shift: Tensor | float) -> Solve | None:
    rows = _whiten(shard, curvatures, shard.transposed)
    gram = rows.new_zeros(len(rows), len(rows))
    add_gram(gram, rows[:, rows.any(0)])  # Outputs away from their kink have no curvature.
    factor = cholesky(shard.ranks.sum(gram), shift)
    return None if factor is None else lambda vector: cholesky_solve(factor, vector)


def _rough(curvature: Curvature) -> Curvature:
    return type(curvature)(**{name: field.float() for name, field in vars(curvature).items()})


def _suits_float32(shard: StoredShard, curvatures: list[Curvature], shift: float) -> bool:
    """Whether the dual matrix is worth factoring in float32, and conditioned well enough."""
    gram = shard.gram
    if len(gram) < _ROUGH_ROWS:
        return False
    probe = _whiten(shard, curvatures, random_signs(shard.jacobian.rows, gram))
    (stiffest,) = shard.ranks.largest(float(probe.square().max()) if len(probe) else 0.0)
    return stiffest * float(gram.diagonal().max()) <= _ROUGH_CONDITION * shift


def _dual(shard: StoredShard, curvatures: list[Curvature], shift: Tensor | float) -> Solve | None:
    ranks = shard.ranks
    jacobian = shard.jacobian
    smallest = float(shift.min()) if isinstance(shift, Tensor) else shift
    gram = shard.gram
    roots = curvatures
    if isinstance(shift, Tensor) and shift.max() > smallest:
        gram = symmetric(dual_gram(shard.gathered, smallest / shift))
    elif _suits_float32(shard, curvatures, smallest):
        gram = shard.rough_gram
        roots = [_rough(curvature) for curvature in curvatures]
    sizes = [curvature.rank for curvature in curvatures]
    counts = ranks.gather((jacobian.rows, sum(sizes)))
    first_row, first = (sum(count[i] for count in counts[: ranks.index]) for i in (0, 1))

    def whiten_columns(matrix: Tensor) -> Tensor:
        own = _whiten(shard, roots, matrix[:, first_row : first_row + jacobian.rows])
        return own if ranks.size == 1 else torch.cat(ranks.gather(own), 1)

    gram = whiten_columns(whiten_columns(gram).T).T
    active = (gram.diagonal() > 0).nonzero()[:, 0]
    factor = cholesky(gram if len(active) == len(gram) else gram[active][:, active], smallest)
    if factor is None:
        return None

    def solve(vector: Tensor) -> Tensor:
        free = vector / shift
        image = torch.cat(ranks.gather(_whiten(shard, curvatures, jacobian.jvp(free))))
        solved = cholesky_solve(factor, image[active].to(factor.dtype)).to(image.dtype)
        weights = torch.zeros_like(image).index_put_((active,), solved)
        parts = weights[first : first + sum(sizes)].split(sizes)
        lifted = [curvature.lift(part) for curvature, part in zip(curvatures, parts, strict=True)]
        return free - smallest / shift * ranks.sum(jacobian.vjp(torch.cat([free[:0], *lifted])))

    return solve


@dataclass(frozen=True)
class _Point:
    """The smoothed subproblem at one move.

    Attributes:
        change: ``J move``.
        feasible: The move after the regulariser's proximal map.
        force: The smoothed regulariser's gradient, or zero.
    """

    move: Tensor
    change: Tensor
    models: list[Smoothed]
    slopes: Tensor
    feasible: Tensor
    force: Tensor | float


class _Round:
    """The subproblem under one smoothing: ``stiffness`` stands in for the regulariser's kinks."""

    def __init__(
        self,
        shard: StoredShard,
        regulariser: Regulariser,
        smoothing: float,
        stiffness: float,
        last: _Point | None,
    ) -> None:
        self.shard = shard
        self.regulariser = regulariser
        self.smoothing = smoothing
        self.stiffness = stiffness
        self._anchors = [model.anchor for model in last.models] if last else []
        self._multiplier: Tensor | float = last.force if last else 0.0

    def at(self, move: Tensor, change: Tensor) -> _Point:
        models = self.shard.smoothed(self.shard.shifted(change), self.smoothing, self._anchors)
        slopes = joined_slopes(models, move)
        if not self.regulariser.kinked:
            return _Point(move, change, models, slopes, move, 0.0)
        shifted = move + self._multiplier / self.stiffness
        feasible = self.regulariser.shrink(shifted, self.stiffness)
        return _Point(move, change, models, slopes, feasible, self.stiffness * (shifted - feasible))

    def first_point(self) -> _Point:
        """No move. Bounds that hold begin with the force on them, or the first steps break them."""
        regulariser = self.regulariser
        jacobian = self.shard.jacobian
        zero = torch.zeros_like(regulariser.start)
        point = self.at(zero, zero.new_zeros(jacobian.rows))
        if regulariser.box is None:
            return point
        gradient = self.shard.ranks.sum(jacobian.vjp(point.slopes)) + regulariser.linear
        self._multiplier = -gradient * is_held(regulariser.start, gradient, regulariser.box)
        return self.at(zero, point.change)

    def own_gradient(self, point: _Point) -> Tensor:
        return self.regulariser.linear + self.regulariser.diagonal * point.move + point.force

    def shift(self, point: _Point) -> Tensor | float:
        """The diagonal of the generalised Hessian: stiff where a kink or a bound holds on."""
        regulariser = self.regulariser
        if not regulariser.kinked:
            return regulariser.diagonal
        held = torch.zeros_like(point.move, dtype=torch.bool)
        if regulariser.l1 is not None:
            held |= (point.feasible == -regulariser.start) & (regulariser.l1 > 0)
        for side in regulariser.box or ():
            held |= point.feasible == side - regulariser.start
        return regulariser.diagonal + self.stiffness * held.to(point.move.dtype)

    def search(self, point: _Point, direction: Tensor, slope: float) -> tuple[_Point, float]:
        """Roughly the minimum along a direction, from slopes: they keep digits that values lose."""
        change = self.shard.jacobian.jvp(direction)
        low = (0.0, slope)
        high = (1.0, 0.0)
        length = 1.0
        best = point
        for attempt in range(_LINE_EVALUATIONS):
            trial = self.at(point.move + length * direction, point.change + length * change)
            (found,) = self.shard.ranks.add(float(trial.slopes @ change))
            found += float(self.own_gradient(trial) @ direction)
            if abs(found) <= -_FLAT * slope or (found < 0 and attempt == 0):
                return trial, length
            if found < 0:
                low = (length, found)
                best = trial
            else:
                high = (length, found)
            secant = low[1] / (low[1] - high[1]) if high[1] < torch.inf else _FLAT
            length = low[0] + (high[0] - low[0]) * min(
                max(secant, _FLAT), 1 - _FLAT if attempt < 2 else 0.5
            )
        return best, low[0]


def solve_exactly(shard: StoredShard, regulariser: Regulariser, space: str, stop: Stop) -> Solution:
    """Minimise with systems in the ``"primal"`` or ``"dual"`` space, counting Newton steps."""
    ranks = shard.ranks
    jacobian = shard.jacobian
    zero = torch.zeros_like(regulariser.start)
    eps = torch.finfo(zero.dtype).eps
    start, distance, mass = ranks.add(shard.value(shard.outputs), *shard.extent())
    first_smoothing = distance / mass if distance > 0 else 1.0
    weight = regulariser.convexity
    negligible = stop.negligible
    typical = float(shard.curvatures(first_smoothing).mean())
    # Beyond this sharpness, the Newton systems are singular to working precision.
    sharpest = eps**-_CONDITION * weight / (len(zero) * typical or weight)
    if mass and sharpest < 1:
        first_smoothing = first_smoothing / sharpest
        typical = typical * sharpest
        sharpest = 1.0
    stiffness = weight + typical if regulariser.kinked else 0.0
    stage = _Round(shard, regulariser, first_smoothing, stiffness, None)
    point = stage.first_point()
    best = Solution(zero, 0.0, torch.inf, 0)
    best_value = 0.0
    bound = -torch.inf
    iterations = 0
    spent = 0
    sharpness = 1.0
    idle = 0
    caution = 1.0
    solve: Solve | None = None
    while True:
        pull = ranks.sum(jacobian.vjp(point.slopes))
        change = jacobian.jvp(point.feasible) if regulariser.kinked else point.change
        value, smooth_value, slack, drift = ranks.add(
            shard.value(shard.shifted(change)),
            shard.value(shard.shifted(point.change)) if regulariser.kinked else 0.0,
            sum(float(model.slack()) for model in point.models),
            float(point.slopes @ (change - point.change)),
        )
        gap = slack + regulariser.gap(point.feasible, pull)
        gap += value - smooth_value - drift if regulariser.kinked else 0.0
        total = value - start + regulariser.value(point.feasible)
        idle = (
            0 if total < best_value - negligible or total - gap > bound + negligible else idle + 1
        )
        bound = max(bound, total - gap)
        if total <= best_value + negligible / 4:
            best_value = total
            best = Solution(point.feasible, start - value, gap, iterations, point.slopes)
        certified = max(min(best_value - bound, gap if best_value == total else torch.inf), 0.0)
        if stop.reached(certified, best.move, weight, iterations) or idle > _IDLE:
            return Solution(best.move, best.decrease, certified, iterations, best.slopes)

        gradient = pull + stage.own_gradient(point)
        apart = point.move - point.feasible
        remaining = slack + stage.stiffness * float(apart @ apart)
        if solve is not None and float(gradient @ solve(gradient)) <= _SOLVED * remaining:
            # The last factor says that this round has little left to give.
            cut = _CUTS[min(spent, len(_CUTS)) - 1]
            sharpness = min(sharpness * cut, max(sharpest, 1.0), eps**-_SHARPNESS)
            stage = _Round(
                shard, regulariser, first_smoothing / sharpness, stiffness * sharpness, point
            )
            point = stage.at(point.move, point.change)
            solve = None
            spent = 0
            continue
        curvatures = [m.curvature(caution) for m in point.models]
        solve = (_primal if space == "primal" else _dual)(shard, curvatures, stage.shift(point))
        iterations = iterations + 1
        spent = spent + 1
        if solve is None:
            stop = dataclasses.replace(stop, limit=iterations)  # Rounding has the last word.
            continue
        direction = -solve(gradient)
        slope = float(gradient @ direction)
        if slope < 0:
            point, length = stage.search(point, direction, slope)
            if length == 1:
                caution /= _CAUTION
            elif length < _SHORT:
                caution = min(1.0, _CAUTION * max(caution, _LEAST_CAUTION))
