"""Cuts each factor into diagonal blocks, small enough for the step's time and memory."""

from __future__ import annotations

import functools
from collections.abc import Sequence

Blocks = tuple[int, int]
"""The size of a block on a matrix's output side and on its input side. 1 leaves a side alone."""

_LARGEST = 256
_SMALLEST = 32  # Smaller blocks of a longer side do more harm than good.
_TIME = 0.1  # Rotations may take this share of the model's forward and backward passes.
_FREE = 2e6  # Multiply-adds that take no longer than the interpreter's part of a step
_MEMORY = 3  # Entries of bases and eigenvalues per weight
_THIN = 65 * 64  # Entries that even a single row may take: few inputs give very alike features.


@functools.cache
def _block(side: int, limit: int) -> int:
    if side <= limit:
        return side
    return next((size for size in range(limit, _SMALLEST - 1, -1) if side % size == 0), 1)


def _cut(shapes: Sequence[tuple[int, int]], time: float, memory: float) -> list[Blocks]:
    """Shrink the dearest block until all fit. The input side matters more, and goes last."""
    blocks = [[_block(side, _LARGEST) for side in shape] for shape in shapes]
    sides = [(i, axis) for i in range(len(shapes)) for axis in (0, 1)]

    def size(side: tuple[int, int]) -> int:
        return blocks[side[0]][side[1]] if blocks[side[0]][side[1]] > 1 else 0

    def entries(side: tuple[int, int]) -> float:
        return (size(side) + 1) * shapes[side[0]][side[1]] if size(side) else 0

    def work(side: tuple[int, int]) -> float:
        return 2 * size(side) * shapes[side[0]][0] * shapes[side[0]][1]

    for cost, limit in ((work, time), (entries, memory)):
        excess = sum(map(cost, sides)) - limit
        while excess > 0:
            i, axis = side = max(sides, key=lambda side: cost(side) * (3, 1)[side[1]])
            before = cost(side)
            blocks[i][axis] = _block(shapes[i][axis], blocks[i][axis] - 1)
            excess -= before - cost(side)
    return [(left, right) for left, right in blocks]


def plan_blocks(shapes: Sequence[tuple[int, int]], work: float) -> list[Blocks]:
    """The blocks of some matrices, for a model whose passes take ``work`` multiply-adds."""
    weights = sum(rows * columns for rows, columns in shapes)
    return _cut(shapes, _TIME * work + _FREE, max(_MEMORY * weights, _THIN * len(shapes)))
