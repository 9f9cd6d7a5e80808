"""What an optimizer reports about its last step."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torch_gn.stored import Stored

EXACT = "Gauss-Newton"
SAMPLED = "Gauss-Newton on samples of the points"
KRONECKER = "preconditioned gradient, not Gauss-Newton"
NEWTON = "Newton, not Gauss-Newton"
LBFGS = "L-BFGS, not Gauss-Newton"


@dataclass(frozen=True, kw_only=True)
class StepRecord(Stored, tag="record"):
    """The last step of an optimizer, as ``optimizer.last_step``.

    Attributes:
        loss: The objective before the step, with weight decay and other regularisers. None
            if there was no closure.
        new_loss: The objective after the step on the same data, or None if it was not evaluated.
        gradient_norm: The Euclidean norm of the objective's gradient before the step.
        damping: The multiple of the identity that was added to the curvature: the proximal
            weight of `ProxLinear` and `MultipleShootingALM`.
        trials: The number of trial points at which the loss was evaluated.
        accepted: Whether the parameters moved.
        solver: The solver that ran, or ``"none"`` if the step had nothing to do, or only moved
            into the bounds. ``"scaled"`` is a step that the test of convergence has found, and
            ``"banded"`` is multiple shooting's from given states.
        jacobian: ``"factored"``, ``"dense"``, ``"mixed"`` (factored for some parameters only),
            ``"matrix-free"``, ``"sparse"``, ``"stagewise"``, ``"stored"`` (an earlier step's)
            or ``"none"``.
        inner_iterations: Iterations of an iterative solver, or matrix factorisations of a
            direct one.
        stochastic: Whether the step was treated as one on a mini-batch.
        duality_gap: For `ProxLinear`, a bound on the error in the subproblem's value.
        feasibility: The largest violation of a `constraint`. For `MultipleShootingALM`, the
            largest mismatch between two stages.
        stationarity: For `MultipleShootingALM`, the largest entry of the Lagrangian's gradient.
        penalty: The weight of the squares of those, or the largest such weight.
        method: What kind of step it was. ``"Gauss-Newton"`` solves a linearised model's
            subproblem. ``"preconditioned gradient, not Gauss-Newton"`` is the cheap Kronecker step.
            ``"L-BFGS, not Gauss-Newton"`` serves fixed data where no model of the loss holds.
            ``"Newton, not Gauss-Newton"`` serves a few parameters under bounds or constraints.
            ``"Gauss-Newton on samples of the points"`` is a run of such steps on fresh samples.
        term_weights: The factors that `RGGN` put on the terms of the loss, if any. The other
            fields still refer to the loss as it was written.
        sample_size: The points in each sample.
        step_norm: The Euclidean norm of the parameters' change.
        reason: The fact that decided on this method. See also `explain`.
    """

    loss: float | None
    new_loss: float | None = None
    gradient_norm: float = 0.0
    damping: float = 0.0
    trials: int = 0
    accepted: bool = False
    solver: str = "none"
    jacobian: str = "none"
    inner_iterations: int = 0
    stochastic: bool = False
    duality_gap: float | None = None
    feasibility: float | None = None
    stationarity: float | None = None
    penalty: float | None = None
    method: str = EXACT
    term_weights: tuple[float, ...] | None = None
    sample_size: int | None = None
    step_norm: float = 0.0
    reason: str = ""

    def __getattribute__(self, name: str) -> Any:
        """A number stays on its device, as a tensor, until it is asked for."""
        value = object.__getattribute__(self, name)
        if isinstance(value, Tensor):
            value = value.item()
            vars(self)[name] = value
        return value
