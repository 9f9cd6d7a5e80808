"""Finds out which sample each row of a layer belongs to, and checks that samples do not mix.

Scale each sample's outputs by its own signed power of two and run the backward pass again. A row
that serves one sample is scaled by exactly that number, in any precision. A row that serves
several is not.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from torch_gn.autograd.graph import RESHAPES, Graph, Node, kind, operand, operands, shape_of
from torch_gn.linalg import places_within, read, seeded

_BASE = 16  # Codes: two signs of eight powers of two, a range that even 16 bits hold
_ENTRYWISE = frozenset("Add Sub Mul Tanh Relu LeakyRelu Sigmoid Gelu Silu Softplus Elu Sin".split())
_FEW_OUTPUTS = 4  # So few may all count as one sample's.
_POWERS = _BASE // 2
_COUNTS = 6  # The largest sizes in a graph, among which is that of the batch
_OFFSET = 0.3  # No sum of codes then cancels.
_UNDERFLOW = 2**20  # Rows nearer than this to the smallest number lose digits when scaled.
_PADDING = 8  # The most that it may multiply the rows by
_MARGIN = 10  # On half the digits: kernels differ by far less, and mixing by far more.


@dataclass(frozen=True)
class Split:
    """A guess at where the samples lie: the outputs are ordered as ``(lead, samples, tail)``."""

    lead: int
    samples: int
    tail: int

    @property
    def width(self) -> int:
        return self.lead * self.tail

    def per_sample(self, values: Tensor) -> Tensor:
        """Repeat one number per sample over that sample's outputs."""
        return values[None, :, None].expand(self.lead, -1, self.tail).reshape(-1)

    def column(self, index: int, like: Tensor) -> Tensor:
        """1 at one of each sample's ``width`` outputs, and 0 at the others."""
        if self.width == 1:
            return like.new_ones(self.samples)
        weights = like.new_zeros(self.lead, self.samples, self.tail)
        weights[index // self.tail, :, index % self.tail] = 1
        return weights.view(-1)


def possible_splits(shape: torch.Size, counts: Iterable[int]) -> list[Split]:
    """Splits along the outputs' dimensions, or into one of ``counts`` samples. Narrowest first."""
    size = shape.numel()
    splits = {Split(1, shape[:d].numel(), shape[d:].numel()) for d in range(1, len(shape) + 1)}
    splits |= {
        Split(shape[:d].numel(), n, shape[d + 1 :].numel()) for d, n in enumerate(shape) if n > 1
    }
    tail = shape[-1] if len(shape) > 1 else 1
    for count in sorted({n for n in counts if n > 1 and size // tail % n == 0})[-_COUNTS:]:
        splits |= {Split(1, count, size // count), Split(size // tail // count, count, tail)}
    if size <= _FEW_OUTPUTS or shape[0] == 1:
        splits.add(Split(1, 1, size))
    return sorted(splits, key=lambda split: (split.width, split.lead))


@dataclass(frozen=True)
class Layout:
    """Which rows of a layer call belong to each sample.

    Attributes:
        interleaved: Samples run fastest, as in a time-major sequence, rather than slowest.
        index: For any other order, the rows of each sample, ``(samples, uses)``. The row
            count stands for padding.
    """

    samples: int
    interleaved: bool = False
    index: Tensor | None = None

    def arrange(self, rows: Tensor) -> Tensor:
        """``(*lead, features)`` to ``(samples, uses, features)``."""
        features = rows.shape[-1]
        if self.index is not None:
            return torch.cat([rows.reshape(-1, features), rows.new_zeros(1, features)])[self.index]
        if self.interleaved:
            return rows.reshape(-1, self.samples, features).transpose(0, 1)
        return rows.reshape(self.samples, -1, features)


def rowwise_nodes(graph: Graph, outputs: Sequence[GradientEdge], samples: int) -> set[Node] | None:
    """The nodes of a plain perceptron, whose build alone shows that samples do not mix, or None."""
    pending = list(outputs)
    seen = set()
    while pending:
        node = (edge := pending.pop()).node
        if node in seen or node not in graph.children:
            continue
        seen.add(node)
        name = kind(node)
        shape = shape_of(edge)
        inputs = operands(node)
        if shape[:1] != (samples,):
            return None
        if name == "Addmm":
            (bias, _), _, (weight, _) = node.next_functions
            weight = weight.next_functions[0][0] if weight and kind(weight) == "T" else weight
            if any(n in graph.children and n not in graph.leaves for n in (bias, weight)):
                return None
            inputs = [data] if (data := operand(node, 1)) else []
        elif name not in RESHAPES and (
            name not in _ENTRYWISE or any(shape_of(x) != shape for x in inputs)
        ):
            return None
        pending += inputs
    return seen


def _code(digits: Tensor, like: Tensor) -> Tensor:
    return ((1 - 2 * (digits & 1)) * (1 << (digits >> 1))).to(like) / _POWERS


@functools.lru_cache(maxsize=_BASE)
def _codes(count: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Random codes, of which each run of sixteen has no two alike."""
    noise = torch.rand(-(-count // _BASE), _BASE, generator=seeded(), device="cpu")
    return _code(noise.argsort(1).flatten()[:count], torch.empty(0, dtype=dtype, device=device))


def _matches(expected: Tensor, found: Tensor, scales: Tensor) -> Tensor:
    error = torch.addcdiv(expected, found, scales.to(found.dtype), value=-1)
    matches: Tensor = (
        error.norm() <= torch.finfo(found.dtype).eps ** 0.5 / _MARGIN * expected.norm()
    )
    return matches


class SampleFinder:
    """Tests one split against the calls of a graph.

    Args:
        sensitivities: Runs a backward pass from weights on the outputs, and gives each call's
            rows, or None for a call that the outputs do not depend on.
        like: Gives the dtype and the device.
    """

    def __init__(
        self,
        sensitivities: Callable[[Tensor], Sequence[Tensor | None]],
        split: Split,
        like: Tensor,
    ) -> None:
        self._sensitivities = sensitivities
        self._split = split
        if split.width == 1:
            self._weights = like.new_ones(split.samples)
        else:
            self._weights = _codes(split.width * split.samples, like.dtype, like.device) + _OFFSET
        self.base = sensitivities(self._weights)
        """The calls' rows for generic weights, which are all 1 if there is one per sample."""
        self._scales = _codes(split.samples, like.dtype, like.device)
        self._scaled = self._rescaled(self._scales) if split.samples > 1 else self.base

    def _rescaled(self, scales: Tensor) -> Sequence[Tensor | None]:
        return self._sensitivities(self._weights * self._split.per_sample(scales))

    @functools.cached_property
    def _digit_passes(self) -> list[Sequence[Tensor | None]]:
        numbers = torch.arange(self._split.samples, device=self._scales.device)
        places = math.ceil(math.log(self._split.samples - 0.5, _BASE))
        return [
            self._rescaled(_code(numbers // _BASE**place % _BASE, self._scales))
            for place in range(places)
        ]

    def _fits(self, call: int, layout: Layout) -> Tensor | bool:
        base = self.base[call]
        scaled = self._scaled[call]
        if base is None or scaled is None or base.shape[:-1].numel() % layout.samples:
            return False
        return _matches(layout.arrange(base), layout.arrange(scaled), self._scales[:, None, None])

    @functools.cached_property
    def _in_order(self) -> list[float]:
        """For all calls in one read: whether their rows come sample by sample, as is usual."""
        return read(*(self._fits(i, Layout(self._split.samples)) for i in range(len(self.base))))

    def layout(self, call: int) -> Layout | None:
        """The layout of a layer call that the outputs depend on, or None if it mixes samples."""
        base = self.base[call]
        scaled = self._scaled[call]
        samples = self._split.samples
        assert base is not None
        assert scaled is not None
        if samples == 1:
            return Layout(1)
        rows = base.shape[:-1].numel()
        if self._in_order[call]:
            return Layout(samples)
        if rows % samples == 0 and self._fits(call, Layout(samples, interleaved=True)):
            return Layout(samples, interleaved=True)
        base = base.reshape(rows, -1)
        scaled = scaled.reshape(rows, -1)
        peak = base.abs().argmax(1, keepdim=True)
        pivot = base.gather(1, peak).to(self._scales.dtype)
        live = pivot[:, 0].abs() > torch.finfo(base.dtype).tiny * _UNDERFLOW

        def digits(rows_again: Tensor | None) -> Tensor:
            assert rows_again is not None
            ratio = (rows_again.reshape(rows, -1).gather(1, peak) / pivot)[:, 0].where(live, 1)
            power = (_POWERS * ratio.abs()).log2().round().clamp(0, _POWERS - 1).nan_to_num().long()
            return 2 * power + (ratio < 0)

        if not _matches(base, scaled, _code(digits(scaled), self._scales)[:, None]):
            return None
        owner = sum(digits(p[call]) * _BASE**i for i, p in enumerate(self._digit_passes))
        assert isinstance(owner, Tensor)
        owner = owner.clamp_max(samples - 1)
        if not _matches(base, scaled, self._scales[owner, None]):
            return None
        return _indexed(owner, live, samples)


def _indexed(owner: Tensor, live: Tensor, samples: int) -> Layout | None:
    rows = live.nonzero()[:, 0]
    places, counts = places_within(owners := owner[rows])
    uses = int(counts.max()) if len(rows) else 1
    if uses * int((counts > 0).sum()) > _PADDING * len(owner):
        return None  # A few samples own most rows, so the padding would dwarf the data.
    index = owner.new_full((samples, uses), len(owner))
    index[owners, places] = rows
    return Layout(samples, index=index)
