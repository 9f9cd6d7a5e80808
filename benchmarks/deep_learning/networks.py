"""The networks of the workloads."""

from __future__ import annotations

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.deep_learning.sources import DISTILGPT2, FIELDS, distances
from recipes.models import mlp


def _convolution(inputs: int, outputs: int, size: int = 3, stride: int = 1) -> nn.Sequential:
    convolution = nn.Conv2d(inputs, outputs, size, stride, size // 2, bias=False)
    return nn.Sequential(convolution, nn.BatchNorm2d(outputs))


def _pooled(channels: int) -> list[nn.Module]:
    return [nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(channels, 10)]


def resnet() -> nn.Module:
    """A stem and three residual blocks of 16, 32 and 64 channels."""
    from torchvision.models.resnet import BasicBlock

    halving = [BasicBlock(n, 2 * n, 2, _convolution(n, 2 * n, 1, 2)) for n in (16, 32)]
    stem = _convolution(1, 16, stride=2)
    return nn.Sequential(stem, nn.ReLU(), BasicBlock(16, 16), *halving, *_pooled(64))


class Transfer(nn.Module):
    """The first stages of a ResNet-18 that was trained on ImageNet, and a new head."""

    def __init__(self, stages: int) -> None:
        from huggingface_hub import hf_hub_download
        from safetensors.torch import load_file
        from torchvision.models import resnet18

        super().__init__()
        net = resnet18()
        net.load_state_dict(
            load_file(hf_hub_download("timm/resnet18.a1_in1k", "model.safetensors"))
        )
        self.layers = nn.Sequential(*[*net.children()][: 4 + stages], *_pooled(32 * 2**stages))

    def forward(self, pictures: Tensor) -> Tensor:
        logits: Tensor = self.layers(pictures.expand(-1, 3, -1, -1))
        return logits


class VisionTransformer(nn.Module):
    """Sixteen patches of 7 x 7 and a class token."""

    def __init__(self, width: int = 64, blocks: int = 3) -> None:
        super().__init__()
        self.patches = nn.Conv2d(1, width, 7, 7)
        self.token = nn.Parameter(torch.zeros(1, 1, width))
        self.positions = nn.Parameter(0.02 * torch.randn(1, 17, width))
        layers = (
            nn.TransformerEncoderLayer(
                width, 4, 2 * width, 0.0, "gelu", batch_first=True, norm_first=True
            )
            for _ in range(blocks)
        )
        self.blocks = nn.Sequential(*layers)
        self.head = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 10))

    def forward(self, pictures: Tensor) -> Tensor:
        x = self.patches(pictures).flatten(2).mT
        x = torch.cat([self.token.expand(len(x), -1, -1), x], 1) + self.positions
        logits: Tensor = self.head(self.blocks(x)[:, 0])
        return logits


class FlowMatching(nn.Module):
    """Returns the error of a residual perceptron's velocity, at fresh noise and a fresh time."""

    def __init__(self, size: int = 196, width: int = 256) -> None:
        super().__init__()
        self.first, self.last = nn.Linear(size + 16, width), nn.Linear(width, size)
        self.blocks = nn.ModuleList(
            nn.Sequential(nn.LayerNorm(width), mlp(width, width, width, activation=nn.SiLU))
            for _ in range(2)
        )

    def forward(self, pictures: Tensor) -> Tensor:
        noise, time = torch.randn_like(pictures), torch.rand(len(pictures), 1)
        phases = time * torch.arange(1, 9) * math.pi / 2
        x = self.first(torch.cat([noise.lerp(pictures, time), phases.sin(), phases.cos()], 1))
        for block in self.blocks:
            x = x + block(x)
        error: Tensor = self.last(x) - (pictures - noise)
        return error


