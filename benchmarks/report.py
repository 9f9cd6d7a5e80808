"""Tables, timing and memory measurement."""

from __future__ import annotations

import functools
import multiprocessing
import re
import resource
import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch


@dataclass
class Table:
    """A result, which replaces the table of the same name in the manual."""

    name: str
    header: Sequence[str]
    rows: list[Sequence[str]] = field(default_factory=list)

    def add(self, *cells: object) -> None:
        """Append a row and show it."""
        self.rows.append([figure(c) if isinstance(c, float) else str(c) for c in cells])
        print(f"{self.name}: " + " | ".join(self.rows[-1]), flush=True)

    def write_into(self, folder: Path, stamp: str = "") -> None:
        """Replace what stands between this table's two markers, on the page that has them."""
        lines = [self.header, ["---"] * len(self.header), *self.rows]
        text = "\n".join("| " + " | ".join(line) + " |" for line in lines)
        pattern = re.compile(rf"(<!-- {self.name} -->\n).*?(<!-- end -->)", re.DOTALL)
        for page in folder.glob("*.md"):
            old = page.read_text(encoding="utf-8")
            new, found = pattern.subn(lambda m: f"{m[1]}\n{text}\n\n{stamp}{m[2]}", old)
            if found:
                page.write_text(new, encoding="utf-8")
                return
        raise ValueError(f"No page in {folder} has the marker <!-- {self.name} -->. Add one.")


def searched(score: Callable[[float], Any], start: float, factor: float = 3.0) -> float:
    """A setting, times a power of ``factor``, beside which no other has a lower score."""
    at, power = functools.cache(lambda k: score(start * factor**k)), 0
    while (better := min((power, power - 1, power + 1), key=at)) != power:
        power = better
    return start * factor**power


def figure(value: float) -> str:
    """Three significant digits."""
    if value == float("inf"):
        return "not reached"
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e7 else f"{value:.3g}"


def seconds(function: Callable[[], object]) -> float:
    """The time of one call."""
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def median_seconds(function: Callable[[], object], repeats: int = 5) -> float:
    """The median time of several calls, after one to warm up."""
    function()
    return statistics.median(seconds(function) for _ in range(repeats))


def in_turns(functions: Sequence[Callable[[], object]], repeats: int) -> list[float]:
    """The median times of functions that take turns, so that a slow spell meets them all."""
    rounds = [[seconds(function) for function in functions] for _ in range(repeats)]
    return [statistics.median(times) for times in zip(*rounds, strict=True)]


def resident_mib() -> float:
    """The peak resident memory of this process so far."""
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, getrusage would report the parent's peak from before exec.
        return int(re.findall(r"VmHWM:\s*(\d+)", status.read_text())[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """Run a function in a new interpreter, whose peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def in_parallel(function: Callable[..., Any], jobs: Sequence[tuple[Any, ...]]) -> Iterator[Any]:
    """The results of jobs, in order, from two processes with one thread each."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(2, context, torch.set_num_threads, (1,)) as pool:
        yield from pool.map(function, *zip(*jobs, strict=True))
