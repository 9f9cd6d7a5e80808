"""Trains a language model and a PINN with RGGN and its peers, for a few seconds each."""

from __future__ import annotations

import argparse
import functools
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from pydoc_data.topics import topics
from typing import Any

import torch
import torch.nn.functional as F
from matplotlib.figure import Figure
from torch import Tensor, nn
from tqdm import tqdm

from torch_gn import RGGN

_LOOKS = 20


@dataclass(frozen=True)
class Task:
    """``draw`` gives the next step's loss function, and ``error`` what the run is judged by."""

    model: nn.Module
    draw: Callable[[], Callable[[], Tensor]]
    error: Callable[[], Tensor]


def language_model() -> Task:
    """Predicts the next character of Python's own help from the last eight."""
    text = torch.tensor(list(" ".join(" ".join(topics.values()).split()).encode("ascii", "ignore")))
    windows = text.unfold(0, 9, 1)
    train, test = windows[: -len(windows) // 10], windows[-len(windows) // 10 :: 10]
    layers = nn.Linear(128, 256), nn.GELU(), nn.Linear(256, 256), nn.GELU(), nn.Linear(256, 128)
    model = nn.Sequential(nn.Embedding(128, 16), nn.Flatten(), *layers)

    def loss(batch: Tensor) -> Tensor:
        return F.cross_entropy(model(batch[:, :-1]), batch[:, -1])

    def draw() -> Callable[[], Tensor]:
        return functools.partial(loss, train[torch.randint(len(train), (256,))])

    return Task(model, draw, lambda: loss(test))


def pinn() -> Task:
    """Poisson's equation on the unit square, whose solution is ``sin(pi x) sin(pi y)``."""
    layers = nn.Linear(2, 24), nn.Tanh(), nn.Linear(24, 24), nn.Tanh(), nn.Linear(24, 1)
    model = nn.Sequential(*layers, nn.Flatten(0)).double()
    inside, edge, test = torch.rand(3, 500, 2, dtype=torch.float64)
    edge = torch.where(torch.eye(2).repeat(50, 1) > 0, edge[:100].round(), edge[:100])

    def exact(points: Tensor) -> Tensor:
        return torch.sin(math.pi * points).prod(1)

    def loss() -> Tensor:
        points = inside.clone().requires_grad_()

        def slope(values: Tensor) -> Tensor:
            return torch.autograd.grad(values.sum(), points, create_graph=True)[0]

        u_x, u_y = slope(model(points)).T
        equation = slope(u_x)[:, 0] + slope(u_y)[:, 1] + 2 * math.pi**2 * exact(inside)
        return equation.square().mean() + model(edge).square().mean()  # type: ignore[no-any-return]

    return Task(
        model, lambda: loss, lambda: (model(test) - exact(test)).norm() / exact(test).norm()
    )


def _adam(rate: float) -> Callable[..., Any]:
    return functools.partial(torch.optim.Adam, lr=rate, fused=True)


_LBFGS = functools.partial(
    torch.optim.LBFGS, tolerance_grad=0, tolerance_change=0, line_search_fn="strong_wolfe"
)
RACES: dict[str, tuple[Callable[[], Task], dict[str, Callable[..., Any]]]] = {
    "language model, held-out loss": (
        language_model,
        {"RGGN": RGGN, "Adam, lr 0.001": _adam(0.001), "Adam, lr 0.004": _adam(0.004)},
    ),
    "PINN, relative error": (
        pinn,
        {"RGGN": RGGN, "Adam, lr 0.004": _adam(0.004), "L-BFGS": _LBFGS},
    ),
}


def train(task: Task, optimizer: Any, limit: float, name: str) -> list[tuple[float, float]]:
    """The seconds spent and the error, now and then. All optimizers get the same closure."""

    def closure(function: Callable[[], Tensor]) -> Tensor:
        optimizer.zero_grad()
        loss = function()
        loss.backward()
        return loss

    history, spent = [], 0.0
    for look in tqdm(range(1, _LOOKS + 1), f"{name:15}", bar_format="{l_bar}{bar}|"):
        origin = time.perf_counter() - spent
        while spent < limit * look / _LOOKS:
            optimizer.step(functools.partial(closure, task.draw()))
            spent = time.perf_counter() - origin
        with torch.no_grad():
            history.append((spent, task.error().item()))
    return history


def main() -> None:
    """Train, print the table and draw the plot."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=6.0, help="the time for each optimizer")
    parser.add_argument("--plot", default="demo.png", help="where to save the plot")
    arguments, lines = parser.parse_args(), []
    figure = Figure(figsize=(8.4, 3.2), layout="constrained")
    for plot, (title, (build, methods)) in zip(figure.subplots(1, 2), RACES.items(), strict=True):
        for name, method in methods.items():
            torch.manual_seed(0)
            task = build()
            history = train(task, method(task.model.parameters()), arguments.seconds, name)
            plot.plot(*zip(*history, strict=True), label=name)
            lines.append(f"{title:32}{name:16}{history[-1][1]:10.3g}")
        plot.set(title=title, xlabel="seconds", yscale="log" if build is pinn else "linear")
        plot.legend()
    figure.savefig(arguments.plot, dpi=100)
    print("", *lines, f"\nThe plot is in {arguments.plot}.", sep="\n")


if __name__ == "__main__":
    main()
