"""MultipleShootingALM on its paper's problem, at growing sizes, and on deep chains."""

from __future__ import annotations

import itertools
import statistics
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.problems import with_backward
from benchmarks.report import Table, in_fresh_process, in_parallel, resident_mib, seconds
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


def _finds_henon(method: str, stages: int, seed: int) -> bool:
    """Whether a run finds the chaotic map's two constants from the end of a chain of its steps."""
    torch.manual_seed(seed)
    x, (a, b) = 0.3 * torch.rand(30, 2, dtype=torch.float64), torch.rand(2).tolist()
    stage = _Henon(0.9 + 0.4 * a, 0.1 + 0.2 * b)
    path = torch.stack([nn.Sequential(*[_Henon(1.4, 0.3)] * n)(x) for n in range(stages + 1)], 1)
    task = Task(nn.Sequential(*[stage] * stages), x, path[:, -1].detach(), 0.0)
    options: dict[str, Any] = {"step_control": "paper"} if method == "paper" else {}
    if method == "states":
        options["states"] = path[:, 1:] + 0.05 * torch.randn_like(path[:, 1:])
    shooting = MultipleShootingALM(task.model, weight_decay=0.0, **options)
    _step(RGGN([stage.constants]) if method == "RGGN" else shooting, task, 0.5)
    return abs(stage.constants[0].item() - 1.4) < 1e-3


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


def _scaling(samples: int) -> tuple[float, float, float]:
    """Mean inner iterations and seconds to convergence over four seeds, and the working memory."""
    alm(paper_task(0))
    before, iterations, elapsed = resident_mib(), 0, 0.0
    for task in (paper_task(seed, samples) for seed in range(4)):
        optimizer = MultipleShootingALM(task.model, weight_decay=task.decay)
        while not optimizer.converged:
            elapsed += seconds(partial(optimizer.step, task.loss))
            iterations += optimizer.last_step.inner_iterations if optimizer.last_step else 0
    return iterations / 4, elapsed / 4, resident_mib() - before


def _objective(method: str, *shape: Any) -> float:
    task = deep_task(*shape)
    own = MultipleShootingALM(task.model, weight_decay=task.decay, inner_iterations=10)
    _step(
        RGGN(task.model.parameters(), weight_decay=task.decay, decoupled_weight_decay=False)
        if method == "RGGN"
        else own,
        task,
        1.5,
    )
    return task.objective().item()


def _deep_tables() -> Iterator[Table]:
    decays, networks = (
        (1e-5, 1e-3, 0.1),
        ((2, False), (6, False), (12, False), (20, False), (20, True)),
    )
    table = Table("shooting-deep", ["layers", *(f"decay {decay:g}" for decay in decays)])
    cases = itertools.product(networks, decays, range(3), ("shooting", "RGGN"))
    results = in_parallel(_objective, [(m, *network, d, seed) for network, d, seed, m in cases])
    for layers, residual in networks:
        ratios = [
            statistics.median(next(results) / next(results) for _ in range(3)) for _ in decays
        ]
        table.add(f"{layers}, residual" if residual else layers, *(f"{r:.2f}" for r in ratios))
    yield table
    methods, lengths = ("states", "default", "paper", "RGGN"), (4, 8, 16)
    header = ["stages", "noisy `states`", "none", '`step_control="paper"`', "RGGN"]
    table = Table("shooting-chaos", header)
    found = in_parallel(
        _finds_henon, [(m, n, s) for n in lengths for m in methods for s in range(10)]
    )
    for stages in lengths:
        table.add(stages, *(sum(next(found) for _ in range(10)) for _ in methods))
    yield table


def run() -> Iterator[Table]:
    """The paper's problem, the growth with the samples, and the deep network."""
    yield _paper_table()
    table = Table("shooting-growth", ["", "1,000 samples", "10,000 samples", "growth"])
    small, large = (in_fresh_process(_scaling, samples) for samples in (1000, 10_000))
    for name, a, b in zip(
        ("inner iterations", "seconds", "working memory, MiB"), small, large, strict=True
    ):
        table.add(name, a, b, b / a)
    yield table
    yield from _deep_tables()
