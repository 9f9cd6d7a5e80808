"""Gauss-Newton optimizers for PyTorch."""

from torch_gn import losses
from torch_gn.fitting.api import least_squares
from torch_gn.fitting.curves import curve_fit
from torch_gn.fitting.result import LeastSquaresResult
from torch_gn.kronecker.optimizer import Kronecker
from torch_gn.losses.functions import composite
from torch_gn.objective.constraints import constraint
from torch_gn.optim.explanation import explain
from torch_gn.optim.grlm import GRLM
from torch_gn.optim.migration import formats
from torch_gn.optim.multiple_shooting import MultipleShootingALM
from torch_gn.optim.prox_linear import ProxLinear
from torch_gn.optim.rggn import RGGN
from torch_gn.record import StepRecord
from torch_gn.shooting.rollout import rollout

formats.serve_old_names()

__version__ = "0.4.0"

__all__ = [
    "GRLM",
    "RGGN",
    "Kronecker",
    "LeastSquaresResult",
    "MultipleShootingALM",
    "ProxLinear",
    "StepRecord",
    "composite",
    "constraint",
    "curve_fit",
    "explain",
    "least_squares",
    "losses",
    "rollout",
]
