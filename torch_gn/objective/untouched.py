"""Runs a closure once, with a real backward pass, as a first-order optimizer would."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from torch_gn.autograd import private, runtime
from torch_gn.autograd.backward import BACKWARD, BackwardObserver, backward_arguments
from torch_gn.autograd.graph import Graph
from torch_gn.autograd.kinds import is_plain_batch, lacks_memory
from torch_gn.linalg import read
from torch_gn.objective import host
from torch_gn.objective.data import Context
from torch_gn.objective.interceptor import Observer
from torch_gn.objective.linearization import unrelated_loss
from torch_gn.objective.ranks import Ranks, shared_group
from torch_gn.objective.reading import Reading, checksum, loss_precision
from torch_gn.objective.replay import Replay
from torch_gn.objective.scalars import backward_losses, checked_loss, is_finished

_SMALL_BUFFER = 2**14  # Entries that are copied in no time
_INSPECTION = 50  # Calls between looks at the modules and the graph, which cost a few percent


@dataclass(frozen=True)
class Gradients:
    """All that a Kronecker step needs, where ``.grad`` holds it. It stands in for a `Problem`.

    Attributes:
        returned: What the step hands back.
        data_loss: The closure's loss, unless the user has had a hand in the gradients.
        replay: Leads back to the start of the step, if the call was inspected.
        foreign: In that case, other optimizers' leaves that have a gradient.
    """

    tensors: list[Tensor]
    returned: Any = None
    data_loss: float | None = None
    replay: Replay | None = None
    foreign: list[Tensor] = field(default_factory=list)

    def data_gradients(self) -> dict[Tensor, Tensor | None]:
        return {p: p.grad for p in self.tensors}

    def finish(self) -> Any:
        return self.returned


class Inspection(Observer):
    """Watches a call without changing it. Only its backward passes may be declined.

    Args:
        allows: Is asked once, just before the first backward pass.

    Attributes:
        losses: Those of all backward passes.
        declined: Whether those have been left out.
        modules: Those that were called, each with the versions of its buffers before.
        foreign: The leaves of the losses that the optimizer does not own.
        has_checkpoint: Whether a reentrant checkpoint may hide more of them.
    """

    def __init__(
        self,
        tensors: list[Tensor],
        replay: Replay,
        context: Context,
        allows: Callable[[Inspection], bool],
    ) -> None:
        super().__init__(replay)
        self.losses: list[Tensor] = []
        self.declined = False
        self.modules: dict[nn.Module, list[Any]] = {}
        self.foreign: list[Tensor] = []
        self.has_checkpoint = False
        self._tensors = tensors
        self._context = context
        self._allows = allows
        self._inputs: Tensor | None = None

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in BACKWARD:
            losses, weights, _ = backward_arguments(args, kwargs)
            return func(*args, **kwargs) if self.permits(backward_losses(losses, weights)) else None
        if torch.compiler.is_compiling():
            if func in runtime.UNFUSED:
                self.met_fused = True
        else:
            self.observe(func, args, kwargs)
        return func(*args, **kwargs)

    def _visit(self, module: nn.Module, arguments: tuple[Any, ...]) -> None:
        if self._inputs is None and arguments and is_plain_batch(arguments[0]):
            self._inputs = arguments[0]
        self._replay.watch(module)
        if module not in self.modules:
            self.modules[module] = _buffer_versions(module)

    def call(self, closure: Callable[[], Any]) -> Any:
        """Run the closure. Without its gradients the rest of it may fail, which does no harm."""
        try:
            with runtime.watch_modules(self._visit), self:
                return closure()
        except Exception as error:
            if not self.declined or lacks_memory(error):
                raise
            return None

    def permits(self, losses: list[Tensor]) -> bool:
        """Take in a backward pass. Returns whether it may run."""
        is_first = not self.losses
        self.losses += [loss.detach() for loss in losses]
        if is_first:
            wrappers = [m for m in self.modules if isinstance(m, DistributedDataParallel)]
            self._context.last_group = shared_group(wrappers, self._tensors)
            self.declined = not self._allows(self)
        if not self.declined:
            for loss in losses:
                graph = Graph(loss, self._tensors)
                self.foreign += graph.foreign
                self.has_checkpoint |= graph.has_checkpoint()
        return not self.declined

    def reading(self) -> Reading:
        """That of the first loss, or NaN if the call has not got so far. All ranks must ask."""
        like = self._tensors[0]
        first = self.losses[0] if self.losses else like.new_full((), math.nan).real
        loss, total = read(first, checksum(self._inputs, first.device))
        if self._inputs is None or self.draws or self._replay.has_drawn():
            total = math.nan
        own = set(self._tensors)
        met = (p for module in self.modules for p in module.parameters(recurse=False))
        shared = any(p.requires_grad and p not in own for p in met)
        ranks = Ranks(self._context.last_group, like.device)
        loss, total, sharing = ranks.add(loss / ranks.size, total, float(shared))
        return Reading(loss, total, sharing > 0, loss_precision(first, like))


class UntouchedRunner:
    """Remembers what an inspection has shown, so that most calls need none.

    It is a cache: no step of the optimizer depends on it.
    """

    def __init__(self, context: Context) -> None:
        self._context = context
        self._modules: list[nn.Module] = []  # Those whose buffers may change
        self._calls = 0
        self._restricts = False
        self._returns_loss = False

    def is_due(self) -> bool:
        """Whether the next call has to be inspected."""
        return self._calls % _INSPECTION == 0 or not self._returns_loss

    def run(self, closure: Callable[[], Any], tensors: list[Tensor], replay: Replay) -> Gradients:
        """Set ``.grad`` by a call that nothing watches."""
        _clear(tensors)
        for module in self._modules:
            replay.watch(module)
        with _differentiating():
            returned = closure()
        if all(p.grad is None for p in tensors):
            self._backward(checked_loss(returned), tensors)
        return self._result(tensors, _as_loss(returned))

    def inspect(
        self,
        closure: Callable[[], Any],
        tensors: list[Tensor],
        replay: Replay,
        prepared: bool,
        allows: Callable[[Inspection], bool],
    ) -> Gradients | None:
        """The same under an inspection. If that declines, all is rewound, and the result is None.

        Args:
            prepared: The user has computed gradients already, so the closure may compute nothing.
        """

        def clears_if_allowed(inspection: Inspection) -> bool:
            allowed = allows(inspection)
            if allowed and prepared:
                _clear(tensors)
            return allowed

        if not prepared:
            _clear(tensors)
        before = [p.grad for p in tensors]
        inspection = Inspection(tensors, replay, self._context, clears_if_allowed)
        start = private.next_node_number()
        with _differentiating():
            returned = inspection.call(closure)
        pairs = zip(tensors, before, strict=True)
        by_hand = any(p.grad is not None and p.grad is not old for p, old in pairs)
        if by_hand and not inspection.losses:
            if (loss := _as_loss(returned)) is not None:
                inspection.permits([loss])
        elif not inspection.losses:
            if prepared and is_finished(returned, start):
                return Gradients(tensors, returned)
            loss = checked_loss(returned)
            if inspection.permits([loss]):
                # DistributedDataParallel waits for the gradients of all its parameters.
                whole = inspection.has_checkpoint or self._context.last_group is not None
                self._restricts = bool(inspection.foreign) and not whole
                self._backward(loss, tensors)
        if inspection.declined:
            replay.rewind()
            return None
        # A large buffer that stays as it is, such as a mask, is not worth a copy.
        modules = inspection.modules.items()
        self._modules = [m for m, old in modules if None in old or old != _buffer_versions(m)]
        given = _as_loss(returned)
        losses = inspection.losses
        total = sum(losses[1:], losses[0]) if losses else None
        self._returns_loss = (
            given is not None and total is not None and float(given) == float(total)
        )
        # What decides a step must not depend on whether its call was inspected.
        found = self._result(tensors, total if given is None else given, total)
        return Gradients(tensors, found.returned, found.data_loss, replay, inspection.foreign)

    def reading(self, closure: Callable[[], Any], tensors: list[Tensor], replay: Replay) -> Reading:
        """A call without any backward pass. One that fails gives NaN."""
        inspection = Inspection(tensors, replay, self._context, lambda _: False)
        with contextlib.suppress(Exception), _differentiating():
            returned = inspection.call(closure)
            if not inspection.losses and (loss := _as_loss(returned)) is not None:
                inspection.permits([loss])
        return inspection.reading()

    def _backward(self, loss: Tensor, tensors: list[Tensor]) -> None:
        """Spare other optimizers' leaves where that is possible."""
        host.allow_backward()
        loss.backward(inputs=tensors if self._restricts else None)

    def _result(
        self, tensors: list[Tensor], loss: Tensor | None, returned: Tensor | None = None
    ) -> Gradients:
        if all(p.grad is None for p in tensors):
            raise unrelated_loss()
        self._calls += 1
        if loss is None:
            self._returns_loss = False
            return Gradients(tensors)
        returned = loss if returned is None else returned
        ranks = Ranks(self._context.last_group, tensors[0].device)
        (mean,) = ranks.add(float(loss) / ranks.size)
        return Gradients(tensors, returned if ranks.size == 1 else returned.new_tensor(mean), mean)


