"""Watches one call of a closure: puts its backward passes off, and keeps its graph readable."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch_gn.autograd import private, runtime
from torch_gn.autograd.backward import BACKWARD, Hooks, accumulate, backward_arguments
from torch_gn.autograd.kinds import is_plain_batch
from torch_gn.autograd.replacements import in_checkpoint
from torch_gn.losses.head import INPUT
from torch_gn.objective.replay import Replay
from torch_gn.objective.scalars import backward_losses

_READ, _WRITE = (getattr(Tensor.grad, name) for name in ("__get__", "__set__"))
_RUNNING_STATISTICS = (F.batch_norm, F.instance_norm)
_INPUT_NOT_SAVED = (torch.relu, F.relu, Tensor.relu, torch.max, Tensor.max)
_GRADIENTS = (*BACKWARD, _READ, _WRITE, torch.autograd.grad)
_ALTERED = frozenset((F.binary_cross_entropy, *runtime.UNFUSED))
_HIDDEN = frozenset((private.SET_GRAD_ENABLED, *runtime.UNFUSED))  # When in a checkpoint
_SPECIAL = _ALTERED.union(_HIDDEN, _GRADIENTS, _RUNNING_STATISTICS, _INPUT_NOT_SAVED)
_SPECIAL |= {private.MAKE_DUAL}


class CheckpointFound(BaseException):
    """Restarts a call in which a checkpoint would hide part of the graph, or recompute another."""


class GraphMissing(BaseException):
    """Restarts a call that differentiates a rollout which was run for its values alone."""


def _unasserted(input: Tensor, *others: Any, **options: Any) -> Tensor:
    """Binary cross-entropy that is NaN outside its range. A GPU's assertion cannot be caught."""
    values = input.detach()
    valid = (values >= 0) & (values <= 1)
    stand_in = values.clone()
    try:
        # The graph must keep its shape, so the values are changed behind autograd's back.
        input.data = stand_in.masked_fill_(~valid, 0.5)
        loss = F.binary_cross_entropy(input, *others, **options)
    finally:
        input.data = values
    loss.data.masked_fill_(~valid.all(), torch.nan)
    return loss


