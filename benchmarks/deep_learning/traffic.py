"""What a cheap step asks of a GPU, counted on the meta device, which has shapes but no values.

A read of a value would raise an error there. Each operator counts as reading its arguments and
writing its results once, and so does each fused pass as a whole.
"""

from __future__ import annotations

import contextlib
import weakref
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from benchmarks.deep_learning.large import LARGE
from benchmarks.report import Table
from torch_gn import Kronecker
from torch_gn.kronecker import batches, fusion
from torch_gn.linalg import reflectors

_ONE_BY_ONE = ("linalg_qr", "linalg_householder_product", "_linalg_eigh", "_linalg_svd")
_BATCHED_ROWS = 256  # Up to here, CUDA runs geqrf on a whole batch.
_UNREAD = ("copy_", "_foreach_copy_")  # They overwrite their first argument.
_SHAPE_ONLY = ("zeros_like", "empty_like", "new_zeros")


def _tensors(tree: Any) -> list[Tensor]:
    return [x for x in tree_leaves(tree) if isinstance(x, Tensor)]


def _bytes(tree: Any) -> int:
    """A tensor that appears twice is read once, and an expanded one no more than it holds."""
    unique = {
        (x.untyped_storage()._cdata, x.storage_offset(), x.numel()): x for x in _tensors(tree)
    }
    return sum(min(x.nbytes, x.untyped_storage().nbytes()) for x in unique.values())


class Counter(TorchDispatchMode):
    """Counts bytes, calls and factorisations, and follows the memory that operators allocate."""

    def __init__(self) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.moved = self.calls = self.factorisations = self.one_by_one = 0
        self.allocated = self.peak = 0
        self._written: list[Tensor] | None = None  # Inside a fused pass

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = func.overloadpacket.__name__
        result = (reflectors if name == "geqrf" else func)(*args, **kwargs or {})
        if func.is_view or name == "_unsafe_view":
            return result
        written = args[0] if func._schema.is_mutable else result
        if not func._schema.is_mutable:
            self._allocate(result)
        if self._written is not None:
            self._written += _tensors(written)
            return result
        read = args[1:] if name in _UNREAD or name in _SHAPE_ONLY else args
        self.moved += _bytes(read) + _bytes(written)
        self.calls += 1
        self.factorisations += name == "geqrf"
        if name in _ONE_BY_ONE or (name == "geqrf" and args[0].shape[-2] > _BATCHED_ROWS):
            self.one_by_one += args[0].shape[:-2].numel()
        return result

    def _allocate(self, result: Any) -> None:
        for tensor in _tensors(result):
            storage = tensor.untyped_storage()
            self.allocated += storage.nbytes()
            weakref.finalize(storage, self._free, storage.nbytes())
        self.peak = max(self.peak, self.allocated)

    def _free(self, size: int) -> None:
        self.allocated -= size

    def fused(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Stands in for the compiler."""

        def one_pass(*arguments: Any) -> Any:
            self._written = []
            result = function(*arguments)
            changed = [x for x in _tensors(arguments) if any(x is y for y in self._written)]
            self._written = None
            self.moved += _bytes(arguments) + _bytes([result, changed])
            self.calls += 1
            return result

        return one_pass


@contextlib.contextmanager
def _like_cuda(counter: Counter) -> Iterator[None]:
    def form(fusable: fusion.Fusable, fused: bool) -> Callable[..., Any]:
        return counter.fused(fusable.plain) if fused else fusable.plain

    with (
        mock.patch.object(fusion, "DEVICES", ("meta",)),
        mock.patch.object(fusion.Fusable, "__call__", form),
        mock.patch("torch_gn.linalg.reflectors", torch.geqrf),
        counter,
    ):
        yield


def count(weights: list[Tensor]) -> dict[str, float]:
    """Means over one period between renewals, and the peak since the optimizer was made."""
    for weight in weights:
        weight.grad = torch.empty_like(weight)
    size = sum(weight.numel() for weight in weights)
    optimizer = Kronecker(weights, weight_decay=0.1)
    counter = Counter()
    with _like_cuda(counter):
        optimizer.step()
        for state in optimizer.state.values():  # The first steps renew the bases more often.
            state["step"] = batches.RENEWAL
        counter.moved = counter.calls = 0
        for _ in range(batches.RENEWAL):
            optimizer.step()
        stored = optimizer.state_dict()
    state_bytes = _bytes(stored["state"])
    return {
        "bytes moved for each weight": counter.moved / batches.RENEWAL / size,
        "calls in a step": counter.calls / batches.RENEWAL,
        "batched factorisations in a renewal": counter.factorisations,
        "matrices factored one by one": counter.one_by_one,
        "state over AdamW's": state_bytes / (2 * _bytes(weights)),
        "peak memory over the state": counter.peak / state_bytes,
    }


def run() -> Iterator[Table]:
    """With float32 weights and a weight decay."""
    columns = {}
    for name, large in LARGE.items():
        with torch.device("meta"):
            weights: list[Tensor] = list(large.model().parameters())
        columns[name] = {"weights": sum(w.numel() for w in weights)} | count(weights)
    table = Table("deep-traffic", ["", *columns])
    for row in columns["GPT-2"]:
        values = (column[row] for column in columns.values())
        table.add(row, *(f"{value:,}" if isinstance(value, int) else value for value in values))
    yield table
