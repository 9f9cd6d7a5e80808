"""The result of `least_squares`, and the statistics in it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torch_gn.fitting.iteration import Fits, Status
from torch_gn.fitting.trust_region import length, triangularise

_MESSAGES = {
    Status.STALLED: "No step lowers the cost, though the gradient is not small. Is fn smooth here?",
    Status.NO_JACOBIAN: "The Jacobian is not finite at the start.",
    Status.NO_RESIDUALS: "The residuals are not finite at the start.",
    Status.LIMIT: "The limit on evaluations was reached: raise max_nfev, or start closer.",
    Status.GRADIENT: "Converged: the residuals are orthogonal to the Jacobian within gtol.",
    Status.COST: "Converged: the cost cannot fall by more than ftol or rounding error.",
    Status.STEP: "Converged: the step is shorter than xtol.",
}
_COVARIANCE_NOTES = (
    "",
    " The covariance is undefined, because the Jacobian is rank-deficient.",
    " The covariance is undefined, because there are no more residuals than parameters.",
)


@dataclass(frozen=True, kw_only=True)
class LeastSquaresResult:
    """The outcome of `least_squares`. With ``batched=True`` every field has one entry per fit.

    Attributes:
        x: The parameters.
        cost: Half the sum of the squared residuals, or of their robust losses.
        fun: The residuals at ``x``. ``residuals`` is the same.
        jac: Their Jacobian, ``(n, p)``, without robust weights.
        grad: The cost's gradient.
        optimality: The largest entry of the gradient that no bound holds back.
        active_mask: -1 on a lower bound, 1 on an upper bound, and 0 between them.
        covariance: ``2 cost / (n - p) * (J^T J)^-1``, or Huber's estimate under a robust loss.
            Fixed parameters are left out, and other bounds ignored. NaN where it is undefined,
            as ``message`` then says.
        standard_errors: The roots of the covariance's diagonal.
        success: Whether a convergence test ended the fit.
        status: 1 for ``gtol``, 2 for ``ftol``, 3 for ``xtol``, 0 for ``max_nfev``, and -3 if no
            step succeeded on a clear slope. A batched fit has -1 if its residuals, and -2 if its
            Jacobian, were not finite at the start.
        message: The status in words.
        nfev: Evaluations of the residuals.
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


def _covariance(fits: Fits) -> tuple[Tensor, Tensor]:
    """Each fit's covariance, and the index of the note on it."""
    count, free = fits.transposed.shape[2], fits.bounds[0] < fits.bounds[1]
    spare, size = count - free.sum(-1), free.shape[1]
    factor, squares, loss = fits.factor, 2 * fits.cost, fits.settings.loss
    if loss is not None:
        # Huber's variance of an M-estimator. The cost itself would be dominated by the outliers.
        scaled = (fits.residuals / fits.settings.f_scale).square()
        bend = loss.bend(scaled)
        squares = (fits.residuals * loss.slope(scaled)).square().sum(-1)
        squares = squares * bend.relu().mean(-1) / bend.mean(-1).square()
        weighted = fits.settings.weighted(fits.transposed, fits.residuals, floor=0.0)
        factor = triangularise(*(part.nan_to_num(0.0, 0.0, 0.0) for part in weighted))[0]
    columns = length(factor.mT)
    columns = columns.where(columns > 0, 1)
    # A fixed parameter gets a row of its own, which keeps it apart from the rest.
    scaled = torch.cat([factor * (free / columns)[:, None], (~free).to(factor).diag_embed()], 1)
    _, values, right = torch.linalg.svd(scaled, full_matrices=False)
    deficient = values[:, size - 1] <= 8 * count**0.5 * fits.function.eps * values[:, 0]
    half = right / values[:, :, None] * (free / columns)[:, None]
    covariance = half.mT @ half * (squares / spare)[:, None, None]
    notes = torch.where(spare <= 0, 2, deficient.long())
    started = (fits.status != Status.NO_RESIDUALS) & (fits.status != Status.NO_JACOBIAN)
    return covariance.where(notes[:, None, None] == 0, torch.nan), notes * started


def summarise(fits: Fits, batched: bool) -> LeastSquaresResult:
    """The result of finished fits."""
    transposed, residuals = fits.settings.weighted(fits.transposed, fits.residuals)
    gradient = (transposed * residuals[:, None]).sum(-1)
    lower, upper = fits.x <= fits.bounds[0], fits.x >= fits.bounds[1]
    held = (lower & (gradient > 0)) | (upper & (gradient < 0))
    covariance, notes = _covariance(fits)
    pairs = zip(fits.status.tolist(), notes.tolist(), strict=True)
    messages = [_MESSAGES[status] + _COVARIANCE_NOTES[note] for status, note in pairs]
    fields: dict[str, Any] = {
        "x": fits.x,
        "cost": fits.cost,
        "fun": fits.residuals,
        "jac": fits.transposed.mT,
        "grad": gradient,
        "optimality": (gradient * ~held).abs().amax(-1),
        "active_mask": (upper & ~lower).long() - lower.long(),
        "covariance": covariance,
        "standard_errors": covariance.diagonal(dim1=1, dim2=2).sqrt(),
        "message": messages,
    }
    counts: dict[str, Any] = {
        "success": fits.status > 0,
        "status": fits.status,
        "nfev": fits.nfev,
        "njev": fits.njev,
    }
    if batched:
        return LeastSquaresResult(**fields, **counts)
    single = {name: value[0] for name, value in fields.items()}
    return LeastSquaresResult(**single, **{name: value.item() for name, value in counts.items()})
