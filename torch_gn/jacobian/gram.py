"""The two Gram matrices of a stored Jacobian. Only their lower triangles are valid."""

from __future__ import annotations

from collections.abc import Sequence

from torch import Tensor

from torch_gn.jacobian.blocks import Block, DenseBlock, LookupBlock, OuterBlock, alike
from torch_gn.jacobian.stored import RowGroup, StoredJacobian
from torch_gn.linalg import add_gram, bands, product, symmetric

_CACHED = 2**17  # Entries that stay in the cache
_CHUNK_ENTRIES = 2**21  # Formed at a time: they stay in the last level of the cache.
_ENTRY_COST = 40  # An entrywise pass takes about as long as this many multiply-adds in a product.

_Placed = list[tuple[int, Block]]  # A parameter's blocks, each with its first row

_FEWEST_ROWS = 512  # A thinner chunk's product runs below full speed.
_CALL = 2e6  # Multiply-adds in the time of the calls for one pair of uses


def add_primal_gram(gram: Tensor, jacobian: StoredJacobian) -> None:
    """Add ``J^T J`` to ``gram``. Of a large ``J``, only a few rows are formed at a time."""
    if jacobian.rows * jacobian.columns <= _CACHED:
        matrix = jacobian.formed
        gram.addmm_(matrix.T, matrix)
        return
    rows = max(_FEWEST_ROWS, _CHUNK_ENTRIES // jacobian.columns)
    buffer = gram.new_empty(0)
    for row_group in jacobian.row_groups:
        for chunk in row_group.chunks(rows):
            entries = jacobian.columns * chunk.rows
            if entries > len(buffer):
                buffer = gram.new_empty(entries)
            transposed = buffer[:entries].view(jacobian.columns, -1)
            chunk.write_transposed(transposed)
            add_gram(gram, transposed)


def factored_cost(rows: int, samples: int, uses: float, fan_out: int, fan_in: int) -> float:
    """Multiply-adds for a weight's share of ``J J^T``, straight from its factors."""
    return uses**2 * (rows**2 * (fan_out + _ENTRY_COST) + samples**2 * fan_in + 2 * _CALL) / 2


def dense_cost(rows: int, uses: float, size: int) -> float:
    """Multiply-adds for a weight's share of ``J J^T``, by forming its block."""
    return rows * size * (rows / 2 + uses + _ENTRY_COST)


def dual_gram(jacobian: StoredJacobian, weights: Tensor | None = None) -> Tensor:
    """``J diag(weights) J^T``. Each parameter takes the cheaper of two routes."""
    gram = jacobian.like.new_zeros(jacobian.rows, jacobian.rows)
    parameters: dict[int, _Placed] = {}
    for row_group, span in jacobian.spans():
        for at, block in row_group.blocks.items():
            parameters.setdefault(at, []).append((span.start, block))

    def weight_of(at: int) -> Tensor | float:
        if weights is None:
            return 1.0
        part = weights[at : at + parameters[at][0][1].size]
        return float(part[0]) if bool((part == part[0]).all()) else part

    dense = {at: (placed, weight_of(at)) for at, placed in parameters.items()}
    uniform = {at: weight for at, (_, weight) in dense.items() if isinstance(weight, float)}
    # A bias whose block is the weight's sensitivities costs one addition, not a product.
    biases = {_identity(parameters[at]): at for at in uniform if _is_plain(parameters[at])}
    for at, weight in uniform.items():
        if _stays_factored(parameters[at]):
            bias = biases.pop(_identity(parameters[at]), None)
            shift = 0.0 if bias is None else float(dense.pop(bias)[1])
            _add_factored(gram, dense.pop(at)[0], weight, shift)
    _add_dense(gram, [*dense.values()])
    order = jacobian.sample_order()
    return gram if order is None else symmetric(gram)[order][:, order]


def _identity(placed: _Placed) -> tuple[tuple[int, ...], ...]:
    return tuple((row, b.left.data_ptr(), b.left.numel()) for row, b in placed)


def _is_plain(placed: _Placed) -> bool:
    return all(isinstance(block, DenseBlock) for _, block in placed)


def _stays_factored(placed: _Placed) -> bool:
    blocks = [block for _, block in placed]
    if not alike(blocks):
        return False
    rows = sum(block.left.shape[:2].numel() for block in blocks)
    uses = sum(block.left.shape[:3].numel() for block in blocks) / rows
    samples = sum(len(block.left) for block in blocks)
    fan_out = blocks[0].left.shape[3]
    fan_in = blocks[0].size // fan_out if isinstance(blocks[0], OuterBlock) else 1
    calls = _CALL * sum(block.left.shape[2] for block in blocks) ** 2
    cost = factored_cost(rows, samples, uses, fan_out, fan_in) + calls - 2 * _CALL * uses**2
    return cost < dense_cost(rows, uses, blocks[0].size)


def _add_factored(gram: Tensor, placed: _Placed, weight: float, shift: float) -> None:
    """``(D D^T) * (weight A A^T + shift)``, summed over pairs of uses."""
    for index, (row, block) in enumerate(placed):
        width = block.left.shape[1]
        for column, other in placed[: index + 1]:
            for start, stop in bands(len(block.left) * width):
                first = start // width
                last = stop // width
                band = block if last - first == len(block.left) else block.take(slice(first, last))
                reach = other if row != column else other.take(slice(0, last))
                if last > first:
                    out = gram[row + first * width : row + last * width, column:]
                    _add_pair(out, band, reach, weight, shift)


def _add_pair(out: Tensor, block: Block, other: Block, weight: float, shift: float) -> None:
    assert isinstance(block, OuterBlock | LookupBlock)
    assert isinstance(other, OuterBlock | LookupBlock)
    shape = (*block.left.shape[:2], *other.left.shape[:2])
    out = out[:, : shape[2] * shape[3]].view(shape[0], shape[1], -1)
    for use in range(block.left.shape[2]):
        sensitivity = block.left[:, :, use].flatten(0, 1)
        for other_use in range(other.left.shape[2]):
            inputs = block.input_gram(use, other.right[:, other_use], shift and shift / weight)
            if shape[3] > 1:
                inputs = inputs.repeat_interleave(shape[3], dim=1)
            outputs = product(sensitivity, other.left[:, :, other_use].flatten(0, 1))
            out.addcmul_(outputs.view(out.shape), inputs[:, None], value=weight)


def _add_dense(gram: Tensor, parameters: Sequence[tuple[_Placed, Tensor | float]]) -> None:
    """Join small blocks, so that they share one product."""
    pending: list[tuple[_Placed, Tensor | float]] = []
    for index, entry in enumerate(parameters):
        pending.append(entry)
        sizes = [placed[0][1].size for placed, _ in pending]
        if index < len(parameters) - 1 and len(gram) * sum(sizes) < _CHUNK_ENTRIES:
            continue
        matrix = gram.new_empty(len(gram), sum(sizes))
        for columns, (placed, weight) in zip(matrix.split(sizes, 1), pending, strict=True):
            if sum(block.left.shape[:2].numel() for _, block in placed) < len(gram):
                columns.zero_()
            for row, block in placed:
                shape = block.left.shape[:2]
                for samples, part in block.parts():
                    columns[row : row + shape.numel()].unflatten(0, shape)[samples] = part.dense()
            if isinstance(weight, Tensor) or weight != 1:
                columns *= weight**0.5
        add_gram(gram, matrix)
        pending.clear()


def mix_rows(row_group: RowGroup, mixing: Tensor) -> RowGroup:
    """Multiply each sample's rows by its own matrix, ``(samples, width, width)``."""
    mixed: dict[tuple[int, int], Tensor] = {}
    blocks = {}
    for at, block in row_group.blocks.items():
        key = (block.left.data_ptr(), block.left.numel())
        if key not in mixed:
            flat = block.left.flatten(2)
            mixed[key] = mixing * flat if row_group.width == 1 else mixing @ flat
        blocks[at] = type(block)(**{**vars(block), "left": mixed[key].view(block.left.shape)})
    return RowGroup(row_group.samples, row_group.width, blocks, row_group.lead)
