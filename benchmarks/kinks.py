"""ProxLinear against tuned Adam on mini-batches of real data, in equal time."""

from __future__ import annotations

import functools
import statistics
import time
from collections.abc import Callable, Iterator

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks import problems
from benchmarks.report import Table, in_parallel
from recipes.models import mlp
from recipes.training import warm_up_and_decay
from torch_gn import ProxLinear, losses

_SECONDS = 1.0
_SETS = ("kin8nm", "california", "power-plant")
_RATES = (0.003, 0.01, 0.03)
_QUANTILES = (0.05, 0.9)
_LOSSES: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "L1": F.l1_loss,
    **{f"quantile {q}": functools.partial(losses.quantile_loss, quantile=q) for q in _QUANTILES},
    "hinge": lambda scores, y: losses.hinge_loss(scores, torch.where(y > 0, 1.0, -1.0)),
}
_data = functools.cache(problems.uci)


def train(name: str, loss: str, rate: float | None, seed: int) -> tuple[float, float]:
    """The held-out loss and coverage. Adam has a warm-up and a decay; no rate means ProxLinear."""
    data, function = _data(name), _LOSSES[loss]
    torch.manual_seed(seed)
    model = mlp(data.x.shape[1], 64, 64, 1, activation=nn.ReLU)
    ours = ProxLinear(model.parameters())
    adam, start = torch.optim.Adam(model.parameters(), fused=True), time.process_time()

    def batch_loss(rows: Tensor) -> Tensor:
        return function(model(data.x[rows]), data.y[rows])

    while (done := (time.process_time() - start) / _SECONDS) < 1:
        rows = torch.randint(len(data.x), (128,))
        if rate is None:
            ours.step(functools.partial(batch_loss, rows))
        else:
            adam.param_groups[0]["lr"] = rate * warm_up_and_decay(done)
            adam.zero_grad()
            batch_loss(rows).backward()
            adam.step()
    with torch.no_grad():
        outputs = model(data.x_test)
    return float(function(outputs, data.y_test)), float((data.y_test <= outputs).float().mean())


def run() -> Iterator[Table]:
    """ProxLinear as a median of three seeds, against the best of Adam's three rates."""
    cases = [(name, loss) for name in _SETS for loss in _LOSSES]
    runs = [*((None, seed) for seed in range(3)), *((rate, 0) for rate in _RATES)]
    results = in_parallel(train, [(*case, *one) for case in cases for one in runs])
    header = ["data", "loss", "Adam's loss", "ProxLinear's over it", "coverage", "Adam's coverage"]
    table = Table("kinks", header)
    for name, loss in cases:
        found = [next(results) for _ in runs]
        (value, covered), adam = (
            map(statistics.median, zip(*found[:3], strict=True)),
            min(found[3:]),
        )
        shares = [f"{x:.1%}" if "quantile" in loss else "" for x in (covered, adam[1])]
        table.add(name, loss, adam[0], f"{value / adam[0]:.2f}", *shares)
    yield table
