"""Conversions between tensors, NumPy's arrays and Python's containers, without importing NumPy."""

from __future__ import annotations

import math
import numbers
import sys
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_gn.linalg import widest

_PLAIN = (float, numbers.Number, str)
_OPERATORS = "add sub mul truediv pow matmul"


def is_array(value: Any, kinds: str = "biufc") -> bool:
    """Whether a value is a NumPy array, a pandas column or the like, of one of NumPy's kinds."""
    if isinstance(value, Tensor | numbers.Number) or not hasattr(value, "__array__"):
        return False
    return bool(value.__array__().dtype.kind in kinds)


def are_numpys(*data: Any) -> bool:
    """Whether data ask for NumPy's meaning: they hold an array, or no tensor."""
    items = [*data, *(x[0] for x in data if isinstance(x, list | tuple) and x)]
    tensors = any(isinstance(x, Tensor) for x in items)
    return "numpy" in sys.modules and (not tensors or any(map(is_array, items)))


def mask_of(value: Any) -> Tensor | None:
    """The masked entries of a masked array, if it has any."""
    masked = sys.modules.get("numpy.ma")
    if masked is None or not isinstance(value, masked.MaskedArray) or not masked.is_masked(value):
        return None
    return torch.tensor(masked.getmaskarray(value), device="cpu")


def widened(value: Any) -> Any:
    """A pandas column or table in double precision, or all results with it would have single."""
    if isinstance(value, Tensor) or not hasattr(value, "astype"):
        return value
    if hasattr(value, "columns"):
        narrow = {name: float for name, dtype in value.dtypes.items() if _is_narrow(dtype)}
        return value.astype(narrow) if narrow else value
    return value.astype(float) if _is_narrow(value.dtype) and hasattr(value, "iloc") else value


def _is_narrow(dtype: Any) -> bool:
    return bool(dtype.kind == "f" and dtype.itemsize < 8)


def as_tensor(value: Any, device: torch.device | None = None) -> Tensor:
    """Numbers in any container. Python's numbers, and types that torch lacks, become float64.

    Masked entries become NaN.
    """
    if isinstance(value, Tensor):
        return value.to(device)
    if type(value).__name__ == "ndarray" and value.dtype == float and value.ndim:
        return _moved(torch.from_numpy(value.copy()), device)  # The usual case, in half the time
    if mask_of(value) is not None:
        return as_tensor(
            value.astype(complex if value.dtype.kind == "c" else float).filled(math.nan), device
        )
    if hasattr(value, "matmat"):  # A linear operator
        value = value.matmat(sys.modules["numpy"].eye(value.shape[1]))
    if hasattr(value, "toarray"):
        value = value.toarray()
    if hasattr(value, "__array__"):
        array = value.__array__()
        known = array.dtype.kind in "biu" or array.dtype.char in "efdF"
        wide = complex if array.dtype.kind == "c" else float
        native = array.astype(array.dtype.newbyteorder("=") if known else wide, order="C")
        return _moved(torch.as_tensor(native, device="cpu" if device else None), device)
    if isinstance(value, Sequence) and not all(isinstance(x, _PLAIN) for x in value):
        return torch.stack([as_tensor(item, device) for item in value])
    try:
        found = torch.tensor(value, device="cpu").dtype
    except (TypeError, RuntimeError):  # Decimals, fractions and long doubles
        found = torch.float64
    dtype = torch.promote_types(found, torch.float64) if found != torch.bool else None
    tensor = torch.tensor(value, dtype=dtype, device="cpu" if device else None)
    return _moved(tensor, device)


def _moved(tensor: Tensor, device: torch.device | None) -> Tensor:
    """MPS has no float64."""
    if device is not None and tensor.dtype == torch.float64:
        return tensor.to(widest(device)).to(device)
    return tensor.to(device)


def to_numpy(x: Tensor) -> Any:
    """A copy as an array, or as a NumPy scalar."""
    return x.numpy(force=True).copy()[()]


def converted(value: Any, device: torch.device) -> Any:
    """A tensor for an array or a list of numbers. Anything else stays as it is."""
    numeric = isinstance(value, list | tuple) and any(isinstance(x, float) for x in value)
    counts = isinstance(value, list) and value and all(isinstance(x, int) for x in value)
    return as_tensor(value, device) if numeric or counts or is_array(value) else value


class ArrayCompatible(Tensor):
    """Parameters that take arrays as operands, as do all tensors computed from them."""

    __pandas_priority__ = 5000  # Above a DataFrame's, so that its operators defer to these

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        devices = (x.device for x in args if isinstance(x, Tensor))
        device = None if func.__name__ == "__get__" else next(devices, None)
        args = [as_tensor(x, device) if is_array(x) else x for x in args]
        return super().__torch_function__(func, types, args, kwargs)  # type: ignore[no-untyped-call]


def _accept_arrays(name: str) -> None:
    def operator(self: Tensor, other: Any) -> Any:
        return getattr(Tensor, name)(self, converted(other, self.device))

    setattr(ArrayCompatible, name, operator)


for _name in _OPERATORS.split():
    _accept_arrays(f"__{_name}__")
    _accept_arrays(f"__r{_name}__")
