"""Calls the user's closure and keeps the graph of its loss."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.overrides import TorchFunctionMode

from torch_gn.autograd import runtime
from torch_gn.losses.head import INPUT
from torch_gn.objective.replay import Replay, Restore

_BACKWARD = (Tensor.backward, torch.autograd.backward)
_RUNNING_STATISTICS = (F.batch_norm, F.instance_norm)
_INPUT_NOT_SAVED = (torch.relu, F.relu, Tensor.relu, torch.max, Tensor.max)
_SPECIAL = frozenset((*_BACKWARD, *_RUNNING_STATISTICS, *_INPUT_NOT_SAVED, *runtime.UNFUSED))


Guard = Callable[[], contextlib.AbstractContextManager[Any]]


class NoLossError(ValueError):
    """The closure gave nothing to minimise."""


@dataclass(frozen=True)
class Evaluation:
    """One call: the loss with its graph, and whether the closure asked for a backward pass."""

    loss: Tensor
    backward: bool


class _Interceptor(TorchFunctionMode):
    """Turns ``backward`` into a note of the loss, and keeps the graph readable."""

    def __init__(self, replay: Replay, kinks: bool) -> None:
        super().__init__()
        self.losses: list[Tensor] = []
        self._replay, self._kinks = replay, kinks

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        if not kwargs:
            if func not in _SPECIAL:
                return func(*args)
            kwargs = {}
        if kwargs.get("generator") is not None:
            self._replay.watch(kwargs["generator"])
        if func in _BACKWARD:
            return self.note(args[0], kwargs.get("gradient", kwargs.get("grad_tensors")))
        if func in runtime.UNFUSED:
            with runtime.UNFUSED[func]():
                return func(*args, **kwargs)
        if func in _RUNNING_STATISTICS:
            for buffer in (*args[1:3], kwargs.get("running_mean"), kwargs.get("running_var")):
                if buffer is not None:
                    self._replay.watch(buffer)
        result = func(*args, **kwargs)
        if self._kinks and func in _INPUT_NOT_SAVED and args and result is not args[0]:
            node: Any = (result if isinstance(result, Tensor) else result[0]).grad_fn
            if node is not None:
                node.metadata[INPUT] = args[0]
        return result

    def note(self, losses: Any, weights: Any) -> None:
        """Take the arguments of a backward pass."""
        self.losses += backward_losses(losses, weights)


def backward_losses(losses: Any, weights: Any) -> list[Tensor]:
    """The scalars that a backward pass with these arguments differentiates."""
    if weights is None and not isinstance(losses, list | tuple):
        return [_checked(losses)]
    losses = [losses] if isinstance(losses, Tensor) else losses
    weights = [weights] * len(losses) if not isinstance(weights, Sequence) else weights
    pairs = zip(losses, weights, strict=True)
    return [_checked(loss if weight is None else (loss * weight).sum()) for loss, weight in pairs]


def _checked(loss: object) -> Tensor:
    if loss is None:
        raise NoLossError("The closure returned None. End it with `return loss`.")
    if not isinstance(loss, Tensor):
        raise TypeError(
            f"The closure returned a {type(loss).__name__}. Return the loss tensor alone, "
            "without .item()."
        )
    if loss.numel() != 1:
        raise ValueError(
            f"The loss has shape {tuple(loss.shape)}, but it must be a scalar. Reduce it with "
            ".mean() or .sum(); for residuals r, return r.square().mean()."
        )
    if loss.is_complex():
        raise ValueError("The loss is complex. For complex residuals r, use r.abs().square().")
    if not loss.requires_grad:
        raise ValueError(
            "The loss is detached from the parameters. Compute it inside the closure, without "
            ".detach(), .item() or torch.no_grad()."
        )
    return loss


class Closure:
    """The user's closure for the length of one step.

    Args:
        function: The closure.
        device: Where the parameters lie.
        kinks: Keep what is needed to recognise non-smooth losses.
        guards: Wrap every call that is not the first on its data.

    Attributes:
        replay: The random state and the buffers from before the first call.
        sequences: The ``nn.Sequential`` modules that it called, outermost first.
        inputs: The first tensor that it gave to a module.
        wrappers: The ``DistributedDataParallel`` modules that the closure went through.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        device: torch.device,
        kinks: bool = False,
        guards: Sequence[Guard] = (),
    ) -> None:
        self.function, self.kinks, self._guards = function, kinks, guards
        self.replay = Replay(device)
        enclosing = runtime.enclosing_wrapper()
        self.wrappers: list[nn.Module] = [] if enclosing is None else [enclosing]
        self.sequences: dict[int, nn.Sequential] = {}
        self._unsynced: list[DistributedDataParallel] = []
        self.inputs: Tensor | None = None
        self.calls = 0
        self._after_first_pass: Restore | None = None
        self._device_type = device.type
        self._autocast = torch.is_autocast_enabled(device.type)

    def without_autocast(self) -> contextlib.AbstractContextManager[Any]:
        """For the optimizer's own algebra. The closure gets the caller's setting back."""
        if self._autocast:
            return torch.autocast(self._device_type, enabled=False)
        return contextlib.nullcontext()

    def _visit(self, module: nn.Module, arguments: tuple[Any, ...]) -> None:
        if self.inputs is None and arguments and runtime.is_plain_batch(arguments[0]):
            self.inputs = arguments[0]
        self.replay.watch(module)
        if isinstance(module, DistributedDataParallel) and module not in self.wrappers:
            self.wrappers.append(module)
            if module.require_backward_grad_sync:
                # Further calls must not communicate: ranks may have unequal numbers of batches.
                module.require_backward_grad_sync = False
                self._unsynced.append(module)
        elif isinstance(module, nn.Sequential):
            self.sequences.setdefault(id(module), module)

    def end_first_pass(self) -> None:
        """From now on, calls repeat earlier ones."""
        self._after_first_pass = self._after_first_pass or self.replay.end_first_pass()

    def leave_first_pass(self) -> None:
        """Put buffers and random state as they were after the first pass."""
        if self._after_first_pass is not None:
            self._after_first_pass()

    def close(self) -> None:
        """Hand the ``DistributedDataParallel`` modules back as they were."""
        for module in self._unsynced:
            module.require_backward_grad_sync = module.require_forward_param_sync = True

    def __call__(self, arguments: tuple[Any, ...]) -> Evaluation:
        first = self._after_first_pass is None
        self.calls += 1
        interceptor = _Interceptor(self.replay, self.kinks)
        with contextlib.ExitStack() as stack:
            if first:
                stack.enter_context(runtime.watch_modules(self._visit))
            for guard in () if first else self._guards:
                stack.enter_context(guard())
            stack.enter_context(torch.enable_grad())
            if runtime.BACKWARD_ESCAPES_MODES:
                stack.enter_context(runtime.redirected_backward(interceptor.note))
            if self._autocast:
                stack.enter_context(torch.autocast(self._device_type))
            try:
                with interceptor:
                    returned = self.function(*arguments)
            finally:
                torch.clear_autocast_cache()  # It would serve casts of the old parameters.
            if not interceptor.losses:
                return Evaluation(_checked(returned), backward=False)
            return Evaluation(sum(interceptor.losses[1:], interceptor.losses[0]), backward=True)
