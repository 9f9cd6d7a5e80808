"""Every library's optimizer behind one interface: it steps until it is told to stop."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import scipy.optimize
import torch
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from benchmarks.problems import with_backward
from torch_gn import RGGN

Observe = Callable[[], bool]
"""Called after each step, off the clock. True means stop."""


def _until(observe: Observe, step: Callable[[], object]) -> None:
    while True:
        step()
        if observe():
            return


@dataclass(frozen=True)
class Task:
    """A problem, in each of the forms that the libraries need.

    Attributes:
        loss: The loss of some rows, or of all for ``slice(None)``.
        error: What has to reach the goal.
        residuals: Their sum of squares is the loss. None for a classifier.
        per_sample: A module, inputs and targets, for a library that maps over samples.
        samples: The number of rows, if mini-batches make sense.
        batch: If set, every method that can uses mini-batches of this size.
    """

    model: nn.Module
    loss: Callable[[Any], Tensor]
    error: Callable[[], float]
    residuals: Callable[[], Tensor] | None
    per_sample: tuple[nn.Module, Tensor, Tensor]
    samples: int = 0
    batch: int | None = None


def _rows(task: Task, batch: int | None) -> Callable[[], Any]:
    if batch is None or not task.samples:
        return lambda: slice(None)
    epochs = (torch.randperm(task.samples).split(batch) for _ in itertools.count())
    return functools.partial(next, itertools.chain.from_iterable(epochs))


def _stepping(
    task: Task, optimizer: torch.optim.Optimizer, batch: int | None, repeats: int = 1
) -> Callable[[], object]:
    rows = _rows(task, batch)
    return lambda: [
        optimizer.step(with_backward(optimizer, functools.partial(task.loss, rows())))
        for _ in range(repeats)
    ]


def rggn(task: Task, observe: Observe) -> None:
    """With no options."""
    _until(observe, _stepping(task, RGGN(task.model.parameters()), task.batch))


def adam(task: Task, observe: Observe, rate: float, batch: int | None) -> None:
    """Fused, and ten steps between looks at the error."""
    optimizer = torch.optim.Adam(task.model.parameters(), rate, fused=True)
    _until(observe, _stepping(task, optimizer, batch, 10))


def lbfgs(task: Task, observe: Observe, history: int) -> None:
    """Full batch, with a strong Wolfe line search and no stopping test."""
    optimizer = torch.optim.LBFGS(
        task.model.parameters(),
        max_iter=10,
        max_eval=50,
        history_size=history,
        tolerance_grad=0,
        tolerance_change=0,
        line_search_fn="strong_wolfe",
    )
    _until(observe, _stepping(task, optimizer, None))


def levenberg_marquardt(task: Task, observe: Observe, method: str) -> None:
    """torch-levenberg-marquardt."""
    import torch_levenberg_marquardt as peer

    module, x, y = task.per_sample
    loss = peer.loss.MSELoss() if task.residuals else peer.loss.CrossEntropyLoss()
    trainer = peer.training.LevenbergMarquardtModule(module, loss, solve_method=method)
    rows = _rows(task, task.batch)
    _until(observe, lambda: trainer.training_step(x[(chosen := rows())], y[chosen]))


def torchzero(task: Task, observe: Observe, control: str) -> None:
    """torchzero's Gauss-Newton under one of its trust regions."""
    import torchzero as tz

    @torch.enable_grad()
    def closure(backward: bool = True) -> Tensor | None:
        return task.residuals() if task.residuals else None

    optimizer = tz.Optimizer(task.model.parameters(), getattr(tz.m, control)(tz.m.GaussNewton()))
    _until(observe, lambda: optimizer.step(closure))


def scipy_least_squares(task: Task, observe: Observe) -> None:
    """Trust-region reflective with an exact Jacobian."""
    module, x, y = task.per_sample
    shapes = {name: p.shape for name, p in module.named_parameters()}

    def residual(vector: Tensor, sample: Tensor, target: Tensor) -> Tensor:
        parts = vector.to(sample.dtype).split([shape.numel() for shape in shapes.values()])
        values = {name: part.view(shapes[name]) for name, part in zip(shapes, parts, strict=True)}
        return (torch.func.functional_call(module, values, (sample[None],)) - target).sum()  # type: ignore[no-any-return]

    def mapped(function: Callable[..., Tensor]) -> Callable[[Any], Any]:
        return lambda v: (
            torch.vmap(function, (None, 0, 0))(torch.from_numpy(v), x, y).double().numpy()
        )

    def callback(vector: Any) -> None:
        vector_to_parameters(torch.tensor(vector, dtype=x.dtype), module.parameters())
        if observe():
            raise StopIteration

    start = parameters_to_vector(module.parameters()).detach().double().numpy()
    options = {"ftol": None, "gtol": None, "xtol": 1e-15, "callback": callback}
    scipy.optimize.least_squares(
        mapped(residual), start, mapped(torch.func.grad(residual)), **options
    )
