"""The regularised generalised Gauss-Newton method."""

from __future__ import annotations

import dataclasses
import functools
import warnings
from dataclasses import dataclass, field
from typing import Any, Literal

from torch.optim.optimizer import ParamsT

from torch_gn import checks
from torch_gn.methods.kronecker.method import MOMENTUM
from torch_gn.objective.data import Data
from torch_gn.objective.objective import Objective
from torch_gn.objective.problem import SmoothProblem
from torch_gn.optim.base import Outcome, searched
from torch_gn.optim.equations import Course, EquationStep, followed
from torch_gn.optim.hybrid import HybridMemory, HybridOptimizer, has_exact_dtypes
from torch_gn.optim.state import Options
from torch_gn.parameters import is_decoupled
from torch_gn.solvers.quadratic.choice import DEFAULT_BUDGET, SOLVERS, Solver
from torch_gn.solvers.quadratic.system import CG_ITERATIONS, CG_TOLERANCE, System
from torch_gn.steps.adaptive import AdaptiveSearch
from torch_gn.steps.company import Company
from torch_gn.steps.damping import Search
from torch_gn.steps.doubling import Doubling
from torch_gn.steps.minibatch import MinibatchRule
from torch_gn.steps.rounding import needs_scaling

_INHERITED_RATE = 0.03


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


@dataclass(frozen=True, kw_only=True)
class RGGNMemory(HybridMemory):
    solver: Solver
    rule: AdaptiveSearch | Doubling
    minibatch: MinibatchRule = field(default_factory=MinibatchRule)
    course: Course = field(default_factory=Course)
    company: Company = field(default_factory=Company)


