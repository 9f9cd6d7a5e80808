"""Cuts a sequential model into stages, and runs it from given states."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from torch_gn.autograd.private import has_forward_hooks


def _is_plain_sequence(module: nn.Module) -> bool:
    return isinstance(module, nn.Sequential) and type(module).forward is nn.Sequential.forward


def _layers(model: nn.Module) -> list[nn.Module]:
    if isinstance(model, nn.Sequential) and _is_plain_sequence(model):
        return [
            x for child in model for x in ([child] if has_forward_hooks(child) else _layers(child))
        ]
    return [model]


def _is_activation(layer: nn.Module) -> bool:
    home = nn.modules.activation.__name__
    known = any(cls.__module__ == home for cls in type(layer).__mro__)
    return known and not isinstance(layer, nn.MultiheadAttention)


def unwrapped(model: nn.Module) -> nn.Sequential:
    """The sequential model, out of its ``DistributedDataParallel`` or compiled wrapper."""
    model = getattr(model, "_orig_mod", model)
    model = model.module if isinstance(model, DistributedDataParallel) else model
    if not isinstance(model, nn.Sequential) or not _is_plain_sequence(model):
        raise TypeError(
            f"MultipleShootingALM cannot cut a {type(model).__name__} into stages. Pass an "
            "nn.Sequential, of which a block with its own forward can be a layer, or use RGGN."
        )
    return model


def holder_of(parameters: Sequence[Tensor], called: Iterable[nn.Sequential]) -> nn.Sequential:
    """The sequential model, among those that a closure called, with the most of the parameters."""
    own = {id(parameter) for parameter in parameters}
    counts = {m: sum(id(p) in own for p in m.parameters()) for m in called if _is_plain_sequence(m)}
    if not any(counts.values()):
        raise ValueError(
            "The closure calls no nn.Sequential that holds the optimizer's parameters, so "
            "MultipleShootingALM has nothing to cut into stages. Pass states= for a rollout, "
            "or use RGGN."
        )
    return max(counts, key=counts.__getitem__)


def cut(model: nn.Sequential, cuts: Sequence[int] | None) -> list[list[nn.Module]]:
    """The stages, cut before the given layers of the flattened model or after each activation."""
    layers = _layers(model)
    weighted = [i for i, layer in enumerate(layers) if next(layer.parameters(), None) is not None]
    if cuts is None and weighted:
        inner = range(weighted[0] + 1, weighted[-1] + 1)
        cuts = [i for i in inner if _is_activation(layers[i - 1])]
        cuts = cuts or weighted[1:]  # Blocks that keep their activations inside
    if not cuts:
        raise ValueError(
            "The model has only one stage. Give it two layers with parameters, name the cuts with "
            "cuts=[...], or use RGGN."
        )
    edges = [0, *cuts, len(layers)]
    if any(not isinstance(b, int) or a >= b for a, b in itertools.pairwise(edges)):
        raise ValueError(
            f"cuts={list(cuts)} is not valid. Pass increasing whole numbers from 1 to "
            f"{len(layers) - 1}: positions among the model's layers, with nested ones flattened."
        )
    return [layers[a:b] for a, b in itertools.pairwise(edges)]


@dataclass
class Sweep:
    """One call of the model.

    Attributes:
        tail: What each layer of the last stage computes.
        predicted: What each stage but the last computes.
        gaps: Leaves that hold each state less its prediction.
        states: Their sums, which the next stage reads. Derivatives run through them along the
            whole chain, though their values are the given states.
    """

    inputs: Tensor
    output: Tensor
    tail: list[Tensor] = field(default_factory=list)
    predicted: list[Tensor] = field(default_factory=list)
    gaps: list[Tensor] = field(default_factory=list)
    states: list[Tensor] = field(default_factory=list)


class Shooting:
    """Stands in for a model's ``forward`` during a step."""

    def __init__(self, model: nn.Sequential, cuts: Sequence[int] | None) -> None:
        self.model = model
        self.stages = cut(model, cuts)
        self.sweeps: list[Sweep] = []
        self.states: Tensor | None = None
        """The flat states for the next call, or None to let the stages set them."""
        self.relative = False
        """Whether ``states`` holds each state's gap instead."""

    @contextlib.contextmanager
    def installed(self) -> Iterator[None]:
        """Route calls of the model here."""
        before = vars(self.model).get("forward")
        vars(self.model)["forward"] = self._forward
        try:
            yield
        finally:
            del vars(self.model)["forward"]
            if before is not None:
                vars(self.model)["forward"] = before

    def _forward(self, input: Any) -> Tensor:
        sweep = Sweep(input, input)
        value = input
        used = 0
        for index, stage in enumerate(self.stages):
            for layer in stage:
                value = layer(value)
                if stage is self.stages[-1] and isinstance(value, Tensor):
                    sweep.tail.append(value)
            if not isinstance(value, Tensor) or not value.is_floating_point() or not value.ndim:
                raise ValueError(
                    f"Stage {index} returns a {type(value).__name__}, but a state must be one real "
                    "tensor with samples first. Move the cut with cuts=[...], or use RGGN."
                )
            if index < len(self.stages) - 1:
                gap = torch.zeros_like(value, dtype=torch.promote_types(value.dtype, torch.float32))
                if self.states is not None:
                    state = self.states[used : used + value.numel()].view(value.shape)
                    gap = state.clone() if self.relative else state - value.detach()
                    used += value.numel()
                sweep.predicted.append(value)
                sweep.gaps.append(gap.requires_grad_())
                sweep.states.append(value + gap)
                value = sweep.states[-1].clone()  # The next layer may work in place.
        sweep.output = value
        self.sweeps.append(sweep)
        return value

    def take(self) -> Sweep:
        """The one call that the closure has just made."""
        sweeps = self.sweeps
        self.sweeps = []
        if len(sweeps) != 1:
            raise ValueError(
                f"The closure called the model {len(sweeps)} times, but MultipleShootingALM needs "
                "exactly one call, model(x). Join several inputs with torch.cat, or use RGGN."
            )
        return sweeps[0]
