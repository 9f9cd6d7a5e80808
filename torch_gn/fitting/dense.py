"""The systems of dense Jacobians.

``J^T J`` squares the condition number, so it is used only where an SVD per fit is the main cost,
and there only for fits whose conditioning leaves digits to spare.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from operator import mul
from typing import Any, Self

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_gn.fitting.function import ALGEBRA, rank_noise
from torch_gn.fitting.numbers import Number, some
from torch_gn.fitting.system import Step, System, length, times
from torch_gn.linalg import triangular

_SLACK = 1.05  # A step may be so much longer than the radius.
_SECULAR_ITERATIONS = 8  # Newton's method on 1 / |step|, which is almost linear, needs about three.
_MANY_FITS = 128  # From here, the SVDs that Cholesky's factors spare outweigh the further calls.
_SWEPT = 8  # Up to so many parameters, an elimination in Python beats an SVD.
_INFLATION = 1e6  # The largest variance inflation factor, which is about what J^T J loses
_ACCUMULATION = 0.25  # The power of the rows by which a QR factorisation's error grows in practice
_SQUARABLE = 0.2  # A condition number of this share of the digits leaves over half when squared.
_SLOW = 0.8  # Fletcher and Xu's share of the cost: a step that leaves more shows large residuals.
_ALIGNED = 0.1  # The least cosine between a move and the change of slope, as secant updates ask


def triangularise(transposed: Tensor, residuals: Tensor) -> tuple[Tensor, Tensor]:
    """``R^T`` and ``Q^T r`` for ``J = Q R``: the same model with at most ``p + 1`` residuals."""
    both = triangular(torch.cat([transposed, residuals[:, None]], 1).mT).mT
    return both[:, :-1], both[:, -1]


def _padded(transposed: Tensor, residuals: Tensor) -> tuple[Tensor, Tensor]:
    return F.pad(transposed, (0, 1)), F.pad(residuals, (0, 1))


class Batched(System):
    """Independent fits, each on its own rows. ``jacobian`` is transposed, ``(fits, p, n)``."""

    _ENTRIES = 0

    def _factor(self, floor: Number) -> None:
        weighted = self.settings.weighted(self.jacobian, self.residuals, floor)
        self._reduced = weighted[0].numel() > self._ENTRIES
        self._matrix, self._target = (
            _padded(*triangularise(*weighted)) if self._reduced else weighted
        )
        self.columns = length(self._matrix)
        self._secant = self.cost < 0

    def _noise(self) -> float:
        """Singular values below this share of the largest are the Jacobian's errors."""
        noise = rank_noise(self.function, self.jacobian, self.x)
        return float(ALGEBRA * noise * self.residuals.shape[1] ** _ACCUMULATION)

    def follow(self, previous: Self, scale: Tensor, overshot: Number) -> Tensor:
        """Add a residual of zero, whose slope comes from how the Jacobian changed along the move.

        Where residuals stay large, Gauss-Newton leaves out curvature and overshoots to and fro.
        """
        if some(slow := (overshot | previous._secant) & (self.cost > _SLOW * previous.cost)):
            move = self.x - previous.x
            change = times(self.jacobian - previous.jacobian, self.settings.slopes(self.residuals))
            along = (change * move).sum(-1)
            useful = slow & (along > _ALIGNED * length(change / scale) * length(move * scale))
            self._secant = useful
            if not self._reduced:
                self._matrix, self._target = _padded(self._matrix, self._target)
            self._matrix[..., -1] = (change * along.rsqrt()[:, None]).where(useful[:, None], 0)
        # In Moré's scaling, a column that fades does not invite ever longer steps.
        return scale.maximum(self.columns)

    def gradient(self) -> Tensor:
        return times(self._matrix, self._target)

    def _decrease(self, move: Tensor) -> Tensor:
        image = times(self._matrix.mT, move)
        return -(image * (self._target + image / 2)).sum(-1)

    def _solve(self, scale: Tensor, radius: Number) -> Step:
        factor = self._matrix.mT / scale[:, None]
        projected = self._target
        if len(factor) < _MANY_FITS:
            step, attainable = self._by_singular_values(factor, projected, radius)
        else:
            normal = factor.mT @ factor
            gradient = times(factor.mT, projected)
            normal += (normal.diagonal(dim1=1, dim2=2) == 0).to(normal).diag_embed()
            root, failed = torch.linalg.cholesky_ex(normal)
            step = -torch.cholesky_solve(gradient[..., None], root)[..., 0]
            attainable = -(gradient * step).sum(-1) / 2
            pivots = root.diagonal(dim1=1, dim2=2)
            easy = (failed == 0) & (pivots.amin(-1) > self._noise() ** _SQUARABLE * pivots.amax(-1))
            rest = (~(easy & (length(step) <= radius))).nonzero()[:, 0]
            parts = (part[rest] for part in (factor, projected, radius))
            step[rest], attainable[rest] = self._by_singular_values(*parts)
        return Step(step / scale, length(step), self._decrease(step / scale), attainable)

    def _by_singular_values(
        self, factor: Tensor, projected: Tensor, radius: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Minimise ``|R s + q|`` over ``|s| <= radius``. Also gives the unconstrained decrease."""
        left, values, right = torch.linalg.svd(factor, full_matrices=False)
        kept = values > self._noise() * values[:, :1]
        target = times(left.mT, projected) * kept
        pull = values * target
        squares = torch.where(kept, values.square(), 1)
        for _ in range(_SECULAR_ITERATIONS):
            size = length(parts := pull / squares)
            if not (outside := size > _SLACK * radius).any():
                break
            slope = ((parts / size[:, None]).square() / squares).sum(-1)
            squares = squares + torch.where(outside, (size / radius - 1) / slope, 0)[:, None]
        return -times(right.mT, parts), target.square().sum(-1) / 2


class Small(Batched):
    """A single fit whose vectors are so short that Python's arithmetic beats PyTorch's calls."""

    PARAMETERS = 32  # Beyond, products of lists are the slower ones.
    _ENTRIES = 2**12  # Up to here, a QR factorisation costs more than it saves the SVD.
    inverse: list[list[float]] | None = None
    """``(J^T J)^-1``, if the last step has found it."""

    @staticmethod
    def number(values: Tensor) -> Number:
        return values.item()

    def total(self, formula: Callable[..., Any], *vectors: Tensor) -> Number:
        return sum(map(formula, *[vector.tolist()[0] for vector in vectors]))

    def _swept(self) -> list[list[float]] | None:
        """The Gram matrix of ``[J, r]`` after Gauss-Jordan elimination, if that keeps ten digits.

        It holds ``(J^T J)^-1``, and in its last column the Gauss-Newton step with the wrong sign.
        """
        if self.x.dtype != torch.float64 or (size := self.x.shape[1]) > _SWEPT:
            return None
        both = torch.cat([self._matrix[0], self._target])
        rows = both.mm(both.T).tolist()
        squares = [rows[k][k] for k in range(size)]
        self._slopes = rows.pop()
        for k, top in enumerate(rows):
            if not (pivot := top[k]) > 0:
                return None
            top[k] = 1.0
            top[:] = [entry / pivot for entry in top]
            for row in rows:
                if row is not top:
                    factor = row[k]
                    row[k] = 0.0
                    row[:] = [a - factor * b for a, b in zip(row, top, strict=True)]
        return rows if all(rows[k][k] * s < _INFLATION for k, s in enumerate(squares)) else None

    def _solve(self, scale: Tensor, radius: Number) -> Step:
        if rows := self._swept():
            move = [-row.pop() for row in rows]
            self.inverse = None if self.settings.loss or self._secant else rows
            if (size := math.hypot(*map(mul, move, scale.tolist()[0]))) <= _SLACK * radius:
                gain = -sum(map(mul, move, self._slopes)) / 2
                return Step(scale.new_tensor([move]), size, gain, gain)
        left, singular, right = torch.linalg.svd(self._matrix.mT / scale, full_matrices=False)
        (values,) = singular.tolist()
        ((targets,),) = (self._target @ left).tolist()
        floor = self._noise() * values[0]
        pairs = [(s, t) for s, t in zip(values, targets, strict=True) if s > floor]
        damping = 0.0
        for _ in range(_SECULAR_ITERATIONS):
            parts = [(t / (s + damping / s), s, t) for s, t in pairs]
            if not (size := math.hypot(*(step := [p for p, _, _ in parts]))) > _SLACK * radius > 0:
                break
            slope = sum((p / size) ** 2 / (s + damping / s) / s for p, s, _ in parts)
            damping += (size / radius - 1) / slope if slope else math.inf
        axes = zip(zip(*right.tolist()[0], strict=True), scale.tolist()[0], strict=True)
        move = [-sum(map(mul, axis, step)) / unit for axis, unit in axes]
        predicted = sum(s * p * (t - s * p / 2) for p, s, t in parts)
        return Step(scale.new_tensor([move]), size, predicted, sum(t * t for _, t in pairs) / 2)
