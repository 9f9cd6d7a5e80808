"""Runs the tests and a short race on a CUDA device, and writes a report to send in."""

from __future__ import annotations

import argparse
import platform
import subprocess
import sys
import time
import traceback
from pathlib import Path

import torch

import torch_gn
from benchmarks.deep_learning import sources
from benchmarks.deep_learning.task import cross_entropy
from recipes.models import CharacterTransformer
from recipes.training import warm_up_and_decay

_RATES = (1e-3, 2e-3, 4e-3, 8e-3)


def race(device: torch.device, rate: float | None, steps: int, width: int, batch: int) -> str:
    """A row of the table, for AdamW at a rate or else RGGN, on a language model."""
    torch.manual_seed(0)
    data = sources.source_code()
    x, y, x_test, y_test = (t.to(device) for t in (data.x, data.y, data.x_test, data.y_test))
    model = CharacterTransformer(sources.SYMBOLS, sources.CONTEXT, width, 4).to(device)
    optimizer: torch.optim.Optimizer = torch_gn.RGGN(model.parameters())
    if rate is not None:
        optimizer = torch.optim.AdamW(model.parameters(), rate, fused=True)
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda step: warm_up_and_decay((step + 0.5) / steps)
    )
    start = time.perf_counter()
    for rows in torch.randint(len(x), (steps, batch), device=device):
        optimizer.zero_grad()
        cross_entropy(model(x[rows]), y[rows]).backward()
        optimizer.step()
        schedule.step()
    torch.get_device_module(device).synchronize()
    seconds = time.perf_counter() - start
    with torch.no_grad():
        loss = cross_entropy(model(x_test), y_test)
    return f"| {'RGGN' if rate is None else f'AdamW, {rate}'} | {seconds:.1f} | {loss:.3f} |"


def report(device: torch.device, tests: list[str], steps: int, width: int, batch: int) -> str:
    """The versions, the end of the tests' output, and the race or its error."""
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else device.type
    command = [sys.executable, "-m", "pytest", "-q", "--tb=line", *tests]
    output = subprocess.run(command, capture_output=True, text=True).stdout
    lines = [f"# torch_gn {torch_gn.__version__} on {name}", ""]
    lines += [f"Python {platform.python_version()}, PyTorch {torch.__version__}", ""]
    lines += ["```", *output.splitlines()[-200:], "```", ""]
    lines += [f"| {steps} steps of | seconds | held-out loss |", "| --- | --- | --- |"]
    try:
        race(device, None, 5, width, batch)  # Loads the kernels.
        lines += [race(device, rate, steps, width, batch) for rate in (None, *_RATES)]
    except RuntimeError:
        lines += ["", "```", traceback.format_exc(), "```"]
    return "\n".join(lines) + "\n"


def main() -> None:
    """Write the report."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("gpu-report.md"))
    path = parser.parse_args().output
    if not torch.cuda.is_available():
        sys.exit("PyTorch finds no CUDA device. Run this on a machine with one, or use make test.")
    print("Running the tests and five short trainings. This takes some minutes.")
    path.write_text(report(torch.device("cuda"), [], steps=500, width=384, batch=128))
    print(f"The report is in {path}.")


if __name__ == "__main__":
    main()
