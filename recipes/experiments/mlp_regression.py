"""Evens et al., Table I and Figure 1: multiple shooting on a small softplus network."""

from __future__ import annotations

import itertools
import statistics
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from jsonargparse.typing import PositiveFloat, PositiveInt
from torch import Tensor, nn

from recipes import runner
from recipes.data.teacher import softplus_network, teacher_data
from recipes.training import Batches, Row, Training
from torch_gn import RGGN, MultipleShootingALM

QUICK = {"inputs": [5], "noises": [0.1], "seeds": 2, "epochs": 5, "figure_tolerance": 1e-3}
FULL_BATCH, STOCHASTIC = ("ALM", "RGGN", "L-BFGS"), ("Adam", "SGD")

Task = tuple[nn.Sequential, Tensor, Tensor]
"""A fresh network, with inputs and targets as ``(3, samples, ...)``: training, validation, test."""


@dataclass(kw_only=True)
class Config(runner.Config):
    """The table's rows and the baselines' budget.

    Args:
        inputs: Input dimensions.
        noises: Standard deviations of the noise.
        seeds: Draws for each row.
        samples: The size of the training set, and of the validation and test sets.
        weight_decay: The paper's mu.
        epochs: Epochs of Adam and SGD.
        batch_size: Their batch size.
        figure_tolerance: The tolerance of the run in the figure.
    """

    inputs: list[PositiveInt]
    noises: list[PositiveFloat]
    seeds: PositiveInt
    samples: PositiveInt
    weight_decay: PositiveFloat
    epochs: PositiveInt
    batch_size: PositiveInt
    figure_tolerance: PositiveFloat


def _task(config: Config, inputs: int, noise: float, seed: int) -> Task:
    x, y = teacher_data(3 * config.samples, inputs, noise, config.seed + seed)
    return softplus_network(inputs), x.unflatten(0, (3, -1)), y.unflatten(0, (3, -1))


@torch.no_grad()
def _errors(task: Task, decay: float) -> Row:
    model, x, y = task
    values = ((model(x) - y).square().mean((1, 2)) / 2).tolist()
    penalty = decay / 2 * sum(p.square().sum().item() for p in model.parameters())
    return dict(
        zip(("training", "validation", "test"), values, strict=True), objective=values[0] + penalty
    )


def _full_batch(
    config: Config, task: Task, method: str, tolerance: float | None = None
) -> list[Row]:
    model, x, y = task
    decay, iterations = config.weight_decay, 0
    optimizer: torch.optim.Optimizer
    if method == "ALM":
        optimizer = MultipleShootingALM(
            model, weight_decay=decay, tolerance=tolerance or 1e-3, inner_tolerance=tolerance
        )
    elif method == "RGGN":
        optimizer = RGGN(model.parameters(), weight_decay=decay, decoupled_weight_decay=False)
    else:
        optimizer = torch.optim.LBFGS(
            model.parameters(), max_iter=10, line_search_fn="strong_wolfe"
        )

    def objective() -> Tensor:
        return loss() + decay / 2 * sum(p.square().sum() for p in model.parameters())

    def loss() -> Tensor:
        return F.mse_loss(model(x[0]), y[0]) / 2

    def measure() -> Row:
        nonlocal iterations
        row, record = _errors(task, decay), getattr(optimizer, "last_step", None)
        if method != "ALM":
            parts = torch.autograd.grad(objective(), list(model.parameters()))
            return {**row, "gradient": max(part.abs().max().item() for part in parts)}
        iterations += record.inner_iterations if record else 0
        row |= {"feasibility": record.feasibility} if record else {}
        return {**row, "Gauss-Newton iterations": iterations}

    return Training(
        model,
        lambda _: objective() if method == "L-BFGS" else loss(),
        optimizer,
        100,
        measure,
        until=lambda row: row.get("gradient", 1) <= 1e-3,
    ).fit()


