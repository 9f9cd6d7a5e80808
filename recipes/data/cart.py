"""A cart with drag that is to reach a place within six seconds, and stay there."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torch_gn import rollout

SECONDS = 6.0


def driven(forces: Tensor) -> Tensor:
    """The place and the speed after each of the forces, ``(stages, 1)``."""
    step = SECONDS / len(forces)

    def cart(state: Tensor, force: Tensor) -> Tensor:
        speed = state[1]
        drag = 0.2 * speed * (speed**2 + 0.01).sqrt()
        return state + step * torch.stack([speed, force[0] - drag])

    return rollout(cart, forces.new_zeros(2), forces)


def cost(places: Any, forces: Any) -> Any:
    """Of tensors or arrays."""
    return ((places - 3) ** 2).mean() + 0.01 * (forces**2).mean()