class RGGN(HybridOptimizer[RGGNOptions, RGGNMemory]):
    """Regularised generalised Gauss-Newton: the first choice for any smooth loss.

    For a loss ``h(g(w))`` with Jacobian ``J`` of ``g`` and Hessian ``H`` of ``h``, a step solves

        (J^T H J + damping * I) step = -gradient,    damping = scale * |grad h|.

    Such exact steps suit problems that need high accuracy. On noisy mini-batches, on large full
    batches, and without a closure, as in ``loss.backward(); optimizer.step()``, it takes cheap
    steps instead. Those precondition the gradient by Kronecker factors, as SOAP does, choose their
    own rate, and are not Gauss-Newton. ``last_step.method`` tells which kind ran. For a non-smooth
    loss, `ProxLinear` is exact.

    Args:
        params: Parameters, or groups of them with their own ``lr``, ``weight_decay``,
            ``decoupled_weight_decay`` and, for cheap steps, ``momentum`` (0.9).
        weight_decay: Adds ``weight_decay / 2 * |w|^2`` to the objective.
        solver: ``"primal"`` factors a matrix with one row per parameter, ``"dual"`` one with a
            row per output, and ``"cg"`` forms no matrix. ``"kronecker"`` is the cheap step.
            ``"riccati"`` serves costs on a `rollout`, and ``"sparse"`` residuals that each read a
            few parameters. ``"auto"`` picks by structure, and by what each gains for its time.
        lr: Scales the step. 1 is right; a schedule may lower it.
        decoupled_weight_decay: Shrink the weights by ``rate * weight_decay`` in each step, as AdamW
            does, instead of adding a penalty. All steps are then cheap ones, whose rate that is.
        step_control: ``"adaptive"`` lets the scale fall, and bends or shortens a failed step
            before it factors again. ``"paper"`` is Algorithm 1, whose scale only doubles.
            ``"authors"`` also divides it by 8 before each step, as their experiments do.
        damping: The first scale, the paper's nu-bar. By default it comes from the curvature,
            or is 0.01 for ``"authors"``.
        geodesic: Whether ``"adaptive"`` bends the step along the model's second derivative.
        diagonal_scaling: Marquardt's scaling: damp by the curvature's diagonal in place of
            ``I``, for parameters of very different sizes.
        balance: Whether to weigh the terms of a sum by the size of their Jacobian rows. None does
            so for a loss that holds derivatives of the model, as a PINN's does, and lets the
            weights fade out, so that the run ends at a minimum of the loss as it was written.
            True keeps them, and ends at a minimum of the weighted loss.
        stochastic: Whether the closure's data changes from step to step. None detects that.
            Only ``"adaptive"`` has a rule for it.
        inner_iterations: The most iterations of one ``"cg"`` solve.
        inner_tolerance: The relative residual at which ``"cg"`` stops.
        memory_budget: Bytes that the Jacobian and the solver's matrices may take.
        process_group: Ranks that step together on the union of their batches. By default, those
            of the ``DistributedDataParallel`` that the closure calls, if any.

    Examples:
        >>> import torch
        >>> w = torch.tensor([2.0], requires_grad=True)
        >>> optimizer = RGGN([w])
        >>> while not optimizer.converged:
        ...     _ = optimizer.step(lambda: (w**2 - 2).square().sum())
        >>> round(w.item(), 5)
        1.41421

    Reference:
        Roulet, Fazel, Srinivasa and Harchaoui: On the Global Convergence of the Regularized
        Generalized Gauss-Newton Algorithm.
    """

    _name = "RGGN"
    _options_type, _later = RGGNOptions, ("momentum", "decoupled_weight_decay")

    def __init__(
        self,
        params: ParamsT,
        weight_decay: float = 0.0,
        solver: Literal["auto", "primal", "dual", "cg", "kronecker", "riccati", "sparse"] = "auto",
        *,
        lr: float = 1.0,
        decoupled_weight_decay: bool = False,
        step_control: Literal["adaptive", "paper", "authors"] = "adaptive",
        damping: float | None = None,
        geodesic: bool = True,
        diagonal_scaling: bool = False,
        balance: bool | None = None,
        stochastic: bool | None = None,
        inner_iterations: int = CG_ITERATIONS,
        inner_tolerance: float = CG_TOLERANCE,
        memory_budget: float = DEFAULT_BUDGET,
        process_group: Any = None,
    ) -> None:
        options = RGGNOptions(
            solver=solver,
            step_control=step_control,
            damping=damping,
            geodesic=geodesic,
            diagonal_scaling=diagonal_scaling,
            balance=balance,
            stochastic=stochastic,
            inner_iterations=inner_iterations,
            inner_tolerance=inner_tolerance,
            memory_budget=memory_budget,
        )
        defaults = {
            "lr": lr,
            "weight_decay": weight_decay,
            "momentum": MOMENTUM,
            "decoupled_weight_decay": decoupled_weight_decay,
        }
        super().__init__(params, defaults, options, process_group)
        largest = max(float(group["lr"]) for group in self.param_groups)
        if 0 < largest <= _INHERITED_RATE:
            warnings.warn(
                f"RGGN got lr={largest:g}, which looks like a rate for Adam or SGD. Here lr scales "
                "a step whose length is chosen, so training will crawl. Pass lr=1, or none.",
                stacklevel=2,
            )

    def _needs_no_closure(self) -> bool:
        options = self._options
        free = options.step_control == "adaptive" and not (
            options.diagonal_scaling or options.balance
        )
        return options.solver == "kronecker" or (options.solver == "auto" and free)

    def _cheap(self) -> bool | None:
        if not self._needs_no_closure():
            return False
        return self._options.solver == "kronecker" or is_decoupled(self.param_groups) or None

    def _check_group(self, group: dict[str, Any]) -> None:
        super()._check_group(group)
        if is_decoupled([group]) and not self._needs_no_closure():
            raise ValueError(
                "decoupled_weight_decay=True needs cheap steps, as exact ones have no rate to "
                'shrink the weights by. Leave it out, or use solver="auto" with the default rules.'
            )

    def _first_memory(self) -> RGGNMemory:
        options = self._options
        inner = (options.inner_tolerance, options.inner_iterations)
        rules: dict[str, AdaptiveSearch | Doubling] = {
            "adaptive": AdaptiveSearch(options.damping, options.geodesic),
            "paper": Doubling(options.damping),
            "authors": Doubling(options.damping or 0.01, relief=8.0),
        }
        # The papers' rules keep their very iterates, which a preconditioner would change.
        kronecker = options.step_control == "adaptive"
        solver = Solver(options.solver, *inner, options.diagonal_scaling, kronecker=kronecker)
        return RGGNMemory(solver=solver, rule=rules[options.step_control])

    def _linearize(self, data: Data, memory: RGGNMemory) -> Objective:
        data.recall(memory.solver.pattern)
        return super()._linearize(data, memory)

    def _verifies(self, memory: RGGNMemory) -> bool:
        # Weights that stay define another minimum than the test would look for.
        return isinstance(memory.rule, AdaptiveSearch) and not memory.course.balance.weights

    def _recovered(self, memory: RGGNMemory) -> RGGNMemory:
        first = self._first_memory()
        return first.but(solver=first.solver.but(scaled=True), course=memory.course)

    def _insisted(
        self, problem: Objective, memory: RGGNMemory, stochastic: bool | None
    ) -> tuple[bool, RGGNMemory]:
        options = self._options
        default = options.step_control == "adaptive" and not self._cheap()
        wanted = options.balance or (default and problem.differential and not problem.overruled)
        if not wanted or not isinstance(problem, SmoothProblem):
            return False, memory
        if has_exact_dtypes(problem):
            free = options.solver == "auto" and default
            course = followed(memory.course, problem, options.balance, options.memory_budget, free)
            memory = memory.but(course=course)
        return memory.course.suits(stochastic), memory

    def _propose(
        self, problem: SmoothProblem, memory: RGGNMemory, stochastic: bool
    ) -> Outcome[RGGNMemory]:
        course, company = memory.course, memory.company.observed(problem)
        if course.suits(stochastic) and (problem.differential or self._options.balance):
            noisy = stochastic and not course.noise_free
            solve = functools.partial(self._iterate, stochastic=noisy)
            step = EquationStep(course, memory, solve, keep=bool(self._options.balance))
            search = step.take(problem)
            return searched(problem, search, step.memory.but(course=step.course), **step.report)
        search, memory, system = self._iterate(problem, memory, stochastic=stochastic)
        if problem.shared and isinstance(memory.rule, AdaptiveSearch) and not stochastic:
            search, company = company.held(system, search)
            if company.troubled and search.trial is not None:
                problem.hand_over(search.trial.move)
            ended = problem.loss if search.trial is None else search.trial.loss
            rule = memory.rule.after(problem, search)
            memory = memory.but(company=company.but(expected=ended), rule=rule)
        return searched(problem, search, memory, **system.report())

    def _iterate(
        self,
        problem: SmoothProblem,
        memory: RGGNMemory,
        stochastic: bool = False,
    ) -> tuple[Search, RGGNMemory, System]:
        """One iteration of Algorithm 1. `Doubling` is its inner loop, as the paper has it."""
        solver, rule, minibatch = memory.solver, memory.rule, memory.minibatch
        adaptive = isinstance(rule, AdaptiveSearch)
        # Linearise g, and take the quadratic model of h.
        system = solver.system(problem, self._options.memory_budget)
        # Minimise the regularised model, until the regularisation gives enough decrease.
        if stochastic and isinstance(rule, AdaptiveSearch):
            search, minibatch = minibatch.step(problem, system.direction, system.metric)
            rule = rule.after(problem, search)
        else:
            search, rule = rule.step(system)
        # Move there, and keep the regularisation for the next iteration.
        solver = solver.after(system, search.indefinite)
        memory = memory.but(solver=solver, rule=rule, minibatch=minibatch)
        if search.converged and adaptive and not solver.scaled:
            if needs_scaling(problem, system.column_squares()):
                search = dataclasses.replace(search, converged=False)
                memory = self._recovered(memory)
        return search, memory, system
