"""Treats a parameter that has run away, or lost its effect, as `least_squares` does."""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Iterator

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_gn.fitting import recovery
from torch_gn.fitting.blocks import members_of, owners_of, traced_blocks
from torch_gn.fitting.diagnosis import typical_sizes
from torch_gn.fitting.function import Linearised
from torch_gn.fitting.settings import Settings, Status
from torch_gn.fitting.system import length
from torch_gn.jacobian.pattern import LARGEST_BLOCK
from torch_gn.jacobian.products import MatrixFree
from torch_gn.jacobian.sparse import may_be_sparse, perturbation, sparse_jacobian
from torch_gn.losses.smooth import Square
from torch_gn.objective.batch import Trial
from torch_gn.objective.problem import Problem
from torch_gn.steps import stopping
from torch_gn.steps.reach import FEW_NUMBERS, WEAK
from torch_gn.steps.rounding import FAINT

_EVALUATIONS = 2000  # A few restarts of some hundred each
_MOST_PADDED = 4  # Times the residuals, once all curves are as long as the longest
_FAR = 100.0  # Times the start


def is_small(problem: Problem) -> bool:
    """Whether the parameters are a few numbers, and no network's."""
    return problem.size <= FEW_NUMBERS and all(p.ndim < 2 for p in problem.parameters.tensors)


def may_be_fit(problem: Problem) -> bool:
    """Whether they are that, or may belong to many separate curves."""
    return is_small(problem) or (problem.alone is not None and may_be_sparse(problem.alone.graph))


def _is_sum_of_squares(problem: Problem) -> bool:
    model = problem.alone
    if model is None or problem.shared or problem.has_extras:
        return False
    if not model.terms or not all(isinstance(term.outer, Square) for term in model.terms):
        return False
    total = sum(float(term.outer.value(term.outputs)) for term in model.terms)
    return math.isclose(total, problem.loss, rel_tol=FAINT * problem.eps)


class _Curves:
    """A plain sum of squares, as the batch of fits that the fitting code works on.

    Args:
        columns: Each curve's parameters, and ``rows`` its residuals. The padding is their number.
    """

    forward_differences = False

    def __init__(self, problem: Problem, columns: Tensor, rows: Tensor) -> None:
        assert problem.single is not None
        self.eps = problem.eps
        self.noise = problem.eps
        self.columns = columns
        self._rows = rows
        self._problem = problem
        weights = [vars(term.outer)["weight"].flatten() for term in problem.single.terms]
        self._roots = (2 * torch.cat(weights)).sqrt()

    def split(self, vector: Tensor) -> Tensor:
        """A row for each curve. The padding is zero, so bounds hold it fixed."""
        return F.pad(vector, (0, 1))[self.columns]

    def joined(self, x: Tensor, fits: Tensor) -> Tensor:
        """All parameters, with those of some curves replaced."""
        return F.pad(self._problem.start, (0, 1)).index_put((self.columns[fits],), x)[:-1]

    def values(self, x: Tensor, fits: Tensor) -> Tensor:
        outputs = self._problem.evaluate(self.joined(x, fits) - self._problem.start, True).outputs
        found = None if outputs is None else torch.cat([z.flatten() for z in outputs])
        if found is None or found.shape != self._roots.shape:
            return x.new_full(self._rows[fits].shape, torch.nan)
        return F.pad(self._roots * found, (0, 1))[self._rows[fits]]

    def __call__(self, x: Tensor, fits: Tensor) -> Linearised:
        def jacobian() -> Tensor:
            with self._problem.jacobian_at(self.joined(x, fits)) as there:
                if there is None or there.rows != len(self._roots):
                    return x.new_full((*x.shape, self._rows.shape[1]), torch.nan)
                images = F.pad(self._images(there) * self._roots, (0, 1))
                return images[:, self._rows[fits]].transpose(0, 1)

        return self.values(x, fits), jacobian

    def _images(self, jacobian: MatrixFree) -> Tensor:
        """For each place in a curve, the sum of all curves' columns there."""
        size = self._problem.size
        if self.columns.shape == (1, size):
            return jacobian.dense(range(len(jacobian.parameters.tensors)), stopping.CHUNK).T
        seeds = self._problem.start.new_zeros(self.columns.shape[1], size + 1)
        return jacobian.jvps(seeds.scatter_(1, self.columns.T, 1.0)[:, :-1])


