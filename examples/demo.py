"""Trains a language model and a PINN with RGGN and its peers, for a few seconds each."""

from __future__ import annotations

import argparse
import functools
import math
import sysconfig
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from matplotlib.figure import Figure
from torch import Tensor, nn
from tqdm import tqdm

from torch_gn import RGGN

_LOOKS = 20
_CONTEXT, _WIDTH = 64, 96


@dataclass(frozen=True)
class Task:
    """``draw`` gives the next step's loss function, and ``error`` what the run is judged by."""

    model: nn.Module
    draw: Callable[[], Callable[[], Tensor]]
    error: Callable[[], Tensor]
    on_batches: bool = False


class Transformer(nn.Module):
    """Two causal blocks on characters."""

    def __init__(self) -> None:
        super().__init__()
        self.symbols, self.places = nn.Embedding(128, _WIDTH), nn.Embedding(_CONTEXT, _WIDTH)
        self.blocks = nn.ModuleList(
            nn.TransformerEncoderLayer(_WIDTH, 4, 4 * _WIDTH, 0, batch_first=True, norm_first=True)
            for _ in range(2)
        )
        self.head = nn.Sequential(nn.LayerNorm(_WIDTH), nn.Linear(_WIDTH, 128))

    def forward(self, text: Tensor) -> Tensor:
        x = self.symbols(text) + self.places.weight
        for block in self.blocks:
            x = block(x, nn.Transformer.generate_square_subsequent_mask(_CONTEXT), is_causal=True)
        logits: Tensor = self.head(x)
        return logits


def language_model() -> Task:
    """Predicts the next character in the source of Python's standard library."""
    paths = sorted(Path(sysconfig.get_path("stdlib")).glob("*.py"))
    text = torch.frombuffer(bytearray().join(p.read_bytes() for p in paths), dtype=torch.uint8)
    passages = text.long().clamp(max=127).unfold(0, _CONTEXT + 1, _CONTEXT)
    test, train = passages[torch.randperm(len(passages))].tensor_split([128])
    model = Transformer()

    def loss(batch: Tensor) -> Tensor:
        return F.cross_entropy(model(batch[:, :-1]).flatten(0, 1), batch[:, 1:].flatten())

    def draw() -> Callable[[], Tensor]:
        return functools.partial(loss, train[torch.randint(len(train), (16,))])

    return Task(model, draw, lambda: loss(test), on_batches=True)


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
    return functools.partial(torch.optim.AdamW, lr=rate, betas=(0.8, 0.95), fused=True)


_LBFGS = functools.partial(
    torch.optim.LBFGS, tolerance_grad=0, tolerance_change=0, line_search_fn="strong_wolfe"
)
RACES: dict[str, tuple[Callable[[], Task], dict[str, Callable[..., Any]]]] = {
    "language model, held-out loss": (
        language_model,
        {"RGGN": RGGN, **{f"AdamW, lr {rate}": _adam(rate) for rate in (0.004, 0.008, 0.016)}},
    ),
    "PINN, relative error": (
        pinn,
        {"RGGN": RGGN, "AdamW, lr 0.004": _adam(0.004), "L-BFGS": _LBFGS},
    ),
}


def train(task: Task, optimizer: Any, limit: float, name: str) -> list[tuple[float, float]]:
    """The seconds spent and the error, now and then. On batches, rates warm up and decay."""

    def closure(function: Callable[[], Tensor]) -> Tensor:
        optimizer.zero_grad()
        loss = function()
        loss.backward()
        return loss

    history, spent = [], 0.0
    for look in tqdm(range(1, _LOOKS + 1), f"{name:15}", bar_format="{l_bar}{bar}|"):
        origin = time.perf_counter() - spent
        while spent < limit * look / _LOOKS:
            if task.on_batches or isinstance(optimizer, torch.optim.AdamW):
                share = min(20 * spent / limit, 1 - spent / limit)
                optimizer.param_groups[0]["lr"] = share * optimizer.defaults["lr"]
            optimizer.step(functools.partial(closure, task.draw()))
            spent = time.perf_counter() - origin
        with torch.no_grad():
            history.append((spent, task.error().item()))
    return history


def main() -> None:
    """Train, print the table and draw the plot."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=8.0, help="the time for each optimizer")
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
