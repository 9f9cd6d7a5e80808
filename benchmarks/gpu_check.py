"""Times steps and fits on a CUDA device, runs a race and the tests, and writes a report."""

from __future__ import annotations

import argparse
import dataclasses
import functools
import platform
import subprocess
import sys
import time
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

import torch_gn
from benchmarks.deep_learning.large import LARGE, Large
from benchmarks.deep_learning.methods import OURS, PEERS, Method, Setting
from benchmarks.deep_learning.task import cross_entropy
from benchmarks.deep_learning.tuning import search
from recipes.data.corpora import text
from recipes.data.sensors import EQUATIONS, Inverse
from recipes.models import CharacterTransformer, mlp
from recipes.training import warm_up_and_decay
from torch_gn.kronecker.batches import RENEWAL

_SYMBOLS, _CONTEXT = 128, 128
_OPTIMIZERS: dict[str, Callable[..., Optimizer]] = {
    "fused AdamW": functools.partial(torch.optim.AdamW, fused=True),
    "Kronecker": torch_gn.Kronecker,
}


@dataclasses.dataclass(frozen=True)
class Plan:
    """What the check runs. The limits keep the whole under nine minutes on any device."""

    models: Mapping[str, Large]
    steps: int = 200
    width: int = 384
    batch: int = 64
    search_seconds: float = 50.0  # For each peer
    tests: Sequence[str] = ("tests", "-k", "cuda")
    test_seconds: float = 150.0
    pinn_width: int = 64
    fits: int = 10_000


def _seconds(function: Callable[[], object], device: torch.device, repeats: int = 1) -> float:
    torch.get_device_module(device).synchronize()
    start = time.perf_counter()
    for _ in range(repeats):
        function()
    torch.get_device_module(device).synchronize()
    return (time.perf_counter() - start) / repeats


def _timed(large: Large, build: Callable[..., Optimizer], device: torch.device) -> list[float]:
    """Seconds of the optimizer alone and of a whole step, and the peak memory in bytes."""
    with device:
        model = large.model()
    optimizer = build(model.parameters())

    def step() -> None:
        optimizer.zero_grad()
        with torch.autocast(device.type, torch.bfloat16):
            loss = large.loss(model)
        loss.backward()
        optimizer.step()

    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
    _seconds(step, device, RENEWAL)  # It compiles, and the first steps renew more often.
    whole = _seconds(step, device, RENEWAL)
    peak = torch.cuda.max_memory_allocated(device) if device.type == "cuda" else 0
    return [_seconds(optimizer.step, device, RENEWAL), whole, peak]


def costs(plan: Plan, device: torch.device) -> Iterator[str]:
    """A table of each optimizer on each large model."""
    yield "| model | optimizer | its step, ms | whole step, ms | over AdamW's | peak memory, GiB |"
    yield "| --- | --- | --- | --- | --- | --- |"
    for name, large in plan.models.items():
        wholes = []
        for label, build in _OPTIMIZERS.items():
            own, whole, peak = _timed(large, build, device)
            wholes.append(whole)
            times = f"{1e3 * own:.2f} | {1e3 * whole:.1f} | {whole / wholes[0]:.2f}"
            yield f"| {name} | {label} | {times} | {peak / 2**30:.2f} |"


def _trained(plan: Plan, passages: Tensor, method: Method, setting: Setting) -> tuple[float, float]:
    """The held-out loss of a language model, and the seconds of its run."""
    torch.manual_seed(0)
    device = passages.device
    test, train = passages[torch.randperm(len(passages))].tensor_split([4 * plan.batch])
    model = CharacterTransformer(_SYMBOLS, _CONTEXT, plan.width, 4).to(device)
    optimizers = method.build(model, setting)
    rate = functools.partial(_share, plan.steps)
    schedules = [torch.optim.lr_scheduler.LambdaLR(optimizer, rate) for optimizer in optimizers]
    batches = iter(torch.randint(len(train), (plan.steps, plan.batch)).to(device))

    def loss(batch: Tensor) -> Tensor:
        with torch.autocast(device.type, torch.bfloat16):
            return cross_entropy(model(batch[:, :-1]), batch[:, 1:])

    def step() -> None:
        model.zero_grad()
        loss(train[next(batches)]).backward()
        if setting.clipped:
            nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        for optimizer, schedule in zip(optimizers, schedules, strict=True):
            optimizer.step()
            schedule.step()

    seconds = plan.steps * _seconds(step, device, plan.steps)
    with torch.no_grad():
        return loss(test).nan_to_num(torch.inf).item(), seconds


def _share(steps: int, step: int) -> float:
    return warm_up_and_decay((step + 0.5) / steps)


