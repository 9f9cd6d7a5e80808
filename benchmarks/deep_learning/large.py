"""Models of the size that people train on a GPU, with random weights."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn


class Large(NamedTuple):
    """``loss`` takes the model, and makes up a batch on its device."""

    model: Callable[[], nn.Module]
    loss: Callable[[nn.Module], Tensor]


def _gpt2() -> nn.Module:
    from transformers import GPT2Config, GPT2LMHeadModel

    return GPT2LMHeadModel(GPT2Config())


def _llama() -> nn.Module:
    from transformers import LlamaConfig, LlamaForCausalLM

    config = LlamaConfig(
        vocab_size=128_256,
        hidden_size=2048,
        intermediate_size=8192,
        num_hidden_layers=16,
        num_attention_heads=32,
        num_key_value_heads=8,
        tie_word_embeddings=True,
    )
    return LlamaForCausalLM(config)


def _resnet() -> nn.Module:
    from torchvision.models import resnet50

    model: nn.Module = resnet50()
    return model


def _on_tokens(passages: int) -> Callable[[nn.Module], Tensor]:
    def loss(model: nn.Module) -> Tensor:
        tokens = torch.randint(50_000, (passages, 1024), device=next(model.parameters()).device)
        value: Tensor = model(tokens, labels=tokens, use_cache=False).loss
        return value

    return loss


def _on_pictures(model: nn.Module) -> Tensor:
    device = next(model.parameters()).device
    logits = model(torch.randn(256, 3, 224, 224, device=device))
    return nn.functional.cross_entropy(logits, torch.randint(1000, (256,), device=device))


LARGE = {
    "GPT-2": Large(_gpt2, _on_tokens(16)),
    "ResNet-50": Large(_resnet, _on_pictures),
    "Llama 1B": Large(_llama, _on_tokens(8)),
}
