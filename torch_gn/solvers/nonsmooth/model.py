"""One step's prox-linear subproblem, with the solver that suits it."""

from __future__ import annotations

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_gn.linalg import seeded, widest
from torch_gn.losses.nonsmooth import Kink, Norm
from torch_gn.objective.penalties import separable_part
from torch_gn.objective.problem import Problem
from torch_gn.solvers.nonsmooth import multiproximal
from torch_gn.solvers.nonsmooth.dual_gradient import solve_dual
from torch_gn.solvers.nonsmooth.newton import solve_exactly
from torch_gn.solvers.nonsmooth.regulariser import Regulariser
from torch_gn.solvers.nonsmooth.reweighted import solve_reweighted
from torch_gn.solvers.nonsmooth.sampling import Sampler, Sliced
from torch_gn.solvers.nonsmooth.subproblem import Solution, Stop, StoredShard, stored_shard
from torch_gn.solvers.nonsmooth.svrg import Tuning, solve_incrementally
from torch_gn.solvers.quadratic.choice import Estimate, cheapest_direct, estimate, refuse

ITERATIONS = {"exact": 200, "reweighted": 1, "dual_gradient": 100, "svrg": 5, "casimir": 5}
"""Each solver's default limit, in Newton steps, reweightings, gradient steps or epochs."""

_INCREMENTAL = ("svrg", "casimir")
_MATRICES = 3  # That "reweighted" holds beside its factors, each with a row for each sample
_LARGEST_EXACT = 3e10  # Multiply-adds in one Newton step, beyond which epochs pay better
_ROUNDINGS = 16  # Errors that the sums in a duality gap can make


@dataclass(frozen=True, kw_only=True)
class InnerOptions:
    """The options of `ProxLinear` that concern its subproblem."""

    solver: str
    component_weights: list[float] | None
    variance_reduction: bool
    inner_iterations: int | None
    inner_batch_size: int
    memory_budget: float

    @property
    def needs_matrix(self) -> bool:
        return self.variance_reduction or self.component_weights is not None


def _regulariser(problem: Problem) -> Regulariser:
    parts = problem.start.new_zeros(3, problem.size)
    if problem.has_extras:
        parts = problem.total(lambda batch: separable_part(batch))
    linear, diagonal, l1 = parts
    curved, kinked = problem.ranks.largest(bool(diagonal.any()), bool(l1.any()))
    own_l1 = problem.l1 if isinstance(problem.l1, Tensor) or problem.l1 else None
    return Regulariser(
        problem.start,
        linear + problem.decay * problem.start,
        problem.decay + diagonal if curved else problem.decay,
        l1 + problem.l1 if kinked else own_l1,
        problem.box,
    )


