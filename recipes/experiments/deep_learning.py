"""RGGN beside SGD and Adam in equal time, on an image classifier and a small language model."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import torch
import torch.nn.functional as F
from jsonargparse.typing import PositiveFloat
from torch import Tensor, nn

from recipes import runner
from recipes.data import corpora
from recipes.models import CharacterTransformer
from recipes.training import Batches, Row, Training, warm_up_and_decay
from torch_gn import RGGN

QUICK = {"seconds": {"images": 0.2, "text": 0.2}}

_METHODS = ("RGGN", "RGGN, schedule", "Adam", "SGD")
_CONTEXT = 32
_STEPS_PER_LOOK = 25


@dataclass(kw_only=True)
class Config(runner.Config):
    """The tasks and the time.

    Args:
        tasks: The models to train.
        seconds: Each run's time inside the optimizer, by task.
        data: A folder with mnist/mnist_5k.csv.gz and text/tinyshakespeare.txt. Without it, the
            images are scikit-learn's digits and the text is Python's help.
    """

    tasks: list[Literal["images", "text"]]
    seconds: dict[Literal["images", "text"], PositiveFloat]
    data: str | None = None


@dataclass(frozen=True)
class _Task:
    """A model's builder, its batch size, and inputs with labels: train, validate, test."""

    name: str
    build: Callable[[], nn.Module]
    batch: int
    parts: list[tuple[Tensor, Tensor]]


def _convolutions() -> nn.Module:
    layers = [
        layer
        for inputs, outputs in ((1, 16), (16, 32))
        for layer in (
            nn.Conv2d(inputs, outputs, 3, 2 if inputs > 1 else 1, 1),
            nn.BatchNorm2d(outputs),
            nn.ReLU(),
        )
    ]
    head = (nn.AdaptiveMaxPool2d(2), nn.Flatten(), nn.Dropout(0.2), nn.Linear(128, 10))
    return nn.Sequential(*layers, *head)


def _task(kind: str, folder: str | None) -> _Task:
    if kind == "images":
        x, y = corpora.digits(folder)
        cuts = [len(x) * 7 // 10, len(x) * 8 // 10]
        parts = list(zip(x.tensor_split(cuts), y.tensor_split(cuts), strict=True))
        return _Task("MNIST" if folder else "digits", _convolutions, 64, parts)
    codes = corpora.text(folder)
    stretches = codes.tensor_split([len(codes) * 8 // 10, len(codes) * 9 // 10])
    strides = (1, *(max(len(stretch) // 200, 1) for stretch in stretches[1:]))
    windows = [s.unfold(0, _CONTEXT + 1, n) for s, n in zip(stretches, strides, strict=True)]
    build = functools.partial(CharacterTransformer, int(codes.max()) + 1, _CONTEXT)
    name = "Shakespeare" if folder else "Python's help"
    return _Task(name, build, 16, [(w[:, :-1], w[:, 1:]) for w in windows])


def _train(task: _Task, method: str, rate: float, seconds: float, scored: int) -> list[Row]:
    model, (x, y) = task.build(), task.parts[0]
    optimizer: torch.optim.Optimizer = RGGN(model.parameters())
    if method == "Adam":
        optimizer = torch.optim.AdamW(model.parameters(), rate, fused=True)
    elif method == "SGD":
        optimizer = torch.optim.SGD(model.parameters(), rate, momentum=0.9, fused=True)

    def loss(batch: Tensor) -> Tensor:
        rows = torch.randint(len(x), batch.shape)
        return F.cross_entropy(model(x[rows]).flatten(0, -2), y[rows].flatten())

    def measure() -> Row:
        inputs, labels = task.parts[scored]
        with torch.no_grad():
            logits, labels = model.eval()(inputs).flatten(0, -2), labels.flatten()
        model.train()
        error = (logits.argmax(1) != labels).float().mean()
        return {"held-out loss": F.cross_entropy(logits, labels).item(), "error": error.item()}

    return Training(
        model,
        loss,
        optimizer,
        10**9,
        measure,
        Batches(_STEPS_PER_LOOK * task.batch, task.batch),
        timed_schedule=None if method == "RGGN" else warm_up_and_decay,
        seconds=seconds,
    ).fit()


def _rate(run: runner.Run, task: _Task, method: str, seconds: float) -> float:
    def score(rate: float) -> float:
        return float(_train(task, method, rate, seconds, scored=1)[-1]["held-out loss"])

    return 1.0 if method.startswith("RGGN") else run.setting(method, task.name, score)


def main(config: Config, run: runner.Run) -> None:
    """Run every method on every task."""
    tasks, summary = {kind: _task(kind, config.data) for kind in config.tasks}, []
    for kind, method in run.each(itertools.product(config.tasks, _METHODS)):
        task, seconds = tasks[kind], config.seconds[kind]
        history = _train(task, method, _rate(run, task, method, seconds), seconds, scored=2)
        run.add(history[1:], task=task.name, method=method)
        last = {key: value for key, value in history[-1].items() if key != "epoch"}
        summary.append({"task": task.name, "method": method, **last})
    run.table("The end of each run.", summary)
    run.curves("deep_learning", "task", [("seconds", "held-out loss")])
