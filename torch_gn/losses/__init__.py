"""Non-smooth, robust and structured losses, as ordinary functions that return a tensor."""

from torch_gn.losses.functions import (
    cauchy_loss,
    hinge_loss,
    max_loss,
    multiclass_hinge_loss,
    norm_loss,
    quantile_loss,
    soft_l1_loss,
    structural_hinge_loss,
)

__all__ = [
    "cauchy_loss",
    "hinge_loss",
    "max_loss",
    "multiclass_hinge_loss",
    "norm_loss",
    "quantile_loss",
    "soft_l1_loss",
    "structural_hinge_loss",
]