class ProximalModel:
    """Solves the subproblem for any proximal weight.

    Attributes:
        name: The solver.
        jacobian: The Jacobian's path.
        shard: The stored data, or None if the batches are streamed.
        tuning: The incremental solvers' state, updated by each solve.
        iterations: Inner iterations so far.
        gap: The duality gap of the last solve.
        units: Those in which the proximal term measures a move, if they are not 1.
    """

    def __init__(
        self, problem: Problem, options: InnerOptions, tolerance: float, tuning: Tuning, seed: int
    ) -> None:
        self.problem = problem
        self._options = options
        self.tuning = tuning
        self._generator = seeded(seed * problem.ranks.size + problem.ranks.index)
        self._tolerance = tolerance
        self.iterations = 0
        self.gap = 0.0
        self.units: Tensor | None = None
        self.regulariser = _regulariser(problem)
        self.name, self._space, stored = self._choose()
        self.shard: StoredShard | None = None
        self.jacobian = "matrix-free"
        if stored:
            self.shard, self.jacobian = stored_shard(problem)
        if self.shard is not None and self.name not in _INCREMENTAL:
            # A sharp smoothing makes the Newton systems too ill-conditioned for float32.
            dtype = widest(problem.start.device)
            self.shard = self.shard.to(dtype)
            self.regulariser = self.regulariser.to(dtype)

    def _choose(self) -> tuple[str, str, bool]:
        """The solver, the space of its linear systems, and whether to store the Jacobian."""
        problem = self.problem
        options = self._options
        budget = self._options.memory_budget
        entry = widest(problem.start.device).itemsize
        costs, _, factors = estimate(problem, budget, entry, whitened=False)
        # Newton steps keep the unweighted matrix beside the weighted one.
        copies = {"primal": 2 * problem.rows * problem.size, "dual": 3 * problem.rows**2}
        costs = {
            name: dataclasses.replace(cost, memory=cost.memory + entry * copies[name])
            for name, cost in costs.items()
        }
        space = cheapest_direct(costs, budget)
        solver = options.solver
        if solver == "auto":
            small = space is not None and costs[space].algebra <= _LARGEST_EXACT
            solver = "exact" if small or options.needs_matrix else "casimir"
            if solver == "casimir" and self._kernel_cost(costs["dual"], factors) <= _LARGEST_EXACT:
                solver = "reweighted"
        elif solver == "reweighted" and self._kernel_cost(costs["dual"], factors) == math.inf:
            raise ValueError(
                'solver="reweighted" needs one term of absolute values, hinges or norms on one '
                "batch, no L1 penalty or bounds, and room in memory_budget for a matrix with a row "
                'for each sample. Choose solver="auto".'
            )
        if solver in ("exact", "dual_gradient") or options.needs_matrix:
            if space is None:
                needed = min(cost.memory for cost in costs.values())
                remedy = 'Choose solver="auto" or "svrg"'
                if options.needs_matrix:
                    remedy = "Do without variance_reduction and component_weights"
                raise refuse(problem, f'solver="{solver}"', needed, budget, remedy)
            return solver, space, True
        return solver, "", problem.single is not None and factors <= budget

    def _kernel_cost(self, dual: Estimate, factors: float) -> float:
        """The multiply-adds of ``"reweighted"``'s preconditioner. Infinite if there is none."""
        problem = self.problem
        batch = self.problem.single
        options = self._options
        if batch is None or problem.ranks.size > 1 or self.regulariser.kinked:
            return math.inf
        if (kinds := [type(term.outer) for term in batch.terms]) not in ([Kink], [Norm]):
            return math.inf
        width = problem.rows / (samples := batch.plain_plan.samples)
        matrices = width if kinds == [Kink] else 1
        entry = widest(problem.start.device).itemsize
        memory = factors + (matrices + _MATRICES) * samples**2 * entry
        if memory > options.memory_budget or options.needs_matrix:
            return math.inf
        return (dual.algebra - problem.rows**3 / 2) / width + matrices * samples**3 / 2

    @functools.cached_property
    def _sampler(self) -> Sampler:
        if self.shard is None:
            return Sampler(self.problem)
        return Sliced(self.shard, self._options.inner_batch_size, self._generator)

    @property
    def _negligible(self) -> float:
        return self.problem.eps * abs(self.problem.loss)

    def solve(self, weight: float, centre: Tensor | None = None) -> Solution:
        """The move for a proximal term ``weight / 2 * |d - centre|^2``.

        Its ``decrease`` is that of the whole model without the proximal term.
        """
        components = self._options.component_weights
        shard = self.shard
        if components is not None and shard is not None:
            weights = weight * multiproximal.component_weights(shard, components)
            solution = multiproximal.solve_multiproximal(
                shard, self.regulariser, weights, self._run, self._negligible
            )
        else:
            solution = self._run(shard, self.regulariser.pulled(weight, centre))
        self.iterations += solution.iterations
        self.gap = solution.gap
        decrease = solution.decrease - self.regulariser.value(solution.move)
        move = solution.move if self.units is None else self.units * solution.move
        move = move.to(self.problem.start.dtype)
        return dataclasses.replace(solution, move=move, decrease=decrease)

    def direction(self, weight: float, centre: Tensor | None) -> Tensor:
        """The move alone."""
        return self.solve(weight, centre).move

    def report(self) -> dict[str, Any]:
        """The solver's fields of the step record."""
        work = {"solver": self.name, "jacobian": self.jacobian, "inner_iterations": self.iterations}
        return {**work, "duality_gap": self.gap if math.isfinite(self.gap) else None}

    def gave_up(self, solution: Solution) -> bool:
        """Whether a solver that should reach its tolerance stopped far short of it."""
        if self.name in _INCREMENTAL:
            return False
        if self.name == "reweighted":  # It only promises a decrease.
            return solution.gap == math.inf
        return solution.gap > max(solution.decrease, _ROUNDINGS * self._negligible)

    def is_certain(self) -> bool:
        """Whether a solve that found no decrease shows that there is none worth having."""
        if self.name in _INCREMENTAL and self.tuning.smoothing:
            return self.gap <= self.problem.eps**0.5 * abs(self.problem.loss)
        return True

    def column_squares(self) -> Tensor | None:
        """Roughly the diagonal of the model's curvature, if the Jacobian is stored."""
        if self.shard is None:
            return None
        distance, mass = self.problem.ranks.add(*self.shard.extent())
        smoothing = distance / mass if distance > 0 else 1.0
        squares = self.shard.curvatures(smoothing)
        if self.units is not None:
            squares = squares / self.units.square()
        return squares.to(self.problem.start.dtype) + self.problem.decay

    @property
    def can_scale(self) -> bool:
        """Whether the solver works on a dense Jacobian, whose columns can be scaled."""
        return self.name == "exact" and self._space == "primal" and not self._options.needs_matrix

    def scale_by_diagonal(self) -> None:
        """Marquardt's scaling: solve in the units that give each parameter a curvature of about 1.

        They are powers of two, so that a move still ends exactly on a bound or at zero.
        """
        squares = self.column_squares()
        if not self.can_scale or squares is None or self.shard is None:
            return
        exponents = squares.to(self.regulariser.start).where(squares > 0, 1).log2() / 2
        self.units = torch.exp2(-exponents.round())
        outputs = torch.cat([z.flatten() for z in self.shard.outputs])
        self.shard = self.shard.with_matrix(outputs, self.shard.transposed.T * self.units)
        self.regulariser = self.regulariser.in_units(self.units)

    def _run(self, shard: StoredShard | None, regulariser: Regulariser) -> Solution:
        limit = self._options.inner_iterations or ITERATIONS[self.name]
        stop = Stop(self._tolerance, limit, self._negligible)
        if shard is not None and self.name == "exact":
            return solve_exactly(shard, regulariser, self._space, stop)
        if shard is not None and self.name not in _INCREMENTAL:
            solve = solve_reweighted if self.name == "reweighted" else solve_dual
            return solve(shard, regulariser, stop)
        solution, self.tuning = solve_incrementally(
            self._sampler, regulariser, self.tuning, self.name == "casimir", stop
        )
        return solution
