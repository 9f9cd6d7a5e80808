"""Losses as ordinary functions. They work under any optimizer, and tell ours their structure."""

from __future__ import annotations

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_gn import checks
from torch_gn.autograd.outputs import OutputMap
from torch_gn.losses.generic import Generic
from torch_gn.losses.head import declare
from torch_gn.losses.nonsmooth import (
    Kink,
    Maximum,
    Norm,
    Oracle,
    StructuralHinge,
    project_on_simplex,
)
from torch_gn.losses.robust import ROBUST


def composite(h: Callable[[Tensor], Tensor], outputs: Tensor) -> Tensor:
    """Return ``h(outputs)``, marked as the outer function of a Gauss-Newton split.

    The curvature of ``h`` comes from autograd. It is cheapest when ``h`` is a sum over entries
    or over the first dimension; any other coupling costs a dense Hessian of all outputs.

    Args:
        h: A convex function from a tensor like ``outputs`` to a scalar.
        outputs: What the model computes.

    Examples:
        >>> w = torch.zeros(3, requires_grad=True)
        >>> float(composite(lambda r: r.cosh().sum(), 2 * w).detach())
        3.0
    """
    if not isinstance(outputs, Tensor):
        raise TypeError(
            f"composite needs one tensor of outputs, not {type(outputs).__name__}. Join several "
            "with torch.cat, or add up one composite for each."
        )
    # A view of its own keeps the function apart from other readers of the outputs.
    outputs = outputs.view_as(outputs)
    value = h(outputs)
    if not isinstance(value, Tensor) or value.numel() != 1:
        found = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else repr(value)
        raise ValueError(f"The function given to composite returned {found}. Reduce to a scalar.")
    shape = outputs.shape
    dtype = outputs.dtype
    return declare(
        value.reshape(()),
        outputs,
        lambda _, weight: Generic(weight.reshape(1, 1), h, shape, dtype),
        dims=tuple(range(outputs.ndim)),
        smooth=True,
    )


def _reduce(values: Tensor, reduction: str) -> Tensor:
    checks.one_of("reduction", reduction, ("mean", "sum", "none"))
    return values if reduction == "none" else values.mean() if reduction == "mean" else values.sum()


def _check_shapes(prediction: Tensor, target: Tensor) -> None:
    pairs = zip(prediction.shape, target.shape, strict=False)
    if target.ndim and (prediction.ndim != target.ndim or any(t not in (1, p) for p, t in pairs)):
        raise ValueError(
            f"The prediction has shape {tuple(prediction.shape)} and the target "
            f"{tuple(target.shape)}. Give them the same shape, with squeeze or unsqueeze."
        )


def norm_loss(input: Tensor, target: Tensor, *, reduction: str = "mean") -> Tensor:
    """The Euclidean distance along the last dimension, not squared."""
    _check_shapes(input, target)
    residual = input - target
    values = declare(
        torch.linalg.vector_norm(residual, dim=-1),
        residual,
        lambda _, weight: Norm(weight.reshape(-1, 1)),
        dims=(residual.ndim - 1,),
    )
    return _reduce(values, reduction)


def quantile_loss(
    input: Tensor, target: Tensor, quantile: float | Tensor = 0.5, *, reduction: str = "mean"
) -> Tensor:
    """The pinball loss, whose minimiser is a quantile of the target.

    Args:
        input: Predictions.
        target: Observations, of the same shape or with dimensions of size 1.
        quantile: A level between 0 and 1, or a tensor of levels that broadcasts against
            ``input``.
        reduction: ``"mean"``, ``"sum"`` or ``"none"``.
    """
    _check_shapes(input, target)
    level = torch.as_tensor(quantile, dtype=input.dtype, device=input.device)
    if not ((level >= 0) & (level <= 1)).all():
        raise ValueError(f"quantile={quantile!r} is not valid. Pass levels between 0 and 1.")
    residual = target - input

    def outer(source: OutputMap, weight: Tensor) -> Kink:
        return Kink(source.spread(weight), source.spread(level - 1), source.spread(level))

    values = torch.maximum(level * residual, (level - 1) * residual)
    return _reduce(declare(values, residual, outer), reduction)


def hinge_loss(
    input: Tensor, target: Tensor, *, margin: float = 1.0, reduction: str = "mean"
) -> Tensor:
    """``max(0, margin - target * input)``, for targets of -1 and 1."""
    _check_shapes(input, target)
    if not ((target == 1) | (target == -1)).all():
        raise ValueError("hinge_loss needs targets of -1 and 1. Map 0 and 1 with 2 * target - 1.")
    shortfall = margin - target * input
    values = declare(
        shortfall.relu(), shortfall, lambda source, w: Kink(source.spread(w), 0.0, 1.0)
    )
    return _reduce(values, reduction)


