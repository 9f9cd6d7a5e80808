"""The time of a step and the memory of the state, beside fused AdamW's, as models grow."""

from __future__ import annotations

import functools
import time
from collections.abc import Callable, Iterator

import torch
from torch import Tensor, nn

from benchmarks.deep_learning.networks import DistilGPT2
from benchmarks.deep_learning.task import cross_entropy
from benchmarks.report import Table, in_parallel
from recipes.models import CharacterTransformer
from torch_gn import RGGN
from torch_gn.kronecker.batches import RENEWAL

Built = tuple[nn.Module, Tensor, Tensor]


def _resnet() -> Built:
    from torchvision.models import resnet18

    return resnet18(), torch.randn(32, 3, 224, 224), torch.randint(1000, (32,))


def _distilgpt2() -> Built:
    text = torch.randint(50257, (8, 512))
    return DistilGPT2().train(), text, text


def _transformer(blocks: int) -> Built:
    text = torch.randint(128, (8, 512))
    return CharacterTransformer(128, 512, 512, blocks), text, text


MODELS: dict[str, Callable[[], Built]] = {
    "distilgpt2, 8 x 512 tokens": _distilgpt2,
    "transformer, 20 blocks of width 512, 8 x 512 tokens": functools.partial(_transformer, 20),
    "the same with 2 blocks": functools.partial(_transformer, 2),
    "ResNet-18, 32 images of 224 x 224": _resnet,
}


def _seconds(function: Callable[[], object], repeats: int) -> float:
    start = time.process_time()
    for _ in range(repeats):
        function()
    return (time.process_time() - start) / repeats


def _mebibytes(optimizer: torch.optim.Optimizer) -> float:
    values = (value for state in optimizer.state.values() for value in state.values())
    return sum(value.nbytes for value in values if isinstance(value, Tensor)) / 2**20


def measure(name: str) -> list[float]:
    """Parameters, seconds for the passes, and each optimizer's seconds and MiB."""
    model, x, y = MODELS[name]()
    passes = _seconds(lambda: cross_entropy(model(x), y).backward(), 1)
    found = [sum(p.numel() for p in model.parameters()), passes]
    for optimizer in torch.optim.AdamW(model.parameters(), fused=True), RGGN(model.parameters()):
        _seconds(optimizer.step, 5)  # The first steps renew the bases more often.
        found += [_seconds(optimizer.step, RENEWAL), _mebibytes(optimizer)]
    return found


def run() -> Iterator[Table]:
    """Means over one period between renewals, on one thread."""
    times = ["passes, s", "AdamW, s", "RGGN, s", "time ratio"]
    table = Table("deep-cost", ["model", "parameters", *times, "state, MiB", "state ratio"])
    for name, row in zip(MODELS, in_parallel(measure, [(name,) for name in MODELS]), strict=True):
        size, passes, adamw, theirs, ours, state = row
        ratio = (passes + ours) / (passes + adamw)
        table.add(name, f"{size:,}", passes, adamw, ours, ratio, state, state / theirs)
    yield table
