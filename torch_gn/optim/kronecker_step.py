"""A cheap step: pairs the Kronecker solver with its length rule, over all parameters."""

from __future__ import annotations

import math
from collections.abc import Iterable, MutableMapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_gn.linalg import spectral_excess
from torch_gn.objective.objective import require_finite
from torch_gn.objective.survey import Survey
from torch_gn.parameters import real, working_dtype
from torch_gn.record import APPROXIMATE, FIRST_ORDER, StepRecord
from torch_gn.solvers.quadratic.kronecker import moments
from torch_gn.solvers.quadratic.kronecker.blocks import matrix_shape, plan_blocks
from torch_gn.solvers.quadratic.kronecker.moments import State
from torch_gn.steps.length import (
    StepLength,
    care,
    is_steady,
    layer_shape,
    lone_boost,
    next_boost,
    tensor_scale,
    usual_norm,
    width_scale,
)
from torch_gn.steps.width import is_worth_a_probe, probed
from torch_gn.stored import cast


@dataclass(slots=True)
class _Member:
    """A parameter that has a gradient in this step."""

    key: Tensor
    parameter: Tensor  # The same, as real numbers
    gradient: Tensor  # Dense, real, at least float32, and with the weight decay
    rate: float
    decay: float
    state: State
    norm: float = 0.0


class KroneckerStep:
    """Prepares a step without changing anything; `commit` then takes it.

    Args:
        groups: The optimizer's parameter groups.
        states: Its ``state``.
        gradients: Those of the closure's loss, by parameter.
        loss: That loss, if it is known.

    Attributes:
        loss: The objective, with the weight decay.
    """

    def __init__(
        self,
        groups: Sequence[dict[str, Any]],
        states: MutableMapping[Tensor, State],
        gradients: dict[Tensor, Tensor | None] | None = None,
        loss: Tensor | float | None = None,
    ) -> None:
        self._states, self._rates = states, [float(group["lr"]) for group in groups]
        self._members: list[_Member] = []
        for group, rate in zip(groups, self._rates, strict=True):
            decay = float(group["weight_decay"])
            for parameter in group["params"] if rate or not any(self._rates) else ():
                gradient = parameter.grad if gradients is None else gradients.get(parameter)
                if gradient is not None and parameter.numel():
                    gradient = _dense(real(gradient), values := real(parameter), decay)
                    state = _like(states.get(parameter) or {}, gradient)
                    self._members.append(_Member(parameter, values, gradient, rate, decay, state))
        self._measure(loss)
        # A parameter is planned by its first gradient, which a layer of zeros above it delays.
        self._members = [member for member in self._members if member.state or member.norm]

    def _measure(self, loss: Tensor | float | None) -> None:
        """All that a step must know of the device's values, in one read."""
        members = self._members
        decaying = [m for m in members if m.decay and loss is not None]
        tensors = [*(m.gradient for m in members), *(m.parameter.detach() for m in decaying)]
        values = [*torch._foreach_norm(tensors)] if tensors else []
        probing = [m for m in members if m.state.get("streak")]
        values += [moments.agreement(m.state, m.gradient) for m in probing]
        if isinstance(loss, Tensor):
            values.append(loss.reshape(()))
        read = torch.stack(values).tolist() if values else []
        self.loss = read.pop() if isinstance(loss, Tensor) else loss
        for member in reversed(probing):
            member.state = probed(member.state, read.pop(), _width(member))
        for member, norm in zip(members, read, strict=False):
            member.norm = norm
        for member, norm in zip(decaying, read[len(members) :], strict=True):
            self.loss += member.decay * norm**2 / 2
        self.gradient_norm = math.hypot(*read[: len(members)])
        require_finite(self.loss or 0.0, self.gradient_norm)

    def _begin(self, work: float | None, moved: bool) -> list[_Member]:
        """Give the parameters that have no state one."""
        fresh = [m for m in self._members if not m.state]
        matrices = [m for m in fresh if m.key.ndim > 1 and not _is_table(m.gradient)]
        planned = plan_blocks([matrix_shape(m.parameter.shape) for m in matrices], work)
        blocks = dict(zip(map(id, matrices), planned, strict=True))
        for member in fresh:
            member.state = moments.begin(member.parameter, blocks.get(id(member), (1, 1)))
            shape, norm = member.key.shape, float(member.parameter.norm())
            first = max(norm, usual_norm(shape))
            member.state.update(
                scale=tensor_scale(layer_shape(shape, first), norm), boost=1.0, first_norm=first
            )
            member.state["care"] = 1.0 if moved or len(shape) < 2 else _care_for(member)
        return fresh

    def _rescale(self, warm: bool) -> dict[str, Any]:
        """Renew the tensors' scales, and return what the length rule wants to know of them."""
        norms = torch._foreach_norm([member.parameter for member in self._members])
        pairs = zip(self._members, norms, strict=True)
        figures = [torch.stack([*moments.spread(m.state), norm]) for m, norm in pairs]
        slope, steady = 0.0, []
        for member, (root, signal, norm) in zip(
            self._members, torch.stack(figures).tolist(), strict=True
        ):
            state = member.state
            size, boost = member.gradient.numel(), state["boost"]
            if warm and root:
                growth = norm / state["first_norm"]
                state["boost"] = next_boost(state["boost"], signal / root, size, growth)
                steady += [is_steady(signal / root, size)] * (member.key.ndim > 1)
                # Steps that follow their weights' growth feed it, unless a loss holds them back.
                if self.loss is not None or not moments.is_rotated(state):
                    shape = layer_shape(member.key.shape, state["first_norm"])
                    state["scale"] = max(state["scale"], tensor_scale(shape, norm))
            if root and self.loss is None:
                state["boost"] = max(state["boost"] * warm, lone_boost(boost, signal / root, size))
            root = root or member.norm * math.sqrt(member.gradient.numel()) / 2
            slope += _gain(state) * root
        return {"slope": slope, "hurried": bool(steady) and all(steady)}

    def _start_probes(self) -> None:
        """Have the next steps test the wide tensors' gradients, where no test is under way."""
        for member in self._members:
            if is_worth_a_probe(_width(member), member.state.get("care", 1.0), member.rate):
                member.state["streak"] = member.state.get("streak") or 1

    def prepare(
        self,
        rule: StepLength,
        stochastic: bool,
        survey: Survey | None = None,
        surveyed: Iterable[Tensor] = (),
    ) -> tuple[StepLength, StepRecord]:
        """Renew the curvature if that is due, and find the length. Returns the next rule."""
        rule, renewing = rule.observed(self.loss), []
        if not all(member.state for member in self._members):
            renewing = self._begin(survey.work if survey else None, rule.moved)
        if rule.survey_due and self._members:
            renewing = self._members
        samples = dict(zip(surveyed, survey.samples, strict=True)) if survey else {}
        sampled = any(sample is not None for sample in samples.values())
        settling = rule.settling(stochastic)
        for member in renewing:
            member.state = dict(member.state)
            if moments.is_rotated(member.state):
                sample = samples.get(member.key)
                sample = member.gradient if sample is None else real(sample.to_dense())
                member.state.update(moments.renewed(member.state, sample))
                moments.note_zeros(member.state, member.gradient)
                moments.settle(member.state, settling)
            else:
                moments.settle(member.state, settling, settling > 0 and _is_table(member.gradient))
        if renewing is self._members:
            squares = survey is not None and survey.squares
            rule = rule.surveyed(squares=squares, sampled=sampled, **self._rescale(rule.warm))
            if rule.is_free(stochastic):
                self._start_probes()
        self._length, self._momentum = rule.length(stochastic), rule.momentum(stochastic)
        informed = rule.sampled and self.loss is not None
        record = StepRecord(
            loss=self.loss,
            gradient_norm=self.gradient_norm,
            accepted=any(member.rate and member.norm for member in self._members),
            solver="kronecker",
            jacobian="matrix-free" if sampled else "stored" if informed else "none",
            method=APPROXIMATE if informed else FIRST_ORDER,
            stochastic=stochastic,
        )
        return rule.after(self._rates, stochastic), record

    def commit(self) -> None:
        """Update the states and the parameters, in place."""
        for member in self._members:
            parameter, state = member.parameter, member.state
            length = member.rate * self._length * _gain(state)
            moments.advance(parameter, member.gradient, member.norm, state, length, self._momentum)
            self._states[member.key] = state
        torch.autograd.graph.increment_version([member.key for member in self._members])


