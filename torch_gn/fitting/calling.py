"""Calls a user's functions with the library that their data belong to."""

from __future__ import annotations

import contextlib
import functools
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch_gn.autograd.kinds import lacks_memory
from torch_gn.fitting.arrays import (
    ArrayCompatible,
    as_tensor,
    converted,
    mask_of,
    to_numpy,
    widened,
)
from torch_gn.fitting.widening import Widening, is_narrow

_TO_NUMBER = (Tensor.__float__, Tensor.item, Tensor.__complex__)
_DETACHES = (*_TO_NUMBER, Tensor.tolist, Tensor.detach, Tensor.data.__get__)  # type: ignore[attr-defined]
_COPIES = (*_DETACHES, Tensor.clone)
WRONG_LIBRARY = (TypeError, AttributeError)
"""What a tensor raises in place of an array, and the reverse. Other errors may be meant."""
_MISFITS = (*WRONG_LIBRARY, RuntimeError, ValueError, LookupError, AssertionError)


class _Convention(NamedTuple):
    """The form of the parameters, and whether arrays and lists in ``args`` are made tensors."""

    form: Callable[[Tensor], Any]
    converts: bool


_TENSORS = _Convention(lambda x: x, converts=False)
_CONVERTED = _Convention(lambda x: x, converts=True)
_ARRAYS = _Convention(to_numpy, converts=False)
_MIXED = _Convention(lambda x: x.as_subclass(ArrayCompatible), converts=True)
_CONVENTIONS = (_TENSORS, _CONVERTED, _ARRAYS, _MIXED)


def unrelated() -> ValueError:
    """The error for residuals that have no derivative at all."""
    return ValueError(
        "The residuals do not depend on x in a way that autograd can follow. Use torch "
        "operations on x, without .detach(), .item() or torch.tensor(...)."
    )


def first_accepted(
    calls: Iterable[Callable[..., Any]], misfits: tuple[type[Exception], ...] = _MISFITS
) -> Callable[..., Any]:
    """A function that tries these in turn, and next time begins with the one that worked."""
    order = list(calls)

    def call(*args: Any) -> Any:
        nonlocal misfits
        errors = []
        for index, candidate in enumerate(order):
            try:
                result = candidate(*args)
            except misfits as error:
                if lacks_memory(error):
                    raise
                errors.append(error)
            else:
                order.insert(0, order.pop(index))
                misfits = WRONG_LIBRARY
                return result
        raise min(errors, key=_library_signs) from None

    return call


def _library_signs(error: Exception) -> tuple[bool, ...]:
    """Signs that an error comes from the form of the call, and not from a fault."""
    text = str(error).lower()
    return "numpy" in text, "numpy" in text and "tensor" in text, isinstance(error, WRONG_LIBRARY)


class _Recorder(TorchFunctionMode):
    """Notes what a call does that decides how later ones may be made, or refuses all of torch."""

    def __init__(self, refuses: bool = False) -> None:
        super().__init__()
        self._refuses = refuses
        self.operations = 0
        self.copies = False
        self.drops_graph = False
        self.device: torch.device | None = None
        self.narrow = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.operations += 1
        if self._refuses:
            # An operator would replace a TypeError by one of its own.
            raise AttributeError("fun mixes NumPy and tensors")
        if func in _COPIES:
            self.copies = True
            self.drops_graph |= func in _TO_NUMBER and args[0].requires_grad
        elif func in (torch.tensor, torch.as_tensor) and isinstance(args[0], list | tuple):
            self.drops_graph |= any(getattr(x, "requires_grad", False) for x in args[0])
        for value in args:
            if isinstance(value, Tensor) and not value.is_cpu:
                self.device = value.device
        result = func(*args, **kwargs or {})
        self.narrow |= is_narrow(result)
        return result


def _joined(values: Any, x: Tensor) -> Tensor:
    """Residuals as one tensor. Blocks of them are joined along their last dimension."""
    if isinstance(values, Tensor):
        return values if type(values) is Tensor else values.as_subclass(Tensor)
    if isinstance(values, list | tuple) and not all(isinstance(v, float | int) for v in values):
        return torch.cat([_joined(part, x).reshape(*x.shape[:-1], -1) for part in values], -1)
    try:
        return as_tensor(values, x.device)
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(
            f"fun returned a {type(values).__name__}. Return the residuals as a tensor or an array."
        ) from None


