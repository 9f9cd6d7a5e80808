"""Runs benchmarks, and writes their tables into the manual."""

from __future__ import annotations

import argparse
import importlib
import os
import platform
import re
from pathlib import Path

import torch

from benchmarks.problems import MissingDataError
from benchmarks.report import Table
from recipes.provenance import stamp

NAMES = (
    "deep_learning",
    "deep_learning.little_data",
    "deep_learning.traffic",
    "deep_learning.cost",
    "step_time",
    "accuracy",
    "full_batch",
    "pinn",
    "inverse",
    "constraints",
    "minibatch",
    "h_equation",
    "fitting",
    "success",
    "structure",
    "prox_linear",
    "shooting",
    "libraries",
)
DOCS = Path(__file__).parents[1] / "docs"


def _machine() -> Table:
    info = Path("/proc/cpuinfo")
    models = re.findall(r"model name\s*: (.*)", info.read_text()) if info.exists() else []
    table = Table("machine", ["processor", "cores", "system", "Python", "PyTorch"])
    system = f"{platform.system()} {platform.machine()}"
    name = models[0] if models else platform.processor()
    table.add(name, os.cpu_count(), system, platform.python_version(), torch.__version__)
    return table


def main() -> None:
    """Run the named benchmarks, or all."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(NAMES))
    names = parser.parse_args().names or NAMES
    for name in set(names) - set(NAMES):
        parser.error(f"{name} is no benchmark. Choose from {', '.join(NAMES)}.")
    _machine().write_into(DOCS)
    for name in names:
        measured = stamp("benchmarks", name)
        try:
            for table in importlib.import_module(f"benchmarks.{name}").run():
                table.write_into(DOCS, measured)
        except MissingDataError as error:
            print(f"{name}: the rest is skipped, because {error}")


if __name__ == "__main__":
    main()
