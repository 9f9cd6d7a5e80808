"""Networks for the recipes."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import torch
from torch import Tensor, nn


def mlp(*widths: int, activation: Callable[[], nn.Module] = nn.Tanh) -> nn.Sequential:
    """A multilayer perceptron with PyTorch's default initialisation."""
    layers = [m for a, b in itertools.pairwise(widths) for m in (nn.Linear(a, b), activation())]
    return nn.Sequential(*layers[:-1])


class Vector(nn.Module):
    """Unknowns that are no network's weights."""

    def __init__(self, start: Tensor) -> None:
        super().__init__()
        self.value = nn.Parameter(start.clone())


class RewardNetwork(nn.Module):
    """Maps images ``(maps, height, width, 3)`` of bytes to one reward per tile.

    ``"small"`` has two convolutions. ``"resnet"`` is ResNet-18's stem and first stage, with
    adaptive max-pooling and a mean over channels, as in Vlastelica et al. Its BatchNorm layers
    become GroupNorm, so that a map's rewards do not depend on the rest of its batch.
    """

    def __init__(self, kind: str, grid: int) -> None:
        super().__init__()
        self.layers: nn.Module
        if kind == "resnet":
            from torchvision.models import resnet18

            net = resnet18(norm_layer=lambda channels: nn.GroupNorm(8, channels))
            stem = (net.conv1, net.bn1, net.relu, net.maxpool, net.layer1)
            self.layers = nn.Sequential(*stem, nn.AdaptiveMaxPool2d(grid))
        else:
            self.layers = nn.Sequential(
                *(nn.Conv2d(3, 16, 4, stride=4), nn.ReLU(), nn.Conv2d(16, 16, 2, stride=2)),
                *(nn.ReLU(), nn.AdaptiveAvgPool2d(grid), nn.Conv2d(16, 1, 1)),
            )

    def forward(self, images: Tensor) -> Tensor:
        """``(maps, grid, grid)``."""
        pixels = (images.permute(0, 3, 1, 2).to(torch.float32) - 128) / 48
        rewards: Tensor = self.layers(pixels).mean(1)
        return rewards
