"""GRLM and its baselines on a system ``F(x) = 0``, for both of Liu et al.'s experiments."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from jsonargparse.typing import PositiveFloat, PositiveInt
from torch import Tensor

from recipes import runner
from recipes.models import Vector
from recipes.training import Row, Training
from torch_gn import GRLM


@dataclass(kw_only=True)
class Config(runner.Config):
    """Settings of both experiments.

    Args:
        periods: The values of m for GRLM. LM is m = 1.
        steps: The most iterations of a run.
        tuning_steps: The same while searching for c, which is done from another start.
        tolerance: The value of ``|J^T F|`` at which a run stops.
    """

    periods: list[PositiveInt]
    steps: PositiveInt
    tuning_steps: PositiveInt
    tolerance: PositiveFloat


@dataclass(frozen=True)
class System:
    """The residuals, the start, and another start for tuning."""

    residuals: Callable[[Tensor], Tensor]
    start: Tensor
    tuning_start: Tensor


def _train(config: Config, system: System, method: str, value: float, tuning: bool) -> list[Row]:
    x = Vector(system.tuning_start if tuning else system.start)
    optimizer: torch.optim.Optimizer
    if method == "GD":
        optimizer = torch.optim.SGD(x.parameters(), value)
    elif method == "GRLM, self-tuned":
        optimizer = GRLM(x.parameters())
    else:
        optimizer = GRLM(
            x.parameters(),
            refresh_every=1 if method == "LM" else int(method.split("=")[1]),
            c=value,
        )
    products = -1

    def loss(_: object = None) -> Tensor:
        return system.residuals(x.value).square().sum() / 2

    def measure() -> Row:
        nonlocal products
        record = getattr(optimizer, "last_step", None)
        products += 1 + len(x.value) * (record is not None and record.jacobian != "stored")
        (gradient,) = torch.autograd.grad(loss(), x.value)
        return {"products": products, "gradient norm": gradient.norm().item()}

    # Too long a gradient step can look best for a thousand iterations before it diverges.
    steps = config.tuning_steps if tuning and method != "GD" else config.steps
    return Training(
        x,
        loss,
        optimizer,
        steps,
        measure,
        until=lambda row: not config.tolerance <= row["gradient norm"] < 1e9,
    ).fit()


def _solve(config: Config, run: runner.Run, case: str, system: System, method: str) -> list[Row]:
    def score(value: float) -> float:
        """The steps that the run would need, at its mean rate of progress."""
        history = _train(config, system, method, value, tuning=True)
        last = max(history[-1]["gradient norm"], config.tolerance)
        progress = math.log(history[0]["gradient norm"] / last) if last < math.inf else 0.0
        return float(history[-1]["epoch"] / progress) if progress > 0 else math.inf

    value = (
        0.0
        if method == "GRLM, self-tuned"
        else run.setting(method.split(",")[0], case + method.partition(",")[2], score)
    )
    return _train(config, system, method, value, tuning=False)


def compare(config: Config, run: runner.Run, systems: dict[str, System], name: str) -> None:
    """Run every method on every system."""
    methods = ["GD", "LM", *(f"GRLM, m={m}" for m in config.periods), "GRLM, self-tuned"]
    summary = []
    for case, method in run.each((case, method) for case in systems for method in methods):
        history = _solve(config, run, case, systems[case], method)
        run.add(history, problem=case, method=method)
        summary.append({"problem": case, "method": method, **history[-1]})
    run.table(
        "The end of each run. An epoch is one iteration, and a Jacobian is d products.", summary
    )
    axes = [(x, "gradient norm") for x in ("products", "seconds", "epoch")]
    run.curves(name, "problem", axes, [row for row in run.rows if row["epoch"]], log="xy")
