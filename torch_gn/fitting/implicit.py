"""Gradients through a fit, by the implicit function theorem.

At a minimum, ``g = J^T rho'(r)`` is zero in the free parameters. So a cotangent ``u`` of the
solution becomes ``-H^-1 u`` for ``g``, where ``H = J^T rho''(r) J + sum_i rho'(r_i) Hess(r_i)``.
"""

from __future__ import annotations

import warnings
from typing import Any

import torch
from torch import Tensor

from torch_gn.autograd.graph import Graph, pulled
from torch_gn.fitting.function import COARSE, MARGIN, Box
from torch_gn.fitting.residuals import Residuals
from torch_gn.fitting.settings import Settings, State
from torch_gn.fitting.system import length, times
from torch_gn.linalg import norm, random_signs, widest
from torch_gn.solvers.quadratic.cg import conjugate_gradients
from torch_gn.solvers.quadratic.normal import normal_equations
from torch_gn.steps.reach import WEAK

_CG_ITERATIONS = 200  # Where Gauss-Newton steps converge at all, their factor leaves far fewer.


class Minimum:
    """The end of some fits, with one more graph of ``r``, and of ``g`` for a fixed ``rho'``.

    The first term of ``H`` comes from the stored Jacobian in the widest dtype, as its condition
    number is that of ``J`` squared. ``bounds`` have their graphs, and autograd is on.
    """

    def __init__(self, function: Residuals, state: State, settings: Settings, bounds: Box) -> None:
        self._function = function
        self._state = state
        self._sound = (state.status > 0)[:, None]
        self._slopes = settings.slopes(state.residuals).where(self._sound, 0)
        self._bends = settings.curvatures(state.residuals)
        self._wide = widest(state.x.device)
        self._point = state.x.nan_to_num().requires_grad_()
        low, high = bounds
        self._free = (low < state.x) & (state.x < high)
        self._followed = low.where(state.x <= low, high).where(~self._free, 0)
        self._residuals, self._gradient = self._linearised(self._followed - self._followed.detach())
        # An eigenvalue below this share of the diagonal is an error of the algebra, or of J.
        errors = torch.finfo(self._wide).eps + function.eps**2
        self._floor = MARGIN * low.shape[1] ** 0.5 * errors
        self._budget = settings.budget
        with torch.no_grad():
            if Graph(self._residuals, [self._point]).has_python_nodes():
                self._require_second_derivatives()
            self._solve = self._dense() if isinstance(state.jacobian, Tensor) else self._sparse()

    def _linearised(self, move: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            residuals = self._function.values(self._point + move, self._function.members)
            return residuals, pulled(residuals, self._slopes, self._point, graph=True)

    def _by_differences(self) -> Tensor:
        """Replace ``g`` by differences, and return the second term of ``H`` from them too.

        That is for a model whose derivatives autograd finds as zero times infinity, as those of a
        power of zero. The graphs then lead only to what the residuals read beside ``x``.
        """
        function = self._function
        fits = self._function.members
        x = self._point.detach() + (self._followed - self._followed.detach())
        steps = function.differences.steps(self._point.detach(), fits)
        slopes = []
        bends = []
        for near, far in zip(*(side.diag_embed().unbind(1) for side in steps), strict=True):
            width = (near - far).sum(-1, keepdim=True)
            width = width.where(width != 0, 1)
            with torch.enable_grad():
                change = function.values(x + near, fits) - function.values(x + far, fits)
                slopes.append((self._slopes * change.where(self._sound, 0) / width).sum(-1))
            first, second = (function((x + side).detach(), fits)[1]() for side in (near, far))
            bends.append(times(first - second, self._slopes) / width)
        with torch.enable_grad():
            self._gradient = torch.stack(slopes, 1)
            self._residuals = function.values(x, fits)
        second = torch.stack(bends, 1)
        return (second + second.mT) / 2

    def _require_second_derivatives(self) -> None:
        """A custom backward pass may drop them silently."""
        move = self._function.differences.steps(self._point, self._function.members)[0]
        residuals, gradient = self._linearised(move)
        change = gradient - self._gradient
        gauss_newton = length(residuals - self._residuals) ** 2
        allowed = MARGIN * self._function.eps**COARSE * length(change * move) + WEAK * gauss_newton
        if (length((change - pulled(self._gradient, move, self._point)) * move) > allowed).any():
            raise ValueError(
                "differentiable=True needs second derivatives, and a custom autograd.Function in "
                "fun gives none, or wrong ones. Write its backward pass with torch operations."
            )

    def _dense(self) -> Any:
        """The map from ``u`` to ``v = H^-1 u`` and ``J v``, by Cholesky's factor."""
        transposed = self._state.jacobian.to(self._wide)
        free = self._free
        second = self._function.passes(self._gradient, self._point)
        if (self._sound & ~(second.sum(2) + self._gradient).isfinite()).any():
            second = self._by_differences()
        gram = transposed @ transposed.mT
        hessian = (transposed * self._bends[:, None]) @ transposed.mT + second

        def factor(matrix: Tensor, shift: Any) -> tuple[Tensor, Tensor]:
            matrix = (matrix - shift.diag_embed()).where(free[:, None] & free[..., None], 0)
            root, failed = torch.linalg.cholesky_ex(matrix + (~free).diag_embed())
            return root, ((failed == 0) & root.sum((1, 2)).isfinite())[:, None]

        squares, curved, both = (m.diagonal(dim1=1, dim2=2).abs() for m in (gram, second, hessian))
        # Along a curved valley, the gradient that the stopping tests leave looks like curvature.
        # There J is singular, and so such a fit has to show a clear one.
        share = torch.where(factor(gram, self._floor * squares)[1], self._floor, WEAK)
        definite = factor(hessian, share * both + MARGIN * self._function.eps * curved)[1]
        self._sound = self._sound & definite
        root = factor(hessian, 0 * both)[0]

        def solve(u: Tensor) -> tuple[Tensor, Tensor]:
            v = torch.cholesky_solve(u[..., None], root)[..., 0]
            return v, times(transposed.mT, v)

        return solve

    def _sparse(self) -> Any:
        """The same by conjugate gradients, preconditioned by Gauss-Newton's part of ``H``."""
        (free,) = self._free
        (bends,) = self._bends.to(self._wide)
        eps = self._function.eps
        jacobian = self._state.jacobian
        model = jacobian.scaled(bends.abs().clamp_min(WEAK).sqrt(), free)
        squares = model.column_squares()
        normal = normal_equations(model, self._budget)
        inverse: Any = normal.factor(self._floor * squares + ~free)
        # One inverse iteration turns a random vector into the null space, if there is one.
        probe = inverse and inverse(random_signs(len(free), squares) * squares.sqrt())
        self._sound &= bool(
            inverse and norm(model.jvp(probe)) ** 2 >= self._floor * squares @ probe**2
        )

        def multiply(v: Tensor) -> Any:
            second = pulled(self._gradient, v.to(self._point.dtype)[None], self._point)[0]
            return (jacobian.vjp(bends * jacobian.jvp(v)) + second) * free

        def solve(u: Tensor) -> tuple[Tensor, Tensor]:
            v = conjugate_gradients(multiply, u[0], inverse, None, 0, _CG_ITERATIONS, eps)[0]
            rest = u[0] - multiply(v)  # It stays large if H is indefinite.
            self._sound = self._sound & (rest @ inverse(rest) <= eps**0.5 * (u[0] @ v))
            return v[None], jacobian.jvp(v)[None]

        return solve

    def _newton(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """``-H^-1 u``, and the change of ``rho'`` along it. Zero for fits that have none."""
        if not self._sound.any():
            return torch.zeros_like(u), torch.zeros_like(self._bends)
        v, change = self._solve(-(u * self._free).to(self._wide))
        return v.where(self._sound, 0).to(u.dtype), (self._bends * change).where(self._sound, 0)

    def cotangents(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """Those of ``g`` and of ``r``, from that of the solution."""
        found = self._newton(u)
        if len(failed := (~self._sound & (u != 0)).any(1).nonzero()):
            converged = self._state.status[fit := int(failed[0])] > 0
            cause = "has no isolated, smooth minimum" if converged else "did not converge"
            advice = "Start closer, and fix or penalise parameters that the data do not determine."
            if not self._function.batched:
                raise RuntimeError(f"The fit {cause}, so it has no gradient. {advice}")
            count = f"{len(failed):,} of {len(u):,} fits pass no gradient"
            warnings.warn(f"{count}. The first, fit {fit}, {cause}. {advice}", stacklevel=1)
        return found

    def attached(self) -> tuple[Tensor, Tensor, Tensor]:
        """The solution, the residuals and the cost, with their graphs."""
        with torch.no_grad():  # One Newton step, so that differences of whole fits agree too
            x = (self._state.x + self._newton(self._gradient)[0]).clamp(*self._function.box)
        x = x + (self._followed - self._followed.detach()).where(self._sound, 0)
        x = x + _Correction.apply(self, self._gradient, self._residuals)
        if isinstance(jacobian := self._state.jacobian, Tensor):
            change = times(jacobian.mT.nan_to_num(0, 0, 0), x - x.detach())
            residuals = self._function.values(x.detach(), self._function.members) + change
        else:
            residuals = self._function.values(x, self._function.members)
        change = (residuals - residuals.detach()).where(self._sound, 0)
        return x, residuals, self._state.cost + (self._slopes * change).sum(-1)


class _Correction(torch.autograd.Function):
    """Zero, with the derivatives of a Newton step."""

    @staticmethod
    def forward(ctx: Any, minimum: Minimum, gradient: Tensor, residuals: Tensor) -> Tensor:
        ctx.minimum = minimum
        return torch.zeros_like(gradient)

    @staticmethod
    def backward(ctx: Any, u: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError("A fit has only first derivatives. Leave create_graph=True out.")
        return None, *ctx.minimum.cotangents(u)
