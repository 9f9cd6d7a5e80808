"""The covariance of fitted parameters, by the sandwich ``H^+ (sum_k s_k^2 J_k^T J_k) H^+``.

``J_k`` has the rows of a term as the loss weighs them, ``s_k`` is the noise in those rows, and
``H = J^T J`` plus the curvature of penalties. That holds under any weights on the terms.
Under constraints, the parameters vary only along those that bind.
"""

from __future__ import annotations

import contextlib
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_gn.autograd.graph import Node, operands, shape_of
from torch_gn.autograd.operations import is_linear
from torch_gn.jacobian.products import MatrixFree, Rows
from torch_gn.linalg import widest
from torch_gn.losses.smooth import Logistic, QuadraticForm, Square
from torch_gn.objective.batch import Batch
from torch_gn.objective.constraints import Constraints, Stated
from torch_gn.objective.linearization import Term
from torch_gn.objective.problem import Problem
from torch_gn.objective.reweighted import Reweighted
from torch_gn.optim.rggn.noise_levels import noise_by_row
from torch_gn.steps.equations import Equations
from torch_gn.steps.stopping import CHUNK

_COPIES = 4  # Of the Jacobian, in its singular value decomposition
_ROUNDINGS = 100  # A singular value below so many of the largest one's rounding errors is zero.
_UNKNOWN_LOSS = (
    "covariance needs a loss of squares or binary cross-entropies, in one process. Write each term "
    "as a mean or sum of squares, or with mse_loss or binary_cross_entropy_with_logits."
)


class Binding(Constraints):
    """Adds nothing to the loss, and keeps the values of the constraints that bind, with a graph."""

    def __init__(self, multipliers: Sequence[Tensor]) -> None:
        super().__init__(multipliers, ())
        self._values: dict[int, Tensor] = {}

    def term(self, values: Tensor, stated: Stated) -> Tensor:
        """An inequality binds where it has a multiplier."""
        place = self._place(stated)
        if place is None:
            raise ValueError(
                "covariance needs the constraints that were fitted. Pass the closure of the steps."
            )
        self._values[place] = values[
            (self.multipliers[place] != 0) | (stated.lower == stated.upper)
        ]
        return values.new_zeros(())

    def count(self) -> int:
        """How many values bind."""
        return sum(len(values) for values in self._values.values())

    @torch.enable_grad()
    def normals(self, problem: Problem) -> Tensor:
        """Their gradients, as rows."""
        parameters = problem.parameters
        rows = [parameters.zeros(0, problem.size)]
        for value in (x for values in self._values.values() for x in values if x.requires_grad):
            parts = torch.autograd.grad(
                value, parameters.tensors, retain_graph=True, allow_unused=True
            )
            rows.append(parameters.flatten(parts)[None])
        return torch.cat(rows)


def sandwich(
    plain: Problem, equations: Equations, binding: Binding, columns: Tensor, budget: float
) -> Tensor:
    """That of some entries of the parameters, under the weights and the ridge that are in force."""
    _check(plain, binding.count(), budget)
    weighed = Reweighted(plain, equations.balance.weights, ridge=equations.noise.ridge)
    with contextlib.closing(weighed) as problem:
        assert problem.single is not None
        terms = _terms(problem.single)
        jacobian, residuals = _rows(problem.single, terms)
        _check_slope(problem.single, jacobian, torch.cat(residuals), problem.rows, plain.eps)
        normals = binding.normals(problem).to(jacobian.dtype)
        held = torch.zeros_like(problem.start, dtype=torch.bool)
        if problem.box is not None:
            held = (problem.start <= problem.box[0]) | (problem.start >= problem.box[1])
        measured = jacobian[problem.rows :].square().sum(0)  # The diagonal has counted these.
        penalties = (problem.diagonal - measured).clamp(min=0).sqrt()
    matrix = torch.cat([jacobian, penalties.diag()[penalties > 0]]) * ~held
    scale = torch.linalg.vector_norm(matrix, dim=0).reciprocal().nan_to_num(1, 1, 1) * ~held
    forbidden = _row_space(normals * scale, plain.eps)
    matrix = matrix * scale
    matrix = matrix - matrix @ forbidden.T @ forbidden
    left, values, right = torch.linalg.svd(matrix, full_matrices=False)
    kept = values > _ROUNDINGS * plain.eps * values[0].clamp(min=1)
    left = left[: len(jacobian), kept]
    axes = right[kept][:, columns]
    # How each parameter moves with each residual
    gains = scale[columns, None] * (axes.T / values[kept]) @ left.T
    leverages = left.square().sum(1).split([len(part) for part in residuals])
    half = gains * noise_by_row(terms, residuals, leverages)
    if kept.sum() == len(jacobian) and not penalties.any():  # No residual is left to show noise.
        half = half * torch.nan
    known = axes.square().sum(0) + forbidden[:, columns].square().sum(0)
    loose = (1 - known > _ROUNDINGS * plain.eps) & ~held[columns]
    half = half.masked_fill(loose[:, None], torch.nan)
    covariance: Tensor = (half @ half.T).to(plain.start.dtype)
    return covariance


