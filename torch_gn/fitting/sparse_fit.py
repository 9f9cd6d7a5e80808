"""One fit with many parameters, of which each residual reads a few."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_gn.fitting.arrays import as_tensor
from torch_gn.fitting.function import Box
from torch_gn.fitting.residuals import Residuals
from torch_gn.fitting.settings import Settings, State, Status
from torch_gn.jacobian.pattern import Pattern
from torch_gn.jacobian.products import MatrixFree
from torch_gn.jacobian.sparse import (
    SparseJacobian,
    filled,
    may_be_sparse,
    perturbation,
    products_of,
    sparse_jacobian,
)
from torch_gn.linalg import norm, widest
from torch_gn.solvers.quadratic.normal import normal_equations
from torch_gn.steps.reach import evaporated

_FIRST_DAMPING = 1e-4
_WARY_DAMPING = 0.1
_LEAST_GAIN = 1e-8


def pattern_of(matrix: Any, shape: tuple[int, int], device: torch.device) -> tuple[Pattern, Tensor]:
    """The pattern of a SciPy matrix, a tensor or an array, and its entries in that layout."""
    if hasattr(matrix, "tocoo"):
        parts = matrix.tocoo()
        places = torch.stack([as_tensor(parts.row), as_tensor(parts.col)]).long()
        matrix = torch.sparse_coo_tensor(
            places, as_tensor(parts.data), parts.shape, check_invariants=True
        )
    matrix = as_tensor(matrix, device).to_sparse_coo().coalesce()
    if matrix.shape != shape:
        raise ValueError(
            f"jac or jac_sparsity has shape {tuple(matrix.shape)}. Make it {shape}: a row for each "
            "residual, and a column for each parameter."
        )
    rows, columns = matrix.indices()
    pattern = Pattern.of(rows, columns, shape)
    values = matrix.values().new_zeros(pattern.columns.shape)
    return pattern, values.masked_scatter_(pattern.columns < pattern.size, matrix.values())


class SparseResiduals:
    """Gives the sparse Jacobian: the user's own, by autograd, or by differences."""

    def __init__(self, function: Residuals, box: Box, sparsity: Any) -> None:
        self.function, self._box, self._member = (
            function,
            box,
            box[0].new_zeros(1, dtype=torch.long),
        )
        self._shape, self._given = (function.first.shape[1], box[0].shape[1]), sparsity is not None
        self._pattern = pattern_of(sparsity, self._shape, box[0].device)[0] if self._given else None

    def values(self, x: Tensor) -> Tensor:
        """The residuals."""
        return self.function.values(x[None].clone(), self._member)[0]

    def _products(self, x: Tensor) -> MatrixFree | None:
        with torch.enable_grad():
            values = self.function.values(point := x[None].clone().requires_grad_(), self._member)
        return self.function.products(point, self._member, values)

    def jacobian(self, x: Tensor, values: Tensor) -> SparseJacobian | None:
        """None if there is no pattern to be had."""
        function = self.function
        if function.has_own_jacobian:
            if hasattr(own := function.own_jacobian(x[None]), "matmat"):
                return None  # A linear operator shows no pattern.
            pattern, entries = pattern_of(own, self._shape, x.device)
            same = self._pattern is not None and torch.equal(pattern.columns, self._pattern.columns)
            self._pattern = self._pattern if same else pattern
            sparse = 4 * entries.numel() <= math.prod(self._shape)
            return SparseJacobian(self._pattern or pattern, entries.to(x.dtype)) if sparse else None
        if not function.traced:
            return None if self._pattern is None else self._differences(self._pattern, x, values)
        products = self._products(x)
        if products is None or not (self._given or may_be_sparse(products.graph)):
            return None
        if self._given and self._pattern is not None:
            if (found := filled(self._pattern, products_of(products), x, function.eps)) is None:
                raise ValueError(
                    "jac_sparsity leaves out entries of the Jacobian. Correct it, or leave it out, "
                    "and the pattern is found from fn."
                )
            return found

        @contextlib.contextmanager
        def nearby() -> Iterator[MatrixFree]:
            point = (x + perturbation(x)).clamp(self._box[0][0], self._box[1][0])
            defined = bool(self.values(point).isfinite().all())
            yield (self._products(point) if defined else None) or products

        found = sparse_jacobian(products, self._pattern, nearby, function.eps)
        self._pattern = None if found is None else found.pattern
        return found

    def _differences(self, pattern: Pattern, x: Tensor, values: Tensor) -> SparseJacobian:
        near, far = (
            s[0]
            for s in self.function.differences.steps(
                x[None], self._member, self.function.eps ** (1 / 3)
            )
        )

        def slopes(steps: Tensor, weight: Tensor) -> Tensor:
            images = torch.stack(
                [self.values(x + steps * seed) - values for seed in pattern.seeds(x)]
            )
            changes = SparseJacobian(pattern, pattern.values(images))
            return changes.scaled(
                torch.ones_like(values), (weight / steps).nan_to_num(0, 0, 0)
            ).values

        weight = far / (far - near)
        return SparseJacobian(pattern, slopes(near, weight) + slopes(far, 1 - weight))


