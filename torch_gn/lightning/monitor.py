"""Logging, stopping, and keeping trial points out of the user's metrics."""

from __future__ import annotations

import contextlib
import functools
import statistics
from collections.abc import Iterator
from typing import Any

from torch import Tensor
from torchmetrics import Metric

from torch_gn.kronecker.optimizer import Kronecker
from torch_gn.lightning.base import Callback
from torch_gn.optim.base import GaussNewtonOptimizer
from torch_gn.record import FIRST_ORDER, StepRecord

_ON_PROGRESS_BAR = ("loss", "damping")
_CACHES = ("_computed", "_forward_cache")


def _changing(metric: Metric) -> list[str]:
    """The attributes that an update may change. Some metrics count in plain numbers."""
    counters = [name for name, value in vars(metric).items() if type(value) in (int, float)]
    return [*metric.metric_state, *_CACHES, *counters]


@contextlib.contextmanager
def _unobserved(module: Any) -> Iterator[None]:
    """Silence ``self.log``, and give every metric a scratch copy of its state."""
    states = [
        (metric, {name: getattr(metric, name) for name in _changing(metric)})
        for metric in module.modules()
        if isinstance(metric, Metric)
    ]
    for metric, _ in states:
        for name, value in metric.metric_state.items():
            setattr(metric, name, value.clone() if isinstance(value, Tensor) else [])
    own_log = vars(module).get("log")
    vars(module)["log"] = lambda *_, **__: None
    try:
        yield
    finally:
        del vars(module)["log"]
        if own_log is not None:
            vars(module)["log"] = own_log
        for metric, state in states:
            for name, value in state.items():
                setattr(metric, name, value)


class GaussNewtonCallback(Callback):
    """Logs each step's record and rates, and stops the fit when the optimizer has converged.

    A step runs ``training_step`` again at every trial point. This callback keeps those runs out
    of ``self.log`` and out of the module's torchmetrics.

    After a cheap step it logs the lowest, median and highest of the optimizer's ``rates()``, as
    ``rate_min``, ``rate`` and ``rate_max``. It does so for a `Kronecker` too.

    Args:
        stop_on_convergence: Stop once every optimizer is one of this package and has converged.
        prefix: Goes before the name of each logged field of `StepRecord`.
    """

    def __init__(self, stop_on_convergence: bool = True, prefix: str = "gn/") -> None:
        super().__init__()
        self.stop_on_convergence, self.prefix = stop_on_convergence, prefix
        self._logged: dict[int, StepRecord | None] = {}

    def on_train_batch_start(
        self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int
    ) -> None:
        """Guard the optimizers. They are looked up each time, as a callback may swap them."""
        for optimizer in _ours(trainer):
            optimizer._evaluator.guards["metrics"] = functools.partial(_unobserved, pl_module)

    def on_train_batch_end(
        self, trainer: Any, pl_module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        """Log, and stop on convergence."""
        optimizers = _ours(trainer)
        for index, optimizer in enumerate(optimizers):
            optimizer._evaluator.guards.pop("metrics", None)
            record = optimizer.last_step
            if record is None or record is self._logged.get(index):
                continue
            self._logged[index] = record
            prefix = self.prefix + (f"{index}/" if len(optimizers) > 1 else "")
            for name in vars(record):
                if isinstance(value := getattr(record, name), int | float):
                    shown = name in _ON_PROGRESS_BAR
                    pl_module.log(prefix + name, float(value), prog_bar=shown, batch_size=1)
        self._log_rates(trainer, pl_module)
        done = [optimizer for optimizer in optimizers if optimizer.converged]
        if self.stop_on_convergence and done and len(done) == len(trainer.optimizers):
            trainer.should_stop = True

    def _log_rates(self, trainer: Any, pl_module: Any) -> None:
        optimizers = [
            o for o in trainer.optimizers if isinstance(o, GaussNewtonOptimizer | Kronecker)
        ]
        for index, optimizer in enumerate(optimizers):
            record = None if isinstance(optimizer, Kronecker) else optimizer.last_step
            if record is not None and record.method != FIRST_ORDER:
                continue
            if rates := [rate for rate in optimizer.rates() if rate]:
                prefix = self.prefix + (f"{index}/" if len(optimizers) > 1 else "")
                values = {
                    "rate_min": min(rates),
                    "rate": statistics.median(rates),
                    "rate_max": max(rates),
                }
                for name, value in values.items():
                    pl_module.log(prefix + name, value, batch_size=1)


def _ours(trainer: Any) -> list[GaussNewtonOptimizer[Any]]:
    return [o for o in trainer.optimizers if isinstance(o, GaussNewtonOptimizer)]
