"""The Gram-reduced Levenberg-Marquardt method: the optimizer, its iteration, and its dampings."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_gn import checks
from torch_gn.kronecker.update import MOMENTUM
from torch_gn.linalg import norm
from torch_gn.objective.batch import Trial
from torch_gn.objective.problem import Problem
from torch_gn.optim.base import GaussNewtonOptimizer
from torch_gn.solvers.quadratic.bfgs import Secant, with_secant
from torch_gn.solvers.quadratic.choice import DEFAULT_BUDGET, build_system
from torch_gn.solvers.quadratic.spectral import Spectrum, diagonalise
from torch_gn.solvers.quadratic.system import Settings
from torch_gn.steps.levenberg_marquardt import (
    FIRST_DAMPING,
    DampedModel,
    Kept,
    Step,
    largest_damping,
    levenberg_damping,
    next_factor,
)
from torch_gn.steps.method import ExactMethod, Options, Plan, Proposal, Search, searched
from torch_gn.steps.minibatch import MinibatchRule
from torch_gn.steps.rounding import is_lost, rounding
from torch_gn.steps.units import needs_scaling
from torch_gn.stored import Stored

_SECANTS = 10  # A Gram matrix goes stale in few directions.
_STALE_ATTEMPTS = 3  # After so many failures, a new matrix is the better remedy.
_ROUNDINGS = 4  # A step within so many rounding errors of the parameters is noise.
_LARGEST_GAIN = 1e16  # A loss that reaches zero counts as having lost all its digits.


@dataclass(frozen=True, kw_only=True)
class GRLMOptions(Options):
    refresh_every: int | None
    c: float | None

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.count("refresh_every", self.refresh_every, optional=True)
        checks.number("c", self.c, optional=True)

    @property
    def is_tuned(self) -> bool:
        """Whether anything is left to the optimizer. If not, the steps are the paper's."""
        return self.c is None or self.refresh_every is None


