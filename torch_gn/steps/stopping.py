"""The test that every self-tuning optimizer's verdict of convergence has to pass.

A step rule gives up when its own damped step gains nothing, and that depends on the parameters'
units. This test does not. It scales each column of the Jacobian to length 1, solves in the widest
dtype without squaring the condition number, and believes only a lower loss.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torch_gn.linalg import random_signs, widest
from torch_gn.objective.batch import Batch, Trial
from torch_gn.objective.penalties import separable_part
from torch_gn.objective.problem import Problem
from torch_gn.steps.rounding import FAINT, rounding

_ENTRIES = 128  # Columns, whose passes and factorisation take a moment
_LARGEST = 2**25  # Entries of those, in 256 MiB
_DAMPINGS = (0.0, 1e-12, 1e-9, 1e-6, 1e-4, 1e-2, 1.0)  # From Gauss-Newton's step to a gradient's
_FRACTIONS = (1.0, 0.1, 0.01)  # Of those two, for a valley that curves
_SMOOTHINGS = (1e-1, 1e-2, 1e-4)  # Of the mean distance from a kink: few to nearly all stay sharp.
_PROBES = (1e-3, 1e-1)  # Relative moves: past a guard, and off a plateau
_HOLDS = 0.9  # A model holds if its step gains this share of the prediction.
_CLEAR = 0.1  # Times the root of eps: the least gain that is no drift within rounding
CHUNK = 32  # Passes at a time, which bounds their memory


def tested_tensors(problem: Problem) -> list[int]:
    """All parameters of a small problem. Of a large one, the smallest tensors."""
    sizes = problem.parameters.sizes
    chosen = []
    total = 0
    for position in sorted(range(len(sizes)), key=sizes.__getitem__):
        if (total := total + sizes[position]) <= _ENTRIES:
            chosen.append(position)
    return sorted(chosen)


def lower_point(problem: Problem, sure: bool = False) -> Trial | None:
    """A point with a clearly lower loss. ``sure``: only the model's minimum, if it holds there."""
    positions = tested_tensors(problem)
    columns = problem.parameters.columns(positions)
    if not problem.loss or not 0 < len(columns) * problem.rows <= _LARGEST:
        return None
    search = _Search(problem, columns)
    kinked = problem.has_kinks()  # Then the model is smoothed, and its forecast says little.
    smoothings = _SMOOTHINGS if kinked else (1.0,)
    for smoothing in smoothings:
        factor, gradient = _model(problem, positions, smoothing)
        if found := search.along_model(factor, gradient, sure and not kinked):
            return found
    return None if sure else search.probe(~factor.any(0))


def _rows(batch: Batch, positions: list[int], share: float) -> tuple[Tensor, Tensor]:
    """A batch's whitened rows and its gradient, with kinks smoothed over a share of their reach."""
    wide = widest(batch.parameters.device)
    matrix = batch.plain_jacobian.dense(positions, CHUNK).to(wide).nan_to_num(0.0, 0.0, 0.0)
    rows = [matrix[:0]]
    gradient = matrix.new_zeros(matrix.shape[1])
    for term, part in zip(batch.terms, matrix.split(batch.plain_jacobian.sizes), strict=True):
        outer = term.outer.map(lambda field: field.to(wide))
        outputs = term.outputs.to(wide)
        distance, mass = outer.extent(outputs)
        local = outer.smoothed(outputs, share * distance / mass if distance else 1.0)
        curvature = local.curvature(1.0)
        rows.append(curvature.whiten(part.T).T)
        gradient += local.gradient.flatten() @ part
    return torch.linalg.qr(torch.cat(rows), mode="r").R, gradient


def _model(problem: Problem, positions: list[int], share: float) -> tuple[Tensor, Tensor]:
    """A root of the curvature in some parameters, and the gradient in them."""
    with problem.ranks.together():
        parts = [_rows(batch, positions, share) for batch in problem.batches()]
    parts = [part for own in problem.ranks.gather(parts) for part in own]
    factor = torch.cat([r for r, _ in parts])
    gradient = torch.stack([g for _, g in parts]).sum(0)
    linear, bend, l1 = problem.start.new_zeros(3, problem.size)
    if problem.has_extras:
        linear, bend, l1 = problem.total(separable_part)
    linear = linear + problem.decay * problem.start + (l1 + problem.l1) * problem.start.sign()
    columns = problem.parameters.columns(positions)
    held = ((l1 + problem.l1 > 0) & (problem.start == 0))[columns]
    gradient = gradient + linear[columns]
    if problem.box is not None:
        low, high = (side[columns] for side in problem.box)
        held |= torch.where(gradient > 0, low, high) == problem.start[columns]
    factor = torch.cat([factor, (bend + problem.decay)[columns].to(factor).sqrt().diag()])
    return factor * ~held, gradient * ~held


class _Search:
    def __init__(self, problem: Problem, columns: Tensor) -> None:
        self._problem = problem
        self._columns = columns
        self._least = max(FAINT * rounding(problem), problem.eps**0.5 * _CLEAR * abs(problem.loss))

    def _try(self, part: Tensor) -> Trial | None:
        problem = self._problem
        point = problem.start.index_add(0, self._columns, part.to(problem.start.dtype))
        point = point if problem.box is None else point.clamp(*problem.box)
        trial = problem.evaluate(point - problem.start)
        return trial if trial.loss < problem.loss - self._least else None

    def along_model(self, factor: Tensor, gradient: Tensor, sure: bool) -> Trial | None:
        """Marquardt's steps, from the undamped one on, while they promise enough."""
        problem = self._problem
        inverse = (1 / factor.norm(dim=0)).nan_to_num(0.0, 0.0)
        _, values, right = torch.linalg.svd(factor * inverse, full_matrices=False)
        real = values > 2 * problem.eps * len(values) ** 0.5
        pull = right @ (gradient * inverse) * real
        # Rounding the parameters moves the outputs by this much, which no step can remove.
        sizes = (factor.norm(dim=0) * problem.start[self._columns]).norm()
        least = max(self._least, float(2 * problem.eps * sizes) ** 2)
        for damping in _DAMPINGS:
            parts = (pull / (values.square() + damping)).nan_to_num(0.0)
            fractions = _FRACTIONS if damping in (0, 1) else (1.0,)
            for fraction in fractions:
                if fraction * float(parts @ pull) / 2 <= least:
                    break
                found = self._try(-fraction * inverse * (parts @ right))
                if sure:
                    kept = found and problem.loss - found.loss > _HOLDS * float(parts @ pull) / 2
                    return found if kept else None
                if found:
                    return found
        return None

    def probe(self, silent: Tensor) -> Trial | None:
        """Probe parameters that have no derivative at all, as behind a guard against 0 / 0."""
        if not silent.any():
            return None
        start = self._problem.start[self._columns]
        direction = silent * start.abs().clamp_min(1) * random_signs(len(start), start)
        direction = direction * torch.linspace(0.5, 1, len(start), device=start.device)
        trials = (self._try(sign * size * direction) for size in _PROBES for sign in (1, -1))
        return next(filter(None, trials), None)
