"""Runs a closure once, with a real backward pass, as a first-order optimizer would."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from torch_gn.autograd import runtime
from torch_gn.autograd.backward import announced_backward
from torch_gn.autograd.graph import Graph, clock
from torch_gn.autograd.kinds import is_plain_buffer, own_buffers
from torch_gn.objective import host
from torch_gn.objective.linearization import unrelated_loss
from torch_gn.objective.replay import overwrite
from torch_gn.objective.scalars import backward_losses, checked_loss, refuse_finished

_SMALL_BUFFER = 2**14  # Entries that are copied in no time
_INSPECTION = 50  # Passes between looks at the modules and the graph, which cost a few percent


class SinglePass:
    """Keeps, from one step to the next, what makes a pass cheap to undo.

    Only a pass that looks at the modules and the graph finds that out. It is a cache: no step
    depends on it.
    """

    def __init__(self) -> None:
        self._buffers: list[tuple[dict[str, Any], str]] = []
        self._passes, self._foreign, self._calls_backward = 0, False, False

    @property
    def _looking(self) -> bool:
        return self._passes % _INSPECTION == 0

    @contextlib.contextmanager
    def undone_on_error(self, tensors: list[Tensor]) -> Iterator[None]:
        """After an exception, put the gradients and the models' buffers back."""
        saved: list[tuple[dict[str, Any], str, Tensor | None, Tensor | None]] = []
        gradients, seen = [p.grad for p in tensors], set()

        def save(table: dict[str, Any], name: str) -> None:
            if name in table and ((buffer := table[name]) is None or is_plain_buffer(buffer)):
                saved.append(
                    (table, name, buffer, None if buffer is None else buffer.detach().clone())
                )

        def visit(module: nn.Module, _: Any) -> None:
            if id(module) not in seen:
                seen.add(id(module))
                for name in (table := own_buffers(module)).keys():
                    save(table, name)

        for place in () if self._looking else self._buffers:
            save(*place)
        try:
            with runtime.watch_modules(visit) if self._looking else contextlib.nullcontext():
                yield
        except BaseException:
            for table, name, buffer, copy in saved:
                if buffer is not None and copy is not None:
                    overwrite(buffer, copy)
                table[name] = buffer
            for tensor, gradient in zip(tensors, gradients, strict=True):
                tensor.grad = gradient
            raise
        if (
            self._looking
        ):  # A large buffer that stays as it is, such as a mask, is not worth a copy.
            self._buffers = [
                (table, name)
                for table, name, buffer, copy in saved
                if copy is None
                or copy.numel() <= _SMALL_BUFFER
                or table[name] is not buffer
                or not torch.equal(table[name], copy)
            ]
        self._passes += 1

    def run(self, closure: Callable[[], Any], tensors: list[Tensor], prepared: bool) -> Tensor:
        """The loss, with ``.grad`` set. ``prepared``: the user has computed gradients already."""
        losses: list[Tensor] = []

        def clear() -> None:
            for tensor in tensors:
                tensor.grad = None

        def note(roots: Any, weights: Any) -> None:
            if prepared and not losses:
                clear()
            losses.extend(loss.detach() for loss in backward_losses(roots, weights))

        if not prepared:  # Otherwise the closure may only want to look at them.
            clear()
        before = [p.grad for p in tensors]
        # A backward pass that spares other optimizers' leaves cannot cross a reentrant checkpoint.
        spares = (self._foreign or self._looking) and not self._calls_backward
        with runtime.plain_checkpoints() if spares else contextlib.nullcontext():
            with torch.enable_grad(), announced_backward(note):
                try:
                    start, returned = clock(), closure()
                finally:
                    torch.clear_autocast_cache()  # It would serve casts of the old parameters.
        self._calls_backward = bool(losses)
        if not losses:
            pairs = zip(tensors, before, strict=True)
            if any(p.grad is not None and p.grad is not old for p, old in pairs):
                return torch.as_tensor(returned).detach()  # The closure has set them itself.
            if prepared:
                refuse_finished(returned, start)
                clear()
            host.allow_backward()
            losses.append(checked_loss(returned).detach())
            if self._looking:
                self._foreign = bool(Graph(returned, tensors).foreign)
            returned.backward(inputs=tensors if self._foreign else None)
        if all(p.grad is None for p in tensors):
            raise unrelated_loss()
        return sum(losses[1:], losses[0])
