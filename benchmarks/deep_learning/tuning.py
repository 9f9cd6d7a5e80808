"""The peers' runs and settings. Delete lines of peers.csv to have those runs repeated."""

from __future__ import annotations

import csv
import functools
import itertools
import math
from pathlib import Path

from benchmarks.deep_learning.methods import PEERS, TUNED, Setting
from benchmarks.deep_learning.small_tasks import SMALL
from benchmarks.deep_learning.training import train
from benchmarks.deep_learning.workloads import DEVELOPMENT, HELD_OUT, LARGE

TASKS = DEVELOPMENT | HELD_OUT | LARGE | SMALL
CACHE = Path(__file__).with_name("peers.csv")
"""Task, peer, rate, weight decay, steps, seed and held-out loss. None depends on the machine."""

LENGTHS = (0.5, 1, 2, 4)
_FAR_BEHIND = 0.1  # Below the shortest run, lengths are extrapolated down to this.
_DECAYS = (0.0, 0.01, 0.1, 1.0, 10.0, 100.0)


def peer_loss(name: str, peer: str, setting: Setting, seed: int, length: float = 1) -> float:
    """The held-out loss after ``length`` times the task's steps, with the same decay in total."""
    steps, setting = (
        round(length * TASKS[name].steps),
        Setting(setting.rate, setting.decay / length),
    )
    key = [name, peer, f"{setting.rate:.4g}", f"{setting.decay:g}", str(steps), str(seed)]
    with CACHE.open(newline="") as file:
        found = next((row[-1] for row in csv.reader(file) if row[:-1] == key), None)
    if found is None:
        found = f"{train(TASKS[name], PEERS[peer], setting, seed, steps).loss:.6g}"
        with CACHE.open("a", newline="") as file:
            csv.writer(file, lineterminator="\n").writerow([*key, found])
    return float(found)


@functools.cache
def tuned(name: str, peer: str) -> Setting:
    """Rates double, and decays grow tenfold from none, until no neighbour is better on seed 0."""
    if peer not in TUNED:
        return Setting()

    def setting(place: tuple[int, int]) -> Setting:
        return Setting(2.0 ** place[0], _DECAYS[place[1]])

    def loss(place: tuple[int, int]) -> float:
        return peer_loss(name, peer, setting(place), seed=0)

    # In the few steps of a large model, a decay hardly acts. It stays at AdamW's default there.
    moves = ((1, 0), (-1, 0)) if name in LARGE else ((1, 0), (-1, 0), (0, 1), (0, -1))
    last, best = None, (TASKS[name].power, 1 if name in SMALL | LARGE else 2)
    while best != last:
        last = best
        for rate, decay in moves:
            while (place := (best[0] + rate, best[1] + decay))[1] >= 0 and loss(place) < loss(best):
                best = place
    return setting(best)


def adamw_length(name: str, seed: int, loss: float) -> float:
    """How many times the task's steps tuned AdamW needs for a loss, each run under its schedule.

    The logarithms of both are interpolated. No gain counts for more than the longest run shows.
    """
    lengths = LENGTHS[:-1] if name in LARGE else LENGTHS
    losses = [peer_loss(name, "AdamW", tuned(name, "AdamW"), seed, n) for n in lengths]
    points = [(math.log(n), math.log(value)) for n, value in zip(lengths, losses, strict=True)]
    falling = [p for i, p in enumerate(points) if all(p[1] < before[1] for before in points[:i])]
    segments = list(itertools.pairwise(falling))
    (x0, y0), (x1, y1) = next((s for s in segments if s[1][1] <= math.log(loss)), segments[-1])
    found = x0 + (x1 - x0) * (math.log(loss) - y0) / (y1 - y0)
    return min(max(math.exp(found), _FAR_BEHIND), lengths[-1])
