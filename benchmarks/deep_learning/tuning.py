"""Finds each peer's rate. Delete an entry of rates.json to have it searched again."""

from __future__ import annotations

import json
from pathlib import Path

from benchmarks.deep_learning.tasks import TASKS, data_of
from benchmarks.deep_learning.training import PEERS, train
from benchmarks.report import in_parallel

GRIDS = Path(__file__).with_name("rates.json")
"""For each task and peer: the held-out loss at every rate that was tried."""

_FIRST = {"AdamW": -7, "SGD": -3, "Muon": -7, "SOAP": -7}  # Powers of two
_SMALLER_STEPS = {"SIREN": -3, "fine-tuning": -3}


def search(name: str, peer: str) -> dict[str, float]:
    """Widen a grid of powers of two until both neighbours of the winner are worse."""
    first, losses = _FIRST[peer] + _SMALLER_STEPS.get(name, 0), {}
    wanted = {first - 1, first, first + 1}
    while wanted:
        for power in wanted:
            losses[power] = min(train(name, PEERS[peer], 2.0**power, seed=0).losses[-1], 1e30)
        best = min(sorted(losses), key=losses.__getitem__)
        wanted = {best - 1, best + 1} - losses.keys()
    return {f"{2.0**power:.3g}": float(f"{losses[power]:.4g}") for power in sorted(losses)}


def best_rates() -> dict[str, dict[str, float]]:
    """The winners, after a search for those that the file lacks."""
    grids = json.loads(GRIDS.read_text()) if GRIDS.exists() else {}
    jobs = [(name, peer) for name in TASKS for peer in PEERS if peer not in grids.get(name, {})]
    for name in {name for name, _ in jobs}:
        data_of(name)
    for (name, peer), grid in zip(jobs, in_parallel(search, jobs) if jobs else (), strict=True):
        grids.setdefault(name, {})[peer] = grid
        GRIDS.write_text(json.dumps(grids, indent=1) + "\n")
    return {
        name: {peer: float(min(grid, key=grid.get)) for peer, grid in by_peer.items()}
        for name, by_peer in grids.items()
    }
