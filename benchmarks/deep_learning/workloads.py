"""Workloads that are shaped like real ones: fresh data, and batches of a real size."""

from __future__ import annotations

import functools

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.deep_learning import networks, sequences, sources
from benchmarks.deep_learning.task import Task, cross_entropy, kept
from recipes.models import CharacterTransformer, mlp
from recipes.training import warm_up_and_decay

_gpt = functools.partial(CharacterTransformer, sources.SYMBOLS, sources.CONTEXT, width=96)


def _pretrain(steps: int = 2000) -> dict[str, Tensor]:
    model, data = _gpt(), sources.backwards()
    optimizer = torch.optim.AdamW(model.parameters(), weight_decay=0.1, fused=True)
    for step, rows in enumerate(torch.randint(len(data.x), (steps, 16))):
        optimizer.param_groups[0]["lr"] = 6e-3 * warm_up_and_decay((step + 0.5) / steps)
        optimizer.zero_grad()
        cross_entropy(model(data.x[rows]), data.y[rows]).backward()
        optimizer.step()
    return model.state_dict()


def _pretrained() -> nn.Module:
    """The language model, after a long run of AdamW on a related language."""
    model = _gpt()
    model.load_state_dict(kept("pretrained", _pretrain))
    return model


def _stretched(
    steps: int, tokens: int, width: int, blocks: int, power: int, like: str | None = None
) -> Task:
    model = functools.partial(_gpt, width=width, blocks=blocks)
    return Task(
        steps, tokens // sources.CONTEXT, sources.shakespeare, model, power=power, like=like
    )


_clicked = F.binary_cross_entropy_with_logits

DEVELOPMENT = {
    "flow matching": Task(400, 500, sources.small_pictures, networks.FlowMatching, F.mse_loss),
    "neural operator": Task(500, 32, sources.burgers, networks.FourierOperator, F.mse_loss, -6),
    "LoRA": Task(
        300, 12, sources.shakespeare, lambda: networks.with_adapters(_pretrained()), power=-6
    ),
    "full fine-tuning": Task(200, 16, sources.shakespeare, _pretrained, power=-8),
    "transfer": Task(150, 128, sources.fashion, lambda: networks.Transfer(stages=2)),
    "U-Net": Task(250, 32, sources.small_pictures, networks.UNet, F.mse_loss, -6),
    "LSTM": Task(300, 16, sources.shakespeare, sequences.CharacterLSTM, power=-5),
    "Llama": Task(300, 8, sources.words, sequences.Llama, power=-7),
    "click rates": Task(300, 1024, sources.clicks, networks.Clicks, _clicked, -6),
    "feature grids": Task(300, 4096, sources.photograph, networks.Grids, F.mse_loss, -5),
    "width 64": _stretched(120, 512, width=64, blocks=1, power=-5),
    "width 256": _stretched(120, 512, width=256, blocks=1, power=-7),
    "300 steps": _stretched(300, 256, width=64, blocks=2, power=-6),
}
"""The step's rule and constants were chosen on these."""

HELD_OUT = {
    "language model": Task(320, 16, sources.shakespeare, _gpt, power=-6),
    "potential": Task(500, 32, sources.clusters, networks.Potential, F.mse_loss, -6),
    "ResNet": Task(300, 128, sources.fashion, networks.resnet, power=-6),
    "vision transformer": Task(400, 100, sources.fashion, networks.VisionTransformer),
    "neural field": Task(600, 2000, sources.photograph, networks.Field, F.mse_loss, -6),
    "experts": Task(300, 16, sources.shakespeare, sequences.mixture_of_experts, power=-6),
    "CTC": Task(300, 32, sources.frames, sequences.Listener, sequences.ctc, -6),
    "contrastive": Task(300, 400, sources.halves, networks.Towers, networks.matching),
    "width 768": _stretched(120, 512, width=768, blocks=1, power=-9, like="width 256"),
    "10 blocks": _stretched(300, 256, width=64, blocks=10, power=-7, like="300 steps"),
    "10,000 steps": _stretched(10_000, 256, width=64, blocks=2, power=-7),
    "8,192 tokens": _stretched(120, 8192, width=64, blocks=1, power=-5, like="width 64"),
    "ResNet-18": Task(
        80, 128, sources.fashion, lambda: networks.Transfer(4), power=-8, like="transfer"
    ),
    "distilgpt2": Task(
        40, 8, sources.shakespeare_tokens, networks.DistilGPT2, power=-11, like="full fine-tuning"
    ),
}
"""These were run once the rule was frozen."""

_perceptron = functools.partial(mlp, 8, 64, 64, 1, activation=nn.ReLU)

LITTLE_DATA = {
    "augmented pictures": Task(800, 50, sources.few_pictures, networks.Augmented, looks=20),
    "short text": Task(500, 8, sources.short_text, lambda: _gpt(width=64, blocks=1), looks=20),
    "noisy table": Task(2000, 50, sources.noisy_table, _perceptron, F.mse_loss, looks=20),
}
"""Runs of 16 to 100 epochs, which are compared by their losses."""

WITH_MUON = ("width 64", "width 256", "width 768", "300 steps", "language model", "Llama")
"""Muon's search takes longer than AdamW's, so it runs on the plain transformers alone."""

TASKS = DEVELOPMENT | HELD_OUT | LITTLE_DATA
