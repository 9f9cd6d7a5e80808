"""`RGGN`, with its paper's algorithm and what PINNs, constraints and error bars add to it."""

from torch_gn.optim.rggn.optimizer import RGGN

__all__ = ["RGGN"]