class GRLM(GaussNewtonOptimizer[GRLMOptions]):
    """Levenberg-Marquardt that reuses one Gram matrix for many steps.

    With the Jacobian ``J`` of the last snapshot and the gradient ``g`` of the current point,

        step = -(J^T J + sqrt(c * |g|) * I)^-1 g.

    A snapshot is diagonalised once, so the steps in between cost a gradient and two
    matrix-vector products. This suits systems of equations with hundreds to thousands of
    unknowns, whose Jacobian is expensive and changes slowly. For networks, `RGGN` is faster.

    With ``refresh_every`` and ``c`` both given, this is the paper's Algorithm 1, which has no
    safeguard. Whichever is left out is tuned. Then a step that raises the loss is undone, and
    the last ten steps correct the stored matrix by BFGS updates.

    Args:
        params: Parameters, or groups of them with their own ``lr`` and ``weight_decay``.
        refresh_every: Steps per snapshot, the paper's m. 1 gives Mishchenko's method.
        c: The damping's constant. The paper's loss is half the sum of squared residuals.
        lr: Only its course counts: a group's step is multiplied by its ``lr`` over the highest
            that any group has had so far.
        step_scale: Multiplies the step. A group may have its own.
        weight_decay: Adds ``weight_decay / 2 * |w|^2`` to the objective.
        stochastic: Whether the data changes from step to step; None detects that. A Gram matrix
            says little about another batch, so a tuned GRLM then takes exact mini-batch steps,
            or first-order Kronecker steps where those would slight rare labels.
        memory_budget: Bytes that the Jacobian and the factorisation may take.
        process_group: As for `RGGN`.

    Examples:
        >>> import torch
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
    _options_type = GRLMOptions

    @checks.keywords_only
    def __init__(
        self,
        params: ParamsT,
        *,
        refresh_every: int | None = None,
        c: float | None = None,
        lr: float = 1.0,
        step_scale: float = 1.0,
        weight_decay: float = 0.0,
        stochastic: bool | None = None,
        memory_budget: float = DEFAULT_BUDGET,
        process_group: Any = None,
    ) -> None:
        defaults = {"lr": lr, "step_scale": step_scale, "weight_decay": weight_decay}
        defaults["momentum"] = MOMENTUM
        super().__init__(params, defaults, GRLMOptions.among(locals()), process_group)

    def _exact(self) -> LazyGram:
        return LazyGram(self._options)

    def _yields(self) -> bool:
        return self._options.is_tuned


@dataclass(frozen=True, kw_only=True)
class GramState(Stored, tag="lazy Gram"):
    rule: FixedDamping | TunedDamping
    spectrum: Spectrum | None = None
    age: int = 0  # Steps since the snapshot
    scaled: bool = False  # Whether the damping has Marquardt's scaling
    minibatch: MinibatchRule = field(default_factory=MinibatchRule)


@dataclass
class LazyGram(ExactMethod[GramState]):
    """Liu, Luo and Lui's Algorithm 1, or its tuned form."""

    options: GRLMOptions

    def __post_init__(self) -> None:
        self.repeats_closure = self.options.is_tuned

    def first_state(self) -> GramState:
        c = self.options.c
        period = self.options.refresh_every
        return GramState(rule=FixedDamping(c) if c and period else TunedDamping(c))

    def verifies(self, state: GramState) -> bool:
        return isinstance(state.rule, TunedDamping)

    def recovered(self, state: GramState) -> GramState:
        return self.first_state().replace(scaled=self.options.c is None)

    def propose(self, problem: Problem, state: GramState, plan: Plan) -> Proposal[GramState]:
        """One iteration of Algorithm 1."""
        tuned = isinstance(state.rule, TunedDamping)
        if plan.stochastic and tuned:
            return self._minibatch_step(problem, state)
        # Every m steps, take a snapshot and diagonalise its Gram matrix.
        spectrum = state.spectrum
        age = state.age
        path = "stored"
        if spectrum is None or self._is_due(state, spectrum):
            spectrum, path = diagonalise(problem, self.options.memory_budget, state.scaled)
            age = 0
        # Step with the gradient of the present point, and a damping of sqrt(c * |gradient|).
        search, rule = state.rule.step(problem, spectrum, age)
        if search.trial is None and tuned and age > 0:
            return self.propose(problem, state.replace(spectrum=None), plan)
        state = state.replace(
            rule=rule, spectrum=spectrum, age=age if search.trial is None else age + 1
        )
        if self.options.c is None and not state.scaled:
            if needs_scaling(problem, search, lambda: spectrum.squares + problem.diagonal):
                search = search._replace(converged=False)
                state = self.recovered(state)
        refreshes = 0 if path == "stored" else 1
        return searched(
            problem, search, state, solver="spectral", jacobian=path, inner_iterations=refreshes
        )

    def _is_due(self, state: GramState, spectrum: Spectrum) -> bool:
        period = self.options.refresh_every
        rule = state.rule
        if period is None and isinstance(rule, TunedDamping):
            return rule.wants_snapshot(spectrum, state.age)
        return state.age >= (period or 1)

    def _minibatch_step(self, problem: Problem, state: GramState) -> Proposal[GramState]:
        system = build_system(problem, Settings(budget=self.options.memory_budget))
        search, rule = state.minibatch.step(problem, system.direction)
        return searched(
            problem, search, self.first_state().replace(minibatch=rule), **system.report()
        )


@dataclass(frozen=True)
class FixedDamping(Stored, tag="fixed damping"):
    """The step of Liu, Luo and Lui's Algorithm 1, which evaluates no trial point."""

    c: float
    gradient_norm: float = math.inf

    def step(self, problem: Problem, spectrum: Spectrum, age: int) -> tuple[Search, FixedDamping]:
        """One step, and the rule for the next. The trial's loss is NaN."""
        damping = math.sqrt(self.c * problem.gradient_norm)
        step = spectrum.solve(problem.gradient, damping)
        if problem.gradient_norm >= self.gradient_norm and (
            -float(problem.gradient @ step) <= rounding(problem)
            or norm(step) <= _ROUNDINGS * torch.finfo(step.dtype).eps * norm(problem.start)
        ):
            return Search(None, damping, damping, converged=True), self
        trial = Trial(problem.rate * step, math.nan)
        return Search(trial, damping, damping), self.replace(gradient_norm=problem.gradient_norm)


