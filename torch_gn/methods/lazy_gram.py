"""GRLM's steps: Levenberg-Marquardt on a Gram matrix that is renewed now and then."""

from __future__ import annotations

from dataclasses import dataclass, field

from torch_gn import checks
from torch_gn.methods.method import ExactMethod, Options, Plan, Proposal, searched
from torch_gn.objective.objective import Objective
from torch_gn.objective.problem import SmoothProblem
from torch_gn.solvers.quadratic.choice import build_system
from torch_gn.solvers.quadratic.spectral import Spectrum, diagonalise
from torch_gn.solvers.quadratic.system import Settings
from torch_gn.steps.gram_reuse import FixedDamping, TunedDamping
from torch_gn.steps.minibatch import MinibatchRule
from torch_gn.stored import Stored


@dataclass(frozen=True, kw_only=True)
class GRLMOptions(Options):
    refresh_every: int | None
    c: float | None

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.count("refresh_every", self.refresh_every, optional=True)
        checks.number("c", self.c, optional=True)


@dataclass(frozen=True, kw_only=True)
class GramState(Stored, tag="lazy Gram"):
    rule: FixedDamping | TunedDamping
    spectrum: Spectrum | None = None
    age: int = 0  # Steps since the snapshot
    minibatch: MinibatchRule = field(default_factory=MinibatchRule)


@dataclass
class LazyGram(ExactMethod[GramState]):
    """Liu, Luo and Lui's Algorithm 1, or its tuned form."""

    options: GRLMOptions

    def first_state(self) -> GramState:
        c = self.options.c
        period = self.options.refresh_every
        return GramState(rule=FixedDamping(c) if c and period else TunedDamping(c))

    def verifies(self, state: GramState) -> bool:
        return isinstance(state.rule, TunedDamping)

    def propose(self, problem: Objective, state: GramState, plan: Plan) -> Proposal[GramState]:
        """One iteration of Algorithm 1."""
        tuned = isinstance(state.rule, TunedDamping)
        if plan.stochastic and tuned:
            return self._minibatch_step(SmoothProblem.of(problem), state)
        # Every m steps, take a snapshot and diagonalise its Gram matrix.
        spectrum = state.spectrum
        age = state.age
        path = "stored"
        if spectrum is None or self._is_due(state, spectrum):
            spectrum, path = diagonalise(SmoothProblem.of(problem), self.options.memory_budget)
            age = 0
        # Step with the gradient of the present point, and a damping of sqrt(c * |gradient|).
        search, rule = state.rule.step(problem, spectrum, age)
        if search.trial is None and tuned and age > 0:
            return self.propose(problem, state.but(spectrum=None), plan)
        state = state.but(rule=rule, spectrum=spectrum, age=age + (search.trial is not None))
        refreshes = int(path != "stored")
        return searched(
            problem, search, state, solver="spectral", jacobian=path, inner_iterations=refreshes
        )

    def _is_due(self, state: GramState, spectrum: Spectrum) -> bool:
        period = self.options.refresh_every
        rule = state.rule
        if period is None and isinstance(rule, TunedDamping):
            return rule.wants_snapshot(spectrum, state.age)
        return state.age >= (period or 1)

    def _minibatch_step(self, problem: SmoothProblem, state: GramState) -> Proposal[GramState]:
        system = build_system(problem, Settings(budget=self.options.memory_budget))
        search, rule = state.minibatch.step(problem, system.direction)
        return searched(problem, search, self.first_state().but(minibatch=rule), **system.report())
