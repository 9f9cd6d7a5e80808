"""Two Kronecker factors of each weight's Gauss-Newton curvature, to precondition CG and L-BFGS.

A relative of K-FAC (Martens and Grosse: Optimizing Neural Networks with Kronecker-factored
Approximate Curvature). The factors are the means of ``G G^T`` and ``G^T G`` over samples ``G`` of
``J^T s``, for the whitened Jacobian and random signs ``s``.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_gn.linalg import power_step, random_signs
from torch_gn.objective.problem import Problem
from torch_gn.parameters import Parameters
from torch_gn.solvers.quadratic import rotations
from torch_gn.stored import Stored

Side = tuple[Tensor, Tensor] | None
"""A block-diagonal factor's bases and eigenvalues of mean 1, or None for a side left alone."""

_SAMPLES = 3  # For each step. One costs half an iteration.
_BLOCK = 256  # Smaller blocks leave CG far more to do, and larger ones cost as much as its passes.
_NEW_SAMPLE = 0.1  # Its weight: the curvature of a few steps ago still holds.
_FLAT = 1e-4  # Smaller eigenvalues are noise,
_POWER = 0.85  # and the other small ones rest on few samples.
_PERIOD = 4099  # A prime, so that no shape of the outputs lines up with the signs


def _signs(start: int, count: int, like: Tensor, seed: int) -> Tensor:
    """Part of an endless sequence of signs, of which any two are independent."""
    first = start // _PERIOD
    last = (start + count) // _PERIOD
    drawn = random_signs(_PERIOD + last + 1, like, seed)
    grid = torch.outer(drawn[_PERIOD + first :], drawn[:_PERIOD]).view(-1)
    return grid[start - first * _PERIOD :][:count]


def curvature_sample(problem: Problem, seed: int) -> Tensor:
    """``J^T s`` over all batches and ranks, with the signs that their joined batch would get."""
    earlier = problem.ranks.gather(problem.term_rows)[: problem.ranks.index]
    terms = range(len(problem.term_rows))
    total = torch.zeros_like(problem.start)
    starts = [sum(rows[term] for rows in earlier if term < len(rows)) for term in terms]
    with problem.ranks.together():
        for jacobian in (batch.whitened for batch in problem.batches()):
            signs = [total[:0]]
            for term, size in enumerate(jacobian.sizes):
                signs.append(_signs(starts[term], size, total, _PERIOD * seed + term))
                starts[term] += size
            total += jacobian.vjp(torch.cat(signs))
    return problem.ranks.sum(total)


def _updated(side: Side, matrices: Tensor, weight: float, most: int) -> Side:
    """The factor of some matrices' rows, after their sum has joined its running mean.

    That of a long side has at ``most`` so many entries.
    """
    matrix = matrices.transpose(0, 1).flatten(1)
    rows = len(matrix)
    size = side[0].shape[1] if side else rotations.block_size(rows, most // rows, _BLOCK)
    if size == 1:
        return None
    blocks = matrix.unflatten(0, (-1, size))
    factor = blocks @ blocks.mT * rows
    if side is None:
        basis = power_step(factor, torch.eye(size, out=factor.new_empty(0)).expand_as(factor))
    else:
        basis = side[0]
        factor.lerp_(basis * side[1][:, None] @ basis.mT, 1 - weight)
    basis = power_step(factor, basis).contiguous()
    return basis, (factor @ basis * basis).sum(1).clamp_min_(0)


@dataclass(frozen=True)
class KroneckerFactors(Stored, tag="preconditioner"):
    """For each parameter, its two sides and the mean of its curvature's diagonal."""

    sides: list[tuple[Side, Side]]
    sizes: list[Tensor]
    samples: int = 0

    @classmethod
    def renewed(cls, last: KroneckerFactors | None, problem: Problem) -> KroneckerFactors:
        """The factors after a few more samples of a problem's curvature."""
        last = last or cls.first(problem.parameters)
        for _ in range(_SAMPLES):
            last = last.after(problem.parameters, curvature_sample(problem, last.samples)[None])
        return last

    @classmethod
    def first(cls, parameters: Parameters) -> KroneckerFactors:
        """Those of no sample."""
        count = len(parameters.tensors)
        return cls([(None, None)] * count, [parameters.zeros()] * count)

    def after(self, parameters: Parameters, samples: Tensor) -> KroneckerFactors:
        """Take in the rows of a matrix, which together count as one sample."""
        weight = max(1 / (self.samples + 1), _NEW_SAMPLE)
        sides = []
        sizes = []
        parts = samples.split(parameters.sizes, 1)
        for p, part, (left, right), size in zip(
            parameters.tensors, parts, self.sides, self.sizes, strict=True
        ):
            if p.ndim > 1 and p.numel():
                unit = (part / part.abs().amax()).view(len(part), len(p), -1)
                unit.div_(unit.norm()).nan_to_num_(0.0, 0.0, 0.0)  # None outweighs the others.
                left = _updated(left, unit, weight, parameters.size)
                right = _updated(right, unit.mT, weight, parameters.size)
            sides.append((left, right))
            sizes.append(size.lerp(part.square().mean(), max(weight, 1 / _SAMPLES)))
        return KroneckerFactors(sides, sizes, self.samples + 1)

    def solve(self, parameters: Parameters, shift: Tensor | float, vector: Tensor) -> Tensor:
        """Roughly ``(J^T J + shift)^-1 vector``."""
        shifts = [shift] * len(self.sizes)
        parts = []
        if isinstance(shift, Tensor):
            shifts = [part.mean() for part in shift.split(parameters.sizes)]
        for p, part, (left, right), curvature, own in zip(
            parameters.tensors,
            vector.split(parameters.sizes),
            self.sides,
            self.sizes,
            shifts,
            strict=True,
        ):
            if left:
                curvature = curvature * (left[1].view(-1, 1) + _FLAT) ** _POWER
            if right:
                curvature = curvature * (right[1][:, None] + _FLAT) ** _POWER
            bases = [side[0][None] if side else None for side in (left, right)]
            rows = len(p) if left or right else 1
            rotated = rotations.rotated(part.view(1, rows, len(part) // rows), *bases)
            parts.append(rotations.rotated_back(rotated / (curvature + own), *bases).flatten())
        return torch.cat(parts)
