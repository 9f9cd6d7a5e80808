"""The time and memory of one step, against torch-levenberg-marquardt."""

from __future__ import annotations

import statistics
import time
from collections.abc import Callable, Iterator

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.report import Table
from recipes.models import mlp
from torch_gn import RGGN

SHAPES = [
    ((2, 6, 6, 1), 300),
    ((1, 20, 1), 1000),
    ((3, 8, 6, 1), 4000),
    ((8, 32, 32, 1), 4096),
    ((8, 64, 64, 1), 1024),
    ((32, 256, 256, 1), 1024),
    ((128, 512, 10), 128),
    ((64, 1024, 1024, 1), 512),
]
"""Widths and samples."""

PEER_METHODS = ("cholesky", "solve", "qr")


def regression(widths: tuple[int, ...], samples: int) -> tuple[nn.Module, Tensor, Tensor]:
    """A fresh network, and targets from a random sine network."""
    torch.manual_seed(0)
    x = torch.randn(samples, widths[0])
    hidden = torch.sin(x @ torch.randn(widths[0], 32) * 2 / widths[0] ** 0.5)
    return mlp(*widths), x, hidden @ torch.randn(32, widths[-1]) / 4


def stepper(method: str, model: nn.Module, x: Tensor, y: Tensor) -> Callable[[], object]:
    """One step of RGGN, or of the peer with a ``solve_method``."""
    if method == "RGGN":
        optimizer = RGGN(model.parameters())
        return lambda: optimizer.step(lambda: F.mse_loss(model(x), y))
    import torch_levenberg_marquardt as peer

    module = peer.training.LevenbergMarquardtModule(model, solve_method=method)
    return lambda: module.training_step(x, y)


def _run(
    method: str, widths: tuple[int, ...], samples: int, steps: int
) -> list[tuple[float, float, bool]]:
    """Each step's time and resulting loss, and whether it lowered the loss by a thousandth."""
    model, x, y = regression(widths, samples)
    step, history = stepper(method, model, x, y), []
    loss = F.mse_loss(model(x), y).item()
    for _ in range(steps):
        start = time.perf_counter()
        step()
        elapsed = time.perf_counter() - start
        before, loss = loss, F.mse_loss(model(x), y).item()
        history.append((elapsed, loss, loss < 0.999 * before))
        if loss < 1e-11:  # Rounding error: later steps have nothing to do.
            break
    return history


def _median(history: list[tuple[float, float, bool]]) -> float:
    return statistics.median(elapsed for elapsed, _, lowered in history if lowered)


def run() -> Iterator[Table]:
    """Median step times, the time to the peer's final loss, and peak memory."""
    header = ["widths", "samples", "parameters", "RGGN step, ms", "peer step, ms", "speed-up"]
    header += ["peer's final loss", "peer's time to it, s", "RGGN's time to it, s"]
    table = Table("step-time", header)
    for widths, samples in SHAPES:
        size = sum(p.numel() for p in mlp(*widths).parameters())
        steps = 20 if size < 10**4 else 8 if size < 10**6 else 4
        probes = {m: _median(_run(m, widths, samples, steps // 4)) for m in PEER_METHODS}
        fastest = min(probes, key=probes.__getitem__)
        _run("RGGN", widths, samples, 2)
        theirs, ours = [], []
        for _ in range(3 if size < 10**4 else 1):
            theirs += (peer_run := _run(fastest, widths, samples, steps))
            ours += (own_run := _run("RGGN", widths, samples, steps))
        final = peer_run[-1][1]
        if own_run[-1][1] > final:
            own_run = _run("RGGN", widths, samples, 5 * steps)
        reached = next((i + 1 for i, entry in enumerate(own_run) if entry[1] <= final), 0)
        ratio = _median(theirs) / _median(ours)
        table.add(
            *("-".join(map(str, widths)), samples, f"{size:,}"),
            *(1e3 * _median(ours), 1e3 * _median(theirs), ratio),
            *(final, sum(e[0] for e in peer_run)),
            sum(e[0] for e in own_run[:reached]) if reached else float("inf"),
        )
    yield table