class Observer(TorchFunctionMode):
    """Notes what any later call of the closure has to allow for.

    Attributes:
        differentiates: Whether the closure has taken a derivative to build on.
        simulates: Set by a rollout.
        met_fused: Whether it has run attention or a recurrent layer.
        draws: Whether it has used a generator of its own.
    """

    def __init__(self, replay: Replay) -> None:
        super().__init__()
        self.differentiates = False
        self.simulates = False
        self.met_fused = False
        self.draws = False
        self._replay = replay

    def observe(self, func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> None:
        """Take in an operation before it runs."""
        if func is private.MAKE_DUAL or kwargs.get("create_graph"):
            self.differentiates = True
        if func in runtime.UNFUSED:
            self.met_fused = True
        if kwargs.get("generator") is not None:
            self._replay.watch(kwargs["generator"])
            self.draws = True
        if func in _RUNNING_STATISTICS:
            for buffer in (*args[1:3], kwargs.get("running_mean"), kwargs.get("running_var")):
                if buffer is not None:
                    self._replay.watch(buffer)


class Interceptor(Observer):
    """Turns ``backward`` into a note of the loss. The pass runs only if ``.grad`` is then used.

    Args:
        own: The optimizer's parameters.
        hooks: Their hooks, which run in such a pass alone.
        first: Whether this is the first call on its data.
        stages: Whether a rollout may leave a graph that has first derivatives only.
        checkpoints: Whether those have been made readable.

    Attributes:
        losses: Those that count for ``own``.
        handled: Whether ``.grad`` holds what the closure means by the gradient.
        staged: Whether a rollout has left such a graph.
        values_only: Set if a rollout need not even leave that.
        fused: Set if fused kernels may stay so.
        needed: Whether a repeat of the call has to be watched too.
        passes: The backward passes that the closure has asked for.
    """

    def __init__(
        self,
        replay: Replay,
        kinks: bool,
        own: list[Tensor],
        hooks: Hooks,
        first: bool,
        stages: bool,
        checkpoints: bool,
    ) -> None:
        super().__init__(replay)
        self.losses: list[Tensor] = []
        self.handled = False
        self.staged = False
        self.needed = False
        self.values_only = False
        self.fused = False
        self.passes = 0
        self._zeroed = False
        self._stages = stages
        self._checkpoints = checkpoints
        self._kinks = kinks
        self._first = first
        self._own = {id(p): p for p in own}
        self._hooks = hooks
        self._pending: list[tuple[Tensor, list[Tensor]]] = []

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        if not kwargs:
            if func not in _SPECIAL:
                return func(*args)
            kwargs = {}
        if func in _HIDDEN and self._first and not self._checkpoints and in_checkpoint():
            raise CheckpointFound
        self.observe(func, args, kwargs)
        self.needed |= func in _ALTERED or (self._kinks and func in _INPUT_NOT_SAVED)
        if func in _GRADIENTS:
            return self._on_gradients(func, args, kwargs)
        if func in runtime.UNFUSED and not self.fused:
            with runtime.UNFUSED[func]():
                return func(*args, **kwargs)
        if func is F.binary_cross_entropy and not self._first:
            return _unasserted(*args, **kwargs)
        result = func(*args, **kwargs)
        if self._kinks and func in _INPUT_NOT_SAVED and args and result is not args[0]:
            node: Any = (result if isinstance(result, Tensor) else result[0]).grad_fn
            if node is not None:
                node.metadata[INPUT] = args[0]
        return result

    def allows_stages(self, *tensors: Tensor) -> bool:
        """Whether a rollout from these tensors may take its short cut."""
        self.needed = True
        plain = all(is_plain_batch(t) and t.is_floating_point() for t in tensors)
        return self._stages and plain and torch.is_grad_enabled() and not private.in_forward_mode()

    def _on_gradients(self, func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        if func in BACKWARD:
            return self.note(*backward_arguments(args, kwargs))
        if func is torch.autograd.grad:
            self._require_graph()
            retain = kwargs.get("retain_graph")
            self.needed |= not (kwargs.get("create_graph") if retain is None else retain)
            return func(*args, **{**kwargs, "retain_graph": True})
        if id(args[0]) in self._own:
            self._catch_up()
            if func == _WRITE:
                self.handled |= args[1] is not None
                self._zeroed = args[1] is None and all(
                    p is args[0] or p.grad is None for p in self._own.values()
                )
        return func(*args)

    def note(self, losses: Any, weights: Any, inputs: Any = None) -> None:
        """Take the arguments of a backward pass."""
        self.needed = True  # Any call may go on to read .grad.
        self.passes += 1
        inputs = [inputs] if isinstance(inputs, Tensor) else inputs and list(inputs)
        reached = [p for p in inputs or self._own.values() if id(p) in self._own]
        with private.without_modes():
            for loss in backward_losses(losses, weights):
                if inputs and not reached:  # It is another optimizer's loss.
                    if self._first:
                        accumulate(loss, inputs)
                    continue
                if self._zeroed:
                    self.losses = []
                    self._zeroed = False
                self.losses.append(loss)
                self._pending.append((loss, reached))
            if self._first and reached and (self._hooks or len(reached) < len(self._own)):
                self._catch_up()

    def _require_graph(self) -> None:
        if self.values_only and self.staged:
            raise GraphMissing

    def _catch_up(self) -> None:
        pending = self._pending
        self._pending = []
        if pending and not self.handled:
            self._require_graph()
            self.handled = True
            for parameter in self._own.values():
                parameter.grad = None
        for loss, reached in pending:
            with self._hooks.switched(on=True):
                accumulate(loss, reached)
