"""Picks a solver by estimated time, within a memory budget. Nothing here reads a clock."""

from __future__ import annotations

import math
from dataclasses import dataclass

from torch import Tensor

from torch_gn.autograd.cost import pass_cost
from torch_gn.jacobian.gram import dense_cost
from torch_gn.jacobian.plan import Price
from torch_gn.jacobian.sparse import MANY_UNKNOWNS, may_be_sparse
from torch_gn.jacobian.stages import couplings
from torch_gn.objective.problem import Problem
from torch_gn.parameters import FEW_PARAMETERS
from torch_gn.solvers.quadratic.cg import ConjugateGradients
from torch_gn.solvers.quadratic.direct import Dual, Primal
from torch_gn.solvers.quadratic.newton import Newton, hessian_of
from torch_gn.solvers.quadratic.riccati import Riccati
from torch_gn.solvers.quadratic.sparse import Sparse
from torch_gn.solvers.quadratic.system import Settings, System

DEFAULT_BUDGET = 2**31  # Bytes that any machine for training can spare

SOLVERS: dict[str, type[System]] = {
    cls.name: cls for cls in (Primal, Dual, ConjugateGradients, Riccati, Sparse)
}

SMALL_COST = 1e10
"""Multiply-adds in a fraction of a second, below which exactness is worth more than time."""

_CG_PASSES = 200  # Two for each iteration of a solve
_DENSE_BYTES = 64  # For each entry of a small Jacobian, with its copies
_NEARLY_ALL = 0.9  # Where this share of all pairs meet, each column takes a product after all.
_EXACT_WORTH = 20  # An exact step is worth about this many truncated ones.


@dataclass(frozen=True)
class Estimate:
    """The cost of a direct solver: multiply-adds in passes and in dense algebra, and bytes."""

    passes: float
    algebra: float
    memory: float


def estimate(
    problem: Problem, budget: float, entry_bytes: int, whitened: bool = True
) -> tuple[dict[str, Estimate], float, float]:
    """The primal and dual solvers' costs, the cost of a backward pass, and the Jacobian's bytes.

    All ranks get the same figures.
    """
    rows = problem.rows
    size = problem.size
    price = Price(0, 0, 0, 0, 0)
    share = 1.0
    if 2 * min(rows, size) ** 2 * entry_bytes <= budget or (problem.single and not whitened):
        with problem.first_batch() as batch:
            price = (batch.plan if whitened else batch.plain_plan).price()
            share = rows / max(1, sum(term.source.size for term in batch.terms))
    one_pass, passes, gram, local, everything, block = problem.ranks.largest(
        price.one_pass * share,
        price.passes,
        price.dual_gram * share**2,
        price.entries,
        price.entries * share,
        price.largest_block * share,
    )
    primal = Estimate(
        passes * one_pass,
        dense_cost(size, 0, rows) + size**3 / 2,
        entry_bytes * (2 * size**2 + local),
    )
    dual = Estimate(
        passes * one_pass, gram + rows**3 / 2, entry_bytes * (2 * rows**2 + everything + block)
    )
    return {"primal": primal, "dual": dual}, one_pass, entry_bytes * everything


def refuse(problem: Problem, solver: str, memory: float, budget: float, remedy: str) -> ValueError:
    """The error for a solver that would not fit."""
    return ValueError(
        f"{solver} needs about {memory / 2**20:,.1f} MiB for {problem.rows:,} outputs and "
        f"{problem.size:,} parameters, but memory_budget allows "
        f"{budget / 2**20:,.1f} MiB. {remedy}, use smaller batches, or raise memory_budget."
    )


def cheapest_direct(costs: dict[str, Estimate], budget: float) -> str | None:
    """The faster of the direct solvers that fit."""
    fitting = [name for name, cost in costs.items() if cost.memory <= budget]
    return min(fitting, key=lambda name: costs[name].algebra, default=None)


def may_solve_sparsely(problem: Problem, most_neighbours: float = math.inf) -> bool:
    """Before any search. A typical unknown must meet fewer others than ``most_neighbours``."""
    large = problem.size > MANY_UNKNOWNS and 2 * problem.rows >= problem.size
    if problem.single is None or not (
        most_neighbours and large and may_be_sparse(problem.single.graph)
    ):
        return False
    return problem.neighbours < min(most_neighbours, _NEARLY_ALL * problem.size)