def _curves_of(problem: Problem, first: Tensor) -> _Curves | None:
    """One for a small fit, or else the separate ones. A few shared parameters stay as they are."""
    assert problem.single is not None
    jacobian = problem.single.plain_jacobian
    device = problem.start.device
    if is_small(problem):
        columns = torch.arange(problem.size, device=device)
        return _Curves(problem, columns[None], torch.arange(jacobian.rows, device=device)[None])

    @contextlib.contextmanager
    def near_first() -> Iterator[MatrixFree]:
        """At the end, a lost parameter no longer shows its curve."""
        with problem.jacobian_at(problem.inside(first + perturbation(first))) as there:
            yield there or jacobian

    sparse = sparse_jacobian(jacobian, None, near_first, problem.eps)
    blocks = sparse.pattern.blocks() if sparse and sparse.values.numel() else None
    if sparse is None or blocks is None:
        return None
    labels, count = blocks
    if count == 1 or (labels == count).sum() > LARGEST_BLOCK:
        return None
    owners = owners_of(sparse.pattern, labels, count)
    if len(sparse.pattern.entries()[1].unique()) < problem.size or (owners == count).any():
        labels, owners, count = traced_blocks(jacobian, labels, count)
    columns = members_of(labels, count)
    longest = int(owners.bincount(minlength=count)[:count].max())
    if columns.shape[1] > LARGEST_BLOCK or count * longest > _MOST_PADDED * len(owners):
        return None
    return _Curves(problem, columns, members_of(owners, count))


def _has_strayed(curves: _Curves, x: Tensor, first: Tensor, free: Tensor) -> Tensor:
    """Which curves have a parameter that is far off or has no effect.

    Rounding makes some look undetermined that are only redundant, as unit vectors are.
    """
    residuals, jacobian = curves(x, torch.arange(len(x), device=x.device))
    effects = length(jacobian()) * typical_sizes(x, first)
    idle = free & (effects <= WEAK * length(residuals)[:, None])
    return idle.any(-1) | (length(x) > _FAR * length(first))


def refit(problem: Problem, first: Tensor | None, name: str | None) -> Trial | None:
    """A better point that restarts find. If they fail, a warning names the optimizer, if given.

    Args:
        first: The start of the run.
    """
    if not (may_be_fit(problem) and _is_sum_of_squares(problem)):
        return None
    x = problem.start
    first = x if first is None or first.shape != x.shape else problem.inside(first)
    curves = _curves_of(problem, first)
    if curves is None:
        return None
    low, high = problem.box or (torch.full_like(x, -math.inf), torch.full_like(x, math.inf))
    box = (curves.split(low), curves.split(high))
    settings = Settings(max_nfev=_EVALUATIONS)
    state = recovery.review(curves, curves.split(x), curves.split(first), box, settings)
    fits = torch.arange(len(state.x), device=x.device)
    point = curves.joined(state.x, fits)
    if not torch.equal(point, x):
        trial = problem.evaluate(point - x)
        if trial.loss < (1 - recovery.clear_gain(problem.eps)) * problem.loss:
            return trial
    failed = state.status == Status.UNDETERMINED
    if failed.any():
        failed &= _has_strayed(curves, curves.split(x), curves.split(first), box[0] < box[1])
    lost = curves.columns[fits, state.culprit][failed]
    if name and len(lost := lost[lost < problem.size]):
        warnings.warn(
            f"{name} can get no further, but this is no minimum: entry {int(lost[0])} of the "
            f"parameters (now {float(x[lost[0]]):g}) runs away or has lost its effect. Start "
            "closer, or use a simpler model.",
            stacklevel=2,
        )
    return None
