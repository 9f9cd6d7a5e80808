"""Training as a constrained problem in weights and states, with the paper's Algorithm 2."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_gn.linalg import norm
from torch_gn.objective.problem import Problem
from torch_gn.shooting.chain import Chain, flat
from torch_gn.shooting.directions import Direction, Quadratic
from torch_gn.shooting.stages import Shooting
from torch_gn.steps.augmented_lagrangian import Stationary
from torch_gn.steps.levenberg_marquardt import RISE

Point = tuple[Tensor, Any]
"""The weights and this rank's states, both flat. None stands for the states that are feasible."""

_SHRINK = 0.8  # eta_1
_SUFFICIENT = 0.1  # eta_2
_SHORTEST = 1e-4  # A direction that needs a shorter step is no descent direction in practice.
_MOST_FAILURES = 4  # After so many such steps, new multipliers help more than another.
_GOOD = 0.2  # The share of the predicted decrease from which an adaptive damping falls,
_FALL = 5.0  # and by how much
_SHORT = 0.1  # A shorter step shows that the model lacks curvature.
_QUICK_SHRINK = 0.25  # From there on
_ADAPTIVE_SHRINK = 0.4  # Where each trial simulates the chain
_FIRST_DAMPING = 0.01  # Of Levenberg's, so that it hardly shortens a sound direction
_RISE = 4.0


@dataclass(frozen=True)
class _Evaluated:
    """A point with its graphs, ``f`` over all ranks, and this rank's ``F``."""

    point: Point
    chains: list[Chain]
    objective: float
    constraints: Tensor


