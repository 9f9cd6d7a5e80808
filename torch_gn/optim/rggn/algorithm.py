"""Algorithm 1 of Roulet, Fazel, Srinivasa and Harchaoui, under its own step rule or ours."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, field

from torch import Tensor

from torch_gn import checks
from torch_gn.objective.data import Data
from torch_gn.objective.problem import Problem
from torch_gn.optim.rggn.constrained import ConstrainedStep
from torch_gn.solvers.quadratic.choice import SOLVERS, build_system
from torch_gn.solvers.quadratic.system import Settings, System
from torch_gn.steps.equations import Equations, EquationStep
from torch_gn.steps.levenberg_marquardt import (
    MOST_ATTEMPTS,
    AdaptiveSearch,
    clamp_damping,
    first_damping,
)
from torch_gn.steps.method import ExactMethod, Options, Plan, Proposal, Search, searched
from torch_gn.steps.minibatch import MinibatchRule
from torch_gn.steps.multipliers import Multipliers
from torch_gn.steps.norm_limit import NormLimit
from torch_gn.steps.rounding import is_lost, rounding
from torch_gn.steps.trend import Trend
from torch_gn.steps.units import needs_scaling
from torch_gn.stored import Stored

AUTHORS_SCALE = 0.01  # Those of Roulet et al.'s experiments
AUTHORS_RELIEF = 8.0
_FAIR = 1e-3  # A damping, as a share of the curvature's diagonal


@dataclass(frozen=True, kw_only=True)
class RGGNOptions(Options):
    solver: str
    step_control: str
    damping: float | None
    geodesic: bool
    diagonal_scaling: bool
    inner_iterations: int
    inner_tolerance: float
    balance: bool | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.one_of("solver", self.solver, ("auto", "kronecker", *SOLVERS))
        checks.one_of("step_control", self.step_control, ("adaptive", "paper", "authors"))
        checks.number("damping", self.damping, optional=True)
        checks.one_of("geodesic", self.geodesic, (True, False))
        checks.one_of("diagonal_scaling", self.diagonal_scaling, (True, False))
        checks.count("inner_iterations", self.inner_iterations)
        checks.number("inner_tolerance", self.inner_tolerance)
        checks.one_of("balance", self.balance, (None, True, False))
        if self.solver == "kronecker" and self.balance:
            raise ValueError(
                'balance=True needs an exact solver, not "kronecker". Leave one of the two out.'
            )
        if self.solver == "kronecker" and self.step_control != "adaptive":
            raise ValueError(
                f'step_control="{self.step_control}" needs an exact solver, not "kronecker". '
                "Leave one of the two out."
            )

    @property
    def free(self) -> bool:
        """Whether any method may be chosen."""
        plain = not (self.diagonal_scaling or self.balance)
        return self.solver == "auto" and self.step_control == "adaptive" and plain


@dataclass(frozen=True)
class GaussNewtonState(Stored, tag="Gauss-Newton"):
    solver: Settings
    rule: AdaptiveSearch | Doubling
    minibatch: MinibatchRule = field(default_factory=MinibatchRule)
    equations: Equations = field(default_factory=Equations)
    limit: NormLimit = field(default_factory=NormLimit)
    multipliers: Multipliers = field(default_factory=Multipliers)


class GaussNewton(ExactMethod[GaussNewtonState]):
    """Roulet, Fazel, Srinivasa and Harchaoui's Algorithm 1, with its own rule or ours."""

    def __init__(self, options: RGGNOptions) -> None:
        self.options = options

    def first_state(self) -> GaussNewtonState:
        options = self.options
        rules: dict[str, AdaptiveSearch | Doubling] = {
            "adaptive": AdaptiveSearch(options.damping, options.geodesic),
            "paper": Doubling(options.damping),
            "authors": Doubling(options.damping or AUTHORS_SCALE, AUTHORS_RELIEF),
        }
        inner = options.inner_tolerance, options.inner_iterations
        adaptive = options.step_control == "adaptive"
        solver = Settings(options.solver, *inner, options.diagonal_scaling, adaptive)
        return GaussNewtonState(solver, rules[options.step_control])

    def evaluate(self, data: Data, state: GaussNewtonState) -> Problem:
        data.recall(state.solver.pattern)
        return Problem(data)

    def verifies(self, state: GaussNewtonState) -> bool:
        # Weights, a ridge, new points and constraints define another minimum than the test seeks.
        other = (
            state.equations.balance.weights
            or state.equations.noise.ridge
            or state.equations.gaps.found
            or state.multipliers.values
        )
        return isinstance(state.rule, AdaptiveSearch) and not other

    def recovered(self, state: GaussNewtonState) -> GaussNewtonState:
        first = self.first_state()
        return first.replace(solver=first.solver.replace(scaled=True), equations=state.equations)

    def propose(
        self, problem: Problem, state: GaussNewtonState, plan: Plan
    ) -> Proposal[GaussNewtonState]:
        if problem.constrained:
            return self._under_constraints(problem, state)
        state = state.replace(multipliers=Multipliers())
        if plan.equations:
            return self._on_equations(problem, state, plan)
        limit = state.limit.observed(problem)
        search, state, system = self._iterate(problem, state, plan.stochastic)
        if problem.shared and isinstance(state.rule, AdaptiveSearch) and not plan.stochastic:
            search, limit = limit.held(system, search)
            if limit.cut and search.trial is not None:
                problem.hand_over(search.trial.move)
            limit = limit.replace(expected=(search.trial or problem).loss)
            state = state.replace(limit=limit, rule=state.rule.after(problem, search))
        return searched(problem, search, state, **system.report())

    def _under_constraints(
        self, problem: Problem, state: GaussNewtonState
    ) -> Proposal[GaussNewtonState]:
        if problem.single is None or problem.ranks.size > 1:
            raise ValueError(
                "Constraints need all data in one call of the closure, in one process. Leave "
                "batches= and DistributedDataParallel out."
            )
        constraints = problem.data.closure.constraints
        assert constraints is not None
        if isinstance(state.rule, AdaptiveSearch) and not problem.parameters.is_network():
            # Penalties spread the curvatures over many decades, and each update is a fair start.
            rule = state.rule.replace(scale=min(state.rule.scale or _FAIR, _FAIR))
            # The diagonal of a Gauss-Newton matrix that lacks the cost's curvature is no scale.
            scaled = problem.is_small_and_limited() or not problem.lacks_curvature
            state = state.replace(rule=rule, solver=state.solver.replace(scaled=scaled))
        iterate = functools.partial(self._iterate, stochastic=False)
        step = ConstrainedStep(constraints, state.multipliers, state, iterate)
        search = step.take(problem)
        state = step.state.replace(multipliers=step.multipliers)
        return searched(problem, search, state, **step.report)

    def _on_equations(
        self, problem: Problem, state: GaussNewtonState, plan: Plan
    ) -> Proposal[GaussNewtonState]:
        options = self.options
        samples = options.solver == "auto" and options.step_control == "adaptive"
        equations = state.equations.on(problem, options.balance, options.memory_budget, samples)
        if not plan.stochastic:
            gaps = equations.gaps.after(problem, equations.balance.equations, equations.steps)
            if gaps.found and not equations.gaps.found:  # The losses so far were of other points.
                equations = equations.replace(trend=Trend(), noise_free=True)
            equations = equations.replace(gaps=gaps)
        if options.balance is None and samples:
            noise = equations.noise.after(problem, equations.balance.equations, equations.steps)
            equations = equations.replace(noise=noise)
        noisy = (plan.stochastic or equations.gaps.found) and not equations.noise_free
        solve = functools.partial(self._iterate, stochastic=noisy)
        step = EquationStep(equations, state, solve, keep=bool(options.balance))
        search = step.take(problem)
        return searched(
            problem, search, step.state.replace(equations=step.equations), **step.report
        )

    def _iterate(
        self, problem: Problem, state: GaussNewtonState, stochastic: bool
    ) -> tuple[Search, GaussNewtonState, System]:
        """One iteration of Algorithm 1. `Doubling` is its inner loop, as the paper has it."""
        rule = state.rule
        minibatch = state.minibatch
        # Linearise g, and take the quadratic model of h.
        system = build_system(problem, state.solver.replace(budget=self.options.memory_budget))
        # Minimise the regularised model, until the regularisation gives enough decrease.
        if stochastic and isinstance(rule, AdaptiveSearch):
            search, minibatch = minibatch.step(problem, system.direction, system.metric)
            rule = rule.after(problem, search)
        else:
            search, rule = rule.step(system)
        # Move there, and keep the regularisation for the next iteration.
        solver = system.settings.replace(precise=state.solver.precise or search.indefinite)
        state = state.replace(solver=solver, rule=rule, minibatch=minibatch)
        if solver.adaptive and not (solver.scaled or stochastic):
            if needs_scaling(
                problem,
                search,
                lambda: system.column_squares() + problem.diagonal,
                system.mean_curvature(),
            ):
                search = search._replace(converged=False)
                state = self.recovered(state)
        return search, state, system


