"""The Gram-reduced Levenberg-Marquardt method."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_gn import checks
from torch_gn.control.damping import (
    FAINT,
    FIRST_DAMPING,
    is_held_back,
    is_lost,
    rounding,
    untestable,
)
from torch_gn.control.minibatch import MinibatchState, minibatch_step
from torch_gn.linalg import norm
from torch_gn.objective.problem import Problem
from torch_gn.optim.base import GaussNewtonOptimizer, Memory, Options, Outcome, searched
from torch_gn.record import StepRecord
from torch_gn.solvers.choice import DEFAULT_BUDGET, build_system
from torch_gn.solvers.spectral import Secant, Spectrum, diagonalise
from torch_gn.solvers.system import Settings

_SECANTS = 10
_STALE_ATTEMPTS = 3
_FRESH_ATTEMPTS = 60


@dataclass(frozen=True, kw_only=True)
class _Options(Options):
    refresh_every: int | None
    c: float | None

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.count("refresh_every", self.refresh_every, optional=True)
        checks.number("c", self.c, optional=True)


@dataclass(frozen=True, kw_only=True)
class _Memory(Memory):
    spectrum: dict[str, Any] | None = None
    age: int = 0
    c: float | None = None
    secants: tuple[Secant, ...] = ()
    last: tuple[Tensor, Tensor] | None = None  # The last move, and the gradient before it
    gain: float = 0.0  # The fall of the loss's logarithm since the snapshot
    recent_gain: float = 0.0
    gradient_norm: float = math.inf
    minibatch: dict[str, Any] | None = None


class GRLM(GaussNewtonOptimizer[_Options, _Memory]):
    """Levenberg-Marquardt that reuses one Gram matrix for many steps.

    With the Jacobian ``J`` of the last snapshot and the gradient ``g`` of the current point,

        step = -(J^T J + sqrt(c * |g|) * I)^-1 g.

    A snapshot is diagonalised once, so the steps in between cost a gradient and two
    matrix-vector products. This suits systems of equations with hundreds to thousands of
    unknowns, whose Jacobian is dear and changes slowly. For networks, `RGGN` is faster.

    With ``refresh_every`` and ``c`` both given, this is the paper's Algorithm 1, which has no
    safeguard. Whichever is left out is tuned. Then a step that raises the loss is undone, and
    the last ten steps correct the stored matrix by BFGS updates.

    Args:
        params: Parameters, or groups of them with their own ``lr`` and ``weight_decay``.
        refresh_every: Steps per snapshot, the paper's m. 1 gives Mishchenko's method.
        c: The damping's constant. The paper's loss is half the sum of squared residuals.
        lr: Scales the step.
        weight_decay: Adds ``weight_decay / 2 * |w|^2`` to the objective.
        stochastic: Whether the data changes from step to step; None detects that. A Gram matrix
            says little about another batch, so a tuned GRLM then steps as `RGGN` does.
        memory_budget: Bytes that the Jacobian and the factorisation may take.
        process_group: As for `RGGN`.

    Example:
        >>> x = torch.ones(2, dtype=torch.float64, requires_grad=True)
        >>> optimizer = GRLM([x])
        >>> while not optimizer.converged:
        ...     _ = optimizer.step(lambda: (x.cumprod(0) - 2).square().sum() / 2)
        >>> print(f"{x[0]:.6f} {x[1]:.6f}")
        2.000000 1.000000

    Reference:
        Liu, Luo and Lui: An Enhanced Levenberg-Marquardt Method via Gram Reduction.
    """

    _name = "GRLM"
    _lazy = True

    def __init__(
        self,
        params: ParamsT,
        refresh_every: int | None = None,
        c: float | None = None,
        *,
        lr: float = 1.0,
        weight_decay: float = 0.0,
        stochastic: bool | None = None,
        memory_budget: float = DEFAULT_BUDGET,
        process_group: Any = None,
    ) -> None:
        options = _Options(
            refresh_every=refresh_every, c=c, stochastic=stochastic, memory_budget=memory_budget
        )
        defaults = {"lr": lr, "weight_decay": weight_decay}
        super().__init__(params, defaults, options, _Memory(), process_group)

    def _propose(self, problem: Problem, memory: _Memory, stochastic: bool) -> Outcome[_Memory]:
        options = self._options
        fixed = options.c is not None and options.refresh_every is not None
        if stochastic and not fixed:
            return self._minibatch_step(problem, memory)
        record = StepRecord(loss=problem.loss, solver="spectral", jacobian="stored")
        if memory.spectrum is None or self._is_due(memory):
            memory, record = self._refresh(problem, memory, record)
        if fixed:
            return self._paper_step(problem, memory, record)
        outcome = self._tuned_step(problem, memory, record)
        if outcome.point is None and memory.age > 0:
            return self._tuned_step(problem, *self._refresh(problem, memory, record))
        return outcome

    def _is_due(self, memory: _Memory) -> bool:
        """Refresh once a step gains less than the average of a cycle, its snapshot included."""
        assert memory.spectrum is not None
        if self._options.refresh_every is not None:
            return memory.age >= self._options.refresh_every
        return bool(memory.recent_gain < memory.gain / (memory.age + memory.spectrum["price"]))

    def _refresh(
        self, problem: Problem, memory: _Memory, record: StepRecord
    ) -> tuple[_Memory, StepRecord]:
        problem.add_curvature()
        spectrum, path = diagonalise(problem, self._options.memory_budget)
        memory = dataclasses.replace(memory, spectrum=vars(spectrum), age=0, gain=0.0)
        return memory, dataclasses.replace(record, jacobian=path, inner_iterations=1)

    def _paper_step(
        self, problem: Problem, memory: _Memory, record: StepRecord
    ) -> Outcome[_Memory]:
        assert self._options.c is not None
        damping = math.sqrt(self._options.c * problem.gradient_norm)
        step = Spectrum(**memory.spectrum or {}).solve(problem.gradient, damping)
        record = dataclasses.replace(record, damping=damping)
        if problem.gradient_norm >= memory.gradient_norm and (
            -float(problem.gradient @ step) <= rounding(problem)
            or norm(step) <= 4 * torch.finfo(step.dtype).eps * norm(problem.start)
        ):
            return Outcome(None, memory, record, converged=True)
        point = problem.start + problem.parameters.setting("lr") * step
        memory = dataclasses.replace(
            memory, age=memory.age + 1, gradient_norm=problem.gradient_norm
        )
        return Outcome(point, memory, record)

    def _tuned_step(
        self, problem: Problem, memory: _Memory, record: StepRecord
    ) -> Outcome[_Memory]:
        spectrum = Spectrum(**memory.spectrum or {})
        rate = problem.parameters.setting("lr")
        floor = 4 * torch.finfo(spectrum.values.dtype).eps * spectrum.largest()
        c = self._options.c or memory.c
        if c is None:
            flat = problem.gradient_norm**2 / (abs(problem.loss) or 1.0)
            damping = FIRST_DAMPING * (float(spectrum.values.mean()) + spectrum.shift) or flat
        else:
            damping = max(math.sqrt(c * problem.gradient_norm), floor)
        secants, failed = list(memory.secants) if memory.age else [], False
        if memory.age and memory.last is not None:
            move, change = memory.last[0], problem.gradient - memory.last[1]
            if float(move @ change) > problem.eps * norm(move) * norm(change):
                secants = [*secants, (move, change)][-_SECANTS:]
        for _ in range(_STALE_ATTEMPTS if memory.age else _FRESH_ATTEMPTS):
            step = spectrum.solve_updated(problem.gradient, damping, secants)
            slope, lost = -float(problem.gradient @ step), is_lost(problem, step)
            if not failed and damping > 2 * floor and (lost or slope <= FAINT * rounding(problem)):
                if is_held_back(problem, step, damping * step, spectrum.squares, slope):
                    damping = max(damping / 1e3, floor)
                    continue
            if lost or abs(slope) <= rounding(problem):
                break
            move = rate * step
            if not failed and (trial := untestable(problem, move, slope, rate)):
                record = dataclasses.replace(record, new_loss=trial.loss, damping=damping)
                return Outcome(problem.start + move, dataclasses.replace(memory, last=None), record)
            trial, slope = problem.evaluate(move), abs(float(problem.gradient @ move))
            decrease = problem.loss - trial.loss
            if decrease > 0:
                quality = 2 * decrease / slope
                factor = 2.0 if quality < 0.25 else 1 / 3 if quality > 0.75 and not failed else 1.0
                gain = math.log1p(decrease / max(abs(trial.loss), 1e-16 * decrease))
                memory = dataclasses.replace(
                    memory,
                    age=memory.age + 1,
                    c=(factor * damping) ** 2 / problem.gradient_norm,
                    secants=tuple(secants),
                    last=(move, problem.gradient.clone()),
                    gain=memory.gain + gain,
                    recent_gain=(memory.recent_gain + gain) / 2 if memory.age else gain,
                )
                record = dataclasses.replace(record, new_loss=trial.loss, damping=damping)
                return Outcome(problem.start + move, memory, record)
            damping, failed = 4 * damping, True
        record = dataclasses.replace(record, new_loss=problem.loss, damping=damping)
        return Outcome(None, memory, record, converged=True)

    def _minibatch_step(self, problem: Problem, memory: _Memory) -> Outcome[_Memory]:
        problem.add_curvature()
        system = build_system(
            problem, "auto", self._options.memory_budget, Settings(problem.start.dtype)
        )
        state = MinibatchState(**memory.minibatch or {})
        search, state = minibatch_step(
            problem, system.direction, state, problem.parameters.setting("lr")
        )
        return searched(system, search, _Memory(minibatch=vars(state)), converged=False)
