"""The self-scaled Broyden method.

The formulas are those of Urban, Stefanou and Pons: Unveiling the optimization process of Physics
Informed Neural Networks.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters
from torch.optim.lbfgs import _strong_wolfe

_CHUNK = 64  # Updates in one allocation


class _Inverse:
    """A multiple of the identity plus all updates, which for few updates beats a dense matrix."""

    def __init__(self) -> None:
        self._identity, self._count = 1.0, 0
        self._chunks: list[tuple[Tensor, Tensor]] = []

    def times(self, vector: Tensor) -> Tensor:
        result = self._identity * vector
        for pairs, cores in self._chunks:
            result.addmv_(pairs.T, (cores @ (pairs @ vector).view(-1, 2, 1)).flatten())
        return result

    def update(self, scale: float, pair: Tensor, core: Tensor) -> None:
        """Become ``scale * self + pair^T core pair``."""
        self._identity *= scale
        for _, cores in self._chunks:
            cores *= scale
        if not (at := self._count % _CHUNK):
            shapes = (2 * _CHUNK, pair.shape[1]), (_CHUNK, 2, 2)
            self._chunks.append((pair.new_zeros(shapes[0]), pair.new_zeros(shapes[1])))
        pairs, cores = self._chunks[-1]
        pairs[2 * at : 2 * at + 2], cores[at] = pair, core
        self._count += 1


def _scale_and_mix(b: float, h: float, size: int) -> tuple[float, float]:
    """The paper's tau and phi."""
    a = max(b * h - 1, 1e-15)
    rho = min(1.0, h * (1 - math.sqrt(a / (1 + a))))
    theta = max((rho - 1) / a, min(1 / rho, (1 - b) / b))
    sigma, most = 1 + a * theta, min(1.0, 1 / b)
    root = abs(sigma) ** (1 / (1 - size))
    tau = min(most * root, sigma) if theta <= 0 else most * min(root, 1 / theta)
    return tau, (1 - theta) / sigma


class SelfScaledBroyden(torch.optim.Optimizer):
    """With full memory and a strong Wolfe search. It starts afresh where that search fails."""

    def __init__(self, params: Iterable[Tensor]) -> None:
        super().__init__(params, {"lr": 1.0})
        self._tensors, self._inverse = self.param_groups[0]["params"], _Inverse()
        self._last: tuple[float, Tensor, Tensor] | None = None

    def step(self, closure: Any = None) -> Any:
        """The closure must call ``backward``."""

        def evaluate(start: Tensor, length: float, direction: Tensor) -> tuple[float, Tensor]:
            vector_to_parameters(start + length * direction, self._tensors)
            return closure().item(), parameters_to_vector(p.grad for p in self._tensors)

        start, length = parameters_to_vector(self._tensors).detach(), 1.0
        if self._last is None:
            loss, gradient = evaluate(start, 0.0, start)
            self._last, self._inverse = (loss, gradient, -gradient), _Inverse()
            length = 1 / max(1.0, float(gradient.norm()))
        (loss, gradient, direction), self._last = self._last, None
        slope = gradient @ direction
        found = _strong_wolfe(
            evaluate, start, length, direction, loss, gradient, slope, tolerance_change=0.0
        )
        new_loss, new_gradient, length = found[0], found[1], float(found[2])
        s, y = length * direction, new_gradient - gradient
        vector_to_parameters(start + s, self._tensors)
        turned = self._inverse.times(new_gradient)
        hy = turned + direction
        sy, yhy = float(s @ y), float(y @ hy)
        if new_loss < loss and min(sy, yhy) > 0:
            tau, phi = _scale_and_mix(-(length**2) * float(slope) / sy, yhy / sy, len(s))
            core = [[phi * yhy / sy**2 + tau / sy, -phi / sy], [-phi / sy, (phi - 1) / yhy]]
            pair, mix = torch.stack([s, hy]), s.new_tensor(core) / tau
            self._inverse.update(1 / tau, pair, mix)
            turned = turned / tau + pair.T @ (mix @ (pair @ new_gradient))
            self._last = new_loss, new_gradient, -turned
        return loss
