"""What a closure may hand over as its loss."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torch_gn.autograd.graph import is_older


class NoLossError(ValueError):
    """The closure gave nothing to minimise."""


class FinishedLoss(Exception):
    """The closure has computed nothing, as the gradients were there before. Holds its result."""


def refuse_finished(returned: object, start: int) -> None:
    """Leave the step if a closure, called at `clock` ``start``, has made no graph of its own."""
    nodes: list[Any] = [getattr(returned, "grad_fn", None)]
    seen = set()
    while nodes:  # It may have scaled or added finished losses, but has not reached a leaf itself.
        if hasattr(node := nodes.pop(), "variable"):
            return
        if node is not None and node not in seen and not is_older(node, start):
            seen.add(node)
            nodes += [child for child, _ in node.next_functions]
    raise FinishedLoss(returned)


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
