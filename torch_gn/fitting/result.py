"""The result of `least_squares`, and the statistics in it."""

from __future__ import annotations

import copy
from collections import UserDict
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torch_gn.fitting.diagnosis import rank_floor
from torch_gn.fitting.function import Box, Function, rank_noise
from torch_gn.fitting.numbers import where
from torch_gn.fitting.settings import Settings, State, Status
from torch_gn.fitting.system import length, times
from torch_gn.jacobian.sparse import SparseJacobian
from torch_gn.linalg import is_held, triangular, widest

_MESSAGES = {
    Status.STOPPED: "The callback stopped the fit.",
    Status.UNDETERMINED: (
        "No minimum was found: parameter {index} (now {value:g}) runs away or has lost its effect. "
        "Start closer, bound it, or use a simpler model."
    ),
    Status.STALLED: "No step lowers the cost, though the gradient is not small. Is fun smooth?",
    Status.NO_JACOBIAN: "The Jacobian is not finite at the start.",
    Status.NO_RESIDUALS: "The residuals are not finite at the start.",
    Status.LIMIT: "The limit on evaluations was reached: raise max_nfev, or start closer.",
    Status.GRADIENT: "Converged: the residuals are orthogonal to the Jacobian within gtol.",
    Status.COST: "Converged: the cost cannot fall by more than ftol or rounding error.",
    Status.STEP: "Converged: the step is shorter than xtol.",
}
_COVARIANCE_NOTES = (
    "",
    " The covariance is undefined for some parameters, because the Jacobian is rank-deficient.",
    " The covariance is undefined, because there are no more residuals than parameters.",
    " The covariance of so large a problem is not computed.",
)
_TOO_FEW = 2  # Places among those
_TOO_LARGE = 3
_DENSE_RESULT = 2**24  # Entries of a sparse Jacobian whose covariance takes a few seconds at most


@dataclass(kw_only=True, unsafe_hash=True)
class LeastSquaresResult(UserDict[str, Any]):
    """The outcome of `least_squares`. With ``batched=True`` every field has one entry per fit.

    It is also a mapping from their names to the fields, as SciPy's result is.

    Attributes:
        x: The parameters.
        cost: Half the sum of the squared residuals, or of their robust losses.
        fun: The residuals at ``x``. ``residuals`` is the same.
        jac: Their Jacobian, ``(n, p)``, without robust weights. Sparse for a large sparse problem.
        grad: The cost's gradient.
        optimality: The largest entry of the gradient that no bound holds back.
        active_mask: -1 on a lower bound, 1 on an upper bound, and 0 between them.
        covariance: ``2 cost / (n - p) * (J^T J)^-1``, or Huber's estimate under a robust loss.
            Fixed parameters are left out, and other bounds ignored. NaN for parameters that
            the data do not determine, as ``message`` then says.
        standard_errors: The roots of the covariance's diagonal.
        success: Whether the fit ended at a minimum that determines all but redundant parameters.
        status: 1 for ``gtol``, 2 for ``ftol``, 3 for ``xtol``, 0 for ``max_nfev``, -3 if no step
            succeeded on a clear slope, -4 if a parameter ran away or lost its effect, and -2 if
            the callback stopped it. A batched fit has -1 if its residuals, and also -2 if its
            Jacobian, were not finite at the start.
        message: The status in words.
        nfev: Evaluations of the residuals, without those that only serve a derivative.
        njev: Evaluations of the Jacobian.
    """

    x: Tensor
    cost: Tensor
    fun: Tensor = field(repr=False)
    jac: Tensor = field(repr=False)
    grad: Tensor = field(repr=False)
    optimality: Tensor
    active_mask: Tensor
    covariance: Tensor = field(repr=False)
    standard_errors: Tensor
    success: Any
    status: Any
    message: Any
    nfev: Any
    njev: Any

    @property
    def residuals(self) -> Tensor:
        """The residuals at ``x``."""
        return self.fun

    def keys(self) -> list[str]:  # type: ignore[override]
        """The names of the fields."""
        return list(self)

    data = property(vars)  # type: ignore[assignment]
    copy = copy.copy  # type: ignore[assignment]
    __copy__ = None  # type: ignore[assignment]


