"""Gradients through a fit, by the implicit function theorem.

At a minimum, ``g = J^T rho'(r)`` is zero in the free parameters. So a cotangent ``u`` of the
solution becomes ``-H^-1 u`` for ``g``, where ``H = J^T rho''(r) J + sum_i rho'(r_i) Hess(r_i)``.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_gn.autograd.graph import Graph, pull_back
from torch_gn.fitting.diagnosis import MARGIN, WEAK
from torch_gn.fitting.function import Box
from torch_gn.fitting.residuals import Residuals
from torch_gn.fitting.settings import Settings, State
from torch_gn.fitting.system import length, times
from torch_gn.jacobian.sparse import SparseJacobian
from torch_gn.linalg import norm, random_signs, widest
from torch_gn.solvers.quadratic.cg import conjugate_gradients
from torch_gn.solvers.quadratic.normal import normal_equations

_CG_ITERATIONS = 200  # Where Gauss-Newton steps converge at all, its factor leaves far fewer.


class Minimum:
    """The end of some fits, with one more graph of the residuals and of the cost's gradient."""

    def __init__(self, function: Residuals, state: State, settings: Settings) -> None:
        self._function, self._state, self._sound = function, state, (state.status > 0)[:, None]
        self._members = torch.arange(len(state.x), device=state.x.device)
        self._slopes = settings.slopes(state.residuals).where(self._sound, 0)
        self._bends, wide = settings.curvatures(state.residuals), widest(state.x.device)
        self._free = (function.box[0] < state.x) & (state.x < function.box[1])
        self._point = state.x.nan_to_num().requires_grad_()
        self._residuals, self._gradient = self._linearised(self._point)
        if Graph(self._residuals, [self._point]).has_python_nodes():
            self._require_second_derivatives()
        # An eigenvalue below this share of the diagonal is the error of the algebra, or of J.
        self._floor = MARGIN * state.x.shape[1] ** 0.5 * (torch.finfo(wide).eps + function.eps**2)
        dense = isinstance(state.jacobian, Tensor)
        self._solve = self._dense(wide) if dense else self._sparse(wide, settings.budget)

    def _linearised(self, point: Tensor) -> tuple[Tensor, Any]:
        with torch.enable_grad():
            residuals = self._function.values(point, self._members)
            return residuals, pull_back([residuals], [self._slopes], [point], create_graph=True)[0]

    def _second(self, v: Tensor) -> Tensor:
        """The product with the part of the Hessian that Gauss-Newton leaves out."""
        outputs = [self._gradient] * self._gradient.requires_grad
        (image,) = pull_back(outputs, [v.to(self._point.dtype)], [self._point])
        return torch.zeros_like(v) if image is None else image.to(v.dtype)

    def _require_second_derivatives(self) -> None:
        """A custom backward pass may drop them silently."""
        move = self._function.differences.steps(x := self._point.detach(), self._members)[0]
        residuals, gradient = self._linearised((x + move).requires_grad_())
        change, gauss_newton = gradient - self._gradient, length(residuals - self._residuals) ** 2
        allowed = MARGIN * self._function.eps**0.25 * length(change * move) + WEAK * gauss_newton
        if (length((change - self._second(move)) * move) > allowed).any():
            raise ValueError(
                "differentiable=True needs second derivatives, and a custom autograd.Function in "
                "fn gives none, or wrong ones. Write its backward pass with torch operations."
            )

    def _dense(self, wide: torch.dtype) -> Callable[[Tensor], tuple[Tensor, Tensor, Tensor]]:
        transposed, free, bends = self._state.jacobian.to(wide), self._free, self._bends
        second = self._function.passes(self._gradient, self._point).to(wide)
        gram = transposed @ transposed.mT
        hessian = (transposed * bends[:, None]) @ transposed.mT + second

        def factor(matrix: Tensor, shift: Tensor | float) -> tuple[Tensor, Tensor]:
            matrix = matrix.where(free[:, None] & free[..., None], 0)
            root, failed = torch.linalg.cholesky_ex(
                matrix + torch.where(free, -shift, 1).diag_embed()
            )
            return root, (failed == 0)[:, None]

        squares, curved = (m.diagonal(dim1=1, dim2=2).abs() for m in (gram, second))
        # Along a curved valley, the gradient that the stopping tests leave looks like curvature.
        # There J is singular, and so such a fit has to show a clear one.
        share = torch.where(factor(gram, self._floor * squares)[1], self._floor, WEAK)
        errors = (
            share * (hessian.diagonal(dim1=1, dim2=2) + curved)
            + MARGIN * self._function.eps * curved
        )
        self._sound = (
            self._sound & factor(hessian, errors)[1] & hessian.sum((1, 2)).isfinite()[:, None]
        )
        root = factor(hessian, 0 * errors)[0]

        def solve(u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            v = torch.cholesky_solve((u * free).to(wide)[..., None], root)[..., 0]
            return v, times(transposed.mT, v), times(hessian, v)

        return solve

    def _sparse(
        self, wide: torch.dtype, budget: float
    ) -> Callable[[Tensor], tuple[Tensor, Tensor, Tensor]]:
        """Conjugate gradients on the Hessian, preconditioned by Gauss-Newton's part of it."""
        jacobian = SparseJacobian(
            self._state.jacobian.pattern, self._state.jacobian.values.to(wide)
        )
        (free,), (bends,), tolerance = self._free, self._bends, self._function.eps**0.5
        model = jacobian.scaled(bends.abs().clamp_min(WEAK).sqrt(), free)
        squares, records = model.column_squares(), torch.arange(len(free), device=free.device)
        inverse = normal_equations(model, records, budget).factor(self._floor * squares + ~free)
        # One inverse iteration turns a random vector into the null space, if there is one.
        probe = inverse and inverse(random_signs(len(free), squares) * squares.sqrt())
        if probe is None or not norm(model.jvp(probe)) ** 2 > self._floor * squares @ probe**2:
            self._sound = self._sound & False

        def multiply(v: Tensor) -> Tensor:
            return jacobian.vjp(bends * jacobian.jvp(v)) + self._second(v[None])[0]

        def solve(u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            assert inverse is not None
            unit, target = squares.rsqrt().where(free, 0), u[0].to(wide)
            scaled, _ = conjugate_gradients(
                lambda y: unit * multiply(unit * y),
                unit * target,
                lambda y: inverse(y * squares.sqrt()) * squares.sqrt(),
                None,
                tolerance,
                _CG_ITERATIONS,
            )
            image = multiply(v := unit * scaled)
            self._sound &= norm(unit * (image - target)) <= tolerance**0.5 * norm(unit * target)
            return v[None], jacobian.jvp(v)[None], image[None]

        return solve

    def cotangents(self, u: Tensor) -> tuple[Tensor, ...]:
        """Those of the gradient, the residuals and the bounds, from that of the solution."""
        batched, state, (low, high) = self._function.batched, self._state, self._function.box
        solved = self._solve(u) if batched or self._sound else (u, u, u)
        if len(failed := (~self._sound & (u != 0)).any(1).nonzero()):
            fit = int(failed[0])
            cause = (
                "did not converge" if state.status[fit] <= 0 else "has no isolated, smooth minimum"
            )
            advice = "Start closer, and fix or penalise parameters that the data do not determine."
            if not batched:
                raise RuntimeError(f"The fit {cause}, so it has no gradient. {advice}")
            warnings.warn(
                f"{len(failed):,} of {len(u):,} fits pass no gradient. The first, fit {fit}, "
                f"{cause}. Leave them out of the loss. {advice}",
                stacklevel=1,
            )
        v, change, image = solved
        lower = (state.x <= low) & ((state.x < high) | (self._gradient >= 0))
        bound = (u - image).where(~self._free, 0)
        parts = (-v, -self._bends * change, bound * lower, bound * ~lower)
        return tuple(part.where(self._sound, 0).to(u.dtype) for part in parts)

    def attached(self, bounds: Box) -> tuple[Tensor, Tensor, Tensor]:
        """The solution, the residuals and the cost, with their graphs."""
        x = self._state.x
        if self._sound.any():  # A Newton step, so that differences of whole fits agree too
            x = (x - self._solve(self._gradient)[0].where(self._sound, 0).to(x.dtype)).clamp(
                *self._function.box
            )
        with torch.enable_grad():
            x = _Solution.apply(self, x, self._gradient, self._residuals, *bounds)
            residuals = self._function.values(x, self._members)
            change = (residuals - residuals.detach()).where(self._sound, 0)
            return x, residuals, self._state.cost + (self._slopes * change).sum(-1)


class _Solution(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, minimum: Minimum, x: Tensor, *inputs: Tensor) -> Tensor:
        ctx.minimum = minimum
        return x.clone()

    @staticmethod
    def backward(ctx: Any, u: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError("A fit has only first derivatives. Leave create_graph=True out.")
        return None, None, *ctx.minimum.cotangents(u)
