"""One linearised batch as the solvers see it: its Jacobian in each form, and its trial points."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_gn.jacobian.plan import Hints, JacobianPlan
from torch_gn.jacobian.stored import Jacobian, StoredJacobian
from torch_gn.linalg import concatenated
from torch_gn.objective import tangents
from torch_gn.objective.closure import Evaluation
from torch_gn.objective.linearization import Linearization
from torch_gn.objective.penalties import SmoothPart, smooth_penalties
from torch_gn.parameters import Parameters

_ROUNDINGS = 64  # Errors by which two backward passes may differ


@dataclass(frozen=True)
class Trial:
    """The objective after a move.

    Attributes:
        outputs: The terms', if they were asked for.
        plain: The user's own objective, where ``loss`` is a reweighted one.
    """

    move: Tensor
    loss: float
    outputs: list[Tensor] | None = None
    plain: float | None = None


class Batch(Linearization):
    """A batch's linearisation, and what a generalised Gauss-Newton model needs of it.

    Args:
        outputs_after: Gives the terms' outputs for the same batch after a move, or None if the
            closure built another loss there.
        hints: The optimizer's memory of earlier graphs.
    """

    def __init__(
        self,
        evaluation: Evaluation,
        parameters: Parameters,
        kinks: bool,
        outputs_after: Callable[[Linearization, Tensor | None], list[Tensor] | None],
        hints: Hints,
    ) -> None:
        super().__init__(evaluation, parameters, kinks)
        self._outputs_after = functools.partial(outputs_after, self)
        self._hints = hints
        self.fallbacks = tangents.fallbacks(parameters, self._outputs_after)

    @functools.cached_property
    def slopes(self) -> list[Tensor]:
        """The gradient of each term's outer function."""
        return [term.smooth.gradient(term.outputs).flatten() for term in self.terms]

    @functools.cached_property
    def smooth_part(self) -> SmoothPart | None:
        """`smooth_penalties`, if there are any."""
        return smooth_penalties(self) if self.penalties else None

    def outer_norms(self) -> list[Tensor | float]:
        """Those of ``slopes``, and last that of the penalties' outer gradient."""
        last = [self.smooth_part.outer_norm] if self.smooth_part else []
        return [*map(torch.linalg.vector_norm, self.slopes), *last]

    def noise(self) -> float:
        """How noisy this batch looks, in the units of the loss."""
        pairs = zip(self.terms, self.whitened.groups, strict=True)
        return sum(t.smooth.noise(t.outputs, rows.curvature) for t, rows in pairs if rows.curvature)

    def decompose(self) -> tuple[Tensor, Tensor | None]:
        """The gradient as ``J^T residual + remainder``, with None for a remainder of zero.

        The dual solver divides the remainder by the damping, so it must not hold rounding error
        where it is zero in theory.
        """
        pairs = zip(self.whitened.groups, self.slopes, strict=True)
        parts = [rows.curvature.residual(slope) for rows, slope in pairs if rows.curvature]
        residual = concatenated(parts, self.parameters.zeros())
        if self.exact_slope and all(term.outer.curved for term in self.terms):
            return residual, self.smooth_part.gradient if self.smooth_part else None
        remainder = self.gradient - self.whitened.vjp(residual)
        noise = _ROUNDINGS * torch.finfo(remainder.dtype).eps * self.gradient.norm()
        return residual, remainder if remainder.norm() > noise else None

    @functools.cached_property
    def plan(self) -> JacobianPlan:
        """The way to the whitened Jacobian."""
        return JacobianPlan(self.whitened, self._hints)

    @functools.cached_property
    def plain_plan(self) -> JacobianPlan:
        """The way to the Jacobian of the outputs themselves."""
        return JacobianPlan(self.plain_jacobian, self._hints)

    @functools.cached_property
    def stored(self) -> StoredJacobian:
        """The whitened Jacobian, in memory."""
        return self.plan.build()

    @property
    def jacobian(self) -> Jacobian:
        """The whitened Jacobian, in whichever form is at hand."""
        return self.stored if "stored" in vars(self) else self.whitened

    def change(self, trial: Trial) -> Tensor | None:
        """That of the whitened outputs at a trial point, or None if the loss is another there."""
        outputs = trial.outputs or self._outputs_after(trial.move)
        if outputs is None:
            return None
        pairs = zip(outputs, self.terms, strict=True)
        return self.whitened.whiten([z - term.outputs for z, term in pairs])

    def deviation(self, trial: Trial, linear: Tensor | None = None) -> Tensor:
        """How far that is from ``linear``, or from ``J move``."""
        change = self.change(trial)
        if change is None:
            return trial.move.new_zeros(self.whitened.rows)
        linear = self.jacobian.jvp(trial.move) if linear is None else linear
        return torch.nan_to_num(change - linear, 0.0, 0.0, 0.0)
