"""The regularised generalised Gauss-Newton method."""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any, Literal

from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_gn import checks
from torch_gn.control import damping as control
from torch_gn.control.minibatch import MinibatchState, minibatch_step
from torch_gn.linalg import widest
from torch_gn.objective.problem import Problem
from torch_gn.optim.base import GaussNewtonOptimizer, Memory, Options, Outcome, searched
from torch_gn.solvers.choice import DEFAULT_BUDGET, SOLVERS, build_system
from torch_gn.solvers.system import CG_ITERATIONS, CG_TOLERANCE, Settings, System


@dataclass(frozen=True, kw_only=True)
class _Options(Options):
    solver: str
    step_control: str
    damping: float | None
    geodesic: bool
    diagonal_scaling: bool
    inner_iterations: int
    inner_tolerance: float

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.one_of("solver", self.solver, ("auto", *SOLVERS))
        checks.one_of("step_control", self.step_control, ("adaptive", "paper", "authors"))
        checks.number("damping", self.damping, optional=True)
        checks.one_of("geodesic", self.geodesic, (True, False))
        checks.one_of("diagonal_scaling", self.diagonal_scaling, (True, False))
        checks.count("inner_iterations", self.inner_iterations)
        checks.number("inner_tolerance", self.inner_tolerance)


@dataclass(frozen=True, kw_only=True)
class _Memory(Memory):
    scale: float | None = None
    gradient_norm: float = float("inf")
    precise: bool = False
    scaled: bool = False
    ceiling: float = -float("inf")
    guess: Tensor | None = None
    minibatch: dict[str, Any] | None = None


class RGGN(GaussNewtonOptimizer[_Options, _Memory]):
    """Regularised generalised Gauss-Newton: the first choice for any smooth loss.

    For a loss ``h(g(w))`` with Jacobian ``J`` of ``g`` and Hessian ``H`` of ``h``, a step solves

        (J^T H J + damping * I) step = -gradient,    damping = scale * |grad h|.

    It suits problems that need high accuracy. On a changing batch it switches to a rule with
    momentum that does not fit each batch's noise. For a non-smooth loss, use `ProxLinear`.

    Args:
        params: Parameters, or groups of them with their own ``lr`` and ``weight_decay``.
        weight_decay: Adds ``weight_decay / 2 * |w|^2`` to the objective.
        solver: ``"primal"`` factors a matrix with one row per parameter, ``"dual"`` one with a
            row per output, and ``"cg"`` forms no matrix. ``"auto"`` picks by estimated time.
        lr: Scales the step.
        step_control: ``"adaptive"`` lets the scale fall, and bends or shortens a failed step
            before it factors again. ``"paper"`` is Algorithm 1, whose scale only doubles.
            ``"authors"`` also divides it by 8 before each step, as their experiments do.
        damping: The first scale, the paper's nu-bar. By default it comes from the curvature,
            or is 0.01 for ``"authors"``.
        geodesic: Whether ``"adaptive"`` bends the step along the model's second derivative.
        diagonal_scaling: Marquardt's scaling: damp by the curvature's diagonal in place of
            ``I``, for parameters of very different sizes.
        stochastic: Whether the closure's data changes from step to step. None detects that.
            Only ``"adaptive"`` has a rule for it.
        inner_iterations: The most iterations of one ``"cg"`` solve.
        inner_tolerance: The relative residual at which ``"cg"`` stops.
        memory_budget: Bytes that the Jacobian and the solver's matrices may take.
        process_group: Ranks that step together on the union of their batches. By default, those
            of the ``DistributedDataParallel`` that the closure calls, if any.

    Example:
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

    def __init__(
        self,
        params: ParamsT,
        weight_decay: float = 0.0,
        solver: Literal["auto", "primal", "dual", "cg"] = "auto",
        *,
        lr: float = 1.0,
        step_control: Literal["adaptive", "paper", "authors"] = "adaptive",
        damping: float | None = None,
        geodesic: bool = True,
        diagonal_scaling: bool = False,
        stochastic: bool | None = None,
        inner_iterations: int = CG_ITERATIONS,
        inner_tolerance: float = CG_TOLERANCE,
        memory_budget: float = DEFAULT_BUDGET,
        process_group: Any = None,
    ) -> None:
        options = _Options(
            solver=solver,
            step_control=step_control,
            damping=damping,
            geodesic=geodesic,
            diagonal_scaling=diagonal_scaling,
            stochastic=stochastic,
            inner_iterations=inner_iterations,
            inner_tolerance=inner_tolerance,
            memory_budget=memory_budget,
        )
        defaults = {"lr": lr, "weight_decay": weight_decay}
        super().__init__(params, defaults, options, _Memory(), process_group)

    def _propose(self, problem: Problem, memory: _Memory, stochastic: bool) -> Outcome[_Memory]:
        options = self._options
        system = self._system(problem, memory)
        rate = problem.parameters.setting("lr")
        outer_norm = problem.totals.outer_square**0.5 or problem.gradient_norm
        stochastic &= options.step_control == "adaptive"
        if stochastic:
            state = MinibatchState(**memory.minibatch or {})
            search, state = minibatch_step(problem, system.direction, state, rate, system.metric)
            memory = dataclasses.replace(memory, minibatch=vars(state))
        else:
            damping = self._first_damping(system, memory.scale, outer_norm)
            if options.step_control == "adaptive":
                polish = problem.gradient_norm < memory.gradient_norm / 2
                searcher = functools.partial(
                    control.adaptive_search, geodesic=options.geodesic, polish=polish
                )
                if isinstance(rate, Tensor):
                    ceiling = problem.loss + 0.8 * max(memory.ceiling - problem.loss, 0.0)
                    search = control.uneven_search(searcher, system, damping, rate, ceiling)
                    memory = dataclasses.replace(memory, ceiling=ceiling)
                else:
                    search = searcher(system, damping, rate)
            else:
                search = control.doubling_search(system, damping, rate)
        memory = dataclasses.replace(
            memory,
            scale=search.following / outer_norm,
            gradient_norm=problem.gradient_norm,
            precise=memory.precise or search.indefinite,
            guess=system.guess,
        )
        stuck = search.trial is None and not stochastic
        may_rescale = options.step_control == "adaptive" and not options.diagonal_scaling
        if stuck and may_rescale and not memory.scaled:
            if control.is_drowned(problem, system.column_squares()):
                memory, stuck = _Memory(scaled=True), False
        return searched(system, search, memory, converged=stuck)

    def _system(self, problem: Problem, memory: _Memory) -> System:
        options = self._options
        # Once float32 has failed to factor a matrix, it is what limits the accuracy.
        dtype = widest(problem.start.device) if memory.precise else problem.start.dtype
        settings = Settings(dtype, memory.guess, options.inner_tolerance, options.inner_iterations)
        system = build_system(problem, options.solver, options.memory_budget, settings)
        if options.diagonal_scaling or memory.scaled:
            system.scale_by_diagonal()
        return system

    def _first_damping(self, system: System, scale: float | None, outer_norm: float) -> float:
        scale = self._options.damping if scale is None else scale
        if self._options.step_control == "authors":
            scale = (0.01 if scale is None else scale) / 8
        if scale is None:
            return control.first_damping(system)
        return control.clamp_damping(scale * outer_norm, system)
