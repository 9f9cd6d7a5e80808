"""The Gram-reduced Levenberg-Marquardt method."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from torch.optim.optimizer import ParamsT

from torch_gn import checks
from torch_gn.objective.objective import Objective
from torch_gn.objective.problem import SmoothProblem
from torch_gn.optim.base import GaussNewtonOptimizer, Outcome, searched
from torch_gn.optim.state import Memory, Options
from torch_gn.solvers.quadratic.choice import DEFAULT_BUDGET, Solver
from torch_gn.solvers.quadratic.spectral import Spectrum, diagonalise
from torch_gn.steps.gram_reuse import FixedDamping, TunedDamping
from torch_gn.steps.minibatch import MinibatchRule


@dataclass(frozen=True, kw_only=True)
class GRLMOptions(Options):
    refresh_every: int | None
    c: float | None

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.count("refresh_every", self.refresh_every, optional=True)
        checks.number("c", self.c, optional=True)


@dataclass(frozen=True, kw_only=True)
class GRLMMemory(Memory):
    rule: FixedDamping | TunedDamping
    spectrum: Spectrum | None = None
    age: int = 0  # Steps since the snapshot
    minibatch: MinibatchRule = field(default_factory=MinibatchRule)


class GRLM(GaussNewtonOptimizer[GRLMOptions, GRLMMemory, Objective]):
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
            says little about another batch, so a tuned GRLM then takes exact mini-batch steps.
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
    _options_type, _objective = GRLMOptions, Objective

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
        options = GRLMOptions(
            refresh_every=refresh_every, c=c, stochastic=stochastic, memory_budget=memory_budget
        )
        defaults = {"lr": lr, "weight_decay": weight_decay}
        super().__init__(params, defaults, options, process_group)

    def _first_memory(self) -> GRLMMemory:
        c, period = self._options.c, self._options.refresh_every
        return GRLMMemory(rule=FixedDamping(c) if c and period else TunedDamping(c))

    def _verifies(self, memory: GRLMMemory) -> bool:
        return isinstance(memory.rule, TunedDamping)

    def _propose(
        self, problem: Objective, memory: GRLMMemory, stochastic: bool
    ) -> Outcome[GRLMMemory]:
        """One iteration of Algorithm 1."""
        tuned = isinstance(memory.rule, TunedDamping)
        if stochastic and tuned:
            return self._minibatch_step(SmoothProblem.of(problem), memory)
        # Every m steps, take a snapshot and diagonalise its Gram matrix.
        spectrum, age, path = memory.spectrum, memory.age, "stored"
        if spectrum is None or self._is_due(memory, spectrum):
            spectrum, path = diagonalise(SmoothProblem.of(problem), self._options.memory_budget)
            age = 0
        # Step with the gradient of the present point, and a damping of sqrt(c * |gradient|).
        search, rule = memory.rule.step(problem, spectrum, age)
        if search.trial is None and tuned and age > 0:
            return self._propose(problem, memory.but(spectrum=None), stochastic)
        memory = memory.but(rule=rule, spectrum=spectrum, age=age + (search.trial is not None))
        refreshes = int(path != "stored")
        return searched(
            problem, search, memory, solver="spectral", jacobian=path, inner_iterations=refreshes
        )

    def _is_due(self, memory: GRLMMemory, spectrum: Spectrum) -> bool:
        period, rule = self._options.refresh_every, memory.rule
        if period is None and isinstance(rule, TunedDamping):
            return rule.wants_snapshot(spectrum, memory.age)
        return memory.age >= (period or 1)

    def _minibatch_step(self, problem: SmoothProblem, memory: GRLMMemory) -> Outcome[GRLMMemory]:
        system = Solver().system(problem, self._options.memory_budget)
        search, rule = memory.minibatch.step(problem, system.direction)
        return searched(
            problem, search, self._first_memory().but(minibatch=rule), **system.report()
        )
