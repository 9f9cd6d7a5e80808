"""What tells one step's data from another's."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor


class Reading(NamedTuple):
    """The result of a call of the closure, over all ranks.

    Attributes:
        checksum: The sum of the first tensor that went into a module. It is NaN if there was none,
            or if random numbers were drawn.
        shared: Whether the loss also depends on parameters that another optimizer may move.
        eps: The relative rounding error of the loss.
    """

    loss: float
    checksum: float
    shared: bool
    eps: float


def checksum(inputs: Tensor | None, device: torch.device) -> Tensor | float:
    """A number that a reshuffled batch keeps."""
    return 0.0 if inputs is None else inputs.as_subclass(Tensor).sum().real.to(device)


def loss_precision(loss: Tensor, parameter: Tensor) -> float:
    """A float64 parameter may still feed a float32 loss."""
    double = loss.dtype == parameter.dtype.to_real() == torch.float64
    return torch.finfo(torch.float64 if double else torch.float32).eps
