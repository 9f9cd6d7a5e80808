"""An augmented Lagrangian over a network's weights and states, which start on its forward pass."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from torch_gn import checks
from torch_gn.objective.problem import Problem
from torch_gn.optim.multiple_shooting.descent import descend
from torch_gn.record import StepRecord
from torch_gn.shooting import ledger
from torch_gn.shooting.chain import Chain
from torch_gn.shooting.directions import eliminate, program_forward
from torch_gn.shooting.ledger import Ledger
from torch_gn.shooting.lifted import Lifted, Point
from torch_gn.shooting.stages import Shooting, holder_of
from torch_gn.solvers.quadratic.choice import build_system, refuse
from torch_gn.solvers.quadratic.system import Settings
from torch_gn.steps import augmented_lagrangian as outer
from torch_gn.steps.levenberg_marquardt import AdaptiveSearch
from torch_gn.steps.method import ExactMethod, Options, Plan, Proposal, searched
from torch_gn.steps.minibatch import MinibatchRule
from torch_gn.steps.rounding import FAINT, rounding
from torch_gn.stored import Stored

_SHALLOW = 4  # From so many gaps up, soft states do all the fitting, and stiff ones none.
_SETTLED = 10  # A gradient this far below the weight decay shows that it has done its work.
_LEEWAY = 3  # The inner tolerance's over the outer. The paper's 10 often stops near a saddle.
_DEEP = (
    "RGGN's exact steps, which is single shooting, because the states of a deep chain gain nothing "
    "when they start on its forward pass."
)
_BATCHES = (
    "RGGN's exact steps, which is single shooting, because the data changes, and the states of one "
    "batch say nothing about the next."
)


@dataclass(frozen=True, kw_only=True)
class ShootingOptions(Options):
    solver: str
    step_control: str
    cuts: list[int] | None
    penalty: float | None
    tolerance: float
    inner_tolerance: float | None
    inner_iterations: int
    states: Tensor | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.one_of("solver", self.solver, ("elimination", "dynamic"))
        checks.one_of("step_control", self.step_control, ("adaptive", "paper"))
        checks.number("penalty", self.penalty, optional=True)
        checks.number("tolerance", self.tolerance)
        checks.number("inner_tolerance", self.inner_tolerance, optional=True)
        checks.count("inner_iterations", self.inner_iterations)
        if self.states is not None and (self.cuts or self.solver == "dynamic" or not self.adaptive):
            raise ValueError(
                'states does not go with cuts, solver="dynamic" or step_control="paper". Leave '
                "those out."
            )

    @property
    def adaptive(self) -> bool:
        return self.step_control == "adaptive"

    def final_tolerance(self, problem: Problem) -> float:
        """The gradient's largest entry at a solution."""
        decay = float(problem.decay.min()) if isinstance(problem.decay, Tensor) else problem.decay
        tolerance = self.tolerance
        least = tolerance
        if self.adaptive and decay:  # A weak decay has work to do while the gradient exceeds it.
            least = min(tolerance, max(decay / _SETTLED, tolerance / _SETTLED**2))
        return self.inner_tolerance or min(
            max(decay / _SETTLED / _LEEWAY, least), _LEEWAY * tolerance
        )


@dataclass(frozen=True, kw_only=True)
class ShootingMemory(Stored, tag="multiple shooting"):
    loop: dict[str, Any] | None = None
    weights: list[Tensor] | None = None  # Of the loop, of its feasible start, and of the model
    ledger: Ledger | None = None
    damping: float = 0.0
    loss: float = 0.0
    simulates: bool = False  # The chain is deep, and its states follow from the weights.
    rule: AdaptiveSearch = field(default_factory=AdaptiveSearch)
    minibatch: MinibatchRule = field(default_factory=MinibatchRule)


