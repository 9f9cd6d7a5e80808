"""A step's time, over that of the products, factorisations and closure calls that it must do."""

from __future__ import annotations

import itertools
import statistics
from collections.abc import Callable, Iterator

import torch
import torch.nn.functional as F

from benchmarks.report import Table, seconds, verdict
from benchmarks.step_time import SHAPES, regression
from torch_gn import RGGN
from torch_gn.internals.runtime import product
from torch_gn.linalg import add_gram, bands, cholesky


def _gram_products(widths: tuple[int, ...], samples: int, size: int) -> Callable[[], object]:
    """One triangle of the smaller Gram matrix, with the kernels that the package uses."""
    if size < samples:
        rows, gram = torch.randn(size, samples), torch.zeros(size, size)
        return lambda: add_gram(gram, rows)
    factors = [torch.randn(samples, w) for pair in itertools.pairwise(widths) for w in pair]
    return lambda: [product(f[a:b], f[:b]) is None for f in factors for a, b in bands(samples)]


def _measure(widths: tuple[int, ...], samples: int) -> tuple[float, float]:
    """Medians over steps. The parts are timed after each step, so both see the same machine."""
    steps, floors = [], []
    for _ in range(4):
        model, x, y = regression(widths, samples)
        parameters = list(model.parameters())
        size = sum(p.numel() for p in parameters)
        optimizer, matrix = RGGN(parameters), torch.eye(min(size, samples))
        gram = _gram_products(widths, samples, size)

        def closure(
            model: torch.nn.Module = model, x: torch.Tensor = x, y: torch.Tensor = y
        ) -> torch.Tensor:
            return F.mse_loss(model(x), y)

        for _ in range(6):
            steps.append(seconds(lambda o=optimizer: o.step(closure)))  # type: ignore[misc]
            record = optimizer.last_step
            assert record is not None
            floors.append(
                seconds(lambda: closure().backward())
                + sum(seconds(closure) for _ in range(record.trials))
                + seconds(gram)
                + sum(
                    seconds(lambda m=matrix: cholesky(m, 1.0))
                    for _ in range(record.inner_iterations)
                )  # type: ignore[misc]
            )
    return statistics.median(steps), statistics.median(floors)


def run() -> Iterator[Table]:
    """The three shapes whose step is a few dozen milliseconds."""
    table = Table("overhead", ["widths", "step, ms", "unavoidable, ms", "ratio", "target"])
    for widths, samples, _ in SHAPES[1:4]:
        step, floor = _measure(widths, samples)
        ratio = step / floor
        table.add(
            "-".join(map(str, widths)), 1e3 * step, 1e3 * floor, ratio, verdict(ratio <= 1.5, "1.5")
        )
    yield table
