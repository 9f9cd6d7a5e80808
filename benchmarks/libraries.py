"""The scripts in ``examples``, with RGGN and with their library's usual optimizer."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from benchmarks.report import Table

_FOLDER = Path(__file__).parents[1] / "examples"
_TORCHRUN = ("-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1")


class Example(NamedTuple):
    """A script, its usual optimizer, and the arguments that choose each side."""

    script: str
    peer: str
    ours: Sequence[str] = ()
    theirs: Sequence[str] = ("--baseline",)
    launcher: Sequence[str] = ()


class Result(NamedTuple):
    """What a script prints last, and how long its process ran."""

    measure: str
    value: float
    seconds: float


EXAMPLES = {
    "Hugging Face Trainer, LoRA": Example("trainer_lora.py", "AdamW, 0.001"),
    "LightningCLI": Example(
        "lightning_cli.py", "AdamW, 0.001", ["--optimizer=torch_gn.RGGN"], ["--optimizer=AdamW"]
    ),
    "stable-baselines3": Example("ppo.py", "Adam, 0.0003"),
    "FSDP2 on two ranks": Example("fsdp_language_model.py", "AdamW, 0.01", launcher=_TORCHRUN),
    "DeepXDE": Example("deepxde_inverse.py", "Adam, 0.001"),
}


def result(example: Example, arguments: Sequence[str]) -> Result:
    """Run a script in an empty folder."""
    command = [sys.executable, *example.launcher, str(_FOLDER / example.script), *arguments]
    environment = {**os.environ, "DDE_BACKEND": "pytorch"}
    start = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        printed = subprocess.check_output(command, cwd=folder, env=environment, text=True)
    measure, _, value = printed.splitlines()[-1].rpartition(": ")
    return Result(measure, float(value), time.perf_counter() - start)


def run() -> Iterator[Table]:
    """One run of each side."""
    header = ["library", "script", "measure", "RGGN", "seconds", "peer and rate", "peer", "seconds"]
    table = Table("examples", header)
    for name, example in EXAMPLES.items():
        ours = result(example, example.ours)
        theirs = result(example, example.theirs)
        figures = ours.value, round(ours.seconds), example.peer, theirs.value, round(theirs.seconds)
        table.add(name, f"`{example.script}`", ours.measure, *figures)
    yield table
