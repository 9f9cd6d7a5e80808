"""Runs a closure once, with a real backward pass, as a first-order optimizer would."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from torch_gn.autograd import runtime
from torch_gn.autograd.backward import announced_backward
from torch_gn.autograd.kernels import full_precision
from torch_gn.autograd.kinds import is_plain_batch, is_plain_buffer, own_buffers
from torch_gn.objective import host
from torch_gn.objective.closure import Evaluation
from torch_gn.objective.linearization import Linearization, unrelated_loss
from torch_gn.objective.replay import overwrite
from torch_gn.objective.scalars import backward_losses
from torch_gn.objective.survey import Survey, survey_graph
from torch_gn.parameters import Parameters

_SMALL_BUFFER = 2**14


class SinglePass:
    """Keeps, from one step to the next, what makes a pass cheap to undo.

    Only a pass that looks at the modules and the graph finds that out. It is a cache: no step
    depends on it.
    """

    def __init__(self) -> None:
        self._buffers: list[tuple[dict[str, Any], str]] | None = None
        self._foreign = True
        self._inputs: Tensor | None = None

    @contextlib.contextmanager
    def undone_on_error(self, tensors: list[Tensor], look: bool) -> Iterator[None]:
        """Clear the gradients. After an exception, put them and the models' buffers back."""
        looking, self._inputs = look or self._buffers is None, None
        known = [] if looking else self._buffers or []
        places = [
            (table, name) for table, name in known if name in table and table[name] is not None
        ]
        empty = [(table, name) for table, name in known if name in table and table[name] is None]
        kept = [table[name] for table, name in places]
        copies = [buffer.detach().clone() for buffer in kept]
        saved = list(zip(places, kept, copies, strict=True))
        gradients, seen = [p.grad for p in tensors], set()

        def visit(module: nn.Module, arguments: tuple[Any, ...]) -> None:
            if self._inputs is None and arguments and is_plain_batch(arguments[0]):
                self._inputs = arguments[0]
            if id(module) not in seen:
                seen.add(id(module))
                table = own_buffers(module)
                for name, buffer in table.items():
                    if is_plain_buffer(buffer):
                        saved.append(((table, name), buffer, buffer.detach().clone()))
                    elif buffer is None:
                        empty.append((table, name))

        try:
            for tensor in tensors:
                tensor.grad = None
            with runtime.watch_modules(visit) if looking else contextlib.nullcontext():
                yield
        except BaseException:
            for (table, name), buffer, copy in saved:
                overwrite(buffer, copy)
                table[name] = buffer
            for table, name in empty:
                table[name] = None
            for tensor, gradient in zip(tensors, gradients, strict=True):
                tensor.grad = gradient
            raise
        if looking:  # A large buffer that stays as it is, such as a mask, is not worth a copy.
            self._buffers = empty + [
                place
                for place, buffer, copy in saved
                if copy.numel() <= _SMALL_BUFFER
                or place[0][place[1]] is not buffer
                or not torch.equal(buffer, copy)
            ]

    def run(
        self,
        closure: Callable[[], Any],
        tensors: list[Tensor],
        survey: tuple[Parameters, int] | None,
    ) -> tuple[Tensor, Survey | None]:
        """The loss, with ``.grad`` set. A survey that is due needs the parameters and a seed."""
        losses: list[Tensor] = []
        surveys: list[Survey] = []

        def note(roots: Any, weights: Any) -> None:
            for loss in backward_losses(roots, weights):
                losses.append(loss.detach())
                if survey is not None and loss.isfinite():
                    surveys.append(self._survey(loss, survey[0], survey[1] + len(surveys)))

        # A backward pass that spares other optimizers' leaves cannot cross a reentrant checkpoint.
        scope: Any = runtime.plain_checkpoints if self._foreign else contextlib.nullcontext
        with runtime.transparent_graph() if survey else scope():
            with torch.enable_grad(), announced_backward(note):
                try:
                    returned = closure()
                finally:
                    torch.clear_autocast_cache()  # It would serve casts of the old parameters.
            if not losses:
                if any(p.grad is not None for p in tensors):  # The closure has set them itself.
                    return torch.as_tensor(returned).detach(), None
                host.allow_backward()
                note([returned], None)
                returned.backward(inputs=tensors if self._foreign else None)
        if all(p.grad is None for p in tensors):
            raise unrelated_loss()
        return sum(losses[1:], losses[0]), _joined(surveys)

    def _survey(self, loss: Tensor, parameters: Parameters, seed: int) -> Survey:
        with torch.no_grad(), full_precision(parameters.device):
            model = Linearization(Evaluation(loss, backward=False), parameters, kinks=False)
            self._foreign = bool(model.graph.foreign)
            try:
                return survey_graph(model, seed, self._inputs)
            finally:
                model.release()


def _joined(surveys: list[Survey]) -> Survey | None:
    """One survey of the sum of several losses."""
    if len(surveys) < 2:
        return surveys[0] if surveys else None
    columns = zip(*(survey.samples for survey in surveys), strict=True)
    parts = [[sample.to_dense() for sample in column if sample is not None] for column in columns]
    samples = [sum(part[1:], part[0]) if part else None for part in parts]
    return dataclasses.replace(surveys[0], samples=samples, work=sum(s.work for s in surveys))
