"""The regularised generalised Gauss-Newton method."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, Literal

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_gn import checks
from torch_gn.kronecker.update import MOMENTUM
from torch_gn.objective.constraints import Constraints
from torch_gn.optim.base import GaussNewtonOptimizer
from torch_gn.optim.evaluation import Call
from torch_gn.optim.rggn.algorithm import GaussNewton, RGGNOptions
from torch_gn.optim.rggn.covariance import Binding, sandwich
from torch_gn.optim.state import Progress
from torch_gn.parameters import Parameters, check_parameters, is_decoupled
from torch_gn.record import EXACT, KRONECKER
from torch_gn.solvers.quadratic.choice import DEFAULT_BUDGET
from torch_gn.solvers.quadratic.system import CG_ITERATIONS, CG_TOLERANCE


class RGGN(GaussNewtonOptimizer[RGGNOptions]):
    """Regularised generalised Gauss-Newton: the first choice for any smooth loss.

    For a loss ``h(g(w))`` with Jacobian ``J`` of ``g`` and Hessian ``H`` of ``h``, a step solves

        (J^T H J + damping * I) step = -gradient,    damping = scale * |grad h|.

    Such exact steps suit problems that need high accuracy. On noisy mini-batches, and without a
    closure, as in ``loss.backward(); optimizer.step()``, it takes the steps of `Kronecker`
    instead. Those are preconditioned gradient steps that find their own rate, and are not
    Gauss-Newton. On fixed data it takes L-BFGS steps where exact ones are expensive, or no model
    of the loss holds. ``last_step.method`` tells which kind ran, and ``last_step.reason`` why. For
    a non-smooth loss, `ProxLinear` is exact.

    Args:
        params: Parameters, or groups of them with their own ``lr``, ``weight_decay``,
            ``decoupled_weight_decay`` and, for Kronecker steps, ``momentum``.
        weight_decay: A Kronecker step shrinks the weights by ``rate * weight_decay``, as AdamW
            does. Exact and L-BFGS steps add the penalty ``weight_decay / 2 * |w|^2`` to the
            objective, and refuse a value that would flatten a network.
        solver: ``"primal"`` factors a matrix with one row per parameter, ``"dual"`` one with a
            row per output, and ``"cg"`` forms no matrix. ``"kronecker"`` is the Kronecker step.
            ``"riccati"`` serves costs on a `rollout`, and ``"sparse"`` residuals that each read a
            few parameters. ``"auto"`` picks by structure, and by what each gains for its time.
        lr: Only its course counts: a group's step is multiplied by its ``lr`` over the highest
            that any group has had so far.
        step_scale: Multiplies the step. A group may have its own.
        decoupled_weight_decay: True asks for AdamW's kind of decay alone, and so for Kronecker
            steps. False asks for the penalty in all steps, however large it is.
        bounds: A pair ``(low, high)`` of numbers, tensors or None that the parameters stay
            within. From a start outside, the first exact step only moves onto the box. A group
            may have its own. For other limits, see `constraint`.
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
        momentum: That of Kronecker steps.
        betas: For a line that was written for Adam. The first takes the place of ``momentum``.
        eps: Accepted for such a line, and without effect.
        amsgrad: Likewise.
        foreach: Likewise.
        capturable: Likewise.
        fused: Likewise.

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
    _options_type = RGGNOptions

    @checks.keywords_only
    def __init__(
        self,
        params: ParamsT,
        *,
        weight_decay: float = 0.0,
        solver: Literal["auto", "primal", "dual", "cg", "kronecker", "riccati", "sparse"] = "auto",
        lr: float = 1.0,
        step_scale: float = 1.0,
        decoupled_weight_decay: bool | None = None,
        bounds: tuple[Any, Any] | None = None,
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
        momentum: float = MOMENTUM,
        betas: tuple[float, float] | None = None,
        eps: float | None = None,
        amsgrad: bool = False,
        foreach: bool | None = None,
        capturable: bool = False,
        fused: bool | None = None,
    ) -> None:
        defaults = {
            "lr": lr,
            "step_scale": step_scale,
            "weight_decay": weight_decay,
            "momentum": momentum if betas is None else float(betas[0]),
            "decoupled_weight_decay": decoupled_weight_decay,
            "bounds": bounds,
        }
        super().__init__(params, defaults, RGGNOptions.among(locals()), process_group)

    @property
    def multipliers(self) -> list[Tensor]:
        """A tensor for each `constraint`: positive at an upper limit, and negative at a lower."""
        return [values.clone() for values in self._progress.exact.multipliers.values]

    def covariance(
        self, closure: Callable[[], Any], params: Tensor | Iterable[Tensor] | None = None
    ) -> Tensor:
        """Error bars: how the entries of some parameters would vary with the noise in the data.

        Call it at the end of a fit. The noise of each term and output is estimated from its
        residuals, so the terms may have any weights. Only one with under three residuals to spare
        is taken to be weighted by its noise, as the others are on average. Nothing is changed.

        Args:
            closure: The one that was fitted. Its terms must be squares or binary cross-entropies.
            params: Some of the optimizer's parameters, or by default all. The others, such as a
                network's weights, may be redundant.

        Returns:
            A square matrix over their entries, in order. A parameter that the data do not determine
            has NaN, and one on a bound has zero. Constraints that bind are taken to hold exactly.
        """
        parameters = Parameters(self.param_groups)
        check_parameters(parameters.tensors, (torch.float32, torch.float64))
        chosen = [params] if isinstance(params, Tensor) else params
        columns = parameters.columns_of(parameters.tensors if chosen is None else list(chosen))
        state = self._progress.exact
        binding = Binding(state.multipliers.values)
        call = Call(closure, None, self.param_groups, constraints=binding)
        with self._evaluator.outside_step(call, self._progress.flags) as problem:
            return sandwich(problem, state.equations, binding, columns, self._options.memory_budget)

    def _constraints(self, progress: Progress) -> Constraints | None:
        if self._named_method() == KRONECKER:
            return None
        multipliers = progress.exact.multipliers
        return Constraints(multipliers.values, multipliers.penalties)

    def _exact(self) -> GaussNewton:
        return GaussNewton(self._options)

    def _needs_no_closure(self) -> bool:
        return self._options.solver == "kronecker" or self._options.free

    def _named_method(self) -> str | None:
        if self._options.solver == "kronecker" or is_decoupled(self.param_groups):
            return KRONECKER
        return None if self._options.free else EXACT

    def _treats_as_equations(self) -> bool | None:
        if self._options.balance:
            return True
        return None if self._options.step_control == "adaptive" else False

    def _stalled_terms(self, progress: Progress) -> int:
        stalled: int = progress.exact.equations.stalled
        return stalled

    def _check_group(self, group: dict[str, Any]) -> None:
        super()._check_group(group)
        if is_decoupled([group]) and not self._needs_no_closure():
            raise ValueError(
                "decoupled_weight_decay=True needs Kronecker steps, as exact ones have no rate to "
                'shrink the weights by. Leave it out, or use solver="auto" with the default rules.'
            )
