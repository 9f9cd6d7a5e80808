"""Numbers that serve a single fit and a batch of them alike."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

Number = Any
"""One number for each problem: a tensor in a batch, and else Python's, which is far faster."""


def where(condition: Number, yes: Number, no: Number) -> Number:
    """``torch.where`` for either kind of `Number`."""
    if isinstance(condition, Tensor):
        return torch.where(condition, yes, no)
    return yes if condition else no


def some(condition: Number) -> bool:
    """Whether it holds for any problem."""
    return bool(condition.any() if isinstance(condition, Tensor) else condition)
