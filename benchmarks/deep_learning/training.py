"""One run of one optimizer on one task, for a number of steps."""

from __future__ import annotations

import functools
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from benchmarks.deep_learning.methods import PEERS, Method, Setting
from benchmarks.deep_learning.task import Task
from benchmarks.problems import Data
from recipes.training import warm_up_and_decay

_TURN, _TIMED = 40, 5  # After so many steps, AdamW is timed for so many.
_FEWEST_TURNS = 4  # A short run has shorter turns.


@dataclass(frozen=True)
class Run:
    """The last and the best held-out loss, and a step's time over AdamW's, if that was taken."""

    loss: float
    best: float
    cost: float = math.nan


@functools.cache
def _loaded(source: Callable[[], Data]) -> Data:
    return source()


def _batches(samples: int, size: int | None, seed: int) -> Iterator[Tensor | slice]:
    generator = torch.Generator().manual_seed(seed)
    while True:
        if size is None:
            yield slice(None)
        else:
            order = torch.randperm(samples, generator=generator)
            yield from order[: samples // size * size].split(size)


class Trainer:
    """A model with its optimizers and its batches. ``seconds`` has each step's processor time."""

    def __init__(self, task: Task, method: Method, setting: Setting, seed: int) -> None:
        self._task, self._method, self._data = task, method, _loaded(task.data)
        self._clipped = setting.clipped
        torch.manual_seed(seed)
        self.model = task.model().train()
        self.optimizers: list[Any] = method.build(self.model, setting)
        self._groups = [group for optimizer in self.optimizers for group in optimizer.param_groups]
        for group in self._groups if method.scheduled else ():
            group["initial_lr"] = group["lr"]  # As every scheduler of PyTorch does
        self._batches = _batches(len(self._data.x), task.batch, seed)
        self.seconds: list[float] = []

    def step(self, done: float) -> None:
        """Take a step, of a run of which a share is ``done``."""
        start, rows = time.process_time(), next(self._batches)
        for group in self._groups if self._method.scheduled else ():
            group["lr"] = group["initial_lr"] * warm_up_and_decay(done)
        for optimizer in self.optimizers:
            optimizer.zero_grad()
        self._task.loss(self.model(self._data.x[rows]), self._data.y[rows]).backward()
        if self._clipped:
            tensors = [p for group in self._groups for p in group["params"]]
            torch.nn.utils.clip_grad_norm_(tensors, 1.0)
        for optimizer in self.optimizers:
            optimizer.step()
        self.seconds.append(time.process_time() - start)

    @torch.no_grad()
    def held_out(self) -> float:
        """The loss on the samples that were set aside, with the same noise for every run."""
        data, size = self._data, self._task.batch or len(self._data.x_test)
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(0)
            self.model.eval()
            parts = zip(data.x_test.split(size), data.y_test.split(size), strict=True)
            total = sum(len(x) * float(self._task.loss(self.model(x), y)) for x, y in parts)
            self.model.train()
        return total / len(data.x_test) if math.isfinite(total) else math.inf


def train(
    task: Task, method: Method, setting: Setting, seed: int, steps: int, timed: bool = False
) -> Run:
    """With ``timed``, AdamW takes turns on a second model, so that both meet the same machine."""
    adamw = Trainer(task, PEERS["AdamW"], Setting(2.0**task.power / 8), seed) if timed else None
    trainer, reference = Trainer(task, method, setting, seed), []
    losses = []
    turn = min(_TURN, max(steps // _FEWEST_TURNS, 1))
    count = min(_TIMED, max(turn // 3, 1))
    for step in range(steps):
        if adamw is not None and step % turn == 0:
            with torch.random.fork_rng(devices=[]):
                for _ in range(1 + count):  # The first brings its model back into the cache.
                    adamw.step(step / steps)
            reference += adamw.seconds[-count:]
        trainer.step((step + 0.5) / steps)
        if (step + 1) * task.looks % steps < task.looks:
            losses.append(trainer.held_out())
    cost = sum(trainer.seconds) / steps / (sum(reference) / len(reference)) if timed else math.nan
    return Run(losses[-1], min(losses), cost)
