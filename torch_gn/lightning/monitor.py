"""Logs the steps, and stops on convergence."""

from __future__ import annotations

import statistics
from typing import Any

from torch_gn.kronecker.optimizer import Kronecker
from torch_gn.lightning.base import Callback
from torch_gn.optim.base import GaussNewtonOptimizer
from torch_gn.record import KRONECKER, StepRecord

_ON_PROGRESS_BAR = ("loss", "damping")
_RATES: dict[str, Any] = {"rate_min": min, "rate": statistics.median, "rate_max": max}


class GaussNewtonCallback(Callback):
    """Logs each step's record and rates, and stops the fit when the optimizer has converged.

    After a Kronecker step it logs the lowest, median and highest of the optimizer's ``rates()``, as
    ``rate_min``, ``rate`` and ``rate_max``. It does so for a `Kronecker` too.

    Args:
        stop_on_convergence: Stop once every optimizer is one of this package and has converged.
        prefix: Goes before the name of each logged field of `StepRecord`.
    """

    def __init__(self, stop_on_convergence: bool = True, prefix: str = "gn/") -> None:
        super().__init__()
        self.stop_on_convergence = stop_on_convergence
        self.prefix = prefix
        self._logged: dict[int, StepRecord | None] = {}

    def on_train_batch_end(
        self, trainer: Any, pl_module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        """Log, and stop on convergence."""
        optimizers = _ours(trainer)
        for index, optimizer in enumerate(optimizers):
            record = optimizer.last_step
            if record is None or record is self._logged.get(index):
                continue
            self._logged[index] = record
            prefix = self.prefix + (f"{index}/" if len(optimizers) > 1 else "")
            for name in vars(record):
                if isinstance(value := getattr(record, name), int | float):
                    shown = name in _ON_PROGRESS_BAR
                    pl_module.log(prefix + name, float(value), prog_bar=shown, batch_size=1)
                else:
                    _withdraw(trainer, prefix + name)
        self._log_rates(trainer, pl_module)
        done = [optimizer for optimizer in optimizers if optimizer.converged]
        if self.stop_on_convergence and done and len(done) == len(trainer.optimizers):
            trainer.should_stop = True

    def _log_rates(self, trainer: Any, pl_module: Any) -> None:
        optimizers = [
            o for o in trainer.optimizers if isinstance(o, GaussNewtonOptimizer | Kronecker)
        ]
        for index, optimizer in enumerate(optimizers):
            prefix = self.prefix + (f"{index}/" if len(optimizers) > 1 else "")
            record = None if isinstance(optimizer, Kronecker) else optimizer.last_step
            cheap = record is None or record.method == KRONECKER
            rates = [rate for rate in optimizer.rates() if rate] if cheap else []
            for name, statistic in _RATES.items():
                if rates:
                    pl_module.log(prefix + name, statistic(rates), batch_size=1)
                else:
                    _withdraw(trainer, prefix + name)


def _withdraw(trainer: Any, name: str) -> None:
    """Lightning would go on logging the last value that it got, as if it were this step's."""
    trainer._results.pop(f"on_train_batch_end.{name}", None)
    trainer.callback_metrics.pop(name, None)
    trainer.logged_metrics.pop(name, None)


def _ours(trainer: Any) -> list[GaussNewtonOptimizer[Any]]:
    return [o for o in trainer.optimizers if isinstance(o, GaussNewtonOptimizer)]
