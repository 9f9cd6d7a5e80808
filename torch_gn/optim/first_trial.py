"""Keeps a first Kronecker step, which is taken before anything is known, from ruining a start."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_gn.objective.reading import Reading

_RUIN = 10.0  # The loss of another batch is seldom so many times as large.


class FirstTrial:
    """The start of a step whose end is only a trial point.

    That step moves all entries of a tensor about equally far. A layer's weights bear that, but a
    table with a focal length beside a distortion does not, and exact steps may never recover.

    Attributes:
        rejected: Whether the parameters are back at the start. The moments stay, as their gradient
            was taken there.
    """

    def __init__(self, tensors: list[Tensor], loss: float) -> None:
        self.rejected = False
        self._tensors = tensors
        self._other_point = [tensor.detach().clone() for tensor in tensors]
        self._loss = loss

    def decide(self, read: Callable[[], Reading]) -> Reading:
        """Keep the step unless the loss has leapt. Returns the reading at the point that stays."""
        end = read()
        if not _leaps(self._loss, end.loss):
            return end
        # The step is not to blame for a closure that fails or leaps whenever it is called again.
        self._swap()
        start = read()
        self.rejected = math.isfinite(start.loss) and _leaps(start.loss, end.loss)
        if self.rejected:
            return start
        self._swap()
        return end

    @torch.no_grad()
    def _swap(self) -> None:
        for tensor, other in zip(self._tensors, self._other_point, strict=True):
            present = tensor.clone()
            tensor.copy_(other)
            other.copy_(present)


def _leaps(start: float, end: float) -> bool:
    return math.isnan(end) or end - start > (_RUIN - 1) * abs(start)
