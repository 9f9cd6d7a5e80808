"""A network learns which points a fit should trust, by gradients through a batch of fits."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from jsonargparse.typing import PositiveFloat, PositiveInt
from torch import Tensor, nn

from recipes import runner
from recipes.training import Batches, Row, Training, warm_up_and_decay
from torch_gn import least_squares

QUICK = {"epochs": 2, "steps": 2, "batch_size": 8, "held_out": 16}

_POINTS, _NOISE, _WIDTH = 32, 0.03, 16
_LOW, _HIGH = (1.0, 0.5, 0.0), (3.0, 2.0, 1.0)  # Of the amplitude, the rate and the offset


@dataclass(kw_only=True)
class Config(runner.Config):
    """Both networks train by Adam on fresh curves.

    Args:
        epochs: The measurements.
        steps: The steps between two of them.
        batch_size: The curves of a step.
        held_out: The curves of a measurement.
        rate: Adam's highest learning rate.
    """

    epochs: PositiveInt
    steps: PositiveInt
    batch_size: PositiveInt
    held_out: PositiveInt
    rate: PositiveFloat


def _times() -> Tensor:
    return torch.linspace(0, 4, _POINTS)


def _decay(p: Tensor) -> Tensor:
    return p[:, :1] * torch.exp(-p[:, 1:2] * _times()) + p[:, 2:]


def _curves(count: int) -> tuple[Tensor, Tensor]:
    """Noisy decays, each with a burst of interference, and their parameters."""
    truth = torch.lerp(torch.tensor(_LOW), torch.tensor(_HIGH), torch.rand(count, 3))
    height, place, width = torch.rand(3, count, 1)
    burst = (0.2 + height) * torch.exp(-(((_times() - 4 * place) / (0.1 + 0.3 * width)) ** 2))
    return _decay(truth) + burst + _NOISE * torch.randn(count, _POINTS), truth


def _fit(y: Tensor, weights: Tensor | float = 1.0, robust: bool = False) -> Tensor:
    """A fit that fails keeps its start, and so passes no gradient."""
    start = torch.tensor([_LOW, _HIGH]).mean(0).expand(len(y), -1)
    fits = least_squares(
        lambda p: weights * (_decay(p) - y),
        start,
        bounds=(_LOW, _HIGH),
        batched=True,
        loss="cauchy" if robust else "linear",
        f_scale=_NOISE,
        differentiable=True,
    )
    return fits.x.where(fits.success[:, None], start)


class Estimator(nn.Module):
    """Convolutions along a curve. They end in a fit's weights, or in the parameters themselves."""

    def __init__(self, through_fit: bool) -> None:
        super().__init__()
        layers = [nn.Conv1d(n, _WIDTH, 7, padding=3) for n in (2, _WIDTH, _WIDTH)]
        self.features = nn.Sequential(*(m for layer in layers for m in (layer, nn.GELU())))
        self.head = nn.Conv1d(_WIDTH, 1, 1) if through_fit else nn.Linear(_WIDTH * _POINTS, 3)

    def forward(self, y: Tensor) -> Tensor:
        features = self.features(torch.stack([y - 1, _times().expand_as(y) - 2], 1))
        if isinstance(self.head, nn.Linear):
            return self.head(features.flatten(1))
        # A floor under the weights keeps every minimum isolated.
        return _fit(y, 0.01 + self.head(features)[:, 0].sigmoid())


def _train(config: Config, model: nn.Module, measure: Callable[[], Row]) -> list[Row]:
    def loss(_: Tensor) -> Tensor:
        y, truth = _curves(config.batch_size)
        return nn.functional.l1_loss(model(y), truth)

    return Training(
        model,
        loss,
        torch.optim.Adam(model.parameters(), config.rate),
        config.epochs,
        measure,
        Batches(config.steps, 1),
        schedule=lambda step: warm_up_and_decay(step / (config.epochs * config.steps)),
    ).fit()


def main(config: Config, run: runner.Run) -> None:
    """Compare two plain fits and two networks on the same held-out curves."""
    torch.manual_seed(config.seed + 1)
    (y, truth), summary = _curves(config.held_out), []

    @torch.no_grad()
    def errors(estimate: Callable[[Tensor], Tensor]) -> Row:
        each = (estimate(y) - truth).abs().mean(0).tolist()
        return {"error": sum(each) / 3, "amplitude": each[0], "rate": each[1], "offset": each[2]}

    for method in run.each(("fit", "Cauchy fit", "network alone", "network through the fit")):
        if method.startswith("network"):
            model = Estimator(through_fit=method.endswith("fit"))
            history = _train(config, model, partial(errors, model))
        else:
            row = errors(partial(_fit, robust=method != "fit"))
            history = [{"epoch": epoch, "seconds": 0.0, **row} for epoch in (0, config.epochs)]
        run.add(history, curves="held out", method=method)
        summary.append({"method": method, **history[-1]})
    run.table("Mean absolute errors of the parameters.", summary)
    run.curves("learned_weights", "curves", [("epoch", "error")])
