"""The prox-linear, or modified Gauss-Newton, method: the optimizer and its iteration."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_gn import checks
from torch_gn.kronecker.update import MOMENTUM
from torch_gn.objective.problem import Problem
from torch_gn.optim.base import GaussNewtonOptimizer
from torch_gn.record import EXACT
from torch_gn.solvers.nonsmooth.model import ITERATIONS, InnerOptions, ProximalModel
from torch_gn.solvers.nonsmooth.sarah import reduce_variance
from torch_gn.solvers.nonsmooth.svrg import Tuning
from torch_gn.solvers.quadratic.choice import DEFAULT_BUDGET
from torch_gn.steps.levenberg_marquardt import (
    FALL,
    FIRST_DAMPING,
    RISE,
    SUFFICIENT,
    DampedModel,
    Kept,
    Step,
    largest_damping,
    levenberg_damping,
    next_factor,
)
from torch_gn.steps.method import ExactMethod, Options, Plan, Proposal, Search, searched
from torch_gn.steps.minibatch import MinibatchRule
from torch_gn.steps.rounding import is_lost, is_negligible
from torch_gn.steps.units import needs_scaling
from torch_gn.stored import Stored

_LOOSE = 0.5  # A step's relative error if it is tested,
_TIGHT = 1e-3  # and if it may not be
_HALVINGS = {"weight": 2, "step": 40, "none": 40}  # Few where the weight can rise instead
_GOOD = 0.6  # From this share of the prediction the weight falls,
_EXACT = 0.9  # and from this one it falls fast.
_FAST = 10.0  # The weight's fast changes. A kinked model holds up to a point, and then not at all.
_SOLVES = 30  # So many fast rises cross the range of any weight.
_SLACK = 1e-3  # A weight that holds back under this share of the decrease need not fall.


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


class ProxLinear(GaussNewtonOptimizer[ProxLinearOptions]):
    """Gauss-Newton for non-smooth and structured losses.

    For a loss ``h(g(w))`` with Jacobian ``J`` of ``g``, a step minimises over ``d``

        h(g(w) + J d) + regulariser(w + d) + proximal_weight / 2 * |d|^2,

    so only the model is linearised, and the loss keeps its kinks. It converges quadratically
    where the model can fit the data exactly. With its defaults and no bounds or L1 penalty, a
    network on mini-batches gets the Kronecker steps of `RGGN` instead, which solve no subproblem.

    Args:
        params: Parameters, or groups of them with their own ``lr``, ``weight_decay``,
            ``l1_penalty`` and ``bounds``.
        weight_decay: Adds ``weight_decay / 2 * |w|^2`` to the objective.
        solver: ``"exact"`` takes Newton steps in sample or parameter space. ``"svrg"`` takes
            variance-reduced steps on mini-batches, and ``"casimir"`` accelerates those.
            ``"reweighted"`` takes reweighted least-squares steps, and suits samples with many
            outputs each. ``"dual_gradient"`` suits a loss of a few outputs. ``"auto"`` is the
            first of ``"exact"``, ``"reweighted"`` and ``"casimir"`` that is affordable.
        lr: Only its course counts: a group's step is multiplied by its ``lr`` over the highest
            that any group has had so far.
        step_scale: Multiplies the step. A group may have its own.
        l1_penalty: Adds ``l1_penalty * |w|_1``. Whole steps make parameters exactly zero.
        bounds: A pair ``(low, high)`` of numbers, tensors or None that the parameters stay
            within. From a start outside, the first step only moves onto the box.
        proximal_weight: The paper's kappa. By default Levenberg's rule gives the first value.
        backtracking: ``"weight"`` adapts the proximal weight, ``"step"`` keeps it and shortens a
            failed step, and ``"none"`` takes every step. ``"auto"`` is ``"none"`` if
            ``proximal_weight`` is given, and ``"weight"`` otherwise.
        component_weights: For a maximum over components: moves the proximal term inside the
            maximum, and multiplies it by one weight per component.
        variance_reduction: For a loss of means over a changing batch: estimate those means and
            their Jacobian recursively (SARAH). See `restart`.
        inner_iterations: The most Newton steps (by default 200), reweightings (1), dual steps
            (100) or epochs (5).
        inner_tolerance: Stop once the duality gap bounds the step's relative error by this. By
            default 0.5 while the proximal weight adapts, and 0.001 otherwise.
        inner_batch_size: Samples in a mini-batch of ``"svrg"`` and ``"casimir"``. With
            ``batches=``, those batches are the mini-batches.
        stochastic: Whether the data changes from step to step; None detects that. It matters
            only while the proximal weight adapts.
        memory_budget: Bytes that the Jacobian and the solver's matrices may take.
        process_group: As for `RGGN`.

    Examples:
        >>> import torch
        >>> median = torch.zeros(1, requires_grad=True)
        >>> optimizer = ProxLinear([median])
        >>> while not optimizer.converged:
        ...     _ = optimizer.step(lambda: (median - torch.tensor([1, 2, 90])).abs().mean())
        >>> round(median.item(), 4)
        2.0

    Reference:
        Pillutla, Roulet, Kakade and Harchaoui: Modified Gauss-Newton Algorithms under Noise.
    """

    _name = "ProxLinear"
    _options_type = ProxLinearOptions
    _nonsmooth = True

    @checks.keywords_only
    def __init__(
        self,
        params: ParamsT,
        *,
        weight_decay: float = 0.0,
        solver: Literal["auto", "exact", "reweighted", "svrg", "casimir", "dual_gradient"] = "auto",
        lr: float = 1.0,
        step_scale: float = 1.0,
        l1_penalty: float = 0.0,
        bounds: tuple[Any, Any] | None = None,
        proximal_weight: float | None = None,
        backtracking: Literal["auto", "weight", "step", "none"] = "auto",
        component_weights: Sequence[float] | None = None,
        variance_reduction: bool = False,
        inner_iterations: int | None = None,
        inner_tolerance: float | None = None,
        inner_batch_size: int = 64,
        stochastic: bool | None = None,
        memory_budget: float = DEFAULT_BUDGET,
        process_group: Any = None,
    ) -> None:
        weights = None if component_weights is None else [*map(float, component_weights)]
        options = ProxLinearOptions.among(locals(), component_weights=weights)
        defaults = {
            "lr": lr,
            "step_scale": step_scale,
            "weight_decay": weight_decay,
            "l1_penalty": l1_penalty,
            "bounds": bounds,
            "momentum": MOMENTUM,
        }
        super().__init__(params, defaults, options, process_group)

    def restart(self) -> None:
        """With ``variance_reduction``: take the next step's batch, a large one, as the estimate."""
        self._progress = self._progress.replace(exact=self._progress.exact.replace(estimate=None))

    def _exact(self) -> Proximal:
        return Proximal(self._options)

    def _named_method(self) -> str | None:
        options = self._options
        given = options.proximal_weight or options.component_weights or options.inner_iterations
        kept = any(g["l1_penalty"] or g["bounds"] is not None for g in self.param_groups)
        if given or kept or options.solver != "auto" or options.rule != "weight":
            return EXACT
        return None