def _tuned(plan: Plan, passages: Tensor, method: Method) -> tuple[Setting, int]:
    """The best setting that the search finds in its time, and the number of its runs."""
    deadline = time.perf_counter() + plan.search_seconds
    losses: dict[Setting, float] = {}

    def loss(setting: Setting) -> float:
        if setting not in losses and (not losses or time.perf_counter() < deadline):
            losses[setting] = _trained(plan, passages, method, setting)[0]
        return losses.get(setting, torch.inf)

    return search(-8, loss), len(losses)


def race(plan: Plan, device: torch.device) -> Iterator[str]:
    """A table of RGGN and the tuned peers. AdamW also runs twice as long."""
    passages = text(None).clamp(max=_SYMBOLS - 1).unfold(0, _CONTEXT + 1, _CONTEXT).to(device)
    yield "| optimizer | setting | steps | seconds | held-out loss |"
    yield "| --- | --- | --- | --- | --- |"
    _trained(plan, passages, OURS, Setting())  # It compiles.
    loss, seconds = _trained(plan, passages, OURS, Setting())
    yield f"| RGGN | none | {plan.steps} | {seconds:.1f} | {loss:.3f} |"
    for name, lengths in (("AdamW", (1, 2)), ("Muon", (1,))):
        setting, runs = _tuned(plan, passages, PEERS[name])
        for length in lengths:
            longer = dataclasses.replace(plan, steps=length * plan.steps)
            loss, seconds = _trained(longer, passages, PEERS[name], setting)
            found = f"{longer.steps} | {seconds:.1f} | {loss:.3f}"
            yield f"| {name} | {setting}, the best of {runs} | {found} |"


def _pinn_step(plan: Plan, device: torch.device) -> Callable[[], object]:
    with device:
        problem = Inverse(EQUATIONS["heat"], seed=0, noise=0)
        problem.network = mlp(2, plan.pinn_width, plan.pinn_width, 1).double()
        problem.points = torch.rand(plan.pinn_width**2, 2, dtype=torch.float64)
    optimizer = torch_gn.RGGN(problem.parameters(), solver="dual")
    return functools.partial(optimizer.step, problem.loss)


def _fits(plan: Plan, device: torch.device) -> Callable[[], object]:
    times = torch.linspace(0, 4, 200, dtype=torch.float64, device=device)
    curves = (-(0.5 + torch.rand(plan.fits, 1, device=device)) * times).exp()
    curves += 0.01 * torch.randn_like(curves)

    def decay(t: Tensor, amplitude: Tensor, rate: Tensor) -> Tensor:
        return amplitude * (-rate * t).exp()

    return functools.partial(torch_gn.curve_fit, decay, times, curves, batched=True)


def exact(plan: Plan, device: torch.device) -> Iterator[str]:
    """A table of an exact step and a batch of fits, on the device and on its host."""
    yield "| work | device, ms | host, ms | times faster |"
    yield "| --- | --- | --- | --- |"
    for name, build in (("a PINN's step", _pinn_step), (f"{plan.fits:,} fits", _fits)):
        times = []
        for place in (device, torch.device("cpu")):
            work = build(plan, place)
            work()
            times.append(1e3 * _seconds(work, place, 2))
        yield f"| {name} | {times[0]:.0f} | {times[1]:.0f} | {times[1] / times[0]:.1f} |"


def tests(plan: Plan, device: torch.device) -> Iterator[str]:
    """The end of their output."""
    command = [sys.executable, "-m", "pytest", "-q", "--tb=line", *plan.tests]
    done = subprocess.run(command, capture_output=True, text=True, timeout=plan.test_seconds)
    yield from ("```", *done.stdout.splitlines()[-100:], "```", "")
    yield "The tests have failed." if done.returncode else "The tests have passed."


def report(plan: Plan, device: torch.device) -> Iterator[str]:
    """Its lines. A part that fails gives its error, and the others still run."""
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else device.type
    yield f"# torch_gn {torch_gn.__version__} on {name}\n"
    yield f"Python {platform.python_version()}, PyTorch {torch.__version__}\n"
    for part in (costs, exact, race, tests):
        try:
            yield from part(plan, device)
        except (RuntimeError, subprocess.TimeoutExpired):
            yield f"\n```\n{traceback.format_exc()}```"
        yield ""


def main() -> None:
    """Write the report line by line, so that a run which is cut short leaves its part."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("gpu-report.md"))
    path = parser.parse_args().output
    if not torch.cuda.is_available():
        sys.exit("PyTorch finds no CUDA device. Run this on a machine with one, or use make test.")
    plan = Plan({name: LARGE[name] for name in ("GPT-2", "ResNet-50")})
    with path.open("w", encoding="utf-8") as file:
        for line in report(plan, torch.device("cuda")):
            print(line, flush=True)
            print(line, file=file, flush=True)
    print(f"The report is in {path}.")


if __name__ == "__main__":
    main()
