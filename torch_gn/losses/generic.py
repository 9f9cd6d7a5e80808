"""An outer function given as code, whose derivatives come from autograd."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_gn.autograd.graph import map_rows, pulled
from torch_gn.linalg import norm, seeded
from torch_gn.losses.curvature import Curvature, from_blocks
from torch_gn.losses.outer import SmoothOuter

_LARGEST_DENSE_HESSIAN = 8192  # Its side. That takes 512 MiB in float64.
_COARSEST = 0.02  # In 16 bits, half the digits would let any block structure pass.


@dataclass(frozen=True)
class Generic(SmoothOuter):
    """``weight * function(z)``, where ``z`` is one unit that holds all outputs."""

    separable = False
    weight: Tensor  # (1, 1)
    function: Callable[[Tensor], Tensor]
    shape: torch.Size
    dtype: torch.dtype

    def value(self, z: Tensor) -> Tensor:
        if self.dtype.is_complex:
            z = torch.view_as_complex(z.reshape(-1, 2))
        return (self.weight * self.function(z.reshape(self.shape).to(self.dtype))).sum()

    def _differentiate(self, z: Tensor, again: bool) -> tuple[Tensor, Tensor]:
        point = z.detach().flatten().requires_grad_()
        with torch.enable_grad():
            value = self.value(point)
            return point, pulled(value, torch.ones_like(value), point, again)

    def gradient(self, z: Tensor) -> Tensor:
        return self._differentiate(z, again=False)[1].reshape(z.shape)

    def curvature(self, z: Tensor) -> Curvature:
        """Try a diagonal Hessian, then one block per sample, then a dense one."""
        point, gradient = self._differentiate(z, again=True)
        multiply = functools.partial(pulled, gradient, source=point)
        size = len(point)
        probe = torch.randn(size, generator=seeded(), device="cpu").to(point)
        expected = multiply(probe)
        tolerance = min(torch.finfo(self.dtype).eps ** 0.5, _COARSEST) * norm(expected)
        widths = {1, size, *(self.shape[d:].numel() for d in range(len(self.shape)))}
        if self.dtype.is_complex:
            widths |= {2 * width for width in widths if 2 * width <= size}
        for width in sorted(widths):
            if width > _LARGEST_DENSE_HESSIAN:
                raise ValueError(
                    f"The function given to composite couples {width} outputs, too many for a "
                    "dense Hessian. Write it as a sum over the first dimension of the outputs."
                )
            basis = torch.eye(width, dtype=point.dtype, device=point.device)
            blocks = map_rows(multiply, basis.repeat(1, size // width))
            blocks = blocks.view(width, -1, width).transpose(0, 1)
            if not norm((blocks @ probe.view(-1, width, 1)).flatten() - expected) > tolerance:
                break
        return from_blocks(blocks)

    def noise(self, z: Tensor, curvature: Curvature) -> float:
        return abs(float(self.value(z)))
