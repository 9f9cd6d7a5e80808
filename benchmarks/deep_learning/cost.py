"""The time of a step and the memory of the state, beside fused AdamW's."""

from __future__ import annotations

import functools
import itertools
import statistics
import time
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from benchmarks.deep_learning.tasks import cross_entropy
from benchmarks.report import Table, in_parallel
from recipes.models import CharacterTransformer, mlp
from torch_gn import RGGN

Built = tuple[nn.Module, Callable[[], Tensor]]


def _perceptron(width: int, batch: int) -> Built:
    model = mlp(width, width, width, width, 10, activation=nn.ReLU)
    x, y = torch.randn(8, batch, width), torch.randint(10, (8, batch))
    turns = itertools.cycle(zip(x, y, strict=True))
    return model, lambda: cross_entropy(model((pair := next(turns))[0]), pair[1])


def _transformer(width: int) -> Built:
    model = CharacterTransformer(65, 32, width)
    return model, lambda: cross_entropy(
        model(torch.randint(65, (16, 32))), torch.randint(65, (512,))
    )


def _resnet() -> Built:
    from torchvision.models import resnet18

    model = resnet18(num_classes=10)
    return model, lambda: cross_entropy(model(torch.randn(32, 3, 32, 32)), torch.randint(10, (32,)))


def _distilgpt2() -> Built:
    from transformers import AutoModelForCausalLM

    model: Any = AutoModelForCausalLM.from_pretrained("distilbert/distilgpt2").train()
    return model, lambda: model(text := torch.randint(50257, (4, 64)), labels=text).loss


MODELS: dict[str, tuple[Callable[[], Built], int]] = {
    "distilgpt2, 4 x 64 tokens": (_distilgpt2, 22),
    "ResNet-18, 32 images of 32 x 32": (_resnet, 44),
    "transformer of width 64, 16 x 32 tokens": (functools.partial(_transformer, 64), 250),
    "transformer of width 208": (functools.partial(_transformer, 208), 125),
    "perceptron of width 320, batch 256": (functools.partial(_perceptron, 320, 256), 250),
    "perceptron of width 1,024, batch 256": (functools.partial(_perceptron, 1024, 256), 125),
    "perceptron of width 1,024, batch 32": (functools.partial(_perceptron, 1024, 32), 125),
}
_SKIPPED = 9  # The first steps choose the solver, and survey the curvature more often.


def _state_bytes(optimizer: torch.optim.Optimizer) -> int:
    values = (value for state in optimizer.state.values() for value in state.values())
    return sum(value.nbytes for value in values if isinstance(value, Tensor))


def _measure(name: str) -> list[Any]:
    """The two optimizers take turns, so that both meet the same machine."""
    build, steps = MODELS[name]
    (model, loss), (other, other_loss) = build(), build()
    ours = RGGN(model.parameters(), stochastic=True)
    adam = torch.optim.AdamW(other.parameters(), 1e-4, fused=True)
    times = []
    for _ in range(_SKIPPED + steps):
        start = time.process_time()
        ours.step(loss)
        middle = time.process_time()
        adam.zero_grad()
        other_loss().backward()
        adam.step()
        times.append((middle - start, time.process_time() - middle))
    own, theirs = (statistics.mean(column) for column in zip(*times[_SKIPPED:], strict=True))
    size = f"{sum(p.numel() for p in model.parameters()):,}"
    return [size, 1e3 * theirs, 1e3 * own, own / theirs, _state_bytes(ours) / _state_bytes(adam)]


def cost_table() -> Table:
    """Mean times, with the passes and the renewals of the curvature."""
    header = ["model", "parameters", "AdamW, ms", "RGGN, ms", "time ratio", "state ratio"]
    table = Table("deep-cost", header)
    for name, row in zip(MODELS, in_parallel(_measure, [(name,) for name in MODELS]), strict=True):
        table.add(name, *row)
    return table
