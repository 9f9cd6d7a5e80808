"""The prox-linear, or modified Gauss-Newton, method."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_gn import checks
from torch_gn.methods.kronecker.method import MOMENTUM
from torch_gn.objective.problem import Problem
from torch_gn.optim.base import Outcome, searched
from torch_gn.optim.hybrid import HybridMemory, HybridOptimizer
from torch_gn.optim.state import Options
from torch_gn.record import StepRecord
from torch_gn.solvers.nonsmooth.model import ITERATIONS, InnerSettings, ProximalModel
from torch_gn.solvers.nonsmooth.sarah import reduce_variance
from torch_gn.solvers.nonsmooth.svrg import Tuning
from torch_gn.solvers.quadratic.choice import DEFAULT_BUDGET
from torch_gn.steps.backtracking import Backtracking
from torch_gn.steps.contest import Contest, open_kinked
from torch_gn.steps.minibatch import MinibatchRule


@dataclass(frozen=True, kw_only=True)
class ProxLinearOptions(Options):
    solver: str
    proximal_weight: float | None
    backtracking: str
    component_weights: list[float] | None
    variance_reduction: bool
    inner_iterations: int | None
    inner_tolerance: float | None
    inner_batch_size: int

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
class ProxLinearMemory(HybridMemory):
    rule: Backtracking
    steps: int = 0
    tuning: Tuning = field(default_factory=Tuning)
    estimate: dict[str, Tensor] | None = None
    minibatch: MinibatchRule = field(default_factory=MinibatchRule)


class ProxLinear(HybridOptimizer[ProxLinearOptions, ProxLinearMemory]):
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
            ``"dual_gradient"`` suits a loss of a few outputs. ``"auto"`` is ``"exact"`` for
            small problems and ``"casimir"`` otherwise.
        lr: Scales the step.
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
        inner_iterations: The most Newton steps (by default 200), dual steps (100) or epochs (5).
        inner_tolerance: Stop once the duality gap bounds the step's relative error by this. By
            default 0.5 while the proximal weight adapts, and 0.001 otherwise.
        inner_batch_size: Samples in a mini-batch of ``"svrg"`` and ``"casimir"``. With
            ``batches=``, those batches are the mini-batches.
        stochastic: Whether the data changes from step to step; None detects that. It matters
            only while the proximal weight adapts.
        memory_budget: Bytes that the Jacobian and the solver's matrices may take.
        process_group: As for `RGGN`.

    Examples:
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
    _options_type, _objective = ProxLinearOptions, Problem
    _kinks, _later = True, ("momentum",)

    def __init__(
        self,
        params: ParamsT,
        weight_decay: float = 0.0,
        solver: Literal["auto", "exact", "svrg", "casimir", "dual_gradient"] = "auto",
        *,
        lr: float = 1.0,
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
        options = ProxLinearOptions(
            solver=solver,
            proximal_weight=proximal_weight,
            backtracking=backtracking,
            component_weights=None
            if component_weights is None
            else [*map(float, component_weights)],
            variance_reduction=variance_reduction,
            inner_iterations=inner_iterations,
            inner_tolerance=inner_tolerance,
            inner_batch_size=inner_batch_size,
            stochastic=stochastic,
            memory_budget=memory_budget,
        )
        defaults = {
            "lr": lr,
            "weight_decay": weight_decay,
            "l1_penalty": l1_penalty,
            "bounds": bounds,
            "momentum": MOMENTUM,
        }
        super().__init__(params, defaults, options, process_group)

    def restart(self) -> None:
        """With ``variance_reduction``: take the next step's batch, a large one, as the estimate."""
        self._progress = self._progress.but(memory=self._progress.memory.but(estimate=None))

    def _cheap(self) -> bool | None:
        options, groups = self._options, self.param_groups
        given = options.proximal_weight or options.component_weights or options.inner_iterations
        exact = any(group["l1_penalty"] or group["bounds"] is not None for group in groups)
        return (
            False
            if given or exact or (options.solver, options.rule) != ("auto", "weight")
            else None
        )

    def _open(self, problem: Problem, stochastic: bool | None) -> Contest:
        return open_kinked(problem, stochastic)

    def _first_memory(self) -> ProxLinearMemory:
        return ProxLinearMemory(
            rule=Backtracking(self._options.rule, self._options.proximal_weight)
        )

    def _verifies(self, memory: ProxLinearMemory) -> bool:
        return memory.rule.rule == "weight"

    def _propose(
        self, problem: Problem, memory: ProxLinearMemory, stochastic: bool
    ) -> Outcome[ProxLinearMemory]:
        """One iteration of the prox-linear method."""
        rule, minibatch, estimate, box = memory.rule, memory.minibatch, memory.estimate, problem.box
        if box is not None and not torch.equal(inside := problem.start.clamp(*box), problem.start):
            loss = problem.evaluate(inside - problem.start).loss
            return Outcome(inside, memory, StepRecord(loss=problem.loss, new_loss=loss))
        # Linearise g inside h.
        tuning = memory.tuning.but(anchors=None) if stochastic else memory.tuning
        model = ProximalModel(problem, self._inner_settings(), tuning, seed=memory.steps)
        if self._options.variance_reduction and model.shard is not None:
            model.shard, estimate = reduce_variance(problem, model.shard, estimate)
        # Minimise that model plus the proximal term.
        if stochastic and rule.rule == "weight":
            search, minibatch = minibatch.step(problem, model.direction)
            rule = rule.but(weight=search.following)
        else:
            search, rule = rule.step(model)
        # Move there.
        memory = memory.but(
            rule=rule,
            steps=memory.steps + 1,
            tuning=model.tuning,
            estimate=estimate,
            minibatch=minibatch,
        )
        return searched(problem, search, memory, **model.report())

    def _inner_settings(self) -> InnerSettings:
        options = self._options
        return InnerSettings(
            options.solver,
            options.inner_iterations,
            options.inner_tolerance or (0.5 if options.rule == "weight" else 1e-3),
            options.inner_batch_size,
            options.memory_budget,
            options.component_weights,
            needs_matrix=options.variance_reduction or options.component_weights is not None,
        )