def with_backward(closure: Callable[[], Any], tensors: list[Tensor]) -> Any:
    """Run a closure that may add to ``.grad``, and a backward pass if it has left that out."""
    passes: list[Any] = []
    start = private.next_node_number()
    with torch.enable_grad(), BackwardObserver(lambda *_: passes.append(None)):
        loss = closure()
    if not passes and not is_finished(loss, start):
        _clear(tensors)
        host.allow_backward()
        checked_loss(loss).backward()
    return loss


@contextlib.contextmanager
def _differentiating() -> Iterator[None]:
    try:
        with torch.enable_grad():
            yield
    finally:
        torch.clear_autocast_cache()  # It would serve casts of the old parameters.


def _as_loss(returned: Any) -> Tensor | None:
    """What a closure has returned, if that is one number."""
    if isinstance(returned, float):
        return torch.tensor(returned, dtype=torch.float64, device="cpu")
    return returned.detach() if isinstance(returned, Tensor) and returned.numel() == 1 else None


def _clear(tensors: list[Tensor]) -> None:
    for tensor in tensors:
        tensor.grad = None


def _buffer_versions(module: nn.Module) -> list[tuple[int, int] | None]:
    """None stands for a small buffer, which a kernel may change without counting that."""
    versions: list[tuple[int, int] | None] = []
    for buffer in private.own_buffers(module).values():
        if buffer is not None:
            large = not nn.parameter.is_lazy(buffer) and buffer.numel() > _SMALL_BUFFER
            versions.append((id(buffer), private.version(buffer)) if large else None)
    return versions
