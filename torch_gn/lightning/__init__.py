"""Callbacks for Lightning. They serve both ``lightning.pytorch`` and ``pytorch_lightning``."""

from torch_gn.lightning.monitor import GaussNewtonCallback
from torch_gn.lightning.switch import SwitchOptimizerCallback

__all__ = ["GaussNewtonCallback", "SwitchOptimizerCallback"]
