"""ProxLinear's exact steps: the model is linearised, and the loss keeps its kinks."""

from __future__ import annotations

from dataclasses import dataclass, field

from torch import Tensor

from torch_gn import checks
from torch_gn.methods.method import ExactMethod, Options, Plan, Proposal, searched
from torch_gn.objective.problem import Problem
from torch_gn.solvers.nonsmooth.model import ITERATIONS, InnerOptions, ProximalModel
from torch_gn.solvers.nonsmooth.sarah import reduce_variance
from torch_gn.solvers.nonsmooth.svrg import Tuning
from torch_gn.steps.backtracking import Backtracking
from torch_gn.steps.minibatch import MinibatchRule
from torch_gn.stored import Stored

_LOOSE, _TIGHT = 0.5, 1e-3  # A step's relative error, if it is tested and if it may not be


@dataclass(frozen=True, kw_only=True)
class ProxLinearOptions(Options, InnerOptions):
    proximal_weight: float | None
    backtracking: str
    inner_tolerance: float | None

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.one_of("solver", self.solver, ("auto", *ITERATIONS))
        checks.number("proximal_weight", self.proximal_weight, optional=True)
        checks.one_of("backtracking", self.backtracking, ("auto", "weight", "step", "none"))
        checks.one_of("variance_reduction", self.variance_reduction, (True, False))
        checks.count("inner_iterations", self.inner_iterations, optional=True)
        checks.number("inner_tolerance", self.inner_tolerance, optional=True)
        checks.count("inner_batch_size", self.inner_batch_size)
        for weight in self.component_weights or ():
            checks.number("An entry of component_weights", weight)
        if self.component_weights is not None and self.solver not in ("auto", "exact"):
            raise ValueError(f'component_weights needs solver="exact", not "{self.solver}".')
        if self.variance_reduction and (self.proximal_weight is None or self.rule != "none"):
            raise ValueError(
                "variance_reduction leaves no loss to test a step against. Pass a fixed "
                "proximal_weight, and no backtracking."
            )

    @property
    def rule(self) -> str:
        if self.backtracking != "auto":
            return self.backtracking
        return "weight" if self.proximal_weight is None else "none"


@dataclass(frozen=True, kw_only=True)
class ProximalState(Stored, tag="prox-linear"):
    rule: Backtracking
    steps: int = 0
    tuning: Tuning = field(default_factory=Tuning)
    estimate: dict[str, Tensor] | None = None
    minibatch: MinibatchRule = field(default_factory=MinibatchRule)


@dataclass
class Proximal(ExactMethod[ProximalState]):
    """The prox-linear method of Pillutla, Roulet, Kakade and Harchaoui."""

    options: ProxLinearOptions
    objective = Problem

    def first_state(self) -> ProximalState:
        return ProximalState(rule=Backtracking(self.options.rule, self.options.proximal_weight))

    def verifies(self, state: ProximalState) -> bool:
        return state.rule.rule == "weight"

    def propose(
        self, problem: Problem, state: ProximalState, plan: Plan
    ) -> Proposal[ProximalState]:
        """One iteration of the prox-linear method."""
        rule = state.rule
        minibatch = state.minibatch
        estimate = state.estimate
        # Linearise g inside h.
        tuning = state.tuning.but(anchors=None) if plan.stochastic else state.tuning
        tolerance = self.options.inner_tolerance or (_LOOSE if rule.rule == "weight" else _TIGHT)
        model = ProximalModel(problem, self.options, tolerance, tuning, seed=state.steps)
        if self.options.variance_reduction and model.shard is not None:
            model.shard, estimate = reduce_variance(problem, model.shard, estimate)
        # Minimise that model plus the proximal term.
        if plan.stochastic and rule.rule == "weight":
            search, minibatch = minibatch.step(problem, model.direction)
            rule = rule.but(weight=search.following)
        else:
            search, rule = rule.step(model)
        # Move there.
        state = state.but(
            rule=rule,
            steps=state.steps + 1,
            tuning=model.tuning,
            estimate=estimate,
            minibatch=minibatch,
        )
        return searched(problem, search, state, **model.report())
