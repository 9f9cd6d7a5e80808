"""The prox-linear, or modified Gauss-Newton, method."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

from torch.optim.optimizer import ParamsT

from torch_gn import checks
from torch_gn.kronecker.update import MOMENTUM
from torch_gn.methods.prox_linear import Proximal, ProxLinearOptions
from torch_gn.optim.base import GaussNewtonOptimizer
from torch_gn.optim.selection import EXACT
from torch_gn.solvers.quadratic.choice import DEFAULT_BUDGET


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
    _later = (*GaussNewtonOptimizer._later, "momentum")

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
        self._progress = self._progress.but(exact=self._progress.exact.but(estimate=None))

    def _exact(self) -> Proximal:
        return Proximal(self._options)

    def _asked(self) -> str:
        options = self._options
        groups = self.param_groups
        given = options.proximal_weight or options.component_weights or options.inner_iterations
        kept = any(group["l1_penalty"] or group["bounds"] is not None for group in groups)
        return (
            EXACT if given or kept or (options.solver, options.rule) != ("auto", "weight") else ""
        )
