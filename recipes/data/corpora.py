"""Images of digits and plain text, from a data folder or from what every machine has."""

from __future__ import annotations

import gzip
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from recipes.errors import RecipeError

_SHORTEST_TEXT = 5000


def _existing(folder: str, name: str) -> Path:
    path = Path(folder) / name
    if not path.is_file():
        raise RecipeError(f"{path} is missing. Put it there, or leave --data out.")
    return path


def digits(folder: str | None) -> tuple[Tensor, Tensor]:
    """Shuffled images ``(samples, 1, side, side)`` and labels: MNIST's, or else scikit-learn's."""
    if folder is None:
        from sklearn.datasets import load_digits

        rows = np.column_stack(load_digits(return_X_y=True))
    else:
        path = _existing(folder, "mnist/mnist_5k.csv.gz")
        try:
            with gzip.open(path, "rt", encoding="utf-8-sig") as file:
                rows = np.loadtxt(file, delimiter=",", ndmin=2)
        except (ValueError, EOFError, OSError) as error:
            raise RecipeError(f"{path} is damaged ({error}). Fetch it again.") from None
        if rows.shape[1] != 785 or len(rows) < 10 or not np.isin(rows[:, -1], range(10)).all():
            raise RecipeError(f"{path} needs rows of 784 pixels and a digit. Fetch it again.")
    table = torch.from_numpy(rows).float()
    table = table[torch.randperm(len(table), generator=torch.Generator().manual_seed(0))]
    side = round((table.shape[1] - 1) ** 0.5)
    pixels = table[:, :-1].reshape(-1, 1, side, side)
    return pixels / pixels.max(), table[:, -1].long()


def text(folder: str | None) -> Tensor:
    """One number from zero up for each byte: of Shakespeare, or else of Python's own help."""
    if folder is None:
        from pydoc_data.topics import topics

        content = "\n".join(topics.values()).encode()
    else:
        path = _existing(folder, "text/tinyshakespeare.txt")
        content = path.read_bytes()
        if len(content) < _SHORTEST_TEXT:
            raise RecipeError(f"{path} is too short: it needs {_SHORTEST_TEXT:,} bytes or more.")
    codes: Tensor = torch.tensor(list(content)).unique(return_inverse=True)[1]
    return codes
