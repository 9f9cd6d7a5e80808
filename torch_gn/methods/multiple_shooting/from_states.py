"""Multiple shooting from given states, for a loss that may read all of them.

The states stay unknowns of the linear system. Written in the gaps, as for a network, its condition
number would grow exponentially along an unstable chain.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from torch_gn.methods.method import Method, Plan, Proposal
from torch_gn.methods.multiple_shooting.method import ShootingOptions
from torch_gn.objective.data import Data, OneBatch
from torch_gn.objective.problem import SmoothProblem
from torch_gn.record import StepRecord
from torch_gn.shooting.trajectory import Trajectory
from torch_gn.solvers.quadratic.bordered import Bordered
from torch_gn.solvers.quadratic.system import Settings
from torch_gn.steps import augmented_lagrangian as outer
from torch_gn.steps.adaptive import AdaptiveSearch, descend
from torch_gn.steps.search import Search
from torch_gn.stored import Stored

_SOLVED = 1e-3  # An inner solve ends at a step that gains this share of the Lagrangian.


@dataclass(frozen=True)
class Chained(Stored, tag="chain of states"):
    """``loop`` has the numbers of the outer loop, once that has begun."""

    states: Tensor
    multipliers: Tensor
    loop: dict[str, Any] | None = None
    rule: AdaptiveSearch = field(default_factory=AdaptiveSearch)


@dataclass
class FromStates(Method[Chained]):
    """Evens et al.'s outer loop around Levenberg-Marquardt steps in the weights and the states."""

    options: ShootingOptions
    model: nn.Module | None
    objective = SmoothProblem

    def first_state(self) -> Chained:
        assert self.options.states is not None
        return Chained(self.options.states, torch.zeros_like(self.options.states))

    def evaluate(self, data: Data, state: Chained) -> SmoothProblem:
        """The loss of what each stage makes of the state before it, which cannot blow up."""
        if isinstance(data, OneBatch):
            with Trajectory(state.states.to(data.start), self.model).installed() as trajectory:
                data.closure.addition = trajectory.check
                problem = SmoothProblem(data)
        if not isinstance(data, OneBatch) or problem.ranks.size > 1:
            raise ValueError("states needs all data in one batch and one process. Join them.")
        return problem

    def propose(self, problem: SmoothProblem, state: Chained, plan: Plan) -> Proposal[Chained]:
        options, start, closure = self.options, problem.start, problem.data.closure
        trajectory, size = Trajectory(state.states.to(start), self.model), problem.size
        # The loss's own curvature: a state first lies halfway between its data and its prediction.
        first = options.penalty or problem.outer_norm**2 / (2 * abs(problem.data_loss) or 1.0)
        loop = outer.begin(None, math.inf, state.multipliers.to(start).flatten(), first)
        loop = outer.OuterState(**vars(loop) | (state.loop or {}))
        closure.addition, trajectory.lifts = lambda: _penalised(trajectory.gaps(), loop), True
        data = OneBatch(closure, problem.parameters.joined(trajectory.states), problem.data.context)
        settings, shape = Settings(budget=options.memory_budget), trajectory.by_stage.shape

        def is_solved(inner: SmoothProblem, found: Search) -> bool:
            gain = inner.loss - (found.trial or inner).loss
            return gain <= _SOLVED * abs(inner.loss)

        with trajectory.installed():
            end = descend(
                data,
                state.rule,
                lambda p: Bordered(p, settings, shape),
                is_solved,
                options.inner_iterations,
            )
            weights = torch.lerp(start, end.point[:size], problem.rate)
            trajectory.states.copy_(states := end.point[size:].view_as(state.states))
            closure.addition, trajectory.lifts = trajectory.check, False
            loss = problem.evaluate(weights - start).loss
        gaps = trajectory.checked.flatten()
        found = outer.Stationary(None, gaps, float(gaps.abs().max()), end.slope)
        loop = outer.advanced(loop, found, options.tolerance)
        record = StepRecord(
            loss=problem.loss,
            new_loss=loss,
            feasibility=loop.feasibility,
            stationarity=loop.stationarity,
            penalty=loop.penalty,
            **end.report,
        )
        moved = float((weights - start).abs().max())
        converged = end.finished and max(loop.feasibility, moved) <= options.tolerance
        following = Chained(states, loop.multipliers.view_as(states), loop.numbers(), end.rule)
        return Proposal(weights, following, record, converged)


def _penalised(gaps: Tensor, loop: outer.OuterState[None]) -> Tensor:
    """What the augmented Lagrangian adds to the loss, up to a constant."""
    return loop.penalty / 2 * (gaps.flatten() + loop.multipliers / loop.penalty).square().sum()
