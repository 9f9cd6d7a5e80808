"""ProxLinear against tuned Adam on mini-batches of real data, in equal time."""

from __future__ import annotations

import functools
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
_RATE = 0.01
_QUANTILES = (0.05, 0.9)
_LOSSES: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "L1": F.l1_loss,
    **{f"quantile {q}": functools.partial(losses.quantile_loss, quantile=q) for q in _QUANTILES},
    "hinge": lambda scores, y: losses.hinge_loss(scores, torch.where(y > 0, 1.0, -1.0)),
}
_data = functools.cache(problems.uci)


def train(name: str, loss: str, rate: float | None, seed: int, decays: bool) -> tuple[float, float]:
    """The held-out loss and coverage of Adam, or with no rate of ProxLinear."""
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
        outputs = model(data.x_test)
    return float(function(outputs, data.y_test)), float((data.y_test <= outputs).float().mean())


def _adam(name: str, loss: str) -> tuple[float, float]:
    """At the rate, among powers of 3, beside which none is better on the first seed."""
    at, power = functools.cache(lambda k: train(name, loss, _RATE * 3.0**k, 0, True)), 0
    while (better := min((power, power - 1, power + 1), key=at)) != power:
        power = better
    others = [train(name, loss, _RATE * 3.0**power, seed, True) for seed in (1, 2)]
    return sorted([at(power), *others])[1]


def _row(name: str, loss: str) -> list[object]:
    adam = _adam(name, loss)
    plain, scheduled = (
        sorted(train(name, loss, None, seed, decays) for seed in range(3))[1]
        for decays in (False, True)
    )
    shares = [f"{x[1]:.1%}" if "quantile" in loss else "" for x in (plain, adam)]
    return [name, loss, adam[0], *(f"{x[0] / adam[0]:.2f}" for x in (plain, scheduled)), *shares]


def run() -> Iterator[Table]:
    """Medians of three seeds."""
    header = ["data", "loss", "Adam's loss", "ProxLinear's over it", "with Adam's schedule"]
    table = Table("kinks", [*header, "coverage", "Adam's coverage"])
    for row in in_parallel(_row, [(name, loss) for name in _SETS for loss in _LOSSES]):
        table.add(*row)
    yield table
