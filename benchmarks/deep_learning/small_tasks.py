"""Twelve small tasks. They cannot rank optimizers, but they show a disaster."""

from __future__ import annotations

import copy
import functools
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks import problems
from benchmarks.deep_learning import models
from benchmarks.deep_learning.task import Task, kept
from benchmarks.problems import Data, data_file, hold_out
from recipes.models import CharacterTransformer, mlp

_ENCODER = "sentence-transformers/all-MiniLM-L6-v2"
_SYMBOLS, _CONTEXT, _PARTS = 65, 32, 10


def _standardised(data: Data) -> Data:
    mean, spread = data.x.mean(0), data.x.std(0).clamp_min(0.1)
    return Data((data.x - mean) / spread, data.y, (data.x_test - mean) / spread, data.y_test)


def _covtype() -> Data:
    table = np.load(data_file("libsvm/covtype_50k.npz"))
    x, y = torch.from_numpy(table["X"]).float(), torch.from_numpy(table["cover_type"]).long()
    return _standardised(hold_out(x, y - 1))


def _ijcnn() -> Data:
    from sklearn.datasets import load_svmlight_file

    x, y = load_svmlight_file(str(data_file("libsvm/ijcnn1.tst.bz2")))
    return _standardised(hold_out(torch.tensor(x.toarray()).float(), torch.tensor(y > 0).long()))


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


def _ratings() -> Data:
    """Rank 8 plus noise, where some users and items are far more common than others."""
    generator = torch.Generator().manual_seed(0)
    factors = [torch.randn(count, 8, generator=generator) / 8**0.25 for count in (2000, 1000)]
    users, items = (
        torch.multinomial(1 / (50 + torch.arange(len(f))), 400_000, True, generator=generator)
        for f in factors
    )
    ratings = (factors[0][users] * factors[1][items]).sum(1)
    noise = 0.3 * torch.randn(len(ratings), generator=generator)
    return hold_out(torch.stack([users, items], 1), ratings + noise)


@functools.cache
def _encoder() -> Any:
    from transformers import AutoModel

    return AutoModel.from_pretrained(_ENCODER, dtype=torch.float32).eval()


def _encode() -> dict[str, Tensor]:
    from transformers import AutoTokenizer

    text = data_file("text/tinyshakespeare.txt").read_text(encoding="utf-8")
    tokens = AutoTokenizer.from_pretrained(_ENCODER)(text, verbose=False)["input_ids"]
    passages = torch.tensor(tokens).unfold(0, 16, 32)
    with torch.no_grad():
        passes = (_encoder()(part, output_hidden_states=True) for part in passages.split(256))
        return {"hidden": torch.cat([result.hidden_states[4] for result in passes])}


def _passages() -> Data:
    """Which tenth of Shakespeare 16 tokens come from. The four frozen blocks run only once."""
    hidden = kept("passages", _encode)["hidden"]
    data = hold_out(hidden, torch.arange(len(hidden)) * _PARTS // len(hidden))
    return Data(data.x, data.y, data.x_test[:800], data.y_test[:800])


def _last_blocks() -> nn.Module:
    return models.PooledBlocks(copy.deepcopy(_encoder().encoder.layer[4:]), 384, _PARTS)


def _residual_network() -> nn.Module:
    blocks = (models.Residual(64) for _ in range(3))
    return nn.Sequential(nn.Linear(22, 64), *blocks, nn.LayerNorm(64), nn.Linear(64, 2))


_relu_mlp = functools.partial(mlp, activation=nn.ReLU)

SMALL = {
    "california": Task(
        4000, 128, lambda: problems.uci("california"), lambda: _relu_mlp(8, 64, 64, 1), F.mse_loss
    ),
    "MNIST, BatchNorm": Task(400, 64, problems.mnist, lambda: problems.small_cnn(batch_norm=True)),
    "transformer": Task(1000, 16, _characters, lambda: CharacterTransformer(_SYMBOLS, _CONTEXT)),
    "SIREN": Task(1000, None, _photograph, lambda: models.siren(2, 64, 64, 64, 3), F.mse_loss, -9),
    "factorisation": Task(
        3000, 512, _ratings, lambda: models.Factorisation(2000, 1000, 16), F.mse_loss, -6
    ),
    "fine-tuning": Task(100, 32, _passages, _last_blocks, power=-10),
    "kin8nm": Task(
        4000, 128, lambda: problems.uci("kin8nm"), lambda: mlp(8, 64, 64, 1), F.mse_loss
    ),
    "covtype": Task(3000, 256, _covtype, lambda: _relu_mlp(54, 128, 128, 7), power=-6),
    "MNIST": Task(500, 64, problems.mnist, problems.small_cnn),
    "autoencoder": Task(
        2500, 128, _small_digits, lambda: mlp(196, 128, 64, 16, 64, 128, 196), F.mse_loss, -8
    ),
    "residual": Task(1000, 256, _ijcnn, _residual_network),
    "LSTM": Task(1000, 16, _characters, lambda: models.CharacterLSTM(_SYMBOLS), power=-6),
}
