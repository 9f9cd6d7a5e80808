"""A first-order warm-up, followed by a Gauss-Newton optimizer."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

from torch.optim import Optimizer

from torch_gn import checks
from torch_gn.lightning.base import Callback
from torch_gn.optim.rggn import RGGN


class SwitchOptimizerCallback(Callback):
    """Replaces the module's optimizer after a warm-up, and ends its schedulers and clipping.

    This is the usual schedule for a PINN: ``configure_optimizers`` returns Adam, and the callback
    takes over from there. A fit that resumes from a checkpoint continues with whichever optimizer
    was active when it was written.

    Args:
        after_steps: The number of warm-up steps.
        optimizer: Builds the new optimizer from the old one's parameters, as in
            ``functools.partial(RGGN, weight_decay=1e-6)``.
    """

    def __init__(self, after_steps: int, optimizer: Callable[[Iterable], Optimizer] = RGGN) -> None:
        super().__init__()
        checks.count("after_steps", after_steps)
        self.after_steps = after_steps
        self._build = optimizer
        self._switched = False
        self._grouped = True

    def _switch(self, trainer: Any) -> None:
        groups = trainer.optimizers[0].param_groups
        moving: list[Any] = []
        frozen: list[Any] = []
        for group in groups:
            still = self._grouped and group.get("initial_lr", group.get("lr")) == 0
            (frozen if still else moving).extend(group["params"])
        both = [{"params": moving}, {"params": frozen, "lr": 0.0}]
        trainer.optimizers = [self._build(both if moving and frozen else moving + frozen)]
        trainer.strategy.lr_scheduler_configs = []
        trainer.gradient_clip_val = None
        self._switched = True

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        """Start a fit with the warm-up. A checkpoint is read after this."""
        if stage == "fit":
            self._switched = False

    def on_fit_start(self, trainer: Any, pl_module: Any) -> None:
        """Switch before Lightning loads a checkpoint's optimizer state."""
        if len(trainer.optimizers) != 1:
            raise ValueError(
                f"SwitchOptimizerCallback replaces one optimizer, but configure_optimizers gave "
                f"{len(trainer.optimizers)}. Return one, or switch in training_step."
            )
        if self._switched or trainer.global_step >= self.after_steps:
            self._switch(trainer)

    def on_train_batch_end(
        self, trainer: Any, pl_module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        """Switch once the warm-up is over."""
        if not self._switched and trainer.global_step >= self.after_steps:
            self._switch(trainer)

    def state_dict(self) -> dict[str, Any]:
        """Whether the switch has happened."""
        return {"switched": self._switched, "grouped": self._grouped}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore that."""
        self._switched = state_dict["switched"]
        # An older checkpoint has the new optimizer's parameters in one group.
        self._grouped = state_dict.get("grouped", not self._switched)
