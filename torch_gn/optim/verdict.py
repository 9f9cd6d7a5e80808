"""Checks an optimizer's verdict of convergence, and finds the way on if it was wrong."""

from __future__ import annotations

import math
import warnings

import torch
from torch import Tensor

from torch_gn.autograd.kinds import is_domain_error
from torch_gn.fitting import recovery
from torch_gn.fitting.function import Linearised
from torch_gn.fitting.settings import Settings, Status
from torch_gn.losses.smooth import Square
from torch_gn.objective.batch import Trial
from torch_gn.objective.objective import NotFiniteError, Objective
from torch_gn.objective.problem import Problem, Revisited
from torch_gn.record import StepRecord
from torch_gn.steps import stopping
from torch_gn.steps.reach import FEW_NUMBERS

_EVALUATIONS = 2000
_LITTLE = 1e-3
PATIENCE = 4
_LONG_CRAWL = 32


def refuted(objective: Objective, first: Tensor | None, name: str) -> Trial | None:
    """A point with a clearly lower loss. ``first`` is where the run began, if that was kept."""
    if not objective.loss or objective.overruled or not stopping.tested_tensors(objective):
        return None
    problem = objective if isinstance(objective, Problem) else Revisited.of(objective)
    return stopping.way_on(problem) or (_refit(problem, first, name) if _is_fit(problem) else None)


def is_crawling(objective: Objective, record: StepRecord) -> bool:
    """Whether a whole step on a small problem has gained little."""
    whole = not isinstance(objective.rate, Tensor) and objective.rate == 1
    if not whole or record.new_loss is None or not is_small(objective) or objective.overruled:
        return False
    return objective.loss - record.new_loss < _LITTLE * abs(objective.loss)


def shortcut(
    objective: Objective, record: StepRecord, first: Tensor | None, crawl: int
) -> Trial | None:
    """A point that gains much more than the last of ``crawl`` slow steps."""
    problem = objective if isinstance(objective, Problem) else Revisited.of(objective)
    trial = stopping.way_on(problem, sure=True)
    if trial is None and crawl == _LONG_CRAWL and _is_fit(problem):
        trial = _refit(problem, first, None)
    gained = objective.loss - (record.new_loss or 0.0)
    return trial if trial is not None and objective.loss - trial.loss > 2 * gained else None


def is_small(objective: Objective) -> bool:
    """Whether the parameters are a few numbers, and no network's."""
    return objective.size <= FEW_NUMBERS and all(p.ndim < 2 for p in objective.parameters.tensors)


def _is_fit(problem: Problem) -> bool:
    if problem.single is None or problem.ranks.size > 1 or not is_small(problem) or problem.shared:
        return False
    terms = problem.single.model.terms
    if not terms or not all(isinstance(term.outer, Square) for term in terms):
        return False
    total = sum(float(term.outer.value(term.outputs)) for term in terms)
    return math.isclose(total, problem.loss, rel_tol=100 * problem.eps) and not problem.has_extras


class _ClosureResiduals:
    """A plain sum of squares, as the residuals that the fitting code works on."""

    rough = False

    def __init__(self, problem: Problem) -> None:
        assert problem.single is not None
        self._problem, self._model = problem, problem.single.model
        self.eps = self.noise = problem.eps
        weights = [vars(term.outer)["weight"].flatten() for term in self._model.terms]
        self._roots = (2 * torch.cat(weights)).sqrt()

    def _weighted(self, outputs: list[Tensor] | None) -> Tensor:
        found = None if outputs is None else torch.cat([z.flatten() for z in outputs])
        if found is None or found.shape != self._roots.shape:
            return torch.full_like(self._roots, torch.nan)[None]
        return (self._roots * found)[None]

    def values(self, x: Tensor, fits: Tensor) -> Tensor:
        return self._weighted(self._problem.evaluate(x[0] - self._problem.start, True).outputs)

    def __call__(self, x: Tensor, fits: Tensor) -> Linearised:
        def jacobian() -> Tensor:
            unknown = x.new_full((1, x.shape[1], len(self._roots)), torch.nan)
            try:
                with self._problem.elsewhere(x[0]) as other:
                    assert other.single is not None
                    everything = range(len(other.parameters.tensors))
                    matrix = other.single.model.plain_jacobian.dense(everything, chunk=32)
            except (ValueError, RuntimeError) as error:
                if not (is_domain_error(error) or isinstance(error, NotFiniteError)):
                    raise
                return unknown
            return (matrix.T * self._roots)[None] if len(matrix) == len(self._roots) else unknown

        return self.values(x, fits), jacobian


def _refit(problem: Problem, first: Tensor | None, name: str | None) -> Trial | None:
    """Treat a parameter that has run away, or lost its effect, as `least_squares` does."""
    x = problem.start[None]
    low, high = problem.box or (torch.full_like(x[0], -math.inf), torch.full_like(x[0], math.inf))
    settings = Settings(0.0, 1e-11, 1e-8, _EVALUATIONS, None, 1.0)
    start = (
        x if first is None or first.shape != problem.start.shape else first.clamp(low, high)[None]
    )
    state = recovery.review(_ClosureResiduals(problem), x, start, (low[None], high[None]), settings)
    if float(state.cost) < (1 - max(1e-4, problem.eps**0.5)) * problem.loss:
        trial = problem.evaluate(state.x[0] - problem.start)
        if trial.loss < problem.loss:
            return trial
    if name and int(state.status) == Status.UNDETERMINED:
        index = int(state.culprit)
        warnings.warn(
            f"{name} can get no further, but this is no minimum: entry {index} of the parameters "
            f"(now {float(problem.start[index]):g}) runs away or has lost its effect. Start "
            "closer, or use a simpler model.",
            stacklevel=2,
        )
    return None
