"""One linearised batch as the solvers see it: its Jacobian in each form, and its trial points."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_gn.jacobian.plan import Hints, JacobianPlan
from torch_gn.jacobian.stored import Jacobian, StoredJacobian
from torch_gn.objective import tangents
from torch_gn.objective.linearization import Linearization
from torch_gn.objective.quadratic import Quadratic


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


class Batch:
    """A batch's linearisation.

    Args:
        model: The batch's loss, taken apart.
        outputs_after: Gives the terms' outputs for the same batch after a move, or None if the
            closure built another loss there.
        hints: The optimizer's memory of earlier graphs.
    """

    def __init__(
        self,
        model: Linearization,
        outputs_after: Callable[[Tensor | None], list[Tensor] | None],
        hints: Hints,
    ) -> None:
        self.model, self._outputs_after, self._hints = model, outputs_after, hints

        def outputs(move: Tensor | None = None) -> list[Tensor]:
            found = outputs_after(move)
            if found is None:
                raise RuntimeError("The closure builds a different loss on each call.")
            return found

        model.fallbacks = (
            functools.partial(tangents.forward_mode, model.parameters, outputs),
            functools.partial(tangents.central_difference, model.parameters, outputs),
        )

    def with_model(self, model: Linearization) -> Batch:
        """The same data, under other outer functions."""
        return Batch(model, self._outputs_after, self._hints)

    def release(self) -> None:
        """Free the graph now."""
        if "quadratic" in vars(self):
            self.quadratic.release()
        self.model.release()
        vars(self).clear()

    @functools.cached_property
    def quadratic(self) -> Quadratic:
        """The generalised Gauss-Newton model."""
        return Quadratic(self.model)

    @functools.cached_property
    def plan(self) -> JacobianPlan:
        """The way to the whitened Jacobian."""
        return JacobianPlan(self.quadratic.jacobian, self._hints)

    @functools.cached_property
    def plain_plan(self) -> JacobianPlan:
        """The way to the Jacobian of the outputs themselves."""
        return JacobianPlan(self.model.plain_jacobian, self._hints)

    @functools.cached_property
    def stored(self) -> StoredJacobian:
        """The whitened Jacobian, in memory."""
        return self.plan.build()

    @property
    def jacobian(self) -> Jacobian:
        """The whitened Jacobian, in whichever form is at hand."""
        return self.stored if "stored" in vars(self) else self.quadratic.jacobian

    def change(self, trial: Trial) -> Tensor | None:
        """That of the whitened outputs at a trial point, or None if the loss is another there."""
        outputs = trial.outputs or self._outputs_after(trial.move)
        if outputs is None:
            return None
        pairs = zip(outputs, self.model.terms, strict=True)
        return self.quadratic.whiten([z - term.outputs for z, term in pairs])

    def deviation(self, trial: Trial, linear: Tensor | None = None) -> Tensor:
        """How far that is from ``linear``, or from ``J move``."""
        change = self.change(trial)
        if change is None:
            return trial.move.new_zeros(self.quadratic.jacobian.rows)
        linear = self.jacobian.jvp(trial.move) if linear is None else linear
        return torch.nan_to_num(change - linear, 0.0, 0.0, 0.0)
