"""Fits a two-dimensional function with RGGN, Adam and L-BFGS, for a few seconds each."""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable, Iterable

import torch
import torch.nn.functional as F
from matplotlib.figure import Figure
from torch import Tensor, nn
from tqdm import tqdm

from torch_gn import RGGN

Build = Callable[[Iterable[Tensor]], torch.optim.Optimizer]

OPTIMIZERS: dict[str, Build] = {
    "RGGN": RGGN,
    "Adam, lr 0.01": lambda parameters: torch.optim.Adam(parameters, 0.01),
    "Adam, lr 0.001": lambda parameters: torch.optim.Adam(parameters, 0.001),
    "L-BFGS": lambda parameters: torch.optim.LBFGS(
        parameters, tolerance_grad=0, tolerance_change=0, line_search_fn="strong_wolfe"
    ),
}


def train(name: str, limit: float) -> list[tuple[float, float]]:
    """Seconds spent and held-out error, after each step. All optimizers get the same closure."""
    torch.manual_seed(0)
    x = 2 * torch.rand(2000, 2) - 1
    y = torch.sin(4 * x[:, :1]) * torch.cos(3 * x[:, 1:]) + x[:, :1] * x[:, 1:]
    model = nn.Sequential(
        nn.Linear(2, 24), nn.Tanh(), nn.Linear(24, 24), nn.Tanh(), nn.Linear(24, 1)
    )
    optimizer = OPTIMIZERS[name](model.parameters())

    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = F.mse_loss(model(x[:1500]), y[:1500])
        loss.backward()
        return loss

    history, spent = [], 0.0
    with tqdm(total=100, desc=f"{name:15}", bar_format="{l_bar}{bar}|{postfix}") as bar:
        while spent < limit:
            start = time.perf_counter()
            optimizer.step(closure)  # type: ignore[arg-type]
            spent += time.perf_counter() - start
            with torch.no_grad():
                history.append((spent, F.mse_loss(model(x[1500:]), y[1500:]).item()))
            bar.set_postfix_str(f"error {history[-1][1]:.1e}", refresh=False)
            bar.update(min(100, int(100 * spent / limit)) - bar.n)
    return history


def main() -> None:
    """Train, print the table and draw the plot."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=5.0, help="the time for each optimizer")
    parser.add_argument("--plot", default="demo.png", help="where to save the plot")
    arguments = parser.parse_args()
    histories = {name: train(name, arguments.seconds) for name in OPTIMIZERS}

    figure = Figure(figsize=(6.4, 3.4), layout="constrained")
    plot = figure.subplots()
    print(f"\n{'optimizer':16}{'steps':>8}{'lowest held-out MSE':>22}")
    for name, history in histories.items():
        times, errors = torch.tensor(history).T
        print(f"{name:16}{len(history):8}{errors.min():22.1e}")
        plot.semilogy(times, errors.cummin(0).values, label=name)
    plot.set(xlabel="seconds", ylabel="lowest held-out MSE so far")
    plot.legend()
    figure.savefig(arguments.plot, dpi=100)
    print(f"\nThe plot is in {arguments.plot}.")


if __name__ == "__main__":
    main()
