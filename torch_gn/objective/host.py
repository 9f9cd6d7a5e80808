"""Recognises Lightning's ``Trainer`` and ``Fabric``, without importing Lightning."""

from __future__ import annotations

import contextlib
import functools
import sys
from collections.abc import Callable, Iterator
from typing import Any

from torch import Tensor, nn

_CACHES = ("_computed", "_forward_cache")


def lightning_module(closure: Callable[..., Any] | None) -> nn.Module | None:
    """The ``LightningModule`` whose step the closure runs, if it is one of Lightning's."""
    if isinstance(closure, functools.partial):
        for argument in closure.args:
            if isinstance(argument, nn.Module) and getattr(argument, "_trainer", None) is not None:
                return argument
    return None


def only_gathers_statistics(module: Any) -> bool:
    """Whether the ``Trainer`` runs the model for its statistics alone, as after averaging."""
    return bool(getattr(module.trainer.fit_loop, "_skip_backward", False))


def edits_gradients(module: Any) -> bool:
    """Whether the ``Trainer`` accumulates or clips, so that only ``.grad`` says what is meant."""
    trainer = module.trainer
    return bool(trainer.accumulate_grad_batches > 1 or trainer.gradient_clip_val)


def check_trainer(module: Any, optimizer: str) -> None:
    """Refuse the ``Trainer`` settings that would otherwise be ignored without a word."""
    trainer = module.trainer
    if trainer.accumulate_grad_batches > 1:
        raise ValueError(
            f"accumulate_grad_batches={trainer.accumulate_grad_batches} cannot work with "
            f"{optimizer}: Lightning's closure holds only the last micro-batch. Use a larger "
            "batch, or manual optimization with optimizer.step(closure, batches=micro_batches)."
        )
    if trainer.gradient_clip_val:
        raise ValueError(
            f"gradient_clip_val={trainer.gradient_clip_val} has no effect on {optimizer}, whose "
            "damping already limits the step. Remove it from the Trainer."
        )
    if getattr(trainer.precision_plugin, "scaler", None) is not None:
        raise ValueError(
            f'precision="16-mixed" cannot work with {optimizer}: its gradient scaler does not pass '
            'the closure on. Use precision="bf16-mixed" or "32-true".'
        )


def with_batch_argument(closure: Any) -> Callable[[Any], Any]:
    """Let a batch through Lightning's wrapper, which calls the user's closure with no argument."""
    *leading, inner = closure.args
    return lambda batch: closure.func(*leading, functools.partial(inner, batch))


@contextlib.contextmanager
def first_result_kept(closure: Any) -> Iterator[None]:
    """Around a repeated call: Lightning reports the result that its closure stored last."""
    inner = closure.args[-1]
    result = getattr(inner, "_result", None)
    try:
        yield
    finally:
        if result is not None:
            inner._result = result


def _changing(metric: Any) -> list[str]:
    """The attributes that an update may change. Some metrics count in plain numbers."""
    counters = [name for name, value in vars(metric).items() if type(value) in (int, float)]
    return [*metric.metric_state, *_CACHES, *counters]


@contextlib.contextmanager
def unobserved(module: Any) -> Iterator[None]:
    """Around a repeated call: silence ``self.log``, and give each metric a scratch state."""
    kind = getattr(sys.modules.get("torchmetrics"), "Metric", ())
    states = [
        (metric, {name: getattr(metric, name) for name in _changing(metric)})
        for metric in module.modules()
        if isinstance(metric, kind)
    ]
    for metric, _ in states:
        for name, value in metric.metric_state.items():
            setattr(metric, name, value.clone() if isinstance(value, Tensor) else [])
    own_log = vars(module).get("log")
    vars(module)["log"] = lambda *_, **__: None
    try:
        yield
    finally:
        del vars(module)["log"]
        if own_log is not None:
            vars(module)["log"] = own_log
        for metric, state in states:
            for name, value in state.items():
                setattr(metric, name, value)


def allow_backward(allowed: bool = True) -> None:
    """Under mixed precision, Fabric refuses every backward pass that it has not announced."""
    for package in ("lightning.fabric", "lightning_fabric"):
        if (wrappers := sys.modules.get(f"{package}.wrappers")) is not None:
            vars(wrappers)["_in_fabric_backward"] = allowed