@dataclass
class MultipleShooting(ExactMethod[ShootingMemory]):
    """Evens et al.'s algorithms. Without a ``model``, it is found when the closure calls it."""

    options: ShootingOptions
    model: nn.Sequential | None

    def first_state(self) -> ShootingMemory:
        return ShootingMemory()

    def propose(
        self, problem: Problem, memory: ShootingMemory, plan: Plan
    ) -> Proposal[ShootingMemory]:
        """One iteration of Algorithm 1, which is `outer.update`. `Lifted` runs Algorithm 2."""
        if plan.stochastic:
            return self._minibatch_step(problem, memory)
        if memory.simulates:
            return self._single_shooting(problem, memory)
        options = self.options
        with self._lifted(problem) as lifted:
            start, chains = lifted.feasible(problem.start)
            state = _resumed(memory, problem, chains)
            if state is not None:
                return self._outer_step(lifted, state, memory)
            with problem.ranks.together():
                for chain in chains:
                    chain.check_samples()
            if options.penalty or not options.adaptive or len(chains[0].sweep.gaps) < _SHALLOW:
                tuned = options.adaptive and not options.penalty
                first = _sensitivity(problem, chains) if tuned else options.penalty
                zeros = torch.cat([chain.gaps for chain in chains])
                state = outer.begin(start, problem.loss, zeros, first)
                return self._outer_step(lifted, state, ShootingMemory())
        return self._single_shooting(problem, ShootingMemory(simulates=True))

    def _single_shooting(
        self, problem: Problem, memory: ShootingMemory
    ) -> Proposal[ShootingMemory]:
        """The limit of an infinite penalty, at a third of the cost of a stiff one."""
        options = self.options
        final = self.options.final_tolerance(problem)
        settings = Settings(adaptive=True, budget=options.memory_budget)
        end = descend(
            problem.data,
            memory.rule,
            functools.partial(build_system, settings=settings),
            lambda system, _: float(system.problem.gradient.abs().max()) <= final,
            options.inner_iterations,
        )
        weights = torch.lerp(problem.start, end.point, problem.rate)
        loss = problem.evaluate(weights - problem.start).loss
        record = StepRecord(loss=problem.loss, new_loss=loss, reason=_DEEP, **end.report)
        record = record.replace(feasibility=0.0, penalty=math.inf)
        return Proposal(
            weights, ShootingMemory(simulates=True, rule=end.rule), record, end.converged
        )

    @contextlib.contextmanager
    def _lifted(self, problem: Problem) -> Iterator[Lifted]:
        """The problem in weights and states, with the solver for its directions."""
        options = self.options
        parameters = problem.parameters
        model = self.model
        model = holder_of(parameters.tensors, problem.sequences) if model is None else model
        shooting = Shooting(model, options.cuts)
        memory = 2 * min(problem.size, problem.rows) ** 2 * problem.start.element_size()
        if memory > (budget := options.memory_budget):
            raise refuse(problem, "MultipleShootingALM", memory, budget, "Switch to RGGN")
        direction = functools.partial(eliminate, problem)
        if options.solver == "dynamic":
            stages = shooting.stages
            direction = functools.partial(program_forward, problem, stages=stages, budget=budget)
        lifted = Lifted(problem, shooting, direction, options.inner_iterations, options.adaptive)
        try:
            with shooting.installed():
                yield lifted
        finally:
            lifted.release()
            parameters.write(problem.start)

    def _outer_step(
        self, lifted: Lifted, state: outer.OuterState[Point], memory: ShootingMemory
    ) -> Proposal[ShootingMemory]:
        problem = lifted.problem
        tolerance = self.options.tolerance
        adaptive = self.options.adaptive
        final = self.options.final_tolerance(problem)

        def is_solution(weights: Tensor) -> bool:
            distance = float((weights - state.point[0]).abs().max())
            return max(state.feasibility, distance) <= tolerance and state.stationarity <= final

        if is_solution(problem.start):
            return Proposal(None, memory, self._record(lifted, state, problem.loss), converged=True)
        lifted.damping = memory.damping
        state = outer.update(lifted, state, final, tolerance if adaptive else 0.0)
        weights = torch.lerp(problem.start, state.point[0], problem.rate)
        end, chains = lifted.feasible(weights)
        loss = lifted.lagrangian(end, torch.zeros_like(state.multipliers), 0.0)
        memory = ShootingMemory(
            loop=state.numbers(),
            weights=[state.point[0], state.feasible[0], weights],
            ledger=ledger.write(chains, state.point[1], state.multipliers, problem.ranks),
            damping=lifted.damping,
            loss=loss,
        )
        return Proposal(weights, memory, self._record(lifted, state, loss), is_solution(weights))

    def _minibatch_step(self, problem: Problem, memory: ShootingMemory) -> Proposal[ShootingMemory]:
        system = build_system(problem, Settings(budget=self.options.memory_budget))
        search, rule = memory.minibatch.step(problem, system.direction)
        report = system.report() | {"reason": _BATCHES, "feasibility": 0.0, "penalty": math.inf}
        return searched(problem, search, ShootingMemory(minibatch=rule), **report)

    def _record(self, lifted: Lifted, state: outer.OuterState[Point], loss: float) -> StepRecord:
        return StepRecord(
            loss=lifted.problem.loss,
            new_loss=loss,
            damping=lifted.damping,
            solver=self.options.solver if lifted.iterations else "none",
            jacobian=lifted.jacobian,
            inner_iterations=lifted.iterations,
            feasibility=state.feasibility,
            stationarity=state.stationarity,
            penalty=state.penalty,
        )


def _sensitivity(problem: Problem, chains: list[Chain]) -> float:
    """The penalty at which a sample's states can absorb half of its error."""
    squares = sum(float(chain.sensitivities.square().sum()) for chain in chains)
    return problem.ranks.add(squares)[0] / problem.rows


def _resumed(
    memory: ShootingMemory, problem: Problem, chains: list[Chain]
) -> outer.OuterState[Point] | None:
    """The outer loop as the last step left it, if the weights and the samples are the same."""
    if memory.weights is None or memory.ledger is None or memory.loop is None:
        return None
    current, first, model = memory.weights
    found = ledger.read(memory.ledger, chains, problem.ranks)
    if found is None or not torch.equal(model, problem.start):
        return None
    state = outer.OuterState((current, found[0]), found[1], feasible=(first, None), **memory.loop)
    if abs(problem.loss - memory.loss) <= FAINT * rounding(problem):
        return state
    # The loss itself has changed: what was measured and promised for the old one is void.
    return dataclasses.replace(
        state, feasible=(model, None), ceiling=problem.loss, stationarity=float("inf")
    )