@dataclass
class SparseState(State):
    """``transposed`` is empty. ``gradient`` is the cost's."""

    jacobian: SparseJacobian
    gradient: Tensor


def sparse_fit(
    function: SparseResiduals,
    x: Tensor,
    jacobian: SparseJacobian,
    box: Box,
    settings: Settings,
    budget: float,
) -> SparseState:
    """Levenberg-Marquardt. Parameters on a bound are held there.

    Marquardt's scaling and a low damping suit a fair start, and last until a step shows a poor one.
    The fit is then wary, and damps all parameters evenly until that gains no more.
    """
    (low,), (high,), wide, eps = *box, widest(x.device), function.function.eps
    values, records = function.values(x), torch.arange(len(x), device=x.device)
    cost, damping, growth = float(settings.cost(values)), _FIRST_DAMPING, 2.0
    status, evaluations, linearised, wary = Status.RUNNING, 1, 1, settings.scale is not None
    first, first_cost, largest, even = x, cost, torch.zeros_like(x), False
    while True:
        roots, weighted = (
            part.flatten()
            for part in settings.weighted(torch.ones_like(values)[None, None], values[None])
        )
        gradient = jacobian.vjp(roots * weighted)
        counts = records.new_tensor([[status], [evaluations], [linearised], [0]])
        state = SparseState(
            x[None],
            values[None],
            x[:0],
            x.new_tensor([cost]),
            counts[0],
            counts[1],
            counts[2],
            counts[3],
            jacobian,
            gradient[None],
        )
        if status == Status.RUNNING and settings.monitor is not None and settings.monitor(state):
            state.status.fill_(status := Status.STOPPED)
        effects = jacobian.column_squares()
        largest = largest.maximum(effects)
        if status > 0 and cost > eps * first_cost:
            gone = evaporated(first, x - first, eps * largest, effects, bold=True).nonzero()[:, 0]
            if len(gone):
                state.status.fill_(Status.UNDETERMINED)
                state.culprit.fill_(int(gone[0]))
        if status != Status.RUNNING:
            return state
        free = torch.where(gradient > 0, x > low, x < high)
        model = SparseJacobian(jacobian.pattern, jacobian.values.to(wide)).scaled(roots, free)
        gradient, squares = (gradient * free).to(wide), model.column_squares()
        own = squares if settings.scale is None else settings.scale.to(wide) ** 2
        sizes = norm(squares.sqrt() * x)
        rounding = eps * (20 * cost + sizes * math.sqrt(2 * cost / len(values)))
        cosine = float((gradient.square() / squares).nan_to_num(0, 0).max())
        if cosine <= 2 * cost * settings.gtol**2:
            status = Status.GRADIENT
            continue
        normal = normal_equations(model, records, budget)
        while status == Status.RUNNING:
            scale = squares.mean().expand_as(own) if even else own.where(own > 0, 1)
            solve = normal.factor(damping * scale)
            if evaluations >= settings.max_nfev or damping > 1e30:
                status = Status.LIMIT if damping <= 1e30 else Status.STALLED
                break
            if solve is not None:
                trial = (x + solve(-gradient).to(x.dtype)).clamp(low, high)
                move, found, evaluations = (
                    (trial - x).to(wide),
                    function.values(trial),
                    evaluations + 1,
                )
                gain = cost - float(settings.cost(found).nan_to_num(math.inf))
                predicted = -float(gradient @ move) - norm(model.jvp(move)) ** 2 / 2
                # Under a high damping, a small step or gain proves nothing.
                if (
                    damping <= _FIRST_DAMPING
                    and norm(squares.sqrt() * move) <= max(settings.xtol, eps) * sizes
                ):
                    status = Status.STEP
                elif abs(predicted) <= rounding or (
                    0 < gain <= (settings.ftol or _LEAST_GAIN) * cost and gain > predicted / 4
                ):
                    status = (
                        Status.COST if damping <= 1 or cosine <= 1e-6 * cost else Status.STALLED
                    )
                following = function.jacobian(trial, found) if gain > 0 else None
                lost = following is not None and bool(
                    evaporated(x, move, effects, following.column_squares(), not wary).any()
                )
                if (lost or damping > 1) and not wary and status == Status.RUNNING:
                    wary, even, damping, growth = True, True, _WARY_DAMPING, 2.0
                    continue
                if even and status != Status.RUNNING and cosine > 1e-6 * cost:
                    # An even damping hides parameters in small units.
                    status, even, damping, growth = Status.RUNNING, False, _FIRST_DAMPING, 2.0
                    continue
                if following is not None and not lost:
                    quality = gain / predicted if predicted > 0 else 0.0
                    bold = quality > 0.9 and not wary
                    damping *= 1 / 30 if bold else max(1 / 3, 1 - (2 * quality - 1) ** 3)
                    x, values, jacobian, cost = trial, found, following, float(settings.cost(found))
                    damping, growth, linearised = max(damping, 1e-16), 2.0, linearised + 1
                    break
            damping, growth = damping * growth, 2 * growth
