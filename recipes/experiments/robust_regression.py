"""Pillutla et al., Figure 3: prox-linear and SGD under the unsquared l2 loss, by noise and size."""

from __future__ import annotations

import functools
import itertools
import statistics
from dataclasses import dataclass

import torch
from jsonargparse.typing import PositiveFloat, PositiveInt
from torch import nn

from recipes import runner
from recipes.data.teacher import multi_output_data
from recipes.models import mlp
from recipes.training import Batches, Row, Training
from torch_gn import ProxLinear
from torch_gn.losses import norm_loss

QUICK = {"samples": [100], "widths": [64], "epochs": 10}
METHODS = ("prox-linear", "SGD", "Adam", "ProxLinear, default")
_HELD_OUT = 500


@dataclass(kw_only=True)
class Config(runner.Config):
    """The grid of problems.

    Args:
        samples: Sizes of the training set.
        snrs: Signal-to-noise ratios, as the paper defines them.
        widths: Hidden widths of the student. The teacher's is 256.
        epochs: Passes over the data: for prox-linear, inner epochs of SVRG.
        inner_epochs: Those of one prox-linear step.
        batch_size: Samples in a mini-batch.
    """

    samples: list[PositiveInt]
    snrs: list[PositiveFloat]
    widths: list[PositiveInt]
    epochs: PositiveInt
    inner_epochs: PositiveInt
    batch_size: PositiveInt


def _best(config: Config, width: int, snr: float, samples: int, method: str, value: float) -> Row:
    """The epoch with the lowest validation loss."""
    x, y = multi_output_data(samples + 2 * _HELD_OUT, snr, config.seed)
    model = mlp(128, width, 10, activation=nn.ReLU)

    def loss(rows: torch.Tensor | slice) -> torch.Tensor:
        return norm_loss(model(x[rows]), y[rows])

    @torch.no_grad()
    def measure() -> Row:
        validation, test = slice(samples, -_HELD_OUT), slice(-_HELD_OUT, None)
        return {"validation loss": loss(validation).item(), "test loss": loss(test).item()}

    optimizer: torch.optim.Optimizer
    if method == "prox-linear":
        optimizer = ProxLinear(
            model.parameters(),
            solver="svrg",
            proximal_weight=value,
            inner_iterations=config.inner_epochs,
            inner_batch_size=config.batch_size,
        )
        steps = -(-config.epochs // config.inner_epochs)
        history = Training(model, loss, optimizer, steps, measure, Batches(samples)).fit()
    else:
        kind = {"SGD": torch.optim.SGD, "Adam": torch.optim.Adam}.get(method)
        optimizer = kind(model.parameters(), value) if kind else ProxLinear(model.parameters())
        batches = Batches(samples, config.batch_size)
        history = Training(model, loss, optimizer, config.epochs, measure, batches, every=2).fit()
    return min(history, key=lambda row: row["validation loss"])


def _tuned(
    config: Config, run: runner.Run, width: int, snr: float, samples: int, method: str
) -> Row:
    train = functools.partial(_best, config, width, snr, samples, method)
    case = f"width {width}, SNR {snr:.0f}, n={samples}"
    if method == METHODS[-1]:
        return train(0.0)
    return train(run.setting(method, case, lambda value: train(value)["validation loss"]))


def main(config: Config, run: runner.Run) -> None:
    """Run every method in every cell of the grid."""
    cells: dict[tuple[int, float, int], Row] = {}
    grid = itertools.product(config.widths, config.snrs, config.samples, METHODS)
    for width, snr, samples, method in run.each(grid):
        best = _tuned(config, run, width, snr, samples, method)
        labels = {"width": width, "SNR": f"{snr:.0e}", "samples": samples}
        run.add([best], **labels, case=f"width {width}, SNR {snr:.0e}", method=method)
        cells.setdefault((width, snr, samples), labels)[method] = best["test loss"]
    for cell in cells.values():
        cell["better of the first two"] = min(METHODS[:2], key=cell.__getitem__)
    run.table("Test loss at the epoch with the lowest validation loss.", list(cells.values()))
    for width in config.widths:
        rows = [row for row in run.rows if row["width"] == width]
        run.curves(f"robust_regression_{width}", "case", [("samples", "test loss")], rows, log="x")
    times = {
        m: statistics.median(r["seconds"] for r in run.rows if r["method"] == m) for m in METHODS
    }
    run.table("## Time\n\nThe median seconds until that epoch.", [times])
