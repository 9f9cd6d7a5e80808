"""What every optimizer promises. A new optimizer joins by an entry in OPTIMIZERS."""

import functools

import pytest
import torch
import torch.nn.functional as F

from tests.helpers import mlp
from torch_gn import GRLM, RGGN, MultipleShootingALM, ProxLinear

ANY_MODEL = {
    "rggn": RGGN,
    "rggn-cg": functools.partial(RGGN, solver="cg"),
    "grlm": GRLM,
    "prox-linear": ProxLinear,
    "prox-linear-casimir": functools.partial(ProxLinear, solver="casimir", inner_batch_size=8),
}
OPTIMIZERS = {
    **ANY_MODEL,
    "alm": functools.partial(MultipleShootingALM, weight_decay=1e-4),
    "grlm-fixed": functools.partial(GRLM, refresh_every=3, c=1.0),
}

every_optimizer = pytest.mark.parametrize("build", OPTIMIZERS.values(), ids=OPTIMIZERS)
any_model = pytest.mark.parametrize("build", ANY_MODEL.values(), ids=ANY_MODEL)


def regression(samples=24, seed=0, model=None):
    """A model, its data and its closure."""
    torch.manual_seed(seed)
    model = model or mlp(3, 6, 5, 2)
    x = torch.randn(samples, 3, generator=torch.Generator().manual_seed(7), device="cpu")
    x = x.to(next(model.parameters()))
    y = torch.stack([x[:, 0].sin(), x[:, 1] * x[:, 2] / 2], 1)
    return model, x, y, lambda: F.mse_loss(model(x), y)
