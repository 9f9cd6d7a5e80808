"""An approximate inverse of the damped curvature, which preconditions conjugate gradients."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_gn.objective.problem import SmoothProblem
from torch_gn.objective.survey import survey_problem
from torch_gn.parameters import Parameters, matrix_shape
from torch_gn.solvers.quadratic.kronecker import factors
from torch_gn.solvers.quadratic.kronecker.blocks import plan_blocks
from torch_gn.stored import Stored

Side = tuple[Tensor, Tensor] | None
"""A basis and its eigenvalues, or None for a side that is left alone."""

_SAMPLES = 3
_NEW_SAMPLE = 0.1
_FLAT = 1e-4
_POWER = 0.85  # Below 1, as the smallest eigenvalues rest on few samples


@dataclass(frozen=True)
class KroneckerFactors(Stored):
    """For each parameter, its two sides and the mean of its curvature's diagonal."""

    sides: list[tuple[Side, Side]]
    sizes: list[Tensor]
    samples: int = 0

    @staticmethod
    def renewed(last: KroneckerFactors | None, problem: SmoothProblem) -> KroneckerFactors:
        """The factors after a few more samples of a problem's curvature."""
        for _ in range(_SAMPLES):
            survey = survey_problem(problem, last.samples if last else 0)
            last = (last or _identities(problem.parameters, survey.work))._with(survey.samples)
        assert last is not None
        return last

    def _with(self, samples: list[Tensor | None]) -> KroneckerFactors:
        weight, sides, sizes = max(1 / (self.samples + 1), _NEW_SAMPLE), [], []
        for sample, pair, size in zip(samples, self.sides, self.sizes, strict=True):
            assert sample is not None
            unit = factors.unit(sample.reshape(matrix_shape(sample.shape)))
            left, right = (
                side and factors.with_sample(*side, unit, axis, weight)
                for axis, side in enumerate(pair)
            )
            sides.append((left, right))
            sizes.append(size.lerp(sample.square().mean(), max(weight, 1 / _SAMPLES)))
        return KroneckerFactors(sides, sizes, self.samples + 1)

    def solve(self, parameters: Parameters, shift: Tensor | float, vector: Tensor) -> Tensor:
        """Roughly ``(J^T J + shift)^-1 vector``."""
        result = torch.zeros_like(vector)
        shifts = [shift] * len(self.sizes)
        if isinstance(shift, Tensor):
            shifts = [part.mean() for part in parameters.split(shift)]
        parts = (parameters.split(vector), parameters.split(result))
        for part, out, (left, right), size, own in zip(
            *parts, self.sides, self.sizes, shifts, strict=True
        ):
            shape, bases = (
                matrix_shape(part.shape),
                [side[0] if side else None for side in (left, right)],
            )
            rotated = factors.rotate(part.view(shape), *bases)
            curvature = size * (left[1].view(-1, 1) + _FLAT) ** _POWER if left else size.view(1, 1)
            if right:
                curvature = (right[1].view(-1, 1) + _FLAT) ** _POWER * curvature.T
            factors.add_rotated_back(out.view(shape), rotated / (curvature + own), *bases)
        return result


def _identities(parameters: Parameters, work: float) -> KroneckerFactors:
    like, shapes = parameters.zeros(), [matrix_shape(p.shape) for p in parameters.tensors]

    def side(length: int, size: int) -> Side:
        basis = factors.identity(length, size, like)
        return (basis, torch.zeros_like(basis[:, 0])) if size > 1 else None

    # A product with the curvature costs two passes. Vectors are planned as having no side.
    cut = [
        shape if p.ndim > 1 else (1, 1) for shape, p in zip(shapes, parameters.tensors, strict=True)
    ]
    pairs = zip(shapes, plan_blocks(cut, 2 * work), strict=True)
    sides = [(side(shape[0], blocks[0]), side(shape[1], blocks[1])) for shape, blocks in pairs]
    return KroneckerFactors(sides, [like] * len(sides))
