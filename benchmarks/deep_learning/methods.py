"""The optimizers that are compared, each from its own package."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any
from unittest import mock

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from torch_gn import RGGN


@dataclass(frozen=True)
class Setting:
    """A peak learning rate, a decoupled weight decay, the betas, and clipping at a norm of 1."""

    rate: float = 1.0
    decay: float = 0.0
    beta1: float = 0.9
    beta2: float = 0.999
    clipped: bool = False

    @property
    def betas(self) -> tuple[float, float]:
        """As AdamW takes them."""
        return self.beta1, self.beta2


@dataclass(frozen=True)
class Method:
    """How to build the optimizers, and whether they follow the schedule."""

    build: Callable[[nn.Module, Setting], list[Optimizer]]
    scheduled: bool = True


def _alias(parameter: Tensor, flat: bool = False) -> Tensor:
    """A parameter as the peers take it: real, and with ``flat`` a matrix. They share memory."""

    def view(tensor: Tensor) -> Tensor:
        tensor = torch.view_as_real(tensor.contiguous()) if tensor.is_complex() else tensor
        return tensor.flatten(1) if flat else tensor

    def hand_over(parameter: Any) -> None:
        alias.grad, parameter.grad = view(parameter.grad), None

    if view(parameter).shape == parameter.shape:
        return parameter
    alias = nn.Parameter(view(parameter.detach()))
    parameter.register_post_accumulate_grad_hook(hand_over)
    return alias


def trainable(model: nn.Module) -> list[Tensor]:
    """The parameters that are not frozen."""
    return [p for p in model.parameters() if p.requires_grad]


def _real(model: nn.Module) -> list[Tensor]:
    return [_alias(p) for p in trainable(model)]


def _adamw(tensors: list[Tensor], setting: Setting) -> Optimizer:
    return torch.optim.AdamW(
        tensors, setting.rate, setting.betas, weight_decay=setting.decay, fused=True
    )


class _Muon32(torch.optim.Muon):
    """PyTorch's Muon orthogonalises in bfloat16, which many processors only emulate."""

    def step(self, closure: Any = None) -> Any:
        with mock.patch.object(Tensor, "bfloat16", Tensor.clone):
            return super().step(closure)


def _muon(model: nn.Module, setting: Setting) -> list[Optimizer]:
    """AdamW takes vectors, embeddings and single rows, as Muon's authors advise."""
    tables = {id(m.weight) for m in model.modules() if isinstance(m, nn.Embedding)}
    matrices, rest = [], []
    for p in trainable(model):
        if p.ndim > 1 and len(p) > 1 and id(p) not in tables:
            matrices.append(_alias(p, flat=True))
        else:
            rest.append(_alias(p))
    kind = _Muon32 if matrices[0].is_cpu else torch.optim.Muon
    muon = kind(
        matrices, setting.rate, setting.decay, setting.beta1, adjust_lr_fn="match_rms_adamw"
    )
    return [muon, *([_adamw(rest, setting)] if rest else [])]


def _rggn(model: nn.Module, setting: Setting) -> list[Optimizer]:
    return [RGGN(trainable(model), weight_decay=setting.decay)]


PEERS = {
    "AdamW": Method(lambda model, setting: [_adamw(_real(model), setting)]),
    "Muon": Method(_muon),
}
OURS = Method(_rggn)
UNSCHEDULED = Method(_rggn, scheduled=False)
