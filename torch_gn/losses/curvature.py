"""Square roots ``L`` of an outer function's Hessian ``H = L L^T``.

All act on the last dimension of their argument, which holds the flattened outputs. Multiplying
by ``L^T`` is called whitening: it turns a generalised Gauss-Newton model into least squares.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

_WIDEST_DENSE = 64  # Up to here, a batched product beats the entrywise passes.


class Curvature(Protocol):
    """A factor ``L`` with one row per output."""

    @property
    def rank(self) -> int:
        """The number of columns of ``L``."""

    def lift(self, whitened: Tensor) -> Tensor:
        """``L u``."""

    def whiten(self, outputs: Tensor) -> Tensor:
        """``L^T z``."""

    def residual(self, gradient: Tensor) -> Tensor:
        """An ``r`` with ``L r = gradient``, as far as the gradient lies in the range of ``L``."""

    def trace(self) -> float:
        """The trace of ``H``."""


def _divide(numerator: Tensor, denominator: Tensor) -> Tensor:
    return torch.where(denominator > 0, numerator / denominator, 0)


@dataclass(frozen=True)
class Diagonal:
    """``L = diag(scale)``."""

    scale: Tensor  # (outputs,)

    @property
    def rank(self) -> int:
        return len(self.scale)

    def lift(self, whitened: Tensor) -> Tensor:
        return self.scale * whitened

    whiten = lift

    def residual(self, gradient: Tensor) -> Tensor:
        return _divide(gradient, self.scale)

    def trace(self) -> float:
        return float(self.scale.square().sum())


@dataclass(frozen=True)
class Deflated:
    """For each unit, ``L = diag(scale) (I - normal normal^T)``, with a normal of length 0 to 1."""

    scale: Tensor  # (units, width)
    normal: Tensor  # (units, width)

    @property
    def rank(self) -> int:
        return self.scale.numel()

    def _project(self, vectors: Tensor) -> Tensor:
        return vectors - self.normal * (self.normal * vectors).sum(-1, keepdim=True)

    def lift(self, whitened: Tensor) -> Tensor:
        return (self.scale * self._project(whitened.unflatten(-1, self.scale.shape))).flatten(-2)

    def whiten(self, outputs: Tensor) -> Tensor:
        width = self.scale.shape[1]
        if outputs.ndim == 2 and len(outputs) > width and width <= _WIDEST_DENSE:
            # For a whole matrix, one batched product beats four entrywise passes.
            basis = torch.eye(width, dtype=outputs.dtype, device=outputs.device)[:, None]
            blocks = self._project(self.scale * basis).permute(1, 2, 0).contiguous()
            return torch.bmm(blocks, outputs.T.unflatten(0, self.scale.shape)).flatten(0, 1).T
        return self._project(self.scale * outputs.unflatten(-1, self.scale.shape)).flatten(-2)

    def residual(self, gradient: Tensor) -> Tensor:
        return _divide(gradient, self.scale.flatten())

    def trace(self) -> float:
        return float((self.scale.square() * (1 - self.normal.square())).sum())


@dataclass(frozen=True)
class Blocks:
    """One dense block of ``L`` for each unit. ``residual`` needs orthogonal columns."""

    factor: Tensor  # (units, width, rank)

    @property
    def rank(self) -> int:
        return len(self.factor) * self.factor.shape[2]

    def lift(self, whitened: Tensor) -> Tensor:
        units = whitened.unflatten(-1, (len(self.factor), -1))
        return torch.einsum("uwr,...ur->...uw", self.factor, units).flatten(-2)

    def whiten(self, outputs: Tensor) -> Tensor:
        units = outputs.unflatten(-1, (len(self.factor), -1))
        return torch.einsum("uwr,...uw->...ur", self.factor, units).flatten(-2)

    def residual(self, gradient: Tensor) -> Tensor:
        return _divide(self.whiten(gradient), self.factor.square().sum(1).flatten())

    def trace(self) -> float:
        return float(self.factor.square().sum())


def from_blocks(blocks: Tensor) -> Curvature:
    """The root of a block-diagonal Hessian, ``(units, width, width)``, less any concave part."""
    # A function such as |z|^1.5 has no finite curvature at isolated points.
    blocks = blocks.nan_to_num(0.0, 0.0, 0.0)
    width = blocks.shape[1]
    if width == 1:
        return Diagonal(blocks.flatten().clamp_min(0).sqrt())
    values, vectors = torch.linalg.eigh(blocks)
    noise = width * torch.finfo(values.dtype).eps * values[:, -1:].abs()
    return Blocks(vectors * torch.where(values > noise, values, 0).sqrt()[:, None])
