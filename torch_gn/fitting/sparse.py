"""One fit with many parameters, of which each residual reads a few."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Iterator
from typing import Any, Self

import torch
from torch import Tensor

from torch_gn.fitting.arrays import as_tensor
from torch_gn.fitting.function import Linearised
from torch_gn.fitting.numbers import Number
from torch_gn.fitting.residuals import Residuals
from torch_gn.fitting.system import Step, System
from torch_gn.jacobian import sparse
from torch_gn.jacobian.pattern import Pattern, Products, find_pattern
from torch_gn.jacobian.products import MatrixFree
from torch_gn.jacobian.sparse import SparseJacobian
from torch_gn.linalg import norm, widest
from torch_gn.solvers.quadratic.normal import normal_equations

_FIRST_DAMPING = 1e-4  # Relative to the columns' squares. Such problems mostly have a fair start.
_FALL = 10  # Each point begins with so much less damping than the last one needed.
_SLACK = 1.5  # A factorisation is too expensive to meet the radius more closely.
_HELD = 0.25  # A scale of this share of the exponents holds still, and can be squared and damped.
_SEARCH_EPS = 1e-8  # What a search may count on, in products that come from differences
_FULLEST = 0.25  # With a larger share of entries, dense algebra wins.
_FACTORISATIONS = 20  # Enough to climb tenfold from the least damping to one that always works


def entries_of(matrix: Any, shape: tuple[int, int], device: torch.device) -> SparseJacobian:
    """The entries of a SciPy matrix, a tensor or an array."""
    if hasattr(matrix, "tocoo"):
        parts = matrix.tocoo()
        places = torch.stack([as_tensor(parts.row), as_tensor(parts.col)]).long()
        with torch.sparse.check_sparse_tensor_invariants():
            matrix = torch.sparse_coo_tensor(places, as_tensor(parts.data), parts.shape)
    matrix = as_tensor(matrix, device).to_sparse_coo().coalesce()
    if matrix.shape != shape:
        raise ValueError(
            f"jac or jac_sparsity has shape {tuple(matrix.shape)}. Make it {shape}: a row for each "
            "residual, and a column for each parameter."
        )
    pattern = Pattern.of(matrix.indices()[0], matrix.indices()[1], shape)
    values = matrix.values().new_zeros(pattern.columns.shape)
    kept = pattern.columns < shape[1]
    return SparseJacobian(pattern, values.masked_scatter_(kept, matrix.values()))


class SparseResiduals:
    """A `Function` whose Jacobian is sparse: the user's own, by autograd, or by differences.

    Attributes:
        first: The Jacobian at the start, or None if there is no pattern to be had.
    """

    def __init__(self, function: Residuals, sparsity: Any) -> None:
        self._function = function
        x = function.start
        self.values = function.values
        self.eps = function.eps
        self.noise = function.noise
        self._shape = (function.first.shape[1], x.shape[1])
        self._given = sparsity is not None
        self._pattern = entries_of(sparsity, self._shape, x.device).pattern if self._given else None
        self.forward_differences = False
        self._member = function.members
        self.first = self.jacobian(x, function.first)

    def __call__(self, x: Tensor, fits: Tensor) -> Linearised:
        def jacobian() -> SparseJacobian:
            assert self.first is not None
            found = self.first if at_start else self.jacobian(x, values)
            return found or SparseJacobian(self.first.pattern, self.first.values * torch.nan)

        at_start = torch.equal(x, self._function.start)
        values = self._function.first if at_start else self.values(x.clone(), fits)
        return values, jacobian

    def jacobian(self, x: Tensor, values: Tensor) -> SparseJacobian | None:
        """None if it has no pattern."""
        function = self._function
        known = self._pattern
        if function.own is not None:
            if hasattr(own := function.own(x[0]), "matmat"):
                return None  # A linear operator shows no pattern.
            given = entries_of(own, self._shape, x.device)
            if known is None or not torch.equal(given.pattern.columns, known.columns):
                known = given.pattern
                self._pattern = known
            few = given.values.numel() <= _FULLEST * math.prod(self._shape)
            return SparseJacobian(known, given.values.to(x.dtype)) if few else None
        if not function.traced:
            if not self._given:
                known = self._pattern_by_differences(x)
                self._pattern = known
            return None if known is None else self._differences(known, x, values)
        products = function.products(x)
        if products is None or not (self._given or sparse.may_be_sparse(products.graph)):
            return None
        if self._given and known is not None:
            if not (found := sparse.filled(known, products.jvps, x[0], self.eps)):
                raise ValueError(
                    "jac_sparsity leaves out entries of the Jacobian. Correct it, or leave it out, "
                    "and the pattern is found from fun."
                )
            return found

        @contextlib.contextmanager
        def nearby() -> Iterator[MatrixFree]:
            point = (x + sparse.perturbation(x[0])).clamp(*function.box)
            defined = bool(self.values(point, self._member).isfinite().all())
            yield (function.products(point) if defined else None) or products

        found = sparse.sparse_jacobian(products, known, nearby, self.eps)
        self._pattern = found.pattern if found else None
        return found

    def _pattern_by_differences(self, x: Tensor) -> Pattern | None:
        """The known pattern if a random product still fits it, or else one that is found now."""
        known = self._pattern
        if known is not None and sparse.filled(known, self._products(x), x[0], _SEARCH_EPS):
            return known
        nearby = (x + sparse.perturbation(x[0])).clamp(*self._function.box)
        labels = x.new_zeros(x.shape[1], dtype=torch.long)
        found = find_pattern(self._products(nearby), labels, x[0], _SEARCH_EPS)
        if found is None:
            return None
        found = found if known is None else found.joined(known)
        return found if sparse.filled(found, self._products(x), x[0], _SEARCH_EPS) else None

    def _products(self, x: Tensor) -> Products:
        """``J v`` by differences of second order, with ``v`` in units of each parameter's step."""
        steps, _ = self._function.differences.steps(x, self._member)
        values = self.values(x.clone(), self._member)

        def product(vector: Tensor) -> Tensor:
            # Both points lie between x and x + steps, and so within the bounds.
            size = vector.abs().max().clamp_min(1)
            half, whole = (
                self.values(x + share * steps * vector / size, self._member) - values
                for share in (0.5, 1.0)
            )
            return size * (4 * half - whole)

        return lambda vectors: torch.cat([product(vector) for vector in vectors])

    def _differences(self, pattern: Pattern, x: Tensor, values: Tensor) -> SparseJacobian:
        def slopes(steps: Tensor, weight: Tensor) -> Tensor:
            moved = [self.values(x + steps * seed, self._member) for seed in pattern.seeds(x)]
            changes = SparseJacobian(pattern, pattern.values(torch.cat(moved) - values))
            factors = (weight / steps)[0].nan_to_num(0, 0, 0)
            return changes.scaled(torch.ones_like(values[0]), factors).values

        near, far = self._function.differences.steps(x, self._member)
        weight = far / (far - near)
        return SparseJacobian(pattern, slopes(near, weight) + slopes(far, 1 - weight))