class Lifted:
    """``minimise f(weights, states)`` subject to each state being its stage's result.

    It leaves the parameters at the last point that it evaluated.

    Attributes:
        damping: Added to the weights' curvature in a direction. Unless ``adaptive``, it is zero
            while there is a weight decay and the line search takes no tiny steps.
        adaptive: Whether a trial point moves the gaps along the direction and simulates the
            states. Moving the states themselves opens gaps of second order, which the penalty
            punishes, and the more samples there are, the shorter that makes the steps.
        limit: The most Gauss-Newton iterations of one inner solve.
        iterations: Gauss-Newton iterations so far.
        jacobian: The Jacobian's path in the last of them.
    """

    def __init__(
        self,
        problem: Problem,
        shooting: Shooting,
        direction: Callable[[Quadratic], Direction | None],
        limit: int,
        adaptive: bool = True,
    ) -> None:
        self.problem = problem
        self._shooting = shooting
        self._direction = direction
        self.limit = limit
        self.iterations = 0
        self.jacobian = "none"
        self.damping = 0.0
        self.adaptive = adaptive
        self._sizes: list[int] = []
        self._last: _Evaluated | None = None

    def _evaluate(self, weights: Tensor, states: Tensor | None, gaps: bool = False) -> _Evaluated:
        """With ``gaps``, the second argument holds those, and the states follow from them."""
        last = self._last
        problem = self.problem
        if last is not None and last.point[0] is weights and last.point[1] is states:
            return last
        self.release()
        parts = iter([] if states is None else states.split(self._sizes))
        chains = []
        self._shooting.sweeps.clear()
        self._shooting.states = next(parts, None)
        self._shooting.relative = gaps
        with problem.ranks.together():
            for loss, share in problem.losses_at(weights):
                chains.append(Chain(self._shooting.take(), loss, share, problem.parameters))
                self._shooting.states = next(parts, None)
        if states is None or gaps:
            self._sizes = [len(chain.gaps) for chain in chains]
            states = flat([s for chain in chains for s in chain.sweep.states]).to(weights.dtype)
        objective = problem.ranks.add(sum(chain.loss for chain in chains))[0]
        objective += problem.penalty_at(weights)
        constraints = torch.cat([chain.gaps for chain in chains])
        self._last = _Evaluated((weights, states), chains, objective, constraints)
        return self._last

    def release(self) -> None:
        """Free the last point's graphs."""
        if self._last:
            for chain in self._last.chains:
                chain.release()
        self._last = None

    def feasible(self, weights: Tensor) -> tuple[Point, list[Chain]]:
        """The point whose states the stages set themselves."""
        evaluated = self._evaluate(weights, None)
        return evaluated.point, evaluated.chains

    def lagrangian(self, point: Point, multipliers: Tensor, penalty: float) -> float:
        evaluated = self._evaluate(*point)
        gaps = evaluated.constraints
        (value,) = self.problem.ranks.add(float((multipliers + penalty / 2 * gaps) @ gaps))
        value += evaluated.objective
        return value if math.isfinite(value) else math.inf

    def _stationary(self, point: Point, multipliers: Tensor, penalty: float) -> Stationary[Point]:
        evaluated = self._evaluate(*point)
        ranks = self.problem.ranks
        forces = (multipliers + penalty * evaluated.constraints).split(self._sizes)
        pairs = [c.lagrangian_gradient(f) for c, f in zip(evaluated.chains, forces, strict=True)]
        by_weights = ranks.sum(sum((pair[0] for pair in pairs[1:]), pairs[0][0]))
        gradients = [by_weights + self.problem.decay * point[0], *(pair[1] for pair in pairs)]
        feasibility, stationarity = ranks.largest(
            float(evaluated.constraints.abs().max()), float(torch.cat(gradients).abs().max())
        )
        return Stationary(point, evaluated.constraints, feasibility, stationarity)

    def quadratic(self, point: Point, multipliers: Tensor, penalty: float) -> Quadratic:
        """The Gauss-Newton model at a point."""
        evaluated = self._evaluate(*point)
        problem = self.problem
        gradients = [chain.model.gradient for chain in evaluated.chains]
        gradient = problem.ranks.sum(sum(gradients[1:], gradients[0].clone()))
        gradient += self.problem.decay * point[0]
        shift = problem.diagonal
        if not self.damping and not (shift.min() if isinstance(shift, Tensor) else shift) > 0:
            self._damp(gradient, evaluated.objective)
        forces = (multipliers + penalty * evaluated.constraints).split(self._sizes)
        return Quadratic(evaluated.chains, forces, penalty, gradient, shift + self.damping)

    def _damp(self, gradient: Tensor, objective: float) -> None:
        levenberg = norm(gradient) ** 2 / (abs(objective) or 1.0)
        self.damping = _RISE * self.damping or _FIRST_DAMPING * levenberg or 1.0

    def state_change(self, point: Point, direction: Direction) -> Tensor:
        """The states' part of a direction."""
        chains = self._evaluate(*point).chains
        pairs = zip(chains, direction.gaps, strict=True)
        parts = [chain.state_change(direction.weights, gaps) for chain, gaps in pairs]
        if not self.problem.ranks.add(any(part is None for part in parts))[0]:
            return torch.cat([part for part in parts if part is not None])
        return self._differenced(point, direction)

    def _differenced(self, point: Point, direction: Direction) -> Tensor:
        """Each evaluation settles the change of one more stage, by a finite difference."""
        weights, states = point
        gaps = self._evaluate(*point).constraints
        wanted = torch.cat(direction.gaps)
        (size,) = self.problem.ranks.largest(max(norm(direction.weights), norm(wanted)))
        step = torch.finfo(weights.dtype).eps ** 0.5 / (size or 1.0)
        change = torch.zeros_like(states)
        for _ in self._shooting.stages[1:]:
            moved = self._evaluate(weights + step * direction.weights, states + step * change)
            change = change + wanted - (moved.constraints - gaps) / step
        return change

    def _path(self, point: Point, direction: Direction) -> Callable[[float], Point]:
        """The trial point for each step length."""
        if not self.adaptive:
            states = self.state_change(point, direction)
            return lambda length: (
                point[0] + length * direction.weights,
                point[1] + length * states,
            )
        gaps = self._evaluate(*point).constraints
        change = torch.cat(direction.gaps)
        return lambda length: (
            self._evaluate(
                point[0] + length * direction.weights, gaps + length * change, gaps=True
            ).point
        )

    def minimise(
        self, point: Point, multipliers: Tensor, penalty: float, tolerance: float
    ) -> Stationary[Point]:
        """Gauss-Newton directions with a backtracking line search."""
        point = self._evaluate(*point).point
        value = self.lagrangian(point, multipliers, penalty)
        noise = 2 * torch.finfo(multipliers.dtype).eps
        failures = 0
        for _ in range(self.limit):
            quadratic = self.quadratic(point, multipliers, penalty)
            direction = self._direction(quadratic)
            self.iterations += 1
            if direction is None:
                self._damp(quadratic.gradient, value)
                continue
            self.jacobian = direction.jacobian
            triples = zip(quadratic.chains, quadratic.forces, direction.gaps, strict=True)
            slope = sum(float((c.gap_gradient + force) @ gaps) for c, force, gaps in triples)
            slope = self.problem.ranks.add(slope)[0] + float(quadratic.gradient @ direction.weights)
            along = self._path(point, direction)
            length = 1.0
            ratio = 0.0
            while length > _SHORTEST and slope < 0:
                trial = along(length)
                found = self.lagrangian(trial, multipliers, penalty)
                if found <= value + _SUFFICIENT * length * slope + noise * abs(value):
                    ratio = 2 * (found - value) / slope
                    point = trial
                    value = found
                    break
                if self.adaptive:
                    length *= _ADAPTIVE_SHRINK
                else:
                    length *= _QUICK_SHRINK if length <= _SHORT else _SHRINK
            stationary = self._stationary(point, multipliers, penalty)
            if length < _SHORT or not slope < 0:
                failures += 1
            stuck = failures == _MOST_FAILURES or abs(slope) <= noise**2 * abs(value)
            if stationary.stationarity <= tolerance or stuck:
                return stationary
            if length < (1 if self.adaptive and not self.damping else _SHORT) or not slope < 0:
                self._damp(quadratic.gradient, value)
            elif self.adaptive:
                self.damping *= RISE if length < 1 else 1 / _FALL if ratio > _GOOD else 1.0
        return self._stationary(point, multipliers, penalty)