def max_loss(input: Tensor, dim: int | None = None, *, reduction: str = "mean") -> Tensor:
    """The largest entry, or the largest along ``dim``, for minimax problems."""
    dims = tuple(range(input.ndim)) if dim is None else (dim % input.ndim,)
    values = declare(input.amax(dims), input, lambda _, w: Maximum(w.reshape(-1, 1)), dims)
    return _reduce(values, reduction)


def multiclass_hinge_loss(
    input: Tensor, target: Tensor, *, margin: float = 1.0, reduction: str = "mean"
) -> Tensor:
    """Crammer and Singer's hinge: how far the best wrong class is from losing by ``margin``.

    Args:
        input: Scores, ``(samples, classes)``.
        target: Class indices, ``(samples,)``.
        margin: The lead that the true class should have.
        reduction: ``"mean"``, ``"sum"`` or ``"none"``.
    """
    if input.ndim != 2 or target.shape != input.shape[:1] or target.is_floating_point():
        raise ValueError(
            f"multiclass_hinge_loss got scores of shape {tuple(input.shape)} and {target.dtype} "
            f"targets of shape {tuple(target.shape)}. Pass (samples, classes) and one integer "
            "class per sample."
        )
    wrong = 1 - F.one_hot(target.long(), input.shape[1]).to(input.dtype)
    margins = input - input.gather(1, target.long()[:, None]) + margin * wrong
    return max_loss(margins, dim=1, reduction=reduction)


def structural_hinge_loss(
    scores: Tensor,
    target: Tensor,
    oracle: Oracle,
    *,
    smoothing: float = 0.0,
    reduction: str = "mean",
) -> Tensor:
    """The hinge over structures ``y``: ``max(scores . (y - target) + task_loss(y, target))``.

    Args:
        scores: The score of each part of a structure, ``(samples, *parts)``.
        target: The true structure's count of each part, in the same shape.
        oracle: Maps ``(scores, target)`` to the K structures with the highest score plus task
            loss, ``(samples, K, *parts)``, and their task losses, ``(samples, K)``. It must
            accept any subset of the samples. Pad with a task loss of ``-1e30`` if a sample has
            fewer than K structures.
        smoothing: Above zero, the maximum over the K margins ``s`` becomes
            ``p . s - smoothing / 2 * (|p|^2 - 1)``, where ``p`` is the projection of
            ``s / smoothing`` on the simplex. At zero, `ProxLinear` smooths on its own.
        reduction: ``"mean"``, ``"sum"`` or ``"none"``.
    """
    checks.number("smoothing", smoothing, zero=True)
    if scores.shape != target.shape or scores.ndim < 2:
        raise ValueError(
            f"The scores have shape {tuple(scores.shape)} and the target {tuple(target.shape)}. "
            "Give both as (samples, *parts)."
        )
    target = target.to(scores.dtype)

    def outer(_: OutputMap | None, weight: Tensor) -> StructuralHinge:
        return StructuralHinge(weight.reshape(-1, 1), target, oracle, smoothing)

    margins = outer(None, scores.new_ones(len(scores))).candidates(scores.flatten(1))[1]
    if smoothing:
        mix = project_on_simplex(margins.detach() / smoothing)
        values = (mix * margins).sum(-1) - smoothing / 2 * (mix.square().sum(-1) - 1)
    else:
        values = margins.amax(-1)
    return _reduce(declare(values, scores, outer, tuple(range(1, scores.ndim))), reduction)


def _robust(name: str, input: Tensor, target: Tensor, scale: float, reduction: str) -> Tensor:
    _check_shapes(input, target)
    checks.number("scale", scale)
    squares = ((input - target) / scale).square()
    return _reduce(scale**2 / 2 * ROBUST[name].value(squares), reduction)


def soft_l1_loss(
    input: Tensor, target: Tensor, *, scale: float = 1.0, reduction: str = "mean"
) -> Tensor:
    """``scale^2 (sqrt(1 + (r / scale)^2) - 1)``: quadratic near zero and linear far out."""
    return _robust("soft_l1", input, target, scale, reduction)


def cauchy_loss(
    input: Tensor, target: Tensor, *, scale: float = 1.0, reduction: str = "mean"
) -> Tensor:
    """``scale^2 / 2 * log(1 + (r / scale)^2)``, which all but ignores gross outliers."""
    return _robust("cauchy", input, target, scale, reduction)
