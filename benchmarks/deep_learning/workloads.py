"""Ten workloads that are shaped like real ones: fresh data, and batches of a real size."""

from __future__ import annotations

import functools

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.deep_learning import networks, sources
from benchmarks.deep_learning.task import Task, cross_entropy, kept
from recipes.models import CharacterTransformer
from recipes.training import warm_up_and_decay

_gpt = functools.partial(CharacterTransformer, sources.SYMBOLS, sources.CONTEXT, width=96)


def _pretrain(steps: int = 4000) -> dict[str, Tensor]:
    model, data = _gpt(), sources.source_code()
    optimizer = torch.optim.AdamW(model.parameters(), weight_decay=0.1, fused=True)
    for step, rows in enumerate(torch.randint(len(data.x), (steps, 16))):
        optimizer.param_groups[0]["lr"] = 6e-3 * warm_up_and_decay((step + 0.5) / steps)
        optimizer.zero_grad()
        cross_entropy(model(data.x[rows]), data.y[rows]).backward()
        optimizer.step()
    return model.state_dict()


def _pretrained() -> nn.Module:
    """The language model, after a long run of AdamW on source code."""
    model = _gpt()
    model.load_state_dict(kept("gpt", _pretrain))
    return model


DEVELOPMENT = {
    "language model": Task(320, 16, sources.source_code, _gpt),
    "flow matching": Task(400, 500, sources.small_pictures, networks.FlowMatching, F.mse_loss, -8),
    "neural operator": Task(500, 32, sources.burgers, networks.FourierOperator, F.mse_loss, -6),
    "potential": Task(500, 32, sources.clusters, networks.Potential, F.mse_loss),
    "LoRA": Task(300, 12, sources.shakespeare, lambda: networks.with_adapters(_pretrained())),
    "transfer": Task(150, 128, sources.fashion, lambda: networks.Transfer(stages=2), power=-8),
}
"""RGGN's constants were chosen on these."""

HELD_OUT = {
    "ResNet": Task(300, 128, sources.fashion, networks.resnet, power=-6),
    "vision transformer": Task(400, 100, sources.fashion, networks.VisionTransformer, power=-8),
    "neural field": Task(600, 2000, sources.photograph, networks.Field, F.mse_loss),
    "full fine-tuning": Task(200, 16, sources.manual, _pretrained, power=-9),
}
"""These were run once the constants were frozen."""

LARGE = {
    "distilgpt2, LoRA": Task(
        40, 8, sources.shakespeare_tokens, lambda: networks.DistilGPT2(adapters=True)
    ),
    "distilgpt2, all weights": Task(
        40, 8, sources.shakespeare_tokens, lambda: networks.DistilGPT2(adapters=False), power=-11
    ),
    "ResNet-18, new head": Task(80, 128, sources.fashion, lambda: networks.Transfer(4), power=-8),
    "transformer 512 wide": Task(120, 16, sources.source_code, lambda: _gpt(width=512), power=-9),
}
"""Models of a real size, in runs that a processor can afford."""
