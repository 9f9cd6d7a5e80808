"""The papers' first-order baselines that PyTorch does not have."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters


class _Flat(torch.optim.Optimizer):
    def __init__(self, params: Iterable[Tensor]) -> None:
        super().__init__(params, {})
        self._tensors = self.param_groups[0]["params"]

    def _point(self) -> Tensor:
        return parameters_to_vector(self._tensors).detach()

    def _move_to(self, point: Tensor) -> None:
        vector_to_parameters(point.clone(), self._tensors)


class BacktrackingDescent(_Flat):
    """Roulet et al.'s gradient descent: multiply the step by 8, then halve it until it pays."""

    def __init__(self, params: Iterable[Tensor]) -> None:
        super().__init__(params)
        self._length = 1.0

    def step(self, closure: Any = None) -> Any:
        """The closure must call ``backward``."""
        loss, start = closure().detach(), self._point()
        gradient = parameters_to_vector(p.grad for p in self._tensors)
        self._length *= 8
        while self._length > 0:
            self._move_to(start - self._length * gradient)
            if closure() <= loss - self._length * (gradient @ gradient) / 2:
                break
            self._length /= 2
        return loss


class SVRG(_Flat):
    """Johnson and Zhang's variance reduction on a network. One step is one epoch.

    With a ``proximal_weight`` it is Casimir-SVRG (Pillutla, Roulet, Kakade and Harchaoui): each
    epoch pulls towards an extrapolated centre, and ends at the mean of its iterates.
    """

    def __init__(
        self, params: Iterable[Tensor], lr: float, weight_decay: float, proximal_weight: float = 0.0
    ) -> None:
        super().__init__(params)
        self._lr, self._decay, self._weight = lr, weight_decay, proximal_weight
        self._ratio = weight_decay / (weight_decay + proximal_weight or 1.0)
        self._alpha = math.sqrt(self._ratio) or 0.618
        self._centre = self._point()

    def step(self, closure: Any = None, batches: Iterable[Tensor] = ()) -> Any:
        """The closure maps a batch of indices to its mean loss."""
        loss: Callable[[Tensor], Tensor] = closure

        def gradient(point: Tensor, batch: Tensor) -> Tensor:
            self._move_to(point)
            parts = torch.autograd.grad(loss(batch), self._tensors)
            return torch.cat([part.reshape(-1) for part in parts])

        order, snapshot = list(batches), self._point()
        anchors = [gradient(snapshot, batch) for batch in order]
        sizes = snapshot.new_tensor([len(batch) for batch in order])
        mean, points = sizes / sizes.sum() @ torch.stack(anchors), [snapshot]
        for batch, anchor in zip(order, anchors, strict=True):
            estimate = gradient(points[-1], batch) - anchor + mean
            pulled = points[-1] - self._lr * (estimate - self._weight * self._centre)
            points.append(pulled / (1 + self._lr * (self._decay + self._weight)))
        end = torch.stack(points[1:]).mean(0) if self._weight else points[-1]
        offset, before = self._alpha**2 - self._ratio, self._alpha
        self._alpha = (math.sqrt(offset**2 + 4 * before**2) - offset) / 2
        self._centre = end + before * (1 - before) / (before**2 + self._alpha) * (end - snapshot)
        self._move_to(end)