class UserFunction:
    """A function of the parameters, in the first convention that it accepts.

    With NumPy's data it gets arrays, unless it then raises or runs a torch operation. Otherwise
    it gets tensors, with ``args`` as they are; the same with arrays and lists in ``args`` made
    tensors; arrays; or tensors that accept arrays as operands.

    Args:
        numpy_data: Whether its data are NumPy's.
        distrust: Whether turning any parameter into a Python number rules autograd out.
        finish: Makes the residuals from what it returns, and the parameters.
        finish_jacobian: Makes their Jacobian from what the user's ``jac`` returns.

    Attributes:
        traced: Whether autograd can follow it.
        operations: The PyTorch operations of one call.
        copies: Whether it takes values out, as one that logs them does.
        leaks: Whether some use of a parameter is hidden from autograd.
        device: An accelerator that it uses, if any.
        narrow: Whether it computes anything in single precision.
        widens: Set this to have it compute in double precision instead.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
        numpy_data: bool = False,
        distrust: bool = False,
        finish: Callable[[Any, Tensor], Tensor] = _joined,
        finish_jacobian: Callable[[Any], Any] = lambda found: found,
    ) -> None:
        self._function = function
        self._finish = finish
        self._finish_jacobian = finish_jacobian
        self._numpy_data = numpy_data
        self._distrust = distrust
        named = {name: widened(value) for name, value in (kwargs or {}).items()}
        self.narrow = False
        self.widens = False
        self._kept: Tensor | None = None  # The residuals that were not masked at the start
        self._arguments: dict[Any, Any] = {None: (tuple(map(widened, args)), named)}
        self._convention = _TENSORS
        self.traced = True
        self.copies = False
        self.leaks = False
        self.operations = 0
        self.device: torch.device | None = None

    def __call__(self, x: Tensor) -> Tensor:
        try:
            returned = self._apply(self._function, self._convention, x)
        except WRONG_LIBRARY:
            if not (self.uses_numpy and self._numpy_data):
                raise
            # A branch that only now has run may be written with torch.
            returned = self._apply(self._function, _CONVERTED, x)
        return self._unmasked(self._finish(returned, x))

    @property
    def uses_numpy(self) -> bool:
        """Whether its values are those that it gives for an array."""
        return self._convention is _ARRAYS

    @property
    def forms(self) -> list[Callable[[Tensor], Any]]:
        """The forms in which to offer a tensor to a callback or a loss: this function's first."""
        forms: list[Any] = [Tensor.clone, to_numpy] if "numpy" in sys.modules else [Tensor.clone]
        return forms[::-1] if self.uses_numpy else forms

    def jacobian(self, function: Callable[..., Any]) -> Callable[[Tensor], Any]:
        """A function of the same arguments, which finds its own convention."""
        order = dict.fromkeys([self._convention, _CONVERTED, *_CONVENTIONS])
        calls: list[Any] = [functools.partial(self._apply, function, each) for each in order]
        in_numpy = functools.partial(self._in_numpy, function)
        call = first_accepted([in_numpy, *calls] if self._numpy_data else calls)
        return lambda x: self._finish_jacobian(call(x))

    def _apply(
        self, function: Callable[..., Any], convention: _Convention, x: Tensor, recorder: Any = None
    ) -> Any:
        device = x.device if convention.converts else None
        if device not in self._arguments:
            args, kwargs = self._arguments[None]
            named = {name: converted(value, x.device) for name, value in kwargs.items()}
            self._arguments[device] = [converted(value, x.device) for value in args], named
        args, kwargs = self._arguments[device]
        parameters = convention.form(x)
        widening = Widening() if self.widens else contextlib.nullcontext()
        with widening, recorder or contextlib.nullcontext():
            return function(parameters, *args, **kwargs)

    def _in_numpy(self, function: Callable[..., Any], x: Tensor) -> Any:
        return self._apply(function, _ARRAYS, x, _Recorder(refuses=True))

    def settle(self, x: Tensor) -> Tensor:
        """Find the convention. Returns the residuals at ``x``, which requires a gradient."""

        def in_numpy(x: Tensor) -> Tensor:
            self._convention = _ARRAYS
            self.traced = False
            returned = self._in_numpy(self._function, x)
            if x.ndim == 1 and self._finish is _joined and (mask := mask_of(returned)) is not None:
                self._kept = ~mask
            return self._unmasked(self._finish(returned, x))

        calls = [functools.partial(self._watched, convention) for convention in _CONVENTIONS]
        values: Tensor = first_accepted([in_numpy, *calls] if self._numpy_data else calls)(x)
        return values

    def _unmasked(self, values: Tensor) -> Tensor:
        return values if self._kept is None else values[self._kept]

    def _watched(self, convention: _Convention, x: Tensor) -> Tensor:
        self._convention = convention
        recorder = _Recorder()
        try:
            returned = self._apply(self._function, convention, x, recorder)
        finally:
            self.device = recorder.device or self.device
            self.narrow |= recorder.narrow
        values = self._finish(returned, x)
        plain = not isinstance(returned, Tensor)
        lost = (plain and not values.requires_grad) or (
            recorder.drops_graph and (plain or self._distrust)
        )
        if lost and not self.uses_numpy and "numpy" in sys.modules and plain:
            raise TypeError("fun computes with NumPy or math, not tensors")  # Arrays are faster.
        if self._numpy_data and not (values.requires_grad or self.uses_numpy or self._distrust):
            raise unrelated()  # It may make its own tensors from arrays.
        self.traced = not (lost or self.uses_numpy)
        self.operations = recorder.operations
        self.copies = recorder.copies
        self.leaks = recorder.drops_graph
        return values
