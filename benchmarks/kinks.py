"""ProxLinear against tuned Adam on mini-batches of real data, in equal time."""

from __future__ import annotations

import functools
import time
from collections.abc import Callable, Iterator

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks import problems
from benchmarks.report import Table, in_parallel, searched
from recipes.models import mlp
from recipes.training import warm_up_and_decay
from torch_gn import ProxLinear, losses

_SECONDS = 1.0
_SETS = ("kin8nm", "california", "power-plant")
_RATE = 0.01
_QUANTILES = (0.05, 0.9)
_LOSSES: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "L1": F.l1_loss,
    **{f"quantile {q}": functools.partial(losses.quantile_loss, quantile=q) for q in _QUANTILES},
    "hinge": lambda scores, y: losses.hinge_loss(scores, torch.where(y > 0, 1.0, -1.0)),
}
_data = functools.cache(problems.uci)


@functools.cache
def train(name: str, loss: str, rate: float | None, seed: int, decays: bool) -> tuple[float, ...]:
    """The held-out loss, training loss and coverage of Adam, or with no rate of ProxLinear."""
    data, function = _data(name), _LOSSES[loss]
    torch.manual_seed(seed)
    model = mlp(data.x.shape[1], 64, 64, 1, activation=nn.ReLU)
    ours = ProxLinear(model.parameters())
    adam, start = torch.optim.Adam(model.parameters(), fused=True), time.process_time()

    def batch_loss(rows: Tensor) -> Tensor:
        return function(model(data.x[rows]), data.y[rows])

    while (done := (time.process_time() - start) / _SECONDS) < 1:
        rows = torch.randint(len(data.x), (128,))
        factor = warm_up_and_decay(done) if decays else 1.0
        if rate is None:
            ours.param_groups[0]["lr"] = factor
            ours.step(functools.partial(batch_loss, rows))
        else:
            adam.param_groups[0]["lr"] = rate * factor
            adam.zero_grad()
            batch_loss(rows).backward()
            adam.step()
    with torch.no_grad():
        outputs, seen = model(data.x_test), float(function(model(data.x), data.y))
    covered = float((data.y_test <= outputs).float().mean())
    return float(function(outputs, data.y_test)), seen, covered


def _row(name: str, loss: str) -> list[object]:
    best = searched(lambda rate: train(name, loss, rate, 0, True), _RATE)
    adam, plain, scheduled = (
        sorted(train(name, loss, rate, seed, decays) for seed in range(3))[1]
        for rate, decays in ((best, True), (None, False), (None, True))
    )
    ratios = plain[0] / adam[0], scheduled[0] / adam[0], scheduled[1] / adam[1]
    shares = f"{plain[2]:.1%}, {adam[2]:.1%}" if "quantile" in loss else ""
    return [name, loss, adam[0], *(f"{ratio:.2f}" for ratio in ratios), shares]


def run() -> Iterator[Table]:
    """Medians of three seeds."""
    header = ["data", "loss", "Adam's loss", "ProxLinear's over it", "with Adam's schedule"]
    table = Table("kinks", [*header, "the same on the training set", "coverage, and Adam's"])
    for row in in_parallel(_row, [(name, loss) for name in _SETS for loss in _LOSSES]):
        table.add(*row)
    yield table