def _care_for(member: _Member) -> float:
    matrix = member.parameter.detach().reshape(matrix_shape(member.parameter.shape))
    return care(float(spectral_excess(matrix.to(member.gradient.dtype))))


def _width(member: _Member) -> float:
    return width_scale(layer_shape(member.key.shape, member.state["first_norm"]))


def _gain(state: State) -> float:
    growth = max(state["boost"], state.get("relief", 1.0))
    gain: float = state["scale"] * growth * state.get("care", 1.0)
    return gain


def _dense(gradient: Tensor, parameter: Tensor, decay: float) -> Tensor:
    if gradient.is_sparse:
        gradient = gradient.to_dense()
    if gradient.dtype != parameter.dtype or gradient.dtype == torch.bfloat16:
        gradient = gradient.to(working_dtype(parameter))
    return gradient.add(parameter.detach(), alpha=decay) if decay else gradient


def _like(state: State, gradient: Tensor) -> State:
    """The state, after the model has been moved to another dtype or device."""
    if not state or (state["mean"].dtype, state["mean"].device) == (
        gradient.dtype,
        gradient.device,
    ):
        return state
    return cast(state, gradient.dtype, gradient.device)


def _is_table(gradient: Tensor) -> bool:
    """Whether a batch looks up a few of many rows. Turning all of them would not pay."""
    if gradient.ndim < 2 or len(gradient) <= 256:
        return False
    return int(gradient.flatten(1).ne(0).any(1).sum()) < len(gradient) / 2
