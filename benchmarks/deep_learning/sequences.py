"""The workloads' networks for text and speech, beside the recipes' transformer."""

from __future__ import annotations

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.deep_learning import sources
from recipes.models import CharacterTransformer


def _rotary(x: Tensor) -> Tensor:
    """Turns the pairs of ``(..., length, size)`` by angles that grow with the position."""
    length, size = x.shape[-2:]
    angles = torch.arange(length)[:, None] * 1e4 ** (-torch.arange(0, size, 2) / size)
    first, second = x.chunk(2, -1)
    cos, sin = angles.cos(), angles.sin()
    return torch.cat([first * cos - second * sin, first * sin + second * cos], -1)


class _LlamaBlock(nn.Module):
    def __init__(self, width: int, hidden: int) -> None:
        super().__init__()
        self.norms = nn.ModuleList(nn.RMSNorm(width) for _ in range(2))
        self.project = nn.ModuleList(nn.Linear(width, width, False) for _ in range(3))
        self.join = nn.Linear(width, width, False)
        self.gate = nn.Linear(width, hidden, False)
        self.up = nn.Linear(width, hidden, False)
        self.down = nn.Linear(hidden, width, False)

    def forward(self, x: Tensor) -> Tensor:
        normed = self.norms[0](x)
        query, key, value = (
            layer(normed).unflatten(2, (4, -1)).transpose(1, 2) for layer in self.project
        )
        mixed = F.scaled_dot_product_attention(_rotary(query), _rotary(key), value, is_causal=True)
        x = x + self.join(mixed.transpose(1, 2).flatten(2))
        normed = self.norms[1](x)
        result: Tensor = x + self.down(F.silu(self.gate(normed)) * self.up(normed))
        return result


class Llama(nn.Module):
    """A tied table, RMSNorm, rotary positions, gated layers, and weights of size 0.02."""

    def __init__(self, width: int = 64, hidden: int = 172, blocks: int = 2) -> None:
        super().__init__()
        self.table = nn.Embedding(sources.WORDS, width)
        layers = (_LlamaBlock(width, hidden) for _ in range(blocks))
        self.blocks = nn.Sequential(*layers, nn.RMSNorm(width))
        for weight in self.parameters():
            if weight.ndim > 1:
                nn.init.normal_(weight, std=0.02)

    def forward(self, tokens: Tensor) -> Tensor:
        return F.linear(self.blocks(self.table(tokens)), self.table.weight)


class _Experts(nn.Module):
    """Each token goes to one expert. Their weights are stacked, and nothing evens out their use."""

    def __init__(self, width: int, hidden: int, count: int) -> None:
        super().__init__()
        self.router = nn.Linear(width, count, False)
        self.up = nn.Parameter(torch.randn(count, hidden, width) / (3 * width) ** 0.5)
        self.down = nn.Parameter(torch.randn(count, width, hidden) / (3 * hidden) ** 0.5)

    def forward(self, x: Tensor) -> Tensor:
        tokens = x.flatten(0, 1)
        share, choice = self.router(tokens).softmax(1).max(1)
        order = choice.argsort(stable=True)
        parts = tokens[order].split(choice.bincount(minlength=len(self.up)).tolist())
        experts = zip(parts, self.up, self.down, strict=True)
        outputs = torch.cat([F.gelu(part @ up.T) @ down.T for part, up, down in experts])
        result: Tensor = (outputs[order.argsort()] * share[:, None]).view_as(x)
        return result


def mixture_of_experts(width: int = 64) -> nn.Module:
    """The transformer, with four experts in place of each perceptron."""
    model = CharacterTransformer(sources.SYMBOLS, sources.CONTEXT, width)
    for block in model.blocks:
        block.feed = nn.Sequential(nn.LayerNorm(width), _Experts(width, 2 * width, 4))
    return model


class CharacterLSTM(nn.Module):
    """An embedding, one LSTM layer and a linear head."""

    def __init__(self, symbols: int = sources.SYMBOLS, width: int = 128) -> None:
        super().__init__()
        self.symbols = nn.Embedding(symbols, 32)
        self.cell = nn.LSTM(32, width, batch_first=True)
        self.head = nn.Linear(width, symbols)

    def forward(self, text: Tensor) -> Tensor:
        logits: Tensor = self.head(self.cell(self.symbols(text))[0])
        return logits


class Listener(nn.Module):
    """Residual blocks of a depthwise and a pointwise convolution, from frames to phones."""

    def __init__(self, width: int = 64, blocks: int = 3) -> None:
        super().__init__()
        self.first = nn.Conv1d(sources.FEATURES, width, 4, 2, 1)
        self.blocks = nn.ModuleList(
            nn.Sequential(
                nn.Conv1d(width, width, 7, padding=3, groups=width),
                nn.GroupNorm(1, width),
                nn.Conv1d(width, width, 1),
                nn.GELU(),
            )
            for _ in range(blocks)
        )
        self.head = nn.Conv1d(width, sources.PHONES, 1)

    def forward(self, frames: Tensor) -> Tensor:
        x = self.first(frames)
        for block in self.blocks:
            x = x + block(x)
        logits: Tensor = self.head(x)
        return logits


def ctc(logits: Tensor, phones: Tensor) -> Tensor:
    """For logits ``(utterances, phones, frames)``, of which the first is the blank."""
    count, _, frames = logits.shape
    scores = logits.permute(2, 0, 1).log_softmax(2)
    lengths = torch.full((count,), frames), torch.full((count,), phones.shape[1])
    return F.ctc_loss(scores, phones, *lengths)