def structured(problem: Problem, most_neighbours: float) -> str | None:
    """The solver for a problem's structure, if it has one. Others pay for a walk of the graph."""
    if problem.single is None:
        return None
    if couplings(problem.single.graph):
        return "riccati" if problem.stagewise is not None else None
    return "sparse" if may_solve_sparsely(problem, most_neighbours) and problem.sparse else None


def _choose_structured(problem: Problem, solver: str, sparse: bool) -> str:
    """The solver that the options and the structure settle, or else ``"auto"``."""
    if solver in ("riccati", "sparse") and (problem.single is None or problem.ranks.size > 1):
        raise ValueError(f'solver="{solver}" takes one batch in one process. Choose "auto".')
    if solver == "sparse" and not problem.rows:  # Penalties alone need no Jacobian.
        return "auto"
    if solver == "sparse" and problem.sparse is None:
        raise ValueError(
            'solver="sparse" found no sparse pattern: some residuals depend on more than about a '
            'hundred parameters. Choose solver="auto".'
        )
    if solver == "riccati" and problem.single and not couplings(problem.single.graph):
        raise ValueError(
            'solver="riccati" needs a loss on the states of torch_gn.rollout. Simulate with that, '
            'or choose solver="auto".'
        )
    if solver not in ("auto", "riccati"):
        return solver
    return structured(problem, math.inf if sparse else 0) or "auto"


def _choose(problem: Problem, solver: str, budget: float, entry_bytes: int) -> str:
    """``"primal"``, ``"dual"`` or ``"cg"``. A forced solver is checked before it allocates."""
    if solver not in ("auto", "primal", "dual"):
        return solver
    rows = problem.rows
    size = problem.size
    small = size <= min(rows, FEW_PARAMETERS) and _DENSE_BYTES * rows * size <= budget
    if solver == "auto" and small:
        return "primal"
    costs, one_pass, _ = estimate(problem, budget, entry_bytes)
    if solver != "auto":
        if costs[solver].memory > budget:
            remedy = 'Choose solver="auto" or "cg"'
            raise refuse(problem, f'solver="{solver}"', costs[solver].memory, budget, remedy)
        return solver
    return _worthwhile_direct(costs, one_pass, budget) or "cg"


def _worthwhile_direct(costs: dict[str, Estimate], one_pass: float, budget: float) -> str | None:
    best = cheapest_direct(costs, budget)
    if best is None:
        return None
    time = costs[best].passes + costs[best].algebra / _EXACT_WORTH
    return best if time <= max(_CG_PASSES * one_pass, SMALL_COST) else None


def gradient_cost(problem: Problem) -> float:
    """The multiply-adds of a forward and a backward pass over all data. All ranks agree."""
    with problem.first_batch() as batch:
        share = problem.rows / max(1, sum(term.source.size for term in batch.terms))
        cost = share * pass_cost(batch.graph)
    return problem.ranks.largest(cost)[0]


def exact_cost(problem: Problem, budget: float, gradient: float) -> tuple[bool, float]:
    """Whether ``"auto"`` would take a direct solver, and the multiply-adds of its step."""
    costs, one_pass, _ = estimate(problem, budget, problem.start.element_size())
    best = _worthwhile_direct(costs, one_pass, budget)
    if best is None:
        return False, _CG_PASSES * gradient
    return True, costs[best].passes + costs[best].algebra


def _hessian(problem: Problem) -> Tensor | None:
    """The whole one, where Newton's steps are to be taken."""
    partial = problem.constrained or problem.headless or problem.lacks_curvature
    if not (partial and problem.is_small_and_limited()) or problem.single is None:
        return None
    return None if couplings(problem.single.graph) else hessian_of(problem)


def build_system(problem: Problem, settings: Settings) -> System:
    """The damped Gauss-Newton system of a problem."""
    name = _choose_structured(problem, settings.name, sparse=settings.adaptive)
    system: System
    if name == "auto" and settings.adaptive and (hessian := _hessian(problem)) is not None:
        system = Newton(problem, settings, hessian)
    else:
        name = _choose(problem, name, settings.budget, settings.dtype(problem.start).itemsize)
        system = SOLVERS[name](problem, settings)
    if settings.scaled or system.fair_start:
        system.scale_by_diagonal()
    elif settings.adaptive and problem.differential:
        system.scale_constants()
    return system
