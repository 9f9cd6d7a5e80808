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
    adaptive max-pooling and a mean over channels, as in Vlastelica et al. It ends in a ReLU, and
    so gives costs. Its BatchNorm layers become GroupNorm, so that a map's rewards do not depend on
    the rest of its batch.
    """

    def __init__(self, kind: str, grid: int) -> None:
        super().__init__()
        self.layers: nn.Module
        self._sign = -1 if kind == "resnet" else 1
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
        rewards: Tensor = self._sign * self.layers(pixels).mean(1)
        return rewards


class _AttentionBlock(nn.Module):
    def __init__(self, width: int, heads: int) -> None:
        super().__init__()
        self.heads = heads
        self.project = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 3 * width))
        self.join = nn.Linear(width, width)
        self.feed = nn.Sequential(
            nn.LayerNorm(width), mlp(width, 4 * width, width, activation=nn.GELU)
        )

    def forward(self, x: Tensor) -> Tensor:
        parts = self.project(x).unflatten(2, (3, self.heads, -1)).permute(2, 0, 3, 1, 4)
        query, key, value = parts.unbind()
        mixed = nn.functional.scaled_dot_product_attention(query, key, value, is_causal=True)
        x = x + self.join(mixed.transpose(1, 2).flatten(2))
        result: Tensor = x + self.feed(x)
        return result


class CharacterTransformer(nn.Module):
    """A causal transformer with LayerNorm before each part, and learnt positions."""

    def __init__(self, symbols: int, context: int, width: int = 64, blocks: int = 2) -> None:
        super().__init__()
        self.symbols, self.positions = nn.Embedding(symbols, width), nn.Embedding(context, width)
        self.blocks = nn.Sequential(*(_AttentionBlock(width, 4) for _ in range(blocks)))
        self.head = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, symbols))

    def forward(self, text: Tensor) -> Tensor:
        """Logits ``(batch, length, symbols)`` of the next character, from ``(batch, length)``."""
        x = self.symbols(text) + self.positions.weight[: text.shape[1]]
        logits: Tensor = self.head(self.blocks(x))
        return logits