@dataclass(frozen=True)
class Doubling(Stored, tag="doubling"):
    """Doubles the scale until the loss is at most the model's minimum.

    Attributes:
        scale: The paper's nu-bar, or None to take it from the curvature.
        relief: Divides the scale before each step: 1 in the paper, 8 in the authors' experiments.
    """

    scale: float | None = None
    relief: float = 1.0

    def step(self, system: System) -> tuple[Search, Doubling]:
        """One pass of the algorithm's outer loop, and the rule for the next."""
        problem = system.problem
        rate = system.problem.rate
        damping = first_damping(system)
        found = None
        if self.scale is not None:
            damping = clamp_damping(self.scale / self.relief * problem.outer_norm, system)
        for _ in range(MOST_ATTEMPTS):
            step = system.direction(damping, None)  # The minimiser of the regularised model
            decrease = math.nan if step is None else -float(problem.gradient @ step) / 2
            if step is not None and math.isfinite(decrease):
                if decrease <= rounding(problem) or is_lost(problem, step):
                    break
                trial = problem.evaluate(step)
                if trial.loss <= problem.loss - decrease:  # The sufficient decrease
                    if isinstance(rate, Tensor) or rate != 1:
                        trial = problem.evaluate(rate * step)
                    if trial.loss < math.inf:
                        found = trial
                        break
            damping *= 2
        search = Search(found, damping, damping, converged=found is None)
        return search, self.replace(scale=damping / problem.outer_norm)
