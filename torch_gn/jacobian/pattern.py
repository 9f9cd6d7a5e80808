"""Finds which entries of a Jacobian are not zero, from its products with a few vectors.

The columns are dealt into buckets by their number modulo a prime. One product takes a bucket's
columns with random weights, and another with those weights times each column's number. Where a row
meets a single column of the bucket, the ratio names it. In float64, the second and third powers of
the numbers name a pair of columns too, by Prony's method. Known entries are subtracted, and the
next prime separates others.

The cost follows the entries in a row, not the number of columns.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_gn.linalg import random_weights

Products = Callable[[Tensor], Tensor]
"""``J v`` for each row ``v`` of a matrix."""

_MODULI = (1, 2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37, 41, 43, 47)  # Enough for `WIDEST_ROW`
_SAMPLE = 61  # The stride of thin sets of columns that no stencil lines up with,
_PHASES = [[7], [29], [50]]  # and where they begin
_CROWDED = 0.7  # If each such set meets this share of the rows, those have over 70 entries.
_LOAD = 1.5  # A round with more of a row's entries in a bucket would name too few.
_LATE = 11  # Beyond this modulus,
_PATIENCE = 4  # so many rounds without progress end the search.
_SCATTERED = 6  # No sparse row meets all of so many sets
_THIN = 1000  # that each hold one column in so many.
_FEW_TENSORS = 8  # Of more tensors,
_MINOR = 16  # those under one part in so many share their labels.
_VISIBLE = 0.55  # The share of the digits within which an entry shows
_ROUNDINGS = 100  # A product's errors
_BASES = {True: (2**24, 1e-4), False: (64, 0.02)}  # By float64: numbers told apart, and slack
_RECORD = 16  # A last dimension up to this is taken for the fields of a record.
_CLEAR_GAP = 2  # Shared columns have so many times the entries of the next ones.
_GAPS = 4  # Each costs a search, and a problem seldom has more kinds of shared unknowns.
_LINKS = 6  # Columns that are further apart than so many rows make a chain, and no block.
WIDEST_ROW = 96
"""Beyond so many entries in a row, colours save too few products."""
LARGEST_BLOCK = 32
"""The most columns of a set that is handled as one dense block."""


@dataclass(frozen=True)
class Pattern:
    """Where a Jacobian may have entries.

    Attributes:
        columns: Those of each row in rising order, ``(rows, widest)``. ``size`` is padding.
        plans: What solvers have worked out for this pattern.
    """

    columns: Tensor
    size: int
    plans: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, rows: Tensor, columns: Tensor, shape: tuple[int, int]) -> Pattern:
        """From the places of the entries, in any order and with repeats."""
        keys = (rows * shape[1] + columns).unique()
        rows = keys // shape[1]
        columns = keys % shape[1]
        counts = torch.bincount(rows, minlength=shape[0])
        slots = torch.arange(len(rows), device=rows.device) - (counts.cumsum(0) - counts)[rows]
        padded = rows.new_full((shape[0], max(int(counts.max()), 1)), shape[1])
        return cls(padded.index_put_((rows, slots), columns), shape[1])

    def entries(self) -> tuple[Tensor, Tensor]:
        """The rows and the columns of all entries."""
        rows, slots = (self.columns < self.size).nonzero().unbind(1)
        return rows, self.columns[rows, slots]

    def joined(self, other: Pattern) -> Pattern:
        """The entries of both."""
        rows, columns = map(torch.cat, zip(self.entries(), other.entries(), strict=True))
        return Pattern.of(rows, columns, (len(self.columns), self.size))

    def blocks(self) -> tuple[Tensor, int] | None:
        """Small sets of columns of which no two share a row: each column's set, and their number.

        The columns with the most entries are set aside, at each clear gap, until the rest split.
        Those get the sets' number.
        """
        degrees = torch.bincount(self.entries()[1], minlength=self.size)
        levels = degrees.unique()
        gaps = [*levels[:-1][levels[1:] >= _CLEAR_GAP * levels[:-1]].tolist(), int(levels[-1])]
        for shared in (degrees > level for level in gaps[::-1][:_GAPS]):
            if 2 * shared.sum() <= self.size and (firsts := self._components(shared)) is not None:
                labels = firsts.masked_fill(shared, self.size).unique(return_inverse=True)[1]
                return labels, int(labels[~shared].max()) + 1
        return None

    def _components(self, shared: Tensor) -> Tensor | None:
        """The first column that each is linked to without the shared ones. None for large sets."""
        size = self.size
        labels = torch.arange(self.size + 1, device=shared.device)
        columns = self.columns.masked_fill(F.pad(shared, (0, 1))[self.columns], size)
        for _ in range(_LINKS):
            lowest = labels[columns].amin(1, keepdim=True).expand_as(columns)
            before = labels
            labels = labels.scatter_reduce(0, columns.flatten(), lowest.flatten(), "amin")
            labels[size] = size
            if torch.bincount(labels).max() > LARGEST_BLOCK:
                break
            if torch.equal(before, labels):
                return labels[:-1]
        return None

    @functools.cached_property
    def colours(self) -> Tensor:
        """A number for each column. No two alike share a row (Curtis, Powell and Reid)."""
        rows, columns = self.entries()
        members = rows[columns.argsort(stable=True)].tolist()
        taken = [0] * len(self.columns)  # Each row's colours, as bits
        colours = []
        at = 0
        for count in torch.bincount(columns, minlength=self.size).tolist():
            own = members[at : at + count]
            at = at + count
            used = functools.reduce(operator.or_, map(taken.__getitem__, own), 0)
            free = ~used & (used + 1)
            for row in own:
                taken[row] |= free
            colours.append(free.bit_length() - 1)
        return self.columns.new_tensor(colours)

    def seeds(self, like: Tensor) -> Tensor:
        """One vector for each colour, with ones in its columns."""
        numbers = torch.arange(int(self.colours.max()) + 1, device=like.device)
        return (self.colours == numbers[:, None]).to(like.dtype)

    def values(self, images: Tensor) -> Tensor:
        """The entries, laid out as ``columns``, from the products with `seeds`."""
        colours = F.pad(self.colours, (0, 1)).take(self.columns)
        return images.T.gather(1, colours).masked_fill_(self.columns == self.size, 0)


def fields(shapes: Sequence[torch.Size], device: torch.device) -> Tensor:
    """A label for each parameter entry. Those of one label seldom share a row."""
    labels: dict[tuple[int, int, int], int] = {}
    parts = []
    total = sum(shape.numel() for shape in shapes)
    for index, shape in enumerate(shapes):
        width = shape[-1] if shape and 0 < shape[-1] <= _RECORD else 1
        owner = index if len(shapes) <= _FEW_TENSORS or _MINOR * shape.numel() > total else -1
        own = [labels.setdefault((owner, width, i), len(labels)) for i in range(width)]
        parts.append(torch.tensor(own, device=device).repeat(shape.numel() // width))
    return torch.cat(parts)


class _Search:
    def __init__(self, products: Products, labels: Tensor, like: Tensor, eps: float) -> None:
        self._products = products
        self._labels = labels
        self._floor = eps**_VISIBLE
        self._order = labels.argsort(stable=True)
        sizes = torch.bincount(labels)
        self._starts = sizes.cumsum(0) - sizes
        self._numbers = self._order.argsort() - self._starts[labels]
        self._base, self._slack = _BASES[wide := eps <= torch.finfo(torch.float64).eps]
        self._rounding = _ROUNDINGS * eps * min(int(sizes.max()), self._base)
        digits = max(math.ceil(math.log(int(sizes.max()) + 1, self._base)), 1)
        weights = random_weights(len(labels), like)
        codes = [self._numbers // self._base**i % self._base for i in range(digits)]
        # Coarse numbers can look like a column by chance, which one more product exposes.
        check = [] if wide else [random_weights(len(labels), like, seed=1)]
        self._codes = torch.stack([weights, *(weights * code for code in codes), *check])
        self._digits = digits
        self.open = torch.arange(len(sizes), device=labels.device)
        self.found = (labels[:0], labels[:0], like.new_zeros(0))
        self._scale = like.new_zeros(())
        self._powers: Tensor | None = None
        if wide and digits == 1:
            numbers = self._numbers.to(like.dtype)
            other = random_weights(len(labels), like, seed=1)
            self._powers = torch.stack([weights * numbers**2, weights * numbers**3, other])

    def round(self, modulus: int) -> int:
        """Probe the labels that still hide entries. Returns the number of cells that still do."""
        labels = self._labels
        count = len(self.open) * modulus
        slots = labels.new_full((len(self._starts),), -1)
        slots[self.open] = torch.arange(len(self.open), device=labels.device)
        buckets = slots[labels] * modulus + self._numbers % modulus
        cells = self._probe(self._codes, buckets, count)
        self._scale = self._scale.maximum(cells[..., 0].abs().amax(0))
        cells = self._without_known(cells, self._codes, buckets)
        bucket, rows = (cells[..., 0].abs() > self._floor * self._scale).nonzero().unbind(1)
        cells = cells[bucket, rows]
        label = self.open[bucket // modulus]

        columns, values, named = self._singles(cells, label, rows)
        named &= buckets[columns] == bucket
        news = [(rows[named], columns[named], values[named])]
        if self._powers is not None and not named.all():
            cells, bucket, rows, label = (part[~named] for part in (cells, bucket, rows, label))
            more = self._without_known(
                self._probe(self._powers, buckets, count), self._powers, buckets
            )
            columns, values, named = self._pairs(
                torch.cat([cells, more[bucket, rows]], 1), label, rows
            )
            named &= (buckets[columns] == bucket).all(0)
            news += [(rows[named], columns[i, named], values[i, named]) for i in (0, 1)]
        rows, columns, values = map(torch.cat, zip(self.found, *news, strict=True))
        self.found = (rows, columns, values)
        self.open = label[~named].unique()
        return len(named) - int(named.sum())

    def _probe(self, codes: Tensor, buckets: Tensor, count: int) -> Tensor:
        """The products with each code on each bucket, ``(buckets, rows, codes)``."""
        members = buckets == torch.arange(count, device=buckets.device)[:, None]
        # Some derivatives, as that of matrix_exp, lose digits on large tangents.
        units = 2 ** codes.amax(1).clamp_min(1).log2().ceil()
        return (
            torch.stack([self._products(code * members) for code in codes / units[:, None]], -1)
            * units
        )

    def _without_known(self, cells: Tensor, codes: Tensor, buckets: Tensor) -> Tensor:
        rows, columns, values = (part[buckets[self.found[1]] >= 0] for part in self.found)
        return cells.index_put_((buckets[columns], rows), -(values * codes[:, columns]).T, True)

    def _columns(self, label: Tensor, numbers: Tensor) -> Tensor:
        return self._order[(self._starts[label] + numbers).clamp_max(len(self._labels) - 1)]

    def _singles(self, cells: Tensor, label: Tensor, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The column and the value of one entry for each cell, and whether that explains it."""
        ratios = cells[:, 1 : 1 + self._digits] / cells[:, :1]
        powers = self._base ** torch.arange(self._digits, device=cells.device)
        columns = self._columns(label, (ratios.round().clamp(0, self._base).long() * powers).sum(1))
        values = cells[:, 0] / self._codes[0, columns]
        misfit = (cells - values[:, None] * self._codes[:, columns].T).abs().amax(1)
        allowed = (self._slack * cells[:, 0].abs()).minimum(self._rounding * self._scale[rows])
        return columns, values, misfit <= allowed

    def _pairs(self, cells: Tensor, label: Tensor, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The same for two entries, ``(2, cells)``: the two points that have these moments."""
        assert self._powers is not None
        total, first, second, third, check = cells.unbind(1)
        mean = first / total
        variance = second / total - mean**2
        lean = (third / total - 3 * mean * variance - mean**3) / (2 * variance)
        reach = (lean**2 + variance).sqrt()
        low, high = (
            (mean + lean + x).nan_to_num(0).round().clamp(0, self._base) for x in (-reach, reach)
        )
        upper = (first - low * total) / (high - low)
        columns = self._columns(label, torch.stack([low, high]).long())
        values = torch.stack([total - upper, upper]) / self._codes[0, columns]
        misfit = (check - (values * self._powers[2, columns]).sum(0)).abs()
        scale = self._scale[rows]
        clear = (values.abs() > self._floor * scale).all(0)
        return columns, values, clear & (misfit <= self._rounding * scale)


def _has_dense_row(products: Products, size: int, like: Tensor) -> bool:
    """Whether some row meets each of several thin, scattered sets of columns."""
    places = random_weights(size, like, seed=6).argsort()[: _SCATTERED * max(size // _THIN, 1)]
    probes = like.new_zeros(_SCATTERED, size).scatter_(1, places.view(_SCATTERED, -1), 1.0)
    return bool((products(probes) != 0).all(0).any())


def find_pattern(products: Products, labels: Tensor, like: Tensor, eps: float) -> Pattern | None:
    """The entries that the search could name, or None if the rows are not sparse."""
    size = len(labels)
    if size > 2 * _SAMPLE and _has_dense_row(products, size, like):
        return None
    picked = torch.arange(size, device=labels.device) % _SAMPLE == labels.new_tensor(_PHASES)
    images = products(picked * random_weights(size, like))
    share = float((images != 0).to(like.dtype).mean(1).min()) if size > 2 * _SAMPLE else 0.0
    if share > _CROWDED:
        return None
    search = _Search(products, labels, like, eps)
    history = [math.inf] * _PATIENCE
    crowding = -_SAMPLE * math.log1p(-share) / len(search.open)  # A label's entries in a row
    for modulus in (m for m in _MODULI if m > crowding / _LOAD):
        history.append(search.round(modulus))
        if not history[-1] or (modulus > _LATE and history[-1] >= history[-_PATIENCE]):
            break
    rows, columns, _ = search.found
    if not len(rows) or int(torch.bincount(rows).max()) > 2 * WIDEST_ROW:
        return None
    return Pattern.of(rows, columns, (images.shape[1], size))
