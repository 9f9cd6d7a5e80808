"""The peers' runs and settings. Delete lines of peers.csv to have those runs repeated."""

from __future__ import annotations

import csv
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from benchmarks.deep_learning.methods import PEERS, Setting
from benchmarks.deep_learning.training import Run, train
from benchmarks.deep_learning.workloads import TASKS

CACHE = Path(__file__).with_name("peers.csv")
"""Task, peer, setting, steps, seed, and the last and the best held-out loss."""

MOST_GAIN = 4
_FAR_BEHIND = 0.1  # Below half a run, lengths are extrapolated down to this.

AXES: dict[str, Sequence[Any]] = {
    "rate": [2.0**power for power in range(-20, 1)],
    "beta1": (0.6, 0.8, 0.9, 0.95, 0.98),
    "beta2": (0.95, 0.99, 0.999),
    "clipped": (False, True),
    "decay": (0.0, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0),
}


def peer_run(name: str, peer: str, setting: Setting, seed: int, length: float = 1) -> Run:
    """A run of ``length`` times the task's steps, with the same decay in total."""
    steps = round(length * TASKS[name].steps)
    setting = dataclasses.replace(setting, decay=setting.decay / length)
    key = [name, peer, *(f"{x:.4g}" for x in dataclasses.astuple(setting)), str(steps), str(seed)]
    with CACHE.open(newline="") as file:
        found = next((row[-2:] for row in csv.reader(file) if row[:-2] == key), None)
    if found is None:
        run = train(TASKS[name], PEERS[peer], setting, seed, steps)
        found = [f"{run.loss:.6g}", f"{run.best:.6g}"]
        with CACHE.open("a", newline="") as file:
            csv.writer(file, lineterminator="\n").writerow([*key, *found])
    return Run(*map(float, found))


def along(axis: str, start: Setting, loss: Callable[[Setting], float]) -> Setting:
    """Move along one axis until both neighbours are worse."""
    values = AXES[axis]
    settings = [dataclasses.replace(start, **{axis: value}) for value in values]
    first = best = values.index(getattr(start, axis))
    for move in (-1, 1):
        while 0 <= best + move < len(values) and loss(settings[best + move]) < loss(settings[best]):
            best += move
        if best != first:
            break
    return settings[best]


def search(power: int, loss: Callable[[Setting], float]) -> Setting:
    """The same for every peer: from a rate of ``2^power``, each axis in turn, then the rate."""
    best = Setting(2.0**power, decay=0.1, beta1=0.8, beta2=0.95, clipped=True)
    for axis in (*AXES, "rate"):
        best = along(axis, best, loss)
    return best


@functools.cache
def tuned(name: str, peer: str, measure: str = "loss") -> Setting:
    """The best setting on seed 0.

    Args:
        measure: The field of `Run` that is to be low.
    """
    task = TASKS[name]

    def loss(setting: Setting) -> float:
        return float(getattr(peer_run(name, peer, setting, 0), measure))

    if task.like is None:
        return search(task.power, loss)
    return along("rate", dataclasses.replace(tuned(task.like, peer), rate=2.0**task.power), loss)


def adamw_length(name: str, seed: int, loss: float) -> float:
    """How many times the task's steps tuned AdamW needs for a loss, each run under its schedule.

    Its runs are doubled until one gets there, and the logarithms of both are interpolated.
    """

    def reached(length: float) -> float:
        return peer_run(name, "AdamW", tuned(name, "AdamW"), seed, length).loss

    length = 1
    while reached(length) > loss:
        if length == MOST_GAIN:
            return MOST_GAIN
        length *= 2
    fall = math.log(reached(length / 2) / reached(length))
    return max(length / 2 ** (math.log(loss / reached(length)) / fall), _FAR_BEHIND)
