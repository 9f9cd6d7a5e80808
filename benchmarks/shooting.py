"""MultipleShootingALM on its paper's problem, at growing sizes, and on a deep network."""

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
from benchmarks.report import Table, in_fresh_process, resident_mib, seconds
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


def deep_task(seed: int, activation: Callable[[], nn.Module], gain: float | None) -> Task:
    """Twenty layers of width 8, with Xavier's initialisation at a gain, or else PyTorch's."""
    torch.manual_seed(seed)
    x = torch.randn(250, 4, dtype=torch.float64)
    model = mlp(4, *[8] * 19, 1, activation=activation).double()
    for layer in model:
        if gain is not None and isinstance(layer, nn.Linear):
            nn.init.xavier_normal_(layer.weight, gain)
    return Task(model, x, torch.sin(2 * x[:, :1]) + x[:, 1:2] * x[:, 2:3] / 2, 1e-5)


def _step(optimizer: RGGN | MultipleShootingALM, task: Task, limit: float) -> None:
    deadline = time.perf_counter() + limit
    while not optimizer.converged and time.perf_counter() < deadline:
        optimizer.step(task.loss)


def alm(task: Task, limit: float = 60) -> None:
    """To convergence, or for ``limit`` seconds."""
    _step(MultipleShootingALM(task.model, task.decay), task, limit)


def alm_as_published(task: Task) -> None:
    """With Algorithm 2 as printed."""
    _step(MultipleShootingALM(task.model, task.decay, step_control="paper"), task, 60)


def rggn(task: Task, limit: float = 60) -> None:
    """Until the gradient's norm is below a hundredth of the weight decay."""
    optimizer, deadline = RGGN(task.model.parameters(), task.decay), time.perf_counter() + limit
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


def _scaling(samples: int) -> tuple[float, float]:
    alm(paper_task(0))
    task, before = paper_task(0, samples), resident_mib()
    optimizer, iterations, elapsed = MultipleShootingALM(task.model), 0, 0.0
    for _ in range(5):
        elapsed += seconds(lambda: optimizer.step(task.loss))
        iterations += optimizer.last_step.inner_iterations if optimizer.last_step else 0
    return 1e3 * elapsed / iterations, resident_mib() - before


def _deep_table() -> Table:
    table = Table("shooting-deep", ["network", "MultipleShootingALM", "Adam", "L-BFGS", "RGGN"])
    limit = 1.5

    def median(
        method: Callable[[Task], None], network: tuple[Callable[[], nn.Module], float | None]
    ) -> float:
        tasks = [deep_task(seed, *network) for seed in range(3)]
        for task in tasks:
            method(task)
        return statistics.median(task.loss().item() for task in tasks)

    networks = {
        "tanh, PyTorch's initialisation": (nn.Tanh, None),
        "tanh, Xavier's": (nn.Tanh, 1.0),
        "sigmoid, Xavier's times 4": (nn.Sigmoid, 4.0),
    }
    for name, network in networks.items():
        tuned = min(
            median(partial(adam, rate=rate, batch=250, limit=limit, epochs=10**6), network)
            for rate in (1e-3, 1e-2)
        )
        others = [median(partial(m, limit=limit), network) for m in (alm, lbfgs, rggn)]
        table.add(name, others[0], tuned, *others[1:])
    return table


def run() -> Iterator[Table]:
    """The paper's problem, the growth with the samples, and the deep network."""
    yield _paper_table()
    table = Table("shooting-growth", ["", "2,500 samples", "25,000 samples", "growth"])
    small, large = (in_fresh_process(_scaling, samples) for samples in (2500, 25000))
    for name, a, b in zip(("ms per iteration", "working memory, MiB"), small, large, strict=True):
        table.add(name, a, b, b / a)
    yield table
    yield _deep_table()