class Sparse(System):
    """Solves the normal equations in the widest dtype. A damping keeps the step in the radius."""

    jacobian: SparseJacobian
    # On a grid, steps are far longer than residuals. The damping suffices.
    RADIUS_AT_ZERO = math.inf
    _damping = _FIRST_DAMPING
    _length = 0.0

    def _factor(self, floor: Number) -> None:
        (residuals,) = self.residuals
        values = self.jacobian.values.to(widest(self.x.device))
        roots = self.settings.curvatures(self.residuals, floor).sqrt().T
        self._model = SparseJacobian(self.jacobian.pattern, values * roots)
        self._gradient = self.jacobian.vjp(self.settings.slopes(residuals))[None]
        self.columns = self._model.column_squares().sqrt().to(self.x.dtype)[None]
        build = functools.partial(normal_equations, self._model, self.settings.budget)
        self._normal = functools.cache(build)

    def follow(self, previous: Self, scale: Tensor, overshot: Number) -> Tensor:
        """Marquardt's scaling. Under Moré's, the far points of a bundle adjustment crawl."""
        self._damping = previous._damping
        self._length = previous._length
        return self.columns.where(self.columns > 0, scale)

    def gradient(self) -> Tensor:
        return self._gradient

    def _decrease(self, move: Tensor) -> Tensor:
        return -(self._gradient * move).sum(-1) - norm(self._model.jvp(move[0])) ** 2 / 2

    def _solve(self, scale: Tensor, radius: Number) -> Step:
        wide = self._model.values.dtype
        free = scale[0].isfinite()
        units = scale[0].to(wide).nan_to_num(posinf=torch.finfo(wide).max ** _HELD)
        move = torch.zeros_like(units)
        if self._length:  # A guess from the last step, which spares most second factorisations
            excess = float(self._length / radius)
            # Above the columns' squares, a step's length is inverse to the damping.
            change = excess if self._damping > 1 else max(min(excess, _FALL) ** 2, 1 / _FALL)
            self._damping = max(self._damping * change, torch.finfo(wide).eps)
        for _ in range(_FACTORISATIONS):
            if (solve := self._normal().factor(self._damping * units**2)) is None:
                self._damping *= _FALL
                continue
            move = solve(-self._gradient[0].to(wide) * free) * free
            if (size := norm(units * move)) <= _SLACK * radius:
                break
            pull = units**2 * move / size
            self._damping += float((size / radius - 1) / (pull @ solve(pull)))
        self._length = norm(units * move)
        predicted = self._decrease(step := move.to(scale.dtype)[None])
        return Step(step, scale.new_tensor([self._length]), predicted, predicted)
