"""What a closure may hand over as its loss."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torch_gn.autograd.graph import inputs_of
from torch_gn.autograd.private import node_number


class NoLossError(ValueError):
    """The closure gave nothing to minimise."""


class UnrepeatableError(ValueError):
    """Further calls of the closure do not give the same function of the parameters."""


def is_finished(returned: object, start: int) -> bool:
    """Whether a closure has made no graph of its own since the node numbered ``start``.

    It may have scaled or added losses that were computed before, but has reached no leaf itself.
    """
    pending: list[tuple[Any, bool]] = [(getattr(returned, "grad_fn", None), False)]
    seen = set()
    while pending:
        node, under_old = pending.pop()
        if node is None or (node, under_old) in seen:
            continue
        seen.add((node, under_old))
        if hasattr(node, "variable"):
            if not under_old:
                return False
            continue
        old = node_number(node) < start
        # A GPU's backward passes number their nodes in a thread of their own. So a node that
        # seems old may stand on one of this call.
        if under_old and not old:
            return False
        pending += [(child, old) for child in inputs_of(node, len(seen))]
    return True


def backward_losses(losses: Any, weights: Any) -> list[Tensor]:
    """The scalars that a backward pass with these arguments differentiates."""
    if weights is None and not isinstance(losses, list | tuple):
        return [checked_loss(losses)]
    losses = [losses] if isinstance(losses, Tensor) else losses
    weights = [weights] * len(losses) if not isinstance(weights, Sequence) else weights
    pairs = zip(losses, weights, strict=True)
    return [
        checked_loss(loss if weight is None else (loss * weight).sum()) for loss, weight in pairs
    ]


def checked_loss(loss: object) -> Tensor:
    """A real scalar with a graph, as a plain tensor: a subclass may need more than we give it."""
    if loss is None:
        raise NoLossError("The closure returned None. End it with `return loss`.")
    if not isinstance(loss, Tensor):
        raise TypeError(
            f"The closure returned a {type(loss).__name__}. Return the loss tensor alone, "
            "without .item()."
        )
    if loss.numel() != 1:
        raise ValueError(
            f"The loss has shape {tuple(loss.shape)}, but it must be a scalar. Reduce it with "
            ".mean() or .sum(); for residuals r, return r.square().mean()."
        )
    if loss.is_complex():
        raise ValueError("The loss is complex. For complex residuals r, use r.abs().square().")
    if not loss.requires_grad:
        raise ValueError(
            "The loss is detached from the parameters. Compute it inside the closure, without "
            ".detach(), .item() or torch.no_grad()."
        )
    return loss if type(loss) is Tensor else loss.as_subclass(Tensor)
