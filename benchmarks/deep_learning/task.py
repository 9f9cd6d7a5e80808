"""What a training run needs: a model, its data, its loss and a length."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.problems import Data

RESULTS = Path(__file__).parents[1] / "results"


def cross_entropy(logits: Tensor, labels: Tensor) -> Tensor:
    """Over the last dimension."""
    return F.cross_entropy(logits.flatten(0, -2), labels.flatten())


@dataclass(frozen=True)
class Task:
    """A workload.

    Attributes:
        batch: None stands for the full batch.
        power: The search for a peer's rate begins at ``2^power``.
        like: For a costly task, a smaller one whose settings the peers keep, all but the rate.
        looks: How often the held-out loss is taken in a run.
    """

    steps: int
    batch: int | None
    data: Callable[[], Data]
    model: Callable[[], nn.Module]
    loss: Callable[[Tensor, Tensor], Tensor] = cross_entropy
    power: int = -7
    like: str | None = None
    looks: int = 1


def kept(name: str, make: Callable[[], dict[str, Tensor]]) -> dict[str, Tensor]:
    """Tensors that take long to make, from the disk if an earlier run has left them there."""
    path = RESULTS / f"{name}.pt"
    if not path.exists():
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(0)
            tensors = make()
        RESULTS.mkdir(exist_ok=True)
        torch.save(tensors, path)
    loaded: dict[str, Tensor] = torch.load(path)
    return loaded
