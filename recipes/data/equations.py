"""Chandrasekhar's H-equation, in float64."""

from __future__ import annotations

import torch
from torch import Tensor


class HEquation:
    """``F(x) = x - 1 / (1 - K x)`` on midpoint nodes, with albedo ``1 - 1e-10``."""

    def __init__(self, size: int, seed: int) -> None:
        nodes = (torch.arange(size, dtype=torch.float64) + 0.5) / size
        self.kernel = (1 - 1e-10) / (2 * size) * nodes[:, None] / (nodes[:, None] + nodes)
        self.start = torch.rand(size, generator=torch.Generator().manual_seed(seed)).double()

    def __call__(self, x: Tensor) -> Tensor:
        return x - 1 / (1 - self.kernel @ x)
