"""The Jacobian of one group of samples in one parameter tensor.

Rows are ordered by sample and then by the sample's outputs, of which each has ``width``.
A parameter that a sample meets several times (positions, time steps, pixels) has ``uses``.
"""

from __future__ import annotations

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from torch_gn.linalg import product

_FORMED = 2**22  # Entries that are formed at a time, which bounds their memory
_FEW_USES = 4  # Up to here, one product for each use beats a batched one.


@dataclass(frozen=True)
class Block(ABC):
    """Every tensor field has samples as its first dimension."""

    left: Tensor  # (samples, width, ...): the outputs' sensitivities

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of columns."""

    @abstractmethod
    def dense(self) -> Tensor:
        """The block itself, ``(samples, width, size)``."""

    @abstractmethod
    def jvp(self, vector: Tensor) -> Tensor:
        """``J v``, as ``(samples, width)``."""

    @abstractmethod
    def vjp(self, weights: Tensor) -> Tensor:
        """``J^T u`` for ``u`` of shape ``(samples, width)``."""

    def parts(self) -> Iterator[tuple[slice, Self]]:
        """Runs of samples, with their rows, that take little memory to form."""
        step = max(1, _FORMED // max(1, self.size * self.left.shape[1]))
        for samples in (slice(i, i + step) for i in range(0, len(self.left), step)):
            yield samples, self if step >= len(self.left) else self.take(samples)

    def write_transposed(self, out: Tensor) -> None:
        """Fill ``out``, ``(size, rows)``."""
        out.copy_(self.dense().flatten(0, 1).T)

    def column_squares(self) -> Tensor:
        """The diagonal of ``J^T J``."""
        return torch.stack([part.dense().square().sum((0, 1)) for _, part in self.parts()]).sum(0)

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        """A copy with ``function`` applied to every tensor field."""
        tensors = {k: function(v) for k, v in vars(self).items() if isinstance(v, Tensor)}
        return dataclasses.replace(self, **tensors)

    def take(self, samples: slice | Tensor) -> Self:
        """The rows of some samples."""
        return self.map(lambda tensor: tensor[samples])


@dataclass(frozen=True)
class DenseBlock(Block):
    """``left`` is the block: ``(samples, width, size)``."""

    @property
    def size(self) -> int:
        return self.left.shape[2]

    def dense(self) -> Tensor:
        return self.left

    def jvp(self, vector: Tensor) -> Tensor:
        return self.left @ vector

    def vjp(self, weights: Tensor) -> Tensor:
        return weights.reshape(-1) @ self.left.flatten(0, 1)


def _weighted(left: Tensor, weights: Tensor) -> Tensor:
    """Contract sensitivities with output weights, to ``(samples * uses, fan_out)``."""
    samples, width, _, fan_out = left.shape
    if width == 1:
        return (left * weights[:, :, None, None]).reshape(-1, fan_out)
    return torch.bmm(weights[:, None], left.reshape(samples, width, -1)).view(-1, fan_out)


def _contracted(left: Tensor, change: Tensor) -> Tensor:
    """Contract sensitivities with a change of the layer's outputs, to ``(samples, width)``."""
    left = left.flatten(2)
    change = change.reshape(len(left), 1, -1)
    return (left * change).sum(-1) if left.shape[1] == 1 else (change @ left.mT)[:, 0]


