"""A step's time, over that of the products, factorisations and closure calls that it must do."""

from __future__ import annotations

import itertools
import statistics
from collections.abc import Callable, Iterator

import torch
import torch.nn.functional as F

from benchmarks.report import Table, seconds
from benchmarks.step_time import SHAPES, regression
from torch_gn import RGGN
from torch_gn.linalg import add_gram, bands, cholesky, product


def _gram_products(widths: tuple[int, ...], samples: int, size: int) -> Callable[[], object]:
    """One triangle of the smaller Gram matrix, with the kernels that the package uses."""
    if size < samples:
        rows, gram = torch.randn(size, samples), torch.zeros(size, size)
        return lambda: add_gram(gram, rows)
    factors = [torch.randn(samples, w) for pair in itertools.pairwise(widths) for w in pair]
    return lambda: [product(f[a:b], f[:b]) is None for f in factors for a, b in bands(samples)]


def _timings(widths: tuple[int, ...], samples: int) -> Iterator[tuple[float, float]]:
    """Six steps. The parts are timed after each, so that both sides see the same machine."""
    model, x, y = regression(widths, samples)
    size = sum(p.numel() for p in model.parameters())
    optimizer, matrix = RGGN(model.parameters()), torch.eye(min(size, samples))
    gram = _gram_products(widths, samples, size)

    def closure() -> torch.Tensor:
        return F.mse_loss(model(x), y)

    for _ in range(6):
        step = seconds(lambda: optimizer.step(closure))
        record = optimizer.last_step
        assert record is not None
        parts: list[Callable[[], object]] = [lambda: closure().backward(), gram]
        parts += [closure] * record.trials
        parts += [lambda: cholesky(matrix, 1.0)] * record.inner_iterations
        yield step, sum(map(seconds, parts))


def run() -> Iterator[Table]:
    """The three shapes whose step is a few dozen milliseconds."""
    table = Table("overhead", ["widths", "step, ms", "unavoidable, ms", "ratio"])
    for widths, samples in SHAPES[3:6]:
        timings = [pair for _ in range(4) for pair in _timings(widths, samples)]
        step, floor = map(statistics.median, zip(*timings, strict=True))
        ratio = step / floor
        table.add("-".join(map(str, widths)), 1e3 * step, 1e3 * floor, ratio)
    yield table
