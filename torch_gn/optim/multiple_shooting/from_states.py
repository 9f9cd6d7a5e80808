"""Multiple shooting from given states, for a loss that may read all of them.

The states stay unknowns of the linear system. Written in the gaps, as for a network, its condition
number would grow exponentially along an unstable chain.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from torch_gn.objective.data import Data, ManyBatches
from torch_gn.objective.problem import Problem
from torch_gn.optim.multiple_shooting.algorithm import ShootingOptions
from torch_gn.optim.multiple_shooting.descent import descend
from torch_gn.record import StepRecord
from torch_gn.shooting.trajectory import Trajectory
from torch_gn.solvers.quadratic.bordered import Bordered
from torch_gn.solvers.quadratic.system import Settings, System
from torch_gn.steps import augmented_lagrangian as outer
from torch_gn.steps.levenberg_marquardt import AdaptiveSearch
from torch_gn.steps.method import ExactMethod, Plan, Proposal, Search
from torch_gn.stored import Stored

_ASIDE = 1e-3  # Of the first gaps. States exactly at their data would be at the tip of a norm.
_ROUNDINGS = 16  # Errors that a stage can make


@dataclass(frozen=True)
class Chained(Stored, tag="chain of states"):
    """``loop`` has the numbers of the outer loop, once that has begun."""

    states: Tensor
    multipliers: Tensor
    loop: dict[str, Any] | None = None
    rule: AdaptiveSearch = field(default_factory=AdaptiveSearch)


@dataclass
class FromStates(ExactMethod[Chained]):
    """Evens et al.'s outer loop around Levenberg-Marquardt steps in the weights and the states."""

    options: ShootingOptions
    model: nn.Module | None
    repeats_closure = False  # The loss at the start is that of other states.
    has_more_unknowns = True

    def first_state(self) -> Chained:
        assert self.options.states is not None
        return Chained(self.options.states, torch.zeros_like(self.options.states))

    def evaluate(self, data: Data, state: Chained) -> Problem:
        """The loss of what each stage makes of the state before it, which cannot blow up."""
        if not isinstance(data, ManyBatches):
            with Trajectory(state.states.to(data.start), self.model).installed() as trajectory:
                data.closure.addition = trajectory.check
                problem = Problem(data)
        if isinstance(data, ManyBatches) or problem.ranks.size > 1:
            raise ValueError("states needs all data in one batch and one process. Join them.")
        return problem

    def propose(self, problem: Problem, state: Chained, plan: Plan) -> Proposal[Chained]:
        options = self.options
        start = problem.start
        closure = problem.data.closure
        trajectory = Trajectory(state.states.to(start), self.model)
        size = problem.size
        # The loss's own curvature: a state first lies halfway between its data and its prediction.
        curvature = problem.outer_norm**2 / (2 * abs(problem.data_loss) or 1.0)
        first = options.penalty or curvature or 1.0
        loop = outer.begin(None, math.inf, state.multipliers.to(start).flatten(), first)
        loop = outer.OuterState(**vars(loop) | (state.loop or {}))
        settings = Settings(budget=options.memory_budget)
        shape = trajectory.by_stage.shape
        with trajectory.installed():
            if state.loop is None:
                trajectory.by_stage.sub_(_gaps(problem, trajectory, start), alpha=_ASIDE)
            closure.addition = lambda: _penalised(trajectory.gaps(), loop)
            trajectory.lifts = True
            unknowns = problem.parameters.joined(trajectory.states)
            data = Data(closure, unknowns, problem.data.context)
            build = functools.partial(Bordered, settings=settings, shape=shape)
            end = descend(data, state.rule, build, self._is_solved, options.inner_iterations)
            trajectory.states.copy_(states := end.point[size:].view_as(state.states))
            gaps = _gaps(problem, trajectory, end.point[:size]).flatten()
            weights = torch.lerp(start, end.point[:size], problem.rate)
            loss = problem.evaluate(weights - start).loss
        rounding = _ROUNDINGS * problem.eps * float(states.abs().max())
        enough = max(options.tolerance * _typical_move(trajectory), rounding)
        found = outer.Stationary(None, gaps, float(gaps.abs().max()), end.report["stationarity"])
        loop = outer.advanced(loop, found, enough)
        record = StepRecord(loss=problem.loss, new_loss=loss, **end.report)
        record = record.replace(feasibility=loop.feasibility, penalty=loop.penalty)
        # States that have blown up must not loosen the test of their own gaps.
        given = _typical_move(Trajectory(self.first_state().states.to(start), self.model))
        closed = min(enough, max(options.tolerance * given, rounding)) if given else enough
        converged = end.converged and loop.feasibility <= closed
        following = Chained(states, loop.multipliers.view_as(states), loop.numbers(), end.rule)
        return Proposal(weights, following, record, converged)

    def _is_solved(self, system: System, found: Search) -> bool:
        """Whether a step has gained little, and a lower damping would not change that."""
        assert found.trial is not None
        loss = system.problem.loss
        if found.following < found.damping and system.holds_back(found.damping, found.trial):
            return False
        return loss - found.trial.loss <= self.options.tolerance * abs(loss)


def _typical_move(trajectory: Trajectory) -> float:
    """The root mean square of the states' change in a stage."""
    states = trajectory.by_stage
    moves = states.diff(dim=1) if states.shape[1] > 1 else states
    return float(moves.square().mean().sqrt())


def _gaps(problem: Problem, trajectory: Trajectory, weights: Tensor) -> Tensor:
    problem.data.closure.addition = trajectory.check
    trajectory.lifts = False
    problem.evaluate(weights - problem.start)
    return trajectory.checked


def _penalised(gaps: Tensor, loop: outer.OuterState[None]) -> Tensor:
    """What the augmented Lagrangian adds to the loss, up to a constant."""
    return loop.penalty / 2 * (gaps.flatten() + loop.multipliers / loop.penalty).square().sum()
