"""Runs a closure once, with a real backward pass, as a first-order optimizer would."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torch_gn.autograd import runtime
from torch_gn.autograd.backward import BackwardObserver
from torch_gn.autograd.graph import Graph, clock
from torch_gn.autograd.kinds import own_buffers
from torch_gn.autograd.replacements import visible_backward
from torch_gn.objective import host
from torch_gn.objective.linearization import unrelated_loss
from torch_gn.objective.replay import Replay
from torch_gn.objective.scalars import backward_losses, checked_loss, refuse_finished

_SMALL_BUFFER = 2**14  # Entries that are copied in no time
_INSPECTION = 50  # Passes between looks at the modules and the graph, which cost a few percent


@dataclass(frozen=True)
class Gradients:
    """All that a cheap step needs, where ``.grad`` holds it. It stands in for an `Objective`.

    Attributes:
        returned: What the step hands back.
        data_loss: The closure's loss, unless the user has had a hand in the gradients.
    """

    tensors: list[Tensor]
    returned: Any = None
    data_loss: float | None = None

    def data_gradients(self) -> dict[Tensor, Tensor | None]:
        return {p: p.grad for p in self.tensors}

    def finish(self) -> Any:
        return self.returned


def with_backward(closure: Callable[[], Any], tensors: list[Tensor]) -> Any:
    """Run a closure that may add to ``.grad``, and a backward pass if it has left that out."""
    passes: list[Any] = []
    with torch.enable_grad(), visible_backward(), BackwardObserver(lambda *_: passes.append(None)):
        start = clock()
        loss = closure()
    if not passes:
        refuse_finished(loss, start)
        _clear(tensors)
        host.allow_backward()
        checked_loss(loss).backward()
    return loss


def _clear(tensors: list[Tensor]) -> None:
    for tensor in tensors:
        tensor.grad = None


def _versions(module: nn.Module) -> list[tuple[int, int] | None]:
    """Of its buffers. None for a small one, which a kernel may change without counting that."""
    buffers = (buffer for buffer in own_buffers(module).values() if buffer is not None)
    return [
        (id(x), x._version) if not nn.parameter.is_lazy(x) and x.numel() > _SMALL_BUFFER else None
        for x in buffers
    ]


class SinglePass:
    """Remembers what a look at the closure has shown, so that most passes need none.

    It is a cache: no step of the optimizer depends on it.
    """

    def __init__(self) -> None:
        self._modules: list[nn.Module] = []  # Those whose buffers may change
        self._passes = 0
        self._restricts = False
        self._returns_loss = False

    def run(
        self, closure: Callable[[], Any], tensors: list[Tensor], replay: Replay, prepared: bool
    ) -> Gradients:
        """Set ``.grad``. ``prepared``: the user has computed gradients already."""
        looking = self._passes % _INSPECTION == 0
        losses = list[Tensor]()
        seen: dict[nn.Module, list[Any]] = {}

        def visit(module: nn.Module, _: Any) -> None:
            replay.watch(module)
            if looking and module not in seen:
                seen[module] = _versions(module)

        def note(roots: Any, weights: Any, _: Any) -> None:
            if prepared and not losses:
                _clear(tensors)
            losses.extend(loss.detach() for loss in backward_losses(roots, weights))

        if not prepared:  # Otherwise the closure may only want to look at them.
            _clear(tensors)
        before = [p.grad for p in tensors]
        for module in self._modules:
            replay.watch(module)
        with contextlib.ExitStack() as stack:
            stack.callback(torch.clear_autocast_cache)  # It would serve casts of old parameters.
            stack.enter_context(torch.enable_grad())
            if looking or prepared or not self._returns_loss:
                stack.enter_context(runtime.watch_modules(visit))
                stack.enter_context(visible_backward())
                stack.enter_context(BackwardObserver(note))
            start = clock()
            returned = closure()
        pairs = zip(tensors, before, strict=True)
        if not losses and not any(p.grad is not None and p.grad is not old for p, old in pairs):
            if prepared:
                refuse_finished(returned, start)
            self._backward(checked_loss(returned), tensors, looking)
        if all(p.grad is None for p in tensors):
            raise unrelated_loss()
        value = torch.as_tensor(returned).detach() if isinstance(returned, Tensor | float) else None
        given = float(value) if value is not None and value.numel() == 1 else None
        loss = sum(losses[1:], losses[0]) if losses else value
        if losses or given is None:
            self._returns_loss = loss is not None and float(loss) == given
            given = float(loss) if given is None and loss is not None else given
        else:
            self._returns_loss = True
        if looking:  # A large buffer that stays as it is, such as a mask, is not worth a copy.
            self._modules = [m for m, old in seen.items() if None in old or old != _versions(m)]
        self._passes += 1
        return Gradients(tensors, loss, given)  # What decides must not depend on a look.

    def _backward(self, loss: Tensor, tensors: list[Tensor], looking: bool) -> None:
        """Spare other optimizers' leaves, unless a reentrant checkpoint forbids that."""
        _clear(tensors)
        host.allow_backward()
        if looking:
            graph = Graph(loss, tensors)
            self._restricts = bool(graph.foreign) and not graph.has_checkpoint()
        loss.backward(inputs=tensors if self._restricts else None)
