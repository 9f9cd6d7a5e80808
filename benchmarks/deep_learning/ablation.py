"""What each part of the cheap step is worth, in steps, and what Gauss-Newton factors would add."""

from __future__ import annotations

import contextlib
import dataclasses
import statistics
from collections.abc import Iterator
from typing import Any
from unittest import mock

import torch
import torch.nn.functional as F
from torch import Tensor

from benchmarks.deep_learning.methods import OURS, Method, Setting, trainable
from benchmarks.deep_learning.task import Task, cross_entropy
from benchmarks.deep_learning.training import train
from benchmarks.deep_learning.tuning import TASKS, adamw_length
from benchmarks.deep_learning.workloads import DEVELOPMENT
from benchmarks.report import Table, in_parallel
from torch_gn import kronecker as bases
from torch_gn.methods.kronecker import length, stack

_WHOLE, _GAUSS_NEWTON = "the whole step", "with Gauss-Newton factors"
_NEVER = 1e30
CHANGES: dict[str, tuple[Any, str, Any]] = {
    "no rotation": (bases, "block_size", lambda *_: 1),
    "no share of the last gradient": (stack, "LATEST", 0.0),
    "no warm-up": (length, "START", 1.0),
    "no debt": (length, "SLACK", 1e-6),
    "growth at any lr": (length, "PACE", 0),
    "no lower ceiling for wide layers": (length, "WIDTH", _NEVER),
    "no higher ceiling for large weights": (length, "RELATIVE", 0.0),
    "no settling": (length, "SETTLING", _NEVER),
    "no decay with time": (length, "HORIZON", _NEVER),
}
_FINE_TUNING, _WIDE, _NOISY = "distilgpt2, all weights", "transformer 512 wide", "kin8nm"
_UNSCALED = "kin8nm, targets of 500 +- 100"
_ELSEWHERE = {
    "no warm-up": _FINE_TUNING,
    "growth at any lr": _FINE_TUNING,
    "no lower ceiling for wide layers": _WIDE,
    "no higher ceiling for large weights": _UNSCALED,
    "no decay with time": _NOISY,
    "no debt": _NOISY,
}
"""For each part that the development workloads do not need, a task of the kind that it is for."""


def _with_gauss_newton(
    task: Task, method: Method, patches: contextlib.ExitStack
) -> tuple[Task, Method]:
    """Feed the factors with samples ``J^T s`` of covariance ``J^T H J``, as a closure could."""
    tensors: list[Tensor] = []
    samples: dict[Tensor, Tensor] = {}
    step = stack.Stack.step

    def loss(outputs: Tensor, targets: Tensor) -> Tensor:
        if outputs.requires_grad:
            if task.loss is cross_entropy:
                drawn = torch.distributions.Categorical(logits=outputs.detach()).sample()
            else:
                drawn = outputs.detach() + torch.randn_like(outputs)
            parts = torch.autograd.grad(
                task.loss(outputs, drawn), tensors, retain_graph=True, materialize_grads=True
            )
            samples.update(zip(tensors, parts, strict=True))
        return task.loss(outputs, targets)

    def build(model: Any, setting: Setting) -> Any:
        tensors.extend(trainable(model))
        return method.build(model, setting)

    def step_on_samples(self: Any, weights: list[Tensor], *others: Any) -> Any:
        self._buffers, other = stack._Buffers(self), stack._Buffers(self)
        torch._foreach_copy_(other.parts, [samples[weight] for weight in weights])
        for call in other.there:
            call()
        self._buffers.samples = other.samples
        return step(self, weights, *others)

    patches.enter_context(mock.patch.object(stack.Stack, "step", step_on_samples))
    return dataclasses.replace(task, loss=loss), dataclasses.replace(method, build=build)


def changed(change: str, name: str, loop: str) -> float:
    """The held-out loss of seed 0."""
    task, method = TASKS[_NOISY if name == _UNSCALED else name], OURS[loop]
    if name == _UNSCALED:
        task = dataclasses.replace(task, loss=lambda z, y: F.mse_loss(z / 100 - 5, y))
    with contextlib.ExitStack() as patches:
        if change == _GAUSS_NEWTON:
            task, method = _with_gauss_newton(task, method, patches)
        elif change != _WHOLE:
            patches.enter_context(mock.patch.object(*CHANGES[change]))
        return train(task, method, Setting(), 0, task.steps).loss


def run() -> Iterator[Table]:
    """Under the schedule. Settling is what replaces a schedule, so it is also tried without."""
    rows = [(change, "RGGN") for change in (_WHOLE, _GAUSS_NEWTON, *CHANGES)]
    rows += [(change, "RGGN, no schedule") for change in (_WHOLE, "no settling", "no debt")]
    jobs = [(change, name, loop) for change, loop in rows for name in DEVELOPMENT]
    pairs = ((c, name, "RGGN") for change, name in _ELSEWHERE.items() for c in (_WHOLE, change))
    jobs += dict.fromkeys(pairs)
    losses = dict(zip(jobs, in_parallel(changed, jobs), strict=True))
    table = Table("deep-ablation", ["step", *DEVELOPMENT, "geometric mean"])
    for change, loop in rows:
        gains = [adamw_length(name, 0, losses[change, name, loop]) for name in DEVELOPMENT]
        cells = [f"{gain:.2f}" for gain in (*gains, statistics.geometric_mean(gains))]
        table.add(change + loop.removeprefix("RGGN"), *cells)
    yield table
    table = Table("deep-parts", ["step", "task", "held-out loss", "that of the whole step"])
    for change, name in _ELSEWHERE.items():
        table.add(change, name, *(f"{losses[c, name, 'RGGN']:.4g}" for c in (change, _WHOLE)))
    yield table
