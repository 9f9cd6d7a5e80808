"""Trains any model and loss through a Lightning ``Trainer``, and keeps a history."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import lightning.pytorch as pl
import torch
from torch import Tensor, nn

from torch_gn.lightning import GaussNewtonCallback

Row = dict[str, Any]


def warm_up_and_decay(done: float) -> float:
    """A factor on the rate: up over the first twentieth of a run, then linearly down to zero."""
    return max(min(max(done, 1e-3) / 0.05, (1 - done) / 0.95), 0.0)


@dataclass(frozen=True)
class Batches:
    """The indices of ``samples`` samples, in shuffled batches. Without a size, all at once."""

    samples: int = 1
    size: int | None = None

    def __len__(self) -> int:
        return -(-self.samples // (self.size or self.samples))

    def __iter__(self) -> Iterator[Tensor]:
        if self.size is None:
            return iter([torch.arange(self.samples)])
        return iter(torch.randperm(self.samples).split(self.size))


@dataclass(frozen=True)
class Training:
    """One run of one method.

    Attributes:
        loss: Maps a batch of indices to the loss.
        measure: Gives the figures to record, before training and after every ``every`` epochs.
        whole_epochs: The optimizer takes one step on all batches, by ``step(closure, batches=)``.
        schedule: A factor on the learning rate, from the number of steps taken.
        timed_schedule: The same, from the share of ``seconds`` that has been used.
        until: Stops the run when it holds for the last row.
        seconds: Stops the run once the optimizer has used this much time.
    """

    model: nn.Module
    loss: Callable[[Tensor], Tensor]
    optimizer: torch.optim.Optimizer
    epochs: int
    measure: Callable[[], Row]
    batches: Batches = Batches()
    whole_epochs: bool = False
    schedule: Callable[[int], float] | None = None
    timed_schedule: Callable[[float], float] | None = None
    every: int = 1
    until: Callable[[Row], bool] = lambda row: False
    seconds: float = float("inf")

    def fit(self) -> list[Row]:
        """Train. Each row has the epoch, the seconds inside the optimizer, and the figures."""
        module = _Module(self)
        trainer = pl.Trainer(
            accelerator="cpu",
            max_epochs=self.epochs,
            callbacks=[GaussNewtonCallback()],
            logger=False,
            enable_checkpointing=False,
            enable_model_summary=False,
            enable_progress_bar=False,
        )
        trainer.fit(module, Batches() if self.whole_epochs else self.batches)
        return module.history


class _Module(pl.LightningModule):
    def __init__(self, training: Training) -> None:
        super().__init__()
        self.plan, self.model = training, training.model
        self.automatic_optimization = not training.whole_epochs
        self.history: list[Row] = []
        self._started = self._spent = 0.0
        training.optimizer.register_step_pre_hook(self._start_clock)
        training.optimizer.register_step_post_hook(self._stop_clock)

    def _start_clock(self, *_: Any) -> None:
        self._started = time.perf_counter()

    def _stop_clock(self, *_: Any) -> None:
        self._spent += time.perf_counter() - self._started

    def _record(self, epoch: int) -> None:
        self.history.append({"epoch": epoch, "seconds": self._spent, **self.plan.measure()})
        self.trainer.should_stop |= self.plan.until(self.history[-1])

    def configure_optimizers(self) -> Any:
        timed = self.plan.timed_schedule
        schedule = self.plan.schedule
        schedule = (lambda _: timed(self._spent / self.plan.seconds)) if timed else schedule
        if schedule is None:
            return self.plan.optimizer
        scheduler = torch.optim.lr_scheduler.LambdaLR(self.plan.optimizer, schedule)
        return [self.plan.optimizer], [{"scheduler": scheduler, "interval": "step"}]

    def training_step(self, batch: Tensor, batch_idx: int) -> Tensor | None:
        if not self.plan.whole_epochs:
            return self.plan.loss(batch)
        optimizer: Any = self.plan.optimizer
        optimizer.step(self.plan.loss, batches=self.plan.batches)
        return None

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> int | None:
        return -1 if self._spent >= self.plan.seconds else None  # Lightning ends the epoch on -1.

    def on_train_start(self) -> None:
        self._record(0)

    def on_train_epoch_end(self) -> None:
        epoch, trainer = self.current_epoch + 1, self.trainer
        trainer.should_stop |= self._spent >= self.plan.seconds
        if epoch % self.plan.every == 0 or epoch == self.plan.epochs or trainer.should_stop:
            self._record(epoch)