@dataclass(frozen=True)
class OuterBlock(Block):
    """A weight matrix: each row is a sum over uses of sensitivity times input.

    ``left`` is ``(samples, width, uses, fan_out)``. The matrix is stored as
    ``(fan_out, fan_in)``, or the other way round if ``transposed``.
    """

    right: Tensor  # (samples, uses, fan_in): the layer's inputs
    transposed: bool

    @property
    def size(self) -> int:
        return self.left.shape[3] * self.right.shape[2]

    def dense(self) -> Tensor:
        samples, width, uses, _ = self.left.shape
        if uses == 1:
            left = self.left
            right = self.right[:, None]
            return (right.mT * left if self.transposed else left.mT * right).flatten(2)
        blocks = torch.bmm(self.left.mT.reshape(samples, -1, uses), self.right)
        blocks = blocks.view(samples, width, -1, self.right.shape[2])
        return (blocks.mT if self.transposed else blocks).flatten(2)

    def write_transposed(self, out: Tensor) -> None:
        samples, width, uses, _ = self.left.shape
        if uses > _FEW_USES:
            super().write_transposed(out)
            return
        # Samples run fastest, so that the products vectorise however narrow the layer is.
        left = self.left.permute(2, 3, 0, 1).contiguous().flatten(2)
        right = self.right.permute(1, 2, 0)[..., None].expand(-1, -1, -1, width)
        right = right.contiguous().flatten(2)
        slow, fast = (right, left) if self.transposed else (left, right)
        out = out.view(slow.shape[1], fast.shape[1], samples * width)
        torch.mul(slow[0, :, None], fast[0], out=out)
        for use in range(1, uses):
            out.addcmul_(slow[use, :, None], fast[use])

    def jvp(self, vector: Tensor) -> Tensor:
        fan_in = self.right.shape[2]
        matrix = vector.view(fan_in, -1).T if self.transposed else vector.view(-1, fan_in)
        return _contracted(self.left, product(self.right.flatten(0, 1), matrix))

    def vjp(self, weights: Tensor) -> Tensor:
        left = _weighted(self.left, weights).T
        right = self.right.flatten(0, 1).T
        return (product(right, left) if self.transposed else product(left, right)).view(-1)

    def column_squares(self) -> Tensor:
        if self.left.shape[2] > 1:
            return super().column_squares()
        squared = self.map(torch.square)
        return squared.vjp(self.left.new_ones(self.left.shape[:2]))

    def input_gram(self, use: int, inputs: Tensor, shift: float) -> Tensor:
        """Inner products between one use's inputs and others, by sample, plus ``shift``."""
        return product(self.right[:, use], inputs, shift)


@dataclass(frozen=True)
class LookupBlock(Block):
    """An embedding table: an `OuterBlock` whose inputs are one-hot, and stored as indices."""

    right: Tensor  # (samples, uses), integers
    entries: int

    @property
    def size(self) -> int:
        return self.entries * self.left.shape[3]

    def dense(self) -> Tensor:
        samples, width, _, fan_out = self.left.shape
        table = self.left.new_zeros(samples, width, self.entries, fan_out)
        index = self.right[:, None, :, None].expand_as(self.left)
        return table.scatter_add_(2, index, self.left).flatten(2)

    def jvp(self, vector: Tensor) -> Tensor:
        return _contracted(self.left, vector.view(self.entries, -1)[self.right])

    def vjp(self, weights: Tensor) -> Tensor:
        table = self.left.new_zeros(self.entries, self.left.shape[3])
        return table.index_add_(0, self.right.flatten(), _weighted(self.left, weights)).view(-1)

    def input_gram(self, use: int, inputs: Tensor, shift: float) -> Tensor:
        """Inner products between one use's inputs and others, by sample, plus ``shift``."""
        return (self.right[:, use, None] == inputs).to(self.left.dtype).add_(shift)


TAGS: dict[type, str] = {
    DenseBlock: "DenseBlock",
    OuterBlock: "OuterBlock",
    LookupBlock: "LookupBlock",
}
KINDS: dict[str, Any] = {tag: kind for kind, tag in TAGS.items()}
"""The tags are part of the stored format."""


def alike(blocks: Sequence[Block]) -> bool:
    """Whether all blocks are factored, and in the same way."""
    layouts = {(type(b), b.left.shape[-1], getattr(b, "transposed", None)) for b in blocks}
    return len(layouts) == 1 and not isinstance(blocks[0], DenseBlock)


def _untransposed(block: Block) -> Block:
    """With one output to a sample, the two factors can change places."""
    if isinstance(block, OuterBlock) and block.transposed:
        return OuterBlock(block.right[:, None], block.left[:, 0], False)
    return block


def add(blocks: Sequence[Block]) -> Block:
    """The sum of blocks for the same rows and parameter."""
    first = blocks[0]
    if len(blocks) == 1:
        return first
    if first.left.shape[1] == 1 and not alike(blocks):
        # A derivative of the model meets each weight transposed too.
        blocks = [_untransposed(block) for block in blocks]
        first = blocks[0]
    if alike(blocks) and isinstance(first, OuterBlock | LookupBlock):
        return dataclasses.replace(
            first,
            left=torch.cat([block.left for block in blocks], 2),
            right=torch.cat([vars(block)["right"] for block in blocks], 1),
        )
    total = first.dense() + blocks[1].dense()
    for block in blocks[2:]:
        total += block.dense()
    return DenseBlock(total)