@dataclass(frozen=True, kw_only=True)
class ProximalState(Stored, tag="prox-linear"):
    rule: Backtracking
    steps: int = 0
    scaled: bool = False  # Whether the proximal term has Marquardt's scaling
    tuning: Tuning = field(default_factory=Tuning)
    estimate: dict[str, Tensor] | None = None
    minibatch: MinibatchRule = field(default_factory=MinibatchRule)


@dataclass
class Proximal(ExactMethod[ProximalState]):
    """The prox-linear method of Pillutla, Roulet, Kakade and Harchaoui."""

    options: ProxLinearOptions

    def first_state(self) -> ProximalState:
        return ProximalState(rule=Backtracking(self.options.rule, self.options.proximal_weight))

    def verifies(self, state: ProximalState) -> bool:
        return state.rule.rule == "weight"

    def recovered(self, state: ProximalState) -> ProximalState:
        return self.first_state().replace(scaled=self.options.proximal_weight is None)

    def propose(
        self, problem: Problem, state: ProximalState, plan: Plan
    ) -> Proposal[ProximalState]:
        """One iteration of the prox-linear method."""
        rule = state.rule
        minibatch = state.minibatch
        estimate = state.estimate
        # Linearise g inside h.
        tuning = state.tuning.replace(anchors=None) if plan.stochastic else state.tuning
        tolerance = self.options.inner_tolerance or (_LOOSE if rule.rule == "weight" else _TIGHT)
        model = ProximalModel(problem, self.options, tolerance, tuning, seed=state.steps)
        if self.options.variance_reduction and model.shard is not None:
            model.shard, estimate = reduce_variance(problem, model.shard, estimate)
        # Minimise that model plus the proximal term.
        if plan.stochastic and rule.rule == "weight":
            search, minibatch = minibatch.step(problem, model.direction)
            rule = rule.replace(weight=search.following)
        else:
            if state.scaled:
                model.scale_by_diagonal()
            search, rule = rule.step(model)
        # Move there.
        state = state.replace(
            rule=rule,
            steps=state.steps + 1,
            tuning=model.tuning,
            estimate=estimate,
            minibatch=minibatch,
        )
        tuned = self.verifies(state) and self.options.proximal_weight is None
        if tuned and model.can_scale and not (state.scaled or plan.stochastic):
            if needs_scaling(problem, search, model.column_squares):
                search = search._replace(converged=False)
                state = self.recovered(state)
        return searched(problem, search, state, **model.report())