@dataclass(frozen=True)
class TunedDamping(Stored, tag="tuned damping"):
    """Undoes a step that raises the loss, tunes ``c``, and corrects the matrix by BFGS updates.

    Attributes:
        given_c: The user's constant, if any. ``c`` is the tuned one.
        secants: Those since the snapshot.
        last: The last move, and the gradient before it.
        gain: The fall of the loss's logarithm since the snapshot.
        recent_gain: The last step's part of that.
    """

    given_c: float | None = None
    c: float | None = None
    secants: tuple[Secant, ...] = ()
    last: tuple[Tensor, Tensor] | None = None
    gain: float = 0.0
    recent_gain: float = 0.0

    def wants_snapshot(self, spectrum: Spectrum, age: int) -> bool:
        """Whether a step gains less than the average of a cycle, its snapshot included."""
        return age > 0 and self.recent_gain < self.gain / (age + spectrum.price)

    def _secants(self, problem: Problem, metric: Tensor | float) -> tuple[Secant, ...]:
        if self.last is not None:
            change = problem.gradient - self.last[1]
            units = metric.rsqrt() if isinstance(metric, Tensor) else None
            return with_secant(self.secants, self.last[0], change, problem.eps, _SECANTS, units)
        return self.secants

    def step(self, problem: Problem, spectrum: Spectrum, age: int) -> tuple[Search, TunedDamping]:
        """One step with a snapshot that has served ``age`` steps, and the rule for the next."""
        c = self.given_c or self.c
        rule = self if age else self.replace(gain=0.0)
        secants = self._secants(problem, spectrum.metric) if age else ()
        model = _Reused(problem, spectrum, secants)
        model.attempts = _STALE_ATTEMPTS if age else model.attempts
        slope = problem.gradient_norm
        if isinstance(spectrum.metric, Tensor):
            slope = norm(problem.gradient * spectrum.metric.rsqrt())
        if c is None:
            mean = float(spectrum.values.mean()) + spectrum.shift
            damping = FIRST_DAMPING * mean or levenberg_damping(problem)
        else:
            damping = math.sqrt(c * slope)
        found = model.search(model.bounded(damping), problem.rate)
        if (trial := found.trial) is None:
            return found, rule
        decrease = max(problem.loss - trial.loss, 0.0)
        gain = math.log1p(
            min(decrease / abs(trial.loss) if trial.loss else math.inf, _LARGEST_GAIN)
        )
        return found, rule.replace(
            c=found.following**2 / slope,
            secants=secants,
            last=(trial.move, problem.gradient.clone()),
            gain=rule.gain + gain,
            recent_gain=gain,
        )


class _Reused(DampedModel):
    def __init__(self, problem: Problem, spectrum: Spectrum, secants: tuple[Secant, ...]) -> None:
        self.problem = problem
        self.metric = spectrum.metric
        self._spectrum = spectrum
        self._secants = secants
        self._floor = torch.finfo(spectrum.values.dtype).eps ** 2 * spectrum.largest()

    def solve(self, damping: float) -> Step:
        move = self._spectrum.solve_updated(self.problem.gradient, damping, self._secants)
        return Step(move, -float(self.problem.gradient @ move), is_lost(self.problem, move))

    def bounded(self, damping: float) -> float:
        return min(max(damping, self._floor), largest_damping(self.problem))

    def squares(self) -> Tensor:
        return self._spectrum.squares + self.problem.decay

    def follow(self, move: Tensor, step: Step) -> Kept | None:
        trial = self.problem.evaluate(move)
        slope = abs(float(self.problem.gradient @ move))
        decrease = self.problem.loss - trial.loss
        ratio = 2 * decrease / slope if slope else 1.0
        return Kept(trial, next_factor(ratio)) if decrease > 0 else None