def unscaled_covariance(transposed: Tensor, free: Tensor, noise: float) -> tuple[Tensor, Tensor]:
    """``(J^T J)^+`` of the free parameters in the widest dtype, and its rank.

    A parameter that has a part in the null space is not determined, and its entries are NaN.
    """
    size, count = transposed.shape[-2:]
    wide = widest(free.device)
    inverse = (free / length(transposed := transposed.to(wide))).nan_to_num_(0.0, 0.0)[..., None]
    # A fixed parameter gets a row of its own, which keeps it apart from the rest.
    scaled = torch.cat([transposed * inverse, (~free).diag_embed()], -1)
    factor = triangular(scaled.mT)
    identity = torch.eye(size, dtype=wide, device=free.device)
    half = torch.linalg.solve_triangular(factor, identity, upper=True)
    floor = rank_floor(noise, count, size, wide)
    rank = free.sum(-1)
    singular = ~(length(half.flatten(-2)) < 1 / floor)
    if singular.any():
        _, values, right = torch.linalg.svd(factor[singular].nan_to_num(0, 0, 0))
        null = values <= size**0.5 * floor
        part = right.mT * values.reciprocal().masked_fill(null, 0)[:, None]
        loose = length(right.mT * null[:, None]) > floor**0.5
        half[singular] = part.masked_fill(loose[..., None], torch.nan)
        rank[singular] -= null.sum(-1)
    half = half * inverse
    return half @ half.mT, rank


def _covariance(
    state: State, settings: Settings, box: Box, function: Function
) -> tuple[Tensor, Tensor]:
    """Each fit's covariance, and the index of the note on it."""
    if state.inverse is not None:
        size, count = state.jacobian.shape[1:]
        cost = state.cost.item()
        return state.inverse * (2 * cost / (count - size)), torch.zeros_like(state.status)
    transposed = state.jacobian
    squares = 2 * state.cost
    free = box[0] < box[1]
    if settings.loss is not None:
        # Huber's variance of an M-estimator. The cost itself would be dominated by the outliers.
        bend = settings.curvatures(state.residuals)
        squares = settings.slopes(state.residuals).square().sum(-1)
        squares = squares * bend.relu().mean(-1) / bend.mean(-1).square()
        transposed = transposed * bend.relu().sqrt()[:, None]
    noise = rank_noise(function, transposed, state.x)
    inverse, rank = unscaled_covariance(transposed, free, noise)
    few = rank >= transposed.shape[2]
    variance = (squares / (transposed.shape[2] - rank)).masked_fill_(few, torch.nan)
    notes = inverse.isnan().any((1, 2)).long().masked_fill_(few, _TOO_FEW)
    return (inverse * variance.view(-1, 1, 1)).to(state.x.dtype), notes


def _messages(state: State, notes: Tensor) -> list[str]:
    messages = []
    for fit, (status, note) in enumerate(zip(state.status.tolist(), notes.tolist(), strict=True)):
        message = _MESSAGES[status]
        if status == Status.UNDETERMINED:
            index = int(state.culprit[fit])
            message = message.format(index=index, value=float(state.x[fit, index]))
        messages.append(
            message + _COVARIANCE_NOTES[note * (status >= 0 or status == Status.STALLED)]
        )
    return messages


def summarise(
    state: State, settings: Settings, box: Box, function: Function, batched: bool
) -> LeastSquaresResult:
    """The result of finished fits."""
    jacobian = state.jacobian
    size = state.x.shape[1]
    slopes = settings.slopes(state.residuals)
    if isinstance(jacobian, SparseJacobian) and slopes.numel() * size <= _DENSE_RESULT:
        state = replace(state, jacobian=jacobian.to_tensor().to_dense().T[None])
    if isinstance(state.jacobian, Tensor):
        gradient = times(state.jacobian, slopes)
        jacobian = state.jacobian.mT
        covariance, notes = _covariance(state, settings, box, function)
    else:
        gradient = jacobian.vjp(slopes[0])[None]
        jacobian = [jacobian.to_tensor()]
        covariance = gradient.new_tensor(torch.nan).expand(1, size, size)
        notes = torch.full_like(state.status, _TOO_LARGE)
    slope = gradient.abs()
    active = torch.zeros_like(state.x, dtype=torch.long)
    if state.inverse is None:
        slope.masked_fill_(is_held(state.x, gradient, box), 0)
        active.masked_fill_(state.x >= box[1], 1).masked_fill_(state.x <= box[0], -1)
    fields: dict[str, Any] = {
        "x": state.x,
        "cost": state.cost,
        "fun": state.residuals,
        "jac": jacobian,
        "grad": gradient,
        "optimality": slope.amax(-1),
        "active_mask": active,
        "covariance": covariance,
        "standard_errors": covariance.diagonal(dim1=1, dim2=2).sqrt(),
        "message": _messages(state, notes),
    }
    status, nfev, njev = (
        n if batched else n.item() for n in (state.status, state.nfev, state.njev)
    )
    fields = fields if batched else {name: value[0] for name, value in fields.items()}
    code = where(status == Status.STOPPED, -2, status)  # SciPy's
    return LeastSquaresResult(**fields, success=status > 0, status=code, nfev=nfev, njev=njev)