def _row_space(rows: Tensor, eps: float) -> Tensor:
    """An orthonormal basis, as rows. The given ones may have any units, and repeat each other."""
    lengths = torch.linalg.vector_norm(rows, dim=1, keepdim=True)
    _, values, right = torch.linalg.svd((rows / lengths).nan_to_num(0), full_matrices=False)
    basis: Tensor = right[values > _ROUNDINGS * eps]
    return basis


def _terms(batch: Batch) -> list[Term]:
    """Last come squares that compare parameters with data. A step takes those for penalties."""
    squares = (term for term in batch.penalties if isinstance(term.outer, Square))
    direct = (
        term for term in squares if not term.found.reads_parameters(batch.graph, shifts=False)
    )
    return [*batch.terms, *direct]


def _is_known(term: Term, root: Node) -> bool:
    """A function of each square, as in a robust loss, has a curvature that ``J^T J`` lacks."""
    above = (node for node in term.found.path(root)[:-1] if len(operands(node)) == 1)
    bent = any(shape_of(operands(node)[0]).numel() > 1 and not is_linear(node) for node in above)
    return not bent and isinstance(term.outer, Square | QuadraticForm | Logistic)


def _check(problem: Problem, binding: int, budget: float) -> None:
    batch = problem.single if problem.ranks.size == 1 else None
    if batch is None:
        raise ValueError(_UNKNOWN_LOSS)
    terms = _terms(batch)
    known = terms and all(_is_known(term, batch.graph.root) for term in terms)
    if not known:
        raise ValueError(_UNKNOWN_LOSS)
    rows = binding + sum(term.source.size for term in terms)
    needed = _COPIES * rows * problem.size * widest(problem.start.device).itemsize
    if needed > budget:
        raise ValueError(
            f"covariance needs {needed / 2**20:,.0f} MiB for {rows:,} outputs and "
            f"{problem.size:,} parameters, but memory_budget allows {budget / 2**20:,.0f} MiB. "
            "Use fewer points, or raise memory_budget."
        )


def _rows(batch: Batch, terms: Sequence[Term]) -> tuple[Tensor, list[Tensor]]:
    """The whitened Jacobian of some terms, and the whitened residuals of each."""
    wide = widest(batch.parameters.device)
    groups = []
    residuals = []
    for term in terms:
        curvature = term.smooth.curvature(term.outputs)
        groups.append(Rows(term.source, curvature))
        residuals.append(curvature.residual(term.smooth.gradient(term.outputs).flatten()).to(wide))
    whitened = MatrixFree(batch.graph, groups, batch.parameters, batch.fallbacks)
    return whitened.dense(range(len(batch.parameters.tensors)), CHUNK).to(wide), residuals


def _check_slope(batch: Batch, jacobian: Tensor, residuals: Tensor, rows: int, eps: float) -> None:
    """Refuse a loss whose gradient has more to it than the first ``rows`` and the penalties."""
    rest = batch.gradient - residuals[:rows] @ jacobian[:rows]
    if batch.smooth_part:
        rest = rest - batch.smooth_part.gradient
    if rest.norm() > eps**0.5 * (residuals.abs() @ jacobian.abs()).norm():
        raise ValueError(_UNKNOWN_LOSS)
