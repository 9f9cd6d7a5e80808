"""Regression data from random teacher networks."""

from __future__ import annotations

import torch
from torch import Tensor, nn


def softplus_network(inputs: int) -> nn.Sequential:
    """Evens et al.'s network: hidden widths 20 and 5, no biases, Kaiming weights, float64."""
    layers = [nn.Linear(a, b, bias=False).double() for a, b in ((inputs, 20), (20, 5), (5, 1))]
    for layer in layers:
        nn.init.kaiming_normal_(layer.weight)
    return nn.Sequential(layers[0], nn.Softplus(), layers[1], nn.Softplus(), layers[2])


@torch.no_grad()
def teacher_data(samples: int, inputs: int, noise: float, seed: int) -> tuple[Tensor, Tensor]:
    """Evens et al.'s data: correlated normal inputs, and a `softplus_network` plus noise."""
    torch.manual_seed(seed)
    teacher = softplus_network(inputs)
    mean, mixing = 0.2 * torch.randn(inputs), 0.2 * torch.randn(inputs, inputs)
    x = (mean + torch.randn(samples, inputs) @ mixing).double()
    return x, teacher(x) + noise * torch.randn(samples, 1)


@torch.no_grad()
def multi_output_data(samples: int, snr: float, seed: int) -> tuple[Tensor, Tensor]:
    """Pillutla et al.'s data: 128 inputs with variances ``1 / j^2``, 10 outputs, Laplace noise.

    The teacher has 256 ReLU units and standard normal weights ``w``, and the noise's scale is
    ``|w| / sqrt(snr)``. Targets are divided by 16, which gives the signal a size near 1.
    """
    torch.manual_seed(seed)
    first, second = torch.randn(128, 256), torch.randn(256, 10)
    x = torch.randn(samples, 128) / torch.arange(1, 129)
    scale = ((first.square().sum() + second.square().sum()) / snr).sqrt()
    noise = torch.empty(2, samples, 10).exponential_().diff(dim=0)[0]
    return x, ((x @ first).relu() @ second + scale * noise) / 16
