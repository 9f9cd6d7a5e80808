"""The networks of the deep-learning tasks."""

from __future__ import annotations

import itertools
import math

import torch
from torch import Tensor, nn

from recipes.models import mlp


class Residual(nn.Module):
    """``x + dropout(mlp(norm(x)))``."""

    def __init__(self, width: int) -> None:
        super().__init__()
        inner = mlp(width, 2 * width, width, activation=nn.ReLU)
        self.branch = nn.Sequential(nn.LayerNorm(width), inner, nn.Dropout(0.1))

    def forward(self, x: Tensor) -> Tensor:
        result: Tensor = x + self.branch(x)
        return result


class Sine(nn.Module):
    """The activation of a SIREN."""

    def forward(self, x: Tensor) -> Tensor:
        return torch.sin(30 * x)


def siren(*widths: int) -> nn.Sequential:
    """Initialised as in Sitzmann et al.: Implicit Neural Representations with Periodic Activation
    Functions."""
    model = mlp(*widths, activation=Sine)
    for index, (fan_in, _) in enumerate(itertools.pairwise(widths)):
        bound = math.sqrt(6 / fan_in) / 30 if index else 1 / fan_in
        nn.init.uniform_(model.get_parameter(f"{2 * index}.weight"), -bound, bound)
    return model


class CharacterLSTM(nn.Module):
    """An embedding, one LSTM layer and a linear head."""

    def __init__(self, symbols: int, width: int = 128) -> None:
        super().__init__()
        self.symbols = nn.Embedding(symbols, 32)
        self.cell = nn.LSTM(32, width, batch_first=True)
        self.head = nn.Linear(width, symbols)

    def forward(self, text: Tensor) -> Tensor:
        logits: Tensor = self.head(self.cell(self.symbols(text))[0])
        return logits


class Factorisation(nn.Module):
    """The dot product of a user's and an item's embedding, from pairs ``(batch, 2)``."""

    def __init__(self, users: int, items: int, rank: int) -> None:
        super().__init__()
        self.users, self.items = nn.Embedding(users, rank), nn.Embedding(items, rank)
        for table in self.parameters():
            nn.init.normal_(table, std=0.1)

    def forward(self, pairs: Tensor) -> Tensor:
        scores: Tensor = (self.users(pairs[:, 0]) * self.items(pairs[:, 1])).sum(1)
        return scores


class PooledBlocks(nn.Module):
    """Pretrained encoder blocks, a mean over tokens, and a new linear head."""

    def __init__(self, blocks: nn.ModuleList, width: int, classes: int) -> None:
        super().__init__()
        self.blocks, self.head = blocks, nn.Linear(width, classes)

    def forward(self, hidden: Tensor) -> Tensor:
        for block in self.blocks:
            result = block(hidden)
            hidden = result[0] if isinstance(result, tuple) else result
        logits: Tensor = self.head(hidden.mean(1))
        return logits
