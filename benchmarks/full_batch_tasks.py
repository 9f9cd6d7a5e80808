"""The networks and data of `benchmarks.full_batch`."""

from __future__ import annotations

import itertools
import math

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks import problems
from benchmarks.deep_learning.task import Task
from benchmarks.problems import Data, data_file, hold_out
from recipes.models import CharacterTransformer, mlp

_SYMBOLS, _CONTEXT = 65, 32


class _Forecaster(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.cells, self.head = nn.LSTM(1, 51, 2, batch_first=True), nn.Linear(51, 1)

    def forward(self, series: Tensor) -> Tensor:
        following: Tensor = self.head(self.cells(series)[0])
        return following


def _sines() -> Data:
    phases = torch.linspace(0, 2 * math.pi, 50)[:, None, None]
    waves = torch.sin(phases + torch.arange(101)[:, None] / 10)
    return hold_out(waves[:, :-1], waves[:, 1:])


class _Sine(nn.Module):
    def forward(self, x: Tensor) -> Tensor:
        return torch.sin(30 * x)


def _siren(*widths: int) -> nn.Sequential:
    """As in Sitzmann et al.: Implicit Neural Representations with Periodic Activation Functions."""
    model = mlp(*widths, activation=_Sine)
    for index, (fan_in, _) in enumerate(itertools.pairwise(widths)):
        bound = math.sqrt(6 / fan_in) / 30 if index else 1 / fan_in
        nn.init.uniform_(model.get_parameter(f"{2 * index}.weight"), -bound, bound)
    return model


def _standardised(data: Data) -> Data:
    mean, spread = data.x.mean(0), data.x.std(0).clamp_min(0.1)
    return Data((data.x - mean) / spread, data.y, (data.x_test - mean) / spread, data.y_test)


def _covtype() -> Data:
    table = np.load(data_file("libsvm/covtype_50k.npz"))
    x, y = torch.from_numpy(table["X"]).float(), torch.from_numpy(table["cover_type"]).long()
    return _standardised(hold_out(x, y - 1))


def _small_digits() -> Data:
    data = problems.mnist()
    x, x_test = (F.avg_pool2d(t.view(-1, 28, 28), 2).flatten(1) for t in (data.x, data.x_test))
    return Data(x, x, x_test, x_test)


def _characters() -> Data:
    codes = torch.tensor(list(data_file("text/tinyshakespeare.txt").read_bytes()))
    text = codes.unique(return_inverse=True)[1]
    cut = len(text) * 9 // 10
    train, test = text[:cut].unfold(0, _CONTEXT + 1, 8), text[cut:].unfold(0, _CONTEXT + 1, 200)
    return Data(train[:, :-1], train[:, 1:], test[:, :-1], test[:, 1:])


def _photograph() -> Data:
    """The aim is to store the picture, so the loss is taken on the same pixels."""
    from sklearn.datasets import load_sample_image

    image = torch.tensor(load_sample_image("china.jpg")[:, :427]).permute(2, 0, 1) / 255
    pixels = F.adaptive_avg_pool2d(image, 64).flatten(1).T.contiguous()
    grid = torch.cartesian_prod(*[torch.linspace(-1, 1, 64)] * 2)
    return Data(grid, pixels, grid, pixels)


TASKS = {
    "LSTM on sines": Task(0, 40, _sines, _Forecaster, F.mse_loss),
    "SIREN": Task(0, 4096, _photograph, lambda: _siren(2, 64, 64, 64, 3), F.mse_loss),
    "autoencoder": Task(
        0, 1000, _small_digits, lambda: mlp(196, 128, 64, 16, 64, 128, 196), F.mse_loss
    ),
    "kin8nm": Task(0, 4000, lambda: problems.uci("kin8nm"), lambda: mlp(8, 64, 64, 1), F.mse_loss),
    "covtype": Task(0, 4000, _covtype, lambda: mlp(54, 128, 128, 7, activation=nn.ReLU)),
    "transformer": Task(0, 200, _characters, lambda: CharacterTransformer(_SYMBOLS, _CONTEXT)),
}
"""``batch`` is the number of samples."""
