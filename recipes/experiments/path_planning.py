"""Pillutla et al., Figures 4 and 5: learn tile rewards from best paths, by a structural hinge."""

from __future__ import annotations

import functools
import itertools
import statistics
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import torch
from jsonargparse.typing import PositiveFloat, PositiveInt
from matplotlib.figure import Figure
from torch import Tensor

from recipes import runner
from recipes.baselines import SVRG
from recipes.data import maps
from recipes.data.paths import HammingOracle, best_paths
from recipes.errors import RecipeError
from recipes.models import RewardNetwork
from recipes.training import Batches, Row, Training
from torch_gn import ProxLinear
from torch_gn.losses import structural_hinge_loss

QUICK = {"maps": 32, "held_out": 16, "epochs": 2, "inner_epochs": 1, "regularisations": [0.01]}
SCHEDULES: dict[str, Callable[[float], float]] = {
    "SGD, constant": lambda epochs: 1.0,
    "SGD, 1/sqrt(t)": lambda epochs: (1 + epochs) ** -0.5,
    "SGD, 1/t": lambda epochs: 1 / (1 + epochs),
}
DEFAULT = "ProxLinear, default"
METHODS = (DEFAULT, "prox-linear", *SCHEDULES, "SVRG", "Casimir-SVRG", "Adam")


@dataclass(kw_only=True)
class Config(runner.Config):
    """The maps, the network and the budget.

    Args:
        source: Where the maps come from: drawn here, a war2edit tile sheet, or the Warcraft set.
        path: The tile sheet, or the folder of ``.npy`` files.
        grid: Tiles along a side, unless the Warcraft set fixes that.
        maps: Training maps.
        held_out: Validation maps, and as many test maps.
        network: A small CNN, or the stem and first stage of ResNet-18.
        methods: Those to run, by default all.
        transfer: A folder of the Warcraft set, on whose test maps the networks are also scored.
        seeds: Runs of each, from different weights and batches.
        regularisations: The weight decay, times the number of training maps.
        epochs: Passes of stochastic steps over the data. Snapshots are not counted.
        inner_epochs: Those of one prox-linear step.
        batch_size: Maps in a mini-batch.
        top_k: Paths that the smoothed hinge looks at.
        smoothing: The smoothing for prox-linear and Casimir-SVRG.
    """

    source: Literal["drawn", "tiles", "warcraft"]
    path: str | None
    grid: PositiveInt
    maps: PositiveInt
    held_out: PositiveInt
    network: Literal["small", "resnet"]
    regularisations: list[PositiveFloat]
    epochs: PositiveInt
    inner_epochs: PositiveInt
    batch_size: PositiveInt
    top_k: PositiveInt
    smoothing: PositiveFloat
    methods: list[str] | None = None
    transfer: str | None = None
    seeds: PositiveInt = 1


def load(config: Config) -> list[maps.Maps]:
    """Training, validation and test maps."""
    torch.manual_seed(config.seed)
    counts = {"train": config.maps, "val": config.held_out, "test": config.held_out}
    if config.source == "drawn":
        return [maps.drawn(count, config.grid) for count in counts.values()]
    if config.path is None:
        raise RecipeError(f"--source {config.source} needs --path, its file or folder.")
    if config.source == "tiles":
        return [maps.rendered(count, config.grid, Path(config.path)) for count in counts.values()]
    return [maps.public(count, Path(config.path), split) for split, count in counts.items()]


@torch.no_grad()
def _hamming(model: RewardNetwork, data: maps.Maps) -> float:
    """The share of tiles on which the predicted and the true path differ."""
    rewards = torch.cat([model(images) for images in data.images.split(64)])
    return float((best_paths(rewards, 1)[0][:, 0] != data.paths).float().mean())