class _TimedBlock(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.time = nn.Linear(16, width)
        self.halves = nn.ModuleList(
            nn.Sequential(nn.GroupNorm(4, width), nn.SiLU(), nn.Conv2d(width, width, 3, padding=1))
            for _ in range(2)
        )

    def forward(self, x: Tensor, time: Tensor) -> Tensor:
        inner = self.halves[0](x) + self.time(time)[..., None, None]
        result: Tensor = x + self.halves[1](inner)
        return result


class UNet(nn.Module):
    """Returns the error of the noise that it finds in a picture. Its last layer starts at zero."""

    def __init__(self, width: int = 16) -> None:
        super().__init__()
        self.first = nn.Conv2d(1, width, 3, padding=1)
        self.down = nn.Conv2d(width, 2 * width, 3, 2, 1)
        self.up = nn.ConvTranspose2d(2 * width, width, 2, 2)
        self.blocks = nn.ModuleList(_TimedBlock(n * width) for n in (1, 2, 1))
        last = nn.Conv2d(width, 1, 3, padding=1)
        for tensor in last.parameters():
            nn.init.zeros_(tensor)
        self.last = nn.Sequential(nn.GroupNorm(4, width), nn.SiLU(), last)

    def forward(self, pictures: Tensor) -> Tensor:
        noise = torch.randn_like(pictures)
        angle = torch.rand(len(pictures), 1) * math.pi / 2
        phases = angle * torch.arange(1, 9)
        time = torch.cat([phases.sin(), phases.cos()], 1)
        noisy = angle.cos() * pictures + angle.sin() * noise
        fine = self.blocks[0](self.first(noisy.view(-1, 1, 14, 14)), time)
        coarse = self.blocks[1](self.down(fine), time)
        error: Tensor = self.last(self.blocks[2](fine + self.up(coarse), time)).flatten(1) - noise
        return error


class Towers(nn.Module):
    """Returns the logits with which the upper halves of pictures pick their lower ones."""

    def __init__(self, width: int = 128) -> None:
        super().__init__()
        self.towers = nn.ModuleList(mlp(98, width, width, 32, activation=nn.GELU) for _ in range(2))
        self.temperature = nn.Parameter(torch.tensor(math.log(10)))

    def forward(self, pictures: Tensor) -> Tensor:
        halves = zip(self.towers, pictures.chunk(2, 1), strict=True)
        upper, lower = (F.normalize(tower(half)) for tower, half in halves)
        return self.temperature.exp() * upper @ lower.T


def matching(logits: Tensor, _: Tensor) -> Tensor:
    """The contrastive loss, in both directions."""
    partners = torch.arange(len(logits))
    return (F.cross_entropy(logits, partners) + F.cross_entropy(logits.T, partners)) / 2


class Clicks(nn.Module):
    """A table for each field, and a perceptron on their rows."""

    def __init__(self, rank: int = 16) -> None:
        super().__init__()
        self.tables = nn.ModuleList(nn.Embedding(size, rank) for size in FIELDS)
        for table in self.tables.parameters():
            nn.init.normal_(table, std=0.05)
        self.layers = mlp(rank * len(FIELDS), 128, 64, 1, activation=nn.ReLU)

    def forward(self, categories: Tensor) -> Tensor:
        rows = [table(column) for table, column in zip(self.tables, categories.T, strict=True)]
        logits: Tensor = self.layers(torch.cat(rows, 1))[:, 0]
        return logits


class Grids(nn.Module):
    """Features at four resolutions that start at 1e-4, and a small perceptron (Mueller et al.)."""

    def __init__(self) -> None:
        super().__init__()
        self.grids = nn.ParameterList(
            1e-4 * (2 * torch.rand(1, 2, side, side) - 1) for side in (16, 32, 64, 160)
        )
        self.layers = mlp(8, 64, 64, 3, activation=nn.ReLU)

    def forward(self, places: Tensor) -> Tensor:
        points = (2 * places - 1)[None, None]
        features = [F.grid_sample(grid, points, align_corners=True) for grid in self.grids]
        return torch.sigmoid(self.layers(torch.cat(features, 1)[0, :, 0].T))


class Augmented(nn.Module):
    """Two convolutions and a perceptron. In training, it shifts and mirrors its pictures."""

    def __init__(self) -> None:
        super().__init__()
        features = (_convolution(1, 16, stride=2), nn.ReLU(), _convolution(16, 32, stride=2))
        head = mlp(32 * 49, 32, 10, activation=nn.ReLU)
        self.layers = nn.Sequential(*features, nn.ReLU(), nn.Flatten(), head)

    def forward(self, pictures: Tensor) -> Tensor:
        if self.training:
            mirrored = torch.rand(len(pictures), 1, 1, 1) < 0.5
            pictures = pictures.flip(3).where(mirrored, pictures)
            pictures = pictures.roll(torch.randint(-2, 3, (2,)).tolist(), (2, 3))
        logits: Tensor = self.layers(pictures)
        return logits


class Field(nn.Module):
    """A perceptron on random Fourier features of a place."""

    def __init__(self, width: int = 128) -> None:
        super().__init__()
        self.waves = nn.Buffer(2 * math.pi * 10 * torch.randn(2, width // 2))
        self.layers = mlp(width, width, width, width, 3, activation=nn.ReLU)

    def forward(self, places: Tensor) -> Tensor:
        phases = places @ self.waves
        return torch.sigmoid(self.layers(torch.cat([phases.sin(), phases.cos()], 1)))


class FourierOperator(nn.Module):
    """Li et al.: Fourier Neural Operator for Parametric Partial Differential Equations."""

    def __init__(self, width: int = 32, modes: int = 16, depth: int = 4) -> None:
        super().__init__()
        self.lift, self.project = nn.Linear(1, width), mlp(width, 64, 1, activation=nn.GELU)
        self.local = nn.ModuleList(nn.Linear(width, width) for _ in range(depth))
        self.spectral = nn.ParameterList(
            torch.rand(width, width, modes, dtype=torch.cfloat) / width**2 for _ in range(depth)
        )

    def forward(self, functions: Tensor) -> Tensor:
        x = self.lift(functions[..., None])
        for local, weight in zip(self.local, self.spectral, strict=True):
            modes = torch.fft.rfft(x, dim=1)[:, : weight.shape[2]].transpose(0, 1).contiguous()
            mixed = torch.bmm(modes, weight.permute(2, 0, 1).contiguous()).transpose(0, 1)
            x = F.gelu(local(x) + torch.fft.irfft(mixed, x.shape[1], dim=1))
        result: Tensor = self.project(x)[..., 0]
        return result


class Potential(nn.Module):
    """Forces from an energy, by messages as in SchNet (Schuett et al.)."""

    def __init__(self, width: int = 64, depth: int = 2) -> None:
        super().__init__()
        self.atom = nn.Parameter(torch.randn(width))
        self.filters, self.updates = (
            nn.ModuleList(mlp(inputs, width, width, activation=nn.SiLU) for _ in range(depth))
            for inputs in (16, width)
        )
        self.energy = mlp(width, width, 1, activation=nn.SiLU)

    def forward(self, positions: Tensor) -> Tensor:
        atoms = positions.shape[1]
        others = (~torch.eye(atoms, dtype=torch.bool)).nonzero()[:, 1]
        with torch.enable_grad():
            positions = positions.detach().requires_grad_()
            offsets = distances(positions)[..., None] - torch.linspace(0.4, 2.4, 16)
            basis, x = (
                torch.exp(-12 * offsets.square()),
                self.atom.expand(len(positions), atoms, -1),
            )
            for weights, update in zip(self.filters, self.updates, strict=True):
                neighbours = x.index_select(1, others).unflatten(1, (atoms, -1))
                x = x + update((weights(basis) * neighbours).sum(2))
            energy = self.energy(x).sum()
            return -torch.autograd.grad(energy, positions, create_graph=self.training)[0]


class Adapted(nn.Module):
    """A frozen layer plus a product of low rank, one factor of which starts at zero (LoRA)."""

    def __init__(self, layer: nn.Module, inputs: int, outputs: int, rank: int = 8) -> None:
        super().__init__()
        self.layer = layer
        self.down, self.up = nn.Linear(inputs, rank, False), nn.Linear(rank, outputs, False)
        nn.init.zeros_(self.up.weight)

    def forward(self, x: Tensor) -> Tensor:
        result: Tensor = self.layer(x) + self.up(2 * self.down(x))
        return result


def with_adapters(model: nn.Module) -> nn.Module:
    """Freeze a model, and adapt each of its linear layers."""
    for module in [*model.requires_grad_(False).modules()]:
        for name, child in module.named_children():
            if isinstance(child, nn.Linear):
                setattr(module, name, Adapted(child, child.in_features, child.out_features))
    return model


class DistilGPT2(nn.Module):
    """The pretrained model, from tokens to logits."""

    def __init__(self) -> None:
        from transformers import AutoModelForCausalLM

        super().__init__()
        self.model: Any = AutoModelForCausalLM.from_pretrained(DISTILGPT2)

    def forward(self, tokens: Tensor) -> Tensor:
        logits: Tensor = self.model(tokens, use_cache=False).logits
        return logits
