"""MultipleShootingALM on its paper's problem, at growing sizes, and on deep chains."""

from __future__ import annotations

import statistics
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.problems import with_backward
from benchmarks.report import Table, seconds
from recipes.data.teacher import softplus_network, teacher_data
from recipes.models import mlp
from torch_gn import RGGN, MultipleShootingALM


@dataclass(frozen=True)
class Task:
    """A network, its data and its weight decay."""

    model: nn.Sequential
    x: Tensor
    y: Tensor
    decay: float

    def loss(self, rows: Tensor | slice = slice(None)) -> Tensor:
        """Half the mean squared error."""
        return F.mse_loss(self.model(self.x[rows]), self.y[rows]) / 2

    def objective(self) -> Tensor:
        """The loss with the weight decay."""
        return self.loss() + self.decay / 2 * sum(p.square().sum() for p in self.model.parameters())


def paper_task(seed: int, samples: int = 250) -> Task:
    """15 inputs, noise 0.2, hidden widths 20 and 5."""
    x, y = teacher_data(samples, 15, 0.2, seed)
    return Task(softplus_network(15), x, y, 0.1)


class _Residual(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.layer = nn.Linear(8, 8)

    def forward(self, x: Tensor) -> Tensor:
        return x + torch.tanh(self.layer(x)) / 2


def deep_task(layers: int, residual: bool, decay: float, seed: int) -> Task:
    """Tanh layers of width 8, with Xavier's initialisation."""
    torch.manual_seed(seed)
    x, model = torch.randn(250, 4, dtype=torch.float64), mlp(4, *[8] * (layers - 1), 1)
    if residual:
        model = nn.Sequential(model[0], *(_Residual() for _ in range(layers - 2)), model[-1])
    for layer in model.modules():
        if isinstance(layer, nn.Linear):
            nn.init.xavier_normal_(layer.weight)
    return Task(model.double(), x, torch.sin(2 * x[:, :1]) + x[:, 1:2] * x[:, 2:3] / 2, decay)


class _Henon(nn.Module):
    def __init__(self, a: float, b: float) -> None:
        super().__init__()
        self.constants = nn.Parameter(torch.tensor([a, b], dtype=torch.float64))

    def forward(self, state: Tensor) -> Tensor:
        (x, y), (a, b) = state.unbind(1), self.constants
        return torch.stack([(1 - a * x**2 + y).clamp(-3, 3), b * x], 1)


def _step(optimizer: RGGN | MultipleShootingALM, task: Task, limit: float) -> None:
    deadline = time.process_time() + limit
    while not optimizer.converged and time.process_time() < deadline:
        optimizer.step(task.loss)


def alm(task: Task, limit: float = 60) -> None:
    """To convergence, or for ``limit`` seconds."""
    _step(MultipleShootingALM(task.model, weight_decay=task.decay), task, limit)


def alm_as_published(task: Task) -> None:
    """With Algorithm 2 as printed."""
    _step(MultipleShootingALM(task.model, weight_decay=task.decay, step_control="paper"), task, 60)


def rggn(task: Task, limit: float = 60) -> None:
    """Until the gradient's norm is below a hundredth of the weight decay."""
    optimizer, deadline = (
        RGGN(task.model.parameters(), weight_decay=task.decay, decoupled_weight_decay=False),
        time.perf_counter() + limit,
    )
    while not optimizer.converged and time.perf_counter() < deadline:
        optimizer.step(task.loss)
        if optimizer.last_step and optimizer.last_step.gradient_norm < task.decay / 100:
            break


def lbfgs(task: Task, limit: float = 60) -> None:
    """Until no entry of the gradient exceeds a hundredth of the weight decay."""
    optimizer = torch.optim.LBFGS(
        task.model.parameters(),
        max_iter=100,
        tolerance_grad=task.decay / 100,
        tolerance_change=0,
        line_search_fn="strong_wolfe",
    )
    deadline, before = time.perf_counter() + limit, float("inf")
    while time.perf_counter() < deadline:
        loss = float(optimizer.step(with_backward(optimizer, task.objective)).detach())
        if loss >= before:
            break
        before = loss


def adam(
    task: Task, rate: float = 1e-3, batch: int = 10, limit: float = 600, epochs: int = 1000
) -> None:
    """By default, the paper's baseline."""
    optimizer = torch.optim.Adam(task.model.parameters(), rate, weight_decay=task.decay, fused=True)
    deadline = time.perf_counter() + limit
    for _ in range(epochs):
        for rows in torch.randperm(len(task.x)).split(batch):
            optimizer.zero_grad()
            task.loss(rows).backward()
            optimizer.step()
        if time.perf_counter() > deadline:
            break


def _paper_table() -> Table:
    table = Table("shooting", ["method", "objective", "against Adam", "seconds", "speed-up"])
    methods: dict[str, Callable[[Task], None]] = {
        "Adam, batch 10, 1000 epochs": adam,
        "MultipleShootingALM": alm,
        'the same, `step_control="paper"`': alm_as_published,
        "L-BFGS, full batch": lbfgs,
        "RGGN": rggn,
    }
    alm(paper_task(9))
    runs: dict[str, list[tuple[float, float]]] = {name: [] for name in methods}
    for seed in range(5):  # Seed by seed, so that all methods see the same machine
        for name, method in methods.items():
            task = paper_task(seed)
            runs[name].append((seconds(partial(method, task)), task.objective().item()))
    baseline = None
    for name in methods:
        elapsed, objective = map(statistics.mean, zip(*runs[name], strict=True))
        baseline = baseline or (objective, elapsed)
        excess, ratio = objective / baseline[0] - 1, baseline[1] / elapsed
        table.add(name, f"{objective:.4f}", f"{excess:+.2%}", elapsed, ratio)
    return table


def run() -> Iterator[Table]:
    """The paper's problem."""
    yield _paper_table()
