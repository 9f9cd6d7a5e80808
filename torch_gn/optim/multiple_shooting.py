"""Network training by multiple shooting, with an augmented Lagrangian."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.optim.optimizer import ParamsT

from torch_gn import checks
from torch_gn.objective.problem import SmoothProblem
from torch_gn.optim.base import GaussNewtonOptimizer, Outcome
from torch_gn.optim.state import Memory, Options
from torch_gn.record import StepRecord
from torch_gn.shooting import ledger
from torch_gn.shooting.chain import Chain
from torch_gn.shooting.directions import eliminate, program_forward
from torch_gn.shooting.ledger import Ledger
from torch_gn.shooting.lifted import Lifted, Point
from torch_gn.shooting.stages import Shooting, cut, holder_of, unwrapped
from torch_gn.solvers.quadratic.choice import DEFAULT_BUDGET
from torch_gn.steps import augmented_lagrangian as outer
from torch_gn.steps.damping import levenberg_damping
from torch_gn.steps.minibatch import MinibatchRule

_MINIBATCH_ITERATIONS = 2
_MINIBATCH_STIFFNESS = 10.0
_SHALLOW = 4
_DEEP_STIFFNESS = 3000.0
_DEEP_DAMPING = 0.03


@dataclass(frozen=True, kw_only=True)
class ShootingOptions(Options):
    solver: str
    step_control: str
    cuts: list[int] | None
    penalty: float | None
    tolerance: float
    inner_tolerance: float | None
    inner_iterations: int

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.one_of("solver", self.solver, ("elimination", "dynamic"))
        checks.one_of("step_control", self.step_control, ("adaptive", "paper"))
        checks.number("penalty", self.penalty, optional=True)
        checks.number("tolerance", self.tolerance)
        checks.number("inner_tolerance", self.inner_tolerance, optional=True)
        checks.count("inner_iterations", self.inner_iterations)


@dataclass(frozen=True, kw_only=True)
class ShootingMemory(Memory):
    loop: dict[str, Any] | None = None
    weights: list[Tensor] | None = None  # Of the loop, of its feasible start, and of the model
    ledger: Ledger | None = None
    damping: float = 0.0
    loss: float = 0.0
    simulates: bool = False
    minibatch: MinibatchRule = field(default_factory=MinibatchRule)


class MultipleShootingALM(GaussNewtonOptimizer[ShootingOptions, ShootingMemory, SmoothProblem]):
    """Trains a sequential network with every stage's output as a variable of its own.

    The problem is ``minimise f(w, x)`` subject to ``F_j = x_j - stage_j(w_j, x_(j-1)) = 0``.
    A step minimises ``f + multipliers . F + penalty / 2 * |F|^2`` by Gauss-Newton, and then
    updates the multipliers (the paper's lambda) and the penalty (beta). The states are feasible
    only in the limit, so the network's own loss may rise in the first steps.

    It suits small smooth networks under weight decay. On a changing batch, each step starts
    from feasible states and zero multipliers, and a proximal term holds the weights.

    Args:
        params: The model: an ``nn.Sequential``, nested or not, which the closure calls exactly
            once. Its stages must treat samples, the first dimension, independently. Its
            parameters or parameter groups will do too; the model is then found when it is called.
        weight_decay: Adds ``weight_decay / 2 * |w|^2`` to the objective. The default is the
            paper's, and is strong: lower it for a closer fit.
        solver: ``"elimination"`` removes each sample's states, in time linear in the samples.
            ``"dynamic"`` is the paper's forward dynamic programming, whose time is cubic.
        model: Another name for ``params``.
        lr: Scales the change of the weights.
        step_control: ``"paper"`` is Algorithm 2. ``"adaptive"`` also damps each direction by the
            curvature that the last one missed, which saves most backtracking. Once the constraints
            are met, it stops raising the penalty, and accepts the ordinary objective's gradient as
            proof of stationarity. From five stages up, it starts stiff and damped,
            and its line search moves the gaps and simulates the states.
        cuts: The positions, among the flattened layers, at which a new stage begins. By default
            that is after each activation, or else before each layer with parameters.
        penalty: The first penalty. By default a thousandth of the first objective, unless it
            starts stiff.
        tolerance: `converged` is set when no constraint is violated by more than this, and no
            entry of the Lagrangian's gradient exceeds ``inner_tolerance``.
        inner_tolerance: The limit of the inner solves' tolerance, which halves from 0.1. By
            default it is a thirtieth of the weight decay, kept between 1 and 3 times
            ``tolerance``; ``"adaptive"`` goes down to a tenth of a weak decay. The paper's 0.01
            often stops near a saddle point.
        inner_iterations: The most Gauss-Newton iterations in one step.
        stochastic: Whether the data changes from step to step; None detects that.
        memory_budget: Bytes that the solver's matrices may take.
        process_group: As for `RGGN`.

    Examples:
        >>> _ = torch.manual_seed(0)
        >>> model = nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 1))
        >>> x = torch.randn(50, 2)
        >>> optimizer = MultipleShootingALM(model, weight_decay=1e-3)
        >>> while not optimizer.converged:
        ...     _ = optimizer.step(lambda: (model(x) - x[:, :1].sin()).square().mean())
        >>> optimizer.last_step.feasibility <= 1e-3
        True

    Reference:
        Evens, Latafat, Themelis, Suykens and Patrinos: Neural Network Training as an Optimal
        Control Problem.
    """

    _name = "MultipleShootingALM"
    _options_type, _objective = ShootingOptions, SmoothProblem

    def __init__(
        self,
        params: nn.Module | ParamsT | None = None,
        weight_decay: float = 0.1,
        solver: Literal["elimination", "dynamic"] = "elimination",
        *,
        model: nn.Module | None = None,
        lr: float = 1.0,
        step_control: Literal["adaptive", "paper"] = "adaptive",
        cuts: Sequence[int] | None = None,
        penalty: float | None = None,
        tolerance: float = 1e-3,
        inner_tolerance: float | None = None,
        inner_iterations: int = 50,
        stochastic: bool | None = None,
        memory_budget: float = DEFAULT_BUDGET,
        process_group: Any = None,
    ) -> None:
        options = ShootingOptions(
            solver=solver,
            step_control=step_control,
            cuts=None if cuts is None else list(cuts),
            penalty=penalty,
            tolerance=tolerance,
            inner_tolerance=inner_tolerance,
            inner_iterations=inner_iterations,
            stochastic=stochastic,
            memory_budget=memory_budget,
        )
        if (params is None) == (model is None):
            raise TypeError("MultipleShootingALM takes one model: MultipleShootingALM(model).")
        # LightningCLI fills in the first argument only if it is called params.
        given: Any = model if params is None else params
        self._model = unwrapped(given) if isinstance(given, nn.Module) else None
        if self._model is not None:
            cut(self._model, options.cuts)
            given = self._model.parameters()
        defaults = {"lr": lr, "weight_decay": weight_decay}
        super().__init__(given, defaults, options, process_group)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_model": self._model}

    def _first_memory(self) -> ShootingMemory:
        return ShootingMemory()

    def _propose(
        self, problem: SmoothProblem, memory: ShootingMemory, stochastic: bool
    ) -> Outcome[ShootingMemory]:
        """One iteration of Algorithm 1, which is `outer.update`. `Lifted` runs Algorithm 2."""
        with self._lifted(problem) as lifted:
            start, chains = lifted.feasible(problem.start)
            state = None if stochastic else _resumed(memory, problem, chains)
            if state is not None:
                return self._outer_step(lifted, state, memory)
            with problem.ranks.together():
                for chain in chains:
                    chain.check_samples()
            if stochastic:
                return self._minibatch_step(lifted, start, chains, memory)
            return self._outer_step(lifted, *self._begin(problem, start, chains))

    def _begin(
        self, problem: SmoothProblem, start: Point, chains: list[Chain]
    ) -> tuple[outer.OuterState[Point], ShootingMemory]:
        """Under the paper's soft first penalty, a deep chain's states do all the fitting.

        Its weights then decay to a constant prediction. So such a chain starts stiff and damped.
        """
        penalty, memory = self._options.penalty, ShootingMemory()
        if self._options.step_control == "adaptive" and len(chains[0].sweep.gaps) >= _SHALLOW:
            penalty = penalty or _DEEP_STIFFNESS * _sensitivity(problem, chains)
            memory = memory.but(simulates=True, damping=_DEEP_DAMPING * levenberg_damping(problem))
        zeros = torch.cat([chain.gaps for chain in chains])
        return outer.begin(start, problem.loss, zeros, penalty), memory

    @contextlib.contextmanager
    def _lifted(self, problem: SmoothProblem) -> Iterator[Lifted]:
        """The problem in weights and states, with the solver for its directions."""
        options, parameters, model = self._options, problem.parameters, self._model
        model = holder_of(parameters.tensors, problem.sequences) if model is None else model
        shooting = Shooting(model, options.cuts)
        solver: Callable[..., Any] = eliminate
        if options.solver == "dynamic":
            solver = functools.partial(program_forward, stages=shooting.stages)
        direction = functools.partial(solver, problem, budget=options.memory_budget)
        adaptive = options.step_control == "adaptive"
        lifted = Lifted(problem, shooting, direction, options.inner_iterations, adaptive)
        try:
            with shooting.installed():
                yield lifted
        finally:
            lifted.release()
            parameters.write(problem.start)

    def _outer_step(
        self, lifted: Lifted, state: outer.OuterState[Point], memory: ShootingMemory
    ) -> Outcome[ShootingMemory]:
        problem, tolerance = lifted.problem, self._options.tolerance
        decay = float(problem.decay.min()) if isinstance(problem.decay, Tensor) else problem.decay
        adaptive, least = self._options.step_control == "adaptive", tolerance
        if adaptive and decay:  # A weak decay has not done its work while the gradient exceeds it.
            least = min(tolerance, max(decay / 10, tolerance / 100))
        final = self._options.inner_tolerance or min(max(decay / 30, least), 3 * tolerance)

        def is_solution(weights: Tensor) -> bool:
            distance = float((weights - state.point[0]).abs().max())
            return max(state.feasibility, distance) <= tolerance and state.stationarity <= final

        slope = float(problem.gradient.abs().max())
        if adaptive and state.iteration and state.feasibility <= tolerance and 10 * slope <= final:
            # The feasible states and their exact costates are a better KKT pair than the loop's.
            state = dataclasses.replace(state, stationarity=min(state.stationarity, slope))
        if is_solution(problem.start):
            return Outcome(None, memory, self._record(lifted, state, problem.loss), converged=True)
        lifted.damping, lifted.simulates = memory.damping, memory.simulates
        state = outer.update(lifted, state, final, tolerance if adaptive else 0.0)
        weights = torch.lerp(problem.start, state.point[0], problem.rate)
        end, chains = lifted.feasible(weights)
        loss = lifted.lagrangian(end, torch.zeros_like(state.multipliers), 0.0)
        scalars = {name: x for name, x in vars(state).items() if isinstance(x, int | float)}
        memory = ShootingMemory(
            loop=scalars,
            weights=[state.point[0], state.feasible[0], weights],
            ledger=ledger.write(chains, state.point[1], state.multipliers, problem.ranks),
            damping=lifted.damping,
            loss=loss,
            simulates=memory.simulates,
        )
        return Outcome(weights, memory, self._record(lifted, state, loss), is_solution(weights))

    def _minibatch_step(
        self, lifted: Lifted, start: Point, chains: list[Chain], memory: ShootingMemory
    ) -> Outcome[ShootingMemory]:
        problem = lifted.problem
        # With no multipliers to correct it, a soft penalty would let the states do the fitting.
        penalty = _MINIBATCH_STIFFNESS * _sensitivity(problem, chains)
        state = outer.begin(
            start, problem.loss, torch.cat([chain.gaps for chain in chains]), penalty
        )
        lifted.limit = min(lifted.limit, _MINIBATCH_ITERATIONS)

        def direction(weight: float, centre: Tensor | None) -> Tensor:
            nonlocal state
            lifted.weight = weight
            lifted.centre = problem.start if centre is None else problem.start + centre
            found = lifted.minimise(start, state.multipliers, state.penalty, 0.0)
            state = dataclasses.replace(
                state, feasibility=found.feasibility, stationarity=found.stationarity
            )
            lifted.release()
            return found.point[0] - problem.start

        search, rule = memory.minibatch.step(problem, direction)
        trial = search.trial
        record = self._record(lifted, state, problem.loss if trial is None else trial.loss)
        point = None if trial is None else problem.start + trial.move
        return Outcome(point, ShootingMemory(minibatch=rule), record)

    def _record(self, lifted: Lifted, state: outer.OuterState[Point], loss: float) -> StepRecord:
        return StepRecord(
            loss=lifted.problem.loss,
            new_loss=loss,
            damping=lifted.weight + lifted.damping,
            solver=self._options.solver if lifted.iterations else "none",
            jacobian=lifted.jacobian,
            inner_iterations=lifted.iterations,
            feasibility=state.feasibility,
            stationarity=state.stationarity,
            penalty=state.penalty,
        )


def _sensitivity(problem: SmoothProblem, chains: list[Chain]) -> float:
    """The penalty at which a sample's states can absorb half of its error."""
    squares = sum(float(chain.sensitivities.square().sum()) for chain in chains)
    return problem.ranks.add(squares)[0] / problem.rows


def _resumed(
    memory: ShootingMemory, problem: SmoothProblem, chains: list[Chain]
) -> outer.OuterState[Point] | None:
    """The outer loop as the last step left it, if the weights and the samples are the same."""
    if memory.weights is None or memory.ledger is None or memory.loop is None:
        return None
    current, first, model = memory.weights
    found = ledger.read(memory.ledger, chains, problem.ranks)
    if found is None or not torch.equal(model, problem.start):
        return None
    state = outer.OuterState((current, found[0]), found[1], feasible=(first, None), **memory.loop)
    if abs(problem.loss - memory.loss) <= 100 * problem.eps * abs(problem.loss):
        return state
    # The loss itself has changed: what was measured and promised for the old one is void.
    return dataclasses.replace(
        state, feasible=(model, None), ceiling=problem.loss, stationarity=float("inf")
    )
