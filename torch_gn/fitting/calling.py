"""Finds out how a user's function wants to be called, and gives its results one form."""

from __future__ import annotations

import numbers
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_TO_NUMBER = (Tensor.__float__, Tensor.item)
_COPIES = (*_TO_NUMBER, Tensor.tolist, Tensor.detach, Tensor.clone, Tensor.data.__get__)  # type: ignore[attr-defined]
_OPERATORS = "add sub mul truediv pow matmul"
_MISFITS = (TypeError, RuntimeError, AttributeError, ValueError, LookupError, AssertionError)


def is_array(value: Any) -> bool:
    """Whether a value is a NumPy array, a pandas column or the like, with numbers in it."""
    if isinstance(value, Tensor | numbers.Number) or not hasattr(value, "__array__"):
        return False
    return bool(value.__array__().dtype.kind in "biufc")


def as_tensor(value: Any, device: torch.device | None = None) -> Tensor:
    """Numbers in any container. Python's floats become float64."""
    if isinstance(value, Tensor):
        return value.to(device)
    if hasattr(value, "__array__"):
        return torch.tensor(value.__array__().copy(), device=device)
    if isinstance(value, Sequence) and value and not isinstance(value[0], numbers.Number | str):
        return torch.stack([as_tensor(item, device) for item in value])
    plain = torch.tensor(value, device="cpu")
    dtype = torch.promote_types(plain.dtype, torch.float64) if plain.dtype != torch.bool else None
    return torch.tensor(value, dtype=dtype, device=device)


def _converted(value: Any, device: torch.device) -> Any:
    numeric = isinstance(value, list | tuple) and any(isinstance(x, float) for x in value)
    counts = isinstance(value, list) and value and all(isinstance(x, int) for x in value)
    return as_tensor(value, device) if numeric or counts or is_array(value) else value


class _Welcoming(Tensor):
    """Parameters that take arrays as operands, as do all tensors computed from them."""

    __pandas_priority__ = 5000

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        device = None if func.__name__ == "__get__" else _device_of(args)
        args = [as_tensor(x, device) if is_array(x) else x for x in args]
        return super().__torch_function__(func, types, args, kwargs)  # type: ignore[no-untyped-call]


def _device_of(arguments: Sequence[Any]) -> torch.device | None:
    return next((x.device for x in arguments if isinstance(x, Tensor)), None)


def _welcome(name: str) -> None:
    def operator(self: Tensor, other: Any) -> Any:
        return getattr(Tensor, name)(self, _converted(other, self.device))

    setattr(_Welcoming, name, operator)


for _name in _OPERATORS.split():
    _welcome(f"__{_name}__")
    _welcome(f"__r{_name}__")


class _Spy(TorchFunctionMode):
    """Notes what a first call does that decides how later ones may be made."""

    def __init__(self) -> None:
        super().__init__()
        self.operations, self.copies, self.drops_graph = 0, False, False
        self.device: torch.device | None = None

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.operations += 1
        if func in _COPIES:
            self.copies = True
            self.drops_graph |= func in _TO_NUMBER and args[0].requires_grad
        elif func in (torch.tensor, torch.as_tensor) and isinstance(args[0], list | tuple):
            self.drops_graph |= any(getattr(x, "requires_grad", False) for x in args[0])
        for value in args:
            if isinstance(value, Tensor) and not value.is_cpu:
                self.device = value.device
        return func(*args, **kwargs or {})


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
            f"fn returned a {type(values).__name__}. Return the residuals as a tensor or an array."
        ) from None


class UserFunction:
    """A function of the parameters, in the first of four conventions that it accepts.

    Those are: tensors, with ``args`` as they are; the same with arrays and lists in ``args`` made
    tensors; NumPy arrays; and tensors that accept arrays as operands.

    Args:
        distrust: Whether turning any parameter into a Python number rules autograd out.

    Attributes:
        traced: Whether autograd can follow it.
        operations: The PyTorch operations of one call.
        copies: Whether it takes values out, as one that logs them does.
        leaks: Whether some use of a parameter is hidden from autograd.
        device: An accelerator that it uses, if any.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
        distrust: bool = False,
    ) -> None:
        self._function, self._args, self._kwargs = function, tuple(args), dict(kwargs or {})
        self._form: Callable[[Tensor], Any] = lambda x: x
        self._distrust, self.traced, self.copies, self.operations = distrust, True, False, 0
        self.device: torch.device | None = None
        self.leaks = False

    def __call__(self, x: Tensor) -> Tensor:
        return _joined(self.apply(self._function, x), x)

    def apply(self, function: Callable[..., Any], x: Tensor) -> Any:
        """Call this function, or another that takes the same arguments."""
        return function(self._form(x), *self._args, **self._kwargs)

    @property
    def uses_numpy(self) -> bool:
        """Whether it gets the parameters as an array."""
        return self._form is _to_numpy

    def in_its_form(self, value: Tensor) -> Any:
        """A tensor, or an array for a function of arrays."""
        return _to_numpy(value) if self.uses_numpy else value

    def settle(self, x: Tensor) -> Tensor:
        """Find the convention. Returns the residuals at ``x``, which requires a gradient."""
        given, errors = (self._args, self._kwargs), []
        for form, convert in ((None, False), (None, True), (_to_numpy, False), (_welcoming, True)):
            self._form, (self._args, self._kwargs) = form or (lambda x: x), given
            try:
                if convert:
                    self._args = tuple(_converted(value, x.device) for value in self._args)
                    self._kwargs = {k: _converted(v, x.device) for k, v in self._kwargs.items()}
                return self._watched(x)
            except _MISFITS as error:
                errors.append(error)
        raise next((e for e in errors if "numpy" not in str(e).lower()), errors[2]) from None

    def _watched(self, x: Tensor) -> Tensor:
        spy = _Spy()
        try:
            with torch.enable_grad(), spy:
                returned = self.apply(self._function, x)
        finally:
            self.device = spy.device or self.device
        with torch.enable_grad():
            values = _joined(returned, x)
        plain = not isinstance(returned, Tensor)
        lost = (plain and not values.requires_grad) or (
            spy.drops_graph and (plain or self._distrust)
        )
        if lost and not self.uses_numpy and "numpy" in sys.modules and plain:
            raise TypeError("fn computes with numpy or math")  # It is faster with arrays.
        self.traced = not (lost or self.uses_numpy)
        self.operations, self.copies = spy.operations, spy.copies
        self.leaks = spy.drops_graph
        return values


def _to_numpy(x: Tensor) -> Any:
    return x.detach().cpu().numpy().copy()


def _welcoming(x: Tensor) -> Tensor:
    return x.as_subclass(_Welcoming)