def _train(
    config: Config, splits: list[maps.Maps], regularisation: float, method: str, value: float
) -> tuple[list[Row], RewardNetwork]:
    train, validation, test = splits
    model = RewardNetwork(config.network, train.costs.shape[-1])
    batches, decay = Batches(len(train.paths), config.batch_size), regularisation / len(train.paths)
    smooth, stride = method in ("prox-linear", "Casimir-SVRG"), 1
    oracle, smoothing = HammingOracle(config.top_k if smooth else 1), config.smoothing * smooth

    def loss(rows: Tensor) -> Tensor:
        rewards = model(train.images[rows])
        return structural_hinge_loss(rewards, train.paths[rows], oracle, smoothing=smoothing)

    optimizer: torch.optim.Optimizer
    if method == DEFAULT:
        optimizer = ProxLinear(model.parameters(), weight_decay=decay)
    elif method == "prox-linear":
        stride = config.inner_epochs
        optimizer = ProxLinear(
            model.parameters(),
            weight_decay=decay,
            solver="svrg",
            proximal_weight=value,
            backtracking="step",
            inner_iterations=stride,
        )
    elif "SVRG" in method:
        # Catalyst's weight, at which one epoch about solves the inner problem
        optimizer = SVRG(model.parameters(), value, decay, smooth / (value * len(batches)))
    else:
        kind = torch.optim.Adam if method == "Adam" else torch.optim.SGD
        optimizer = kind(model.parameters(), value, weight_decay=decay)
    history = Training(
        model,
        loss,
        optimizer,
        -(-config.epochs // stride),
        lambda: {
            "validation": _hamming(model, validation),
            "test Hamming loss": _hamming(model, test),
        },
        batches,
        whole_epochs=smooth or method == "SVRG",
        schedule=(lambda step: SCHEDULES[method](step / len(batches)))
        if method in SCHEDULES
        else None,
        every=max(1, 2 // stride),
    ).fit()
    return [{**row, "epoch": stride * row["epoch"]} for row in history], model


def _runs(
    config: Config, run: runner.Run, splits: list[maps.Maps], regularisation: float, method: str
) -> list[tuple[list[Row], RewardNetwork]]:
    train, value = functools.partial(_train, config, splits, regularisation, method), 0.0
    if method != DEFAULT:
        kind = [word for word in (config.source, config.network) if word not in ("drawn", "small")]
        case = ", ".join([f"{regularisation:g}/n", *kind])
        value = run.setting(method, case, lambda value: train(value)[0][-1]["validation"])
    results = []
    for seed in range(config.seeds):
        torch.manual_seed(config.seed + seed)
        results.append(train(value))
    return results


def _spread(values: list[float]) -> str:
    middle = f"{statistics.median(values):.3f}"
    return f"{middle} ({min(values):.3f} to {max(values):.3f})" if len(values) > 1 else middle


@torch.no_grad()
def _examples(model: RewardNetwork, data: maps.Maps) -> Figure:
    images = data.images[:3]
    rewards = model(images)
    predicted = best_paths(rewards, 1)[0][:, 0]
    figure = Figure(figsize=(9.5, 3.1 * len(images)), layout="constrained")
    side = rewards.shape[-1]
    for i, plots in enumerate(figure.subplots(len(images), 3, squeeze=False)):
        pictures = {"map": images[i], "true rewards": -data.costs[i], "learned rewards": rewards[i]}
        for plot, (title, picture) in zip(plots, pictures.items(), strict=True):
            plot.imshow(picture.numpy(), extent=(-0.5, side - 0.5, side - 0.5, -0.5))
            plot.plot(*data.paths[i].nonzero().T.flip(0).numpy(), "w-", lw=3, label="true path")
            plot.plot(*predicted[i].nonzero().T.flip(0).numpy(), "r--", label="predicted path")
            plot.set(title=title if i == 0 else "", xticks=[], yticks=[])
    figure.axes[0].legend(loc="upper right", facecolor="grey")
    return figure


def main(config: Config, run: runner.Run) -> None:
    """Run every method under every regularisation."""
    for method in set(config.methods or ()) - set(METHODS):
        raise RecipeError(f"methods has {method!r}. Choose from {'; '.join(METHODS)}.")
    splits, examples = load(config), None
    real = maps.public(config.held_out, Path(config.transfer), "test") if config.transfer else None
    summary: dict[str, Row] = {"untrained": {}}
    jobs = itertools.product(config.regularisations, config.methods or METHODS)
    for regularisation, method in run.each(jobs):
        histories, models = zip(*_runs(config, run, splits, regularisation, method), strict=True)
        case, row = f"{regularisation:g}/n", summary.setdefault(method, {})
        run.add(histories[0], regularisation=case, method=method)
        summary["untrained"][case] = _spread([h[0]["test Hamming loss"] for h in histories])
        row[case] = _spread([h[-1]["test Hamming loss"] for h in histories])
        row[f"seconds, {case}"] = statistics.median(h[-1]["seconds"] for h in histories)
        if real is not None:
            row[f"real maps, {case}"] = _spread([_hamming(model, real) for model in models])
        examples = examples or models[0]
    title = f"Test Hamming loss on {config.source} maps, by weight decay."
    run.table(title, [{"method": method, **row} for method, row in summary.items()])
    run.curves(
        "path_planning", "regularisation", [(x, "test Hamming loss") for x in ("epoch", "seconds")]
    )
    if examples is not None:
        run.save(_examples(examples, splits[2]), "path_planning_examples")