@dataclass(frozen=True)
class Backtracking(Stored, tag="backtracking"):
    """Solves and tests until a step is acceptable.

    Attributes:
        rule: ``"weight"`` raises the weight after a failure and lowers it after a good step.
            ``"step"`` keeps it and halves the step. ``"none"`` takes any finite step.
        weight: The first proximal weight to try, or None for Levenberg's.
    """

    rule: str
    weight: float | None = None

    def step(self, model: ProximalModel) -> tuple[Search, Backtracking]:
        """One step, and the rule for the next."""
        problem = model.problem
        proximal = _Proximal(model, self)
        found = proximal.search(proximal.first, problem.rate)
        if found.converged and proximal.negligible:
            found = found._replace(converged=model.is_certain() and not found.indefinite)
        return found, self.replace(weight=found.following)


class _Proximal(DampedModel):
    attempts = _SOLVES
    growth = _FAST

    def __init__(self, model: ProximalModel, rule: Backtracking) -> None:
        self.problem = model.problem
        self._model = model
        self._rule = rule.rule
        if model.units is None:
            self.first = rule.weight or levenberg_damping(model.problem) or 1.0
        else:
            self.first = rule.weight or FIRST_DAMPING
            self.metric = model.units.pow(-2).to(model.problem.start.dtype)

    def solve(self, damping: float) -> Step | None:
        solution = self._model.solve(damping)
        move = solution.move
        gain = solution.decrease
        lost = is_lost(self.problem, solution.move)
        self._weight = damping
        self.negligible = lost or is_negligible(self.problem, max(gain, 0.0))
        self._hard = self._rule == "weight" and self._model.gave_up(solution)
        # A larger weight makes a subproblem easier.
        return None if self._hard and gain <= 0 else Step(move, max(gain, 0.0), lost)

    def bounded(self, damping: float) -> float:
        largest = largest_damping(self.problem)
        return min(damping, largest) if self._rule == "weight" else self.first

    def squares(self) -> Tensor | None:
        return self._model.column_squares()

    def follow(self, move: Tensor, step: Step) -> Kept | None:
        problem = self.problem
        rule = self._rule
        rate = float(problem.rate.mean()) if isinstance(problem.rate, Tensor) else problem.rate
        for halving in range(_HALVINGS[rule] + 1):
            trial = problem.evaluate(move / 2**halving)
            ratio = (problem.loss - trial.loss) / (min(rate, 1.0) * step.gain / 2**halving)
            if trial.loss < math.inf if rule == "none" else ratio > SUFFICIENT:
                return Kept(trial, self._factor(step, ratio, halving) if rule == "weight" else 1.0)
        return None

    def _factor(self, step: Step, ratio: float, halvings: int) -> float:
        factor = 1 / _FAST if ratio > _EXACT else next_factor(ratio, _GOOD)
        if self._weight * float((self.metric * step.move) @ step.move) < _SLACK * step.gain:
            factor = max(factor, 1.0)
        factor = FALL**halvings if halvings else factor
        return max(factor, RISE) if self._hard else factor