def _side_by_side(config: Config, tasks: list[Task], method: str, rate: float) -> list[Row]:
    """Train all networks at once. Both methods treat each weight alone, so none is coupled."""
    width = max(x.shape[-1] for _, x, _ in tasks)

    def padded(matrix: Tensor) -> Tensor:
        return F.pad(matrix, (0, width - matrix.shape[-1]))

    layers = [[p.detach() for p in model.parameters()] for model, _, _ in tasks]
    stacks = [torch.stack([w[i] if i else padded(w[i]) for w in layers]) for i in range(3)]
    weights = nn.ParameterList(stacks)
    x, y = torch.stack([padded(t[1][0]) for t in tasks]), torch.stack([t[2][0] for t in tasks])

    def loss(rows: Tensor) -> Tensor:
        hidden = F.softplus(F.softplus(x[:, rows] @ weights[0].mT) @ weights[1].mT)
        result: Tensor = (hidden @ weights[2].mT - y[:, rows]).square().mean((1, 2)).sum() / 2
        return result

    kind = torch.optim.Adam if method == "Adam" else torch.optim.SGD
    optimizer = kind(weights.parameters(), rate, weight_decay=config.weight_decay, fused=True)
    batches = Batches(config.samples, config.batch_size)
    Training(weights, loss, optimizer, config.epochs, dict, batches).fit()
    for index, own in enumerate(layers):
        for weight, stack in zip(own, weights, strict=True):
            weight.copy_(stack[index, :, : weight.shape[1]].detach())
    return [_errors(task, config.weight_decay) for task in tasks]


def _method(
    config: Config, run: runner.Run, draws: list[tuple[int, float, int]], method: str
) -> list[Row]:
    def tasks(stride: int = 1) -> list[Task]:
        return [_task(config, *draw) for draw in draws[::stride]]

    def score(rate: float) -> float:
        rows = _side_by_side(config, tasks(config.seeds), method, rate)
        return statistics.mean(row["validation"] for row in rows)

    if method in FULL_BATCH:
        return [_full_batch(config, task, method)[-1] for task in tasks()]
    return _side_by_side(config, tasks(), method, run.setting(method, "all rows", score))


def main(config: Config, run: runner.Run) -> None:
    """The table, and then the figure."""
    draws = list(itertools.product(config.inputs, config.noises, range(config.seeds)))
    for method in run.each(FULL_BATCH + STOCHASTIC):
        for (inputs, noise, seed), row in zip(
            draws, _method(config, run, draws, method), strict=True
        ):
            run.add([row], inputs=inputs, noise=noise, seed=seed, method=method)
    errors, objectives, costs = [], [], []
    for inputs, noise in itertools.product(config.inputs, config.noises):
        labels = {"inputs": inputs, "noise": noise}

        def mean(method: str, key: str, labels: Row = labels) -> float:
            wanted = {**labels, "method": method}.items()
            return float(statistics.mean(row[key] for row in run.rows if wanted <= row.items()))

        pairs = {
            m: f"{mean(m, 'training'):.4f} / {mean(m, 'test'):.4f}" for m in FULL_BATCH + STOCHASTIC
        }
        errors.append(labels | pairs)
        objectives.append(labels | {m: f"{mean(m, 'objective'):.4f}" for m in pairs})
        counts = {
            "multiplier updates": mean("ALM", "epoch"),
            "Gauss-Newton iterations": mean("ALM", "Gauss-Newton iterations"),
        }
        costs.append(labels | counts | {f"{m}, s": mean(m, "seconds") for m in FULL_BATCH})
    run.table("Half the mean squared error, training / test, as a mean over seeds.", errors)
    run.table("The objective that all methods minimise, which adds the weight decay.", objectives)
    run.table("The mean cost of the full-batch methods.", costs)
    history = _full_batch(
        config, _task(config, *draws[-config.seeds]), "ALM", config.figure_tolerance
    )
    kinds = {"training": "loss", "test": "loss", "feasibility": "constraints"}
    lines = [
        {**row, "quantity": kinds[k], "method": k, "value": row[k]}
        for row in history
        for k in kinds
        if k in row
    ]
    run.curves("mlp_regression", "quantity", [("Gauss-Newton iterations", "value")], lines)
