"""Pillutla et al., Figure 6: a Huber loss of four mean losses, on ijcnn1 and covtype."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import torch
import torch.nn.functional as F
from jsonargparse.typing import PositiveInt
from torch import Tensor

from recipes import runner
from recipes.data import libsvm
from recipes.models import Vector
from recipes.training import Batches, Row, Training
from torch_gn import RGGN, ProxLinear

QUICK = {"datasets": ["covtype"], "epochs": 2}
METHODS = (
    "GD",
    "prox-linear",
    "SGD",
    "incremental prox-linear",
    "prox-linear with SARAH",
    "RGGN, default",
)


@dataclass(kw_only=True)
class Config(runner.Config):
    """The data and the batches.

    Args:
        datasets: LIBSVM sets.
        data: The folder that holds them. Without one, synthetic stand-ins are used.
        download: Fetch missing files into that folder.
        epochs: Passes over the training set.
        batch_size: Samples for the means. The first half of them also gives the Jacobian.
        sarah_batch_size: The same for the recursive estimate.
    """

    datasets: list[Literal["ijcnn1", "covtype"]]
    data: str | None
    download: bool
    epochs: PositiveInt
    batch_size: PositiveInt
    sarah_batch_size: PositiveInt


def mean_losses(margins: Tensor) -> Tensor:
    """Tran-Dinh et al.'s four losses of the margin, each averaged."""
    logistic = F.softplus(-margins) - F.softplus(-margins - 1)
    parts = (
        1 - margins.tanh(),
        (1 - margins.sigmoid()) ** 2,
        logistic,
        ((margins - 1) ** 2).log1p(),
    )
    return torch.stack([part.mean() for part in parts])


def _huber(means: Tensor) -> Tensor:
    return F.huber_loss(means, torch.zeros_like(means), reduction="sum")


def _splits(config: Config, name: str) -> list[Tensor]:
    """Unit rows times their labels: training, validation and test."""

    def signed(part: str) -> Tensor:
        features, labels = libsvm.load(part, config.data, config.download)
        if name == "covtype":
            low, high = features.aminmax(dim=0)
            features = (features - low) / (high - low).clamp_min(1e-12)
        return labels[:, None] * F.normalize(features)

    rows = signed(name)
    rows = rows[torch.randperm(len(rows), generator=torch.Generator().manual_seed(config.seed))]
    tenth = len(rows) // 10
    if name == "ijcnn1":
        return [rows[tenth:], rows[:tenth], signed("ijcnn1.t")]
    return [rows[3 * tenth :], rows[:tenth], rows[tenth : 3 * tenth]]


def _train(config: Config, splits: list[Tensor], method: str, value: float) -> list[Row]:
    train, validation, test = splits
    w, sarah = Vector(train.new_ones(train.shape[1])), method.endswith("SARAH")
    size = config.sarah_batch_size if sarah else config.batch_size
    batches = Batches(len(train), None if method in (*METHODS[:2], METHODS[-1]) else size)
    optimizer: torch.optim.Optimizer = torch.optim.SGD(w.parameters(), value)
    if "prox-linear" in method:
        optimizer = ProxLinear(
            w.parameters(), solver="dual_gradient", proximal_weight=value, variance_reduction=sarah
        )
    elif method == METHODS[-1]:
        optimizer = RGGN(w.parameters())
    restarting = True

    def loss(rows: Tensor) -> Tensor:
        if batches.size is None or (sarah and restarting):
            return _huber(mean_losses(train @ w.value))
        margins = train[rows] @ w.value
        slopes = mean_losses(margins[: -(-len(rows) // 2)])
        return _huber(slopes + (mean_losses(margins) - slopes).detach())

    def after_step(*_: object) -> None:
        nonlocal restarting
        restarting = False

    def measure() -> Row:
        nonlocal restarting
        if isinstance(optimizer, ProxLinear):
            optimizer.restart()
            restarting = True
        values = [_huber(mean_losses(rows @ w.value)).item() for rows in (validation, test)]
        return {"validation loss": values[0], "test loss": values[1]}

    optimizer.register_step_post_hook(after_step)
    # An epoch of the recursion reads the data three times: once whole, and each batch twice.
    cost = 3 if sarah else 1
    history = Training(w, loss, optimizer, -(-config.epochs // cost), measure, batches).fit()
    return [{**row, "epoch": cost * row["epoch"]} for row in history]


def main(config: Config, run: runner.Run) -> None:
    """Run every method on every set."""
    run.synthetic, summary = config.data is None, []
    splits: dict[str, list[Tensor]] = {name: _splits(config, name) for name in config.datasets}
    for name, method in run.each((name, method) for name in splits for method in METHODS):

        def score(value: float, name: str = name, method: str = method) -> float:
            return float(_train(config, splits[name], method, value)[-1]["validation loss"])

        value = 1.0 if method == METHODS[-1] else run.setting(method, name, score)
        history = _train(config, splits[name], method, value)
        run.add(history, data=name, method=method)
        summary.append(
            {
                "data": name,
                "method": method,
                **history[-1],
                "test loss": f"{history[-1]['test loss']:.5f}",
            }
        )
    run.table("The end of each run.", summary)
    run.curves("stochastic_equations", "data", [("epoch", "test loss"), ("seconds", "test loss")])
