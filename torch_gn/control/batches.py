"""Tells a changing batch from a fixed one."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import torch

_REPEATS = 2


@dataclass(frozen=True)
class BatchWatch:
    """On fixed data, a step starts at the loss at which the last one ended.

    Attributes:
        expected: That loss, if the last step evaluated it.
        repeats: The steps in a row that started there, counted up to two. One match can be
            chance.
    """

    expected: float | None = None
    repeats: int = _REPEATS

    @property
    def changing(self) -> bool:
        return self.repeats < _REPEATS

    def observe(self, loss: float, dtype: torch.dtype) -> BatchWatch:
        """Take in the loss at the start of a step."""
        if self.expected is None:
            return self
        # The tolerance allows for a reshuffled batch, and for kernels that add in any order.
        tolerance = max(1e-9, 100 * torch.finfo(dtype).eps) * abs(loss)
        same = abs(loss - self.expected) <= tolerance
        return BatchWatch(None, min(self.repeats + 1, _REPEATS) if same else 0)

    def expect(self, loss: float | None) -> BatchWatch:
        """Take in the loss at the end of a step."""
        return dataclasses.replace(self, expected=loss)
