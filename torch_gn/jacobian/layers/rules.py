"""Per-sample rules: how a weight's Jacobian follows from the sensitivity of a node's result.

A rule never has to be sure that it applies. Whether the rows of a layer call belong to separate
samples is checked at run time, and a weight that fails gets its block from autograd.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass, field

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.autograd.graph import GradientEdge

from torch_gn.autograd.graph import Node, dtype_of, kind, operand, saved, shape_of
from torch_gn.jacobian.blocks import Block, DenseBlock, LookupBlock, OuterBlock

Arrange = Callable[[Tensor], Tensor]
"""Maps ``(*lead, features)``, one row per row of a call, to ``(samples, uses, features)``."""

Build = Callable[[Tensor, Arrange], Block]
"""Makes a block from the arranged sensitivities, ``(samples, width, uses, features)``."""


@dataclass(frozen=True)
class Use:
    """One weight operand of a node. ``fan_in`` is zero unless its block is factored."""

    edge: GradientEdge
    build: Build
    fan_in: int = 0


@dataclass
class LayerCall:
    """A node at which weights meet data.

    Attributes:
        edge: The node's result.
        rows: Views the result's sensitivity as ``(*lead, features)``, where each position of
            ``lead`` is expected to belong to one sample.
        features: The size of that last dimension.
        uses: The weights.
        owners: For each use, the positions of the parameters that its weight is made from.
        first: No layer comes before it, so its data are constants.
    """

    edge: GradientEdge
    rows: Callable[[Tensor], Tensor]
    features: int
    uses: list[Use]
    owners: list[frozenset[int]] = field(default_factory=list)
    first: bool = False


Rule = Callable[[Node, Collection[int]], list[LayerCall]]
"""Given a node and the input slots that hold weights, gives the calls that cover some of them."""

RULES: dict[str, Rule] = {}
_SUM = 0  # PyTorch's codes for a bag's mode
_MEAN = 1
_NO_PADDING = (None, -1, 2**64 - 1)  # It may come back unsigned.


def rule(*kinds: str) -> Callable[[Rule], Rule]:
    """Register a rule for the nodes of some operations."""

    def register(function: Rule) -> Rule:
        RULES.update(dict.fromkeys(kinds, function))
        return function

    return register


def _layer_calls(
    node: Node,
    weights: Collection[int],
    rows: Callable[[Tensor], Tensor],
    features: int,
    builders: dict[int, tuple[Build, int]],
) -> list[LayerCall]:
    uses = [
        Use(GradientEdge(*node.next_functions[slot]), *builders[slot])
        for slot in weights
        if slot in builders
    ]
    return [LayerCall(GradientEdge(node, 0), rows, features, uses)] if uses else []


def _summed(left: Tensor, _: Arrange) -> Block:
    return DenseBlock(left[:, :, 0] if left.shape[2] == 1 else left.sum(2))


def _gained(gain: Callable[[], Tensor]) -> Build:
    return lambda left, arrange: DenseBlock((left * arrange(gain())[:, None]).sum(2))


def _outer(inputs: Callable[[], Tensor], transposed: bool, groups: int = 1) -> Build:
    """A weight matrix, or one for each of several groups of features."""

    def build(left: Tensor, arrange: Arrange) -> Block:
        right = arrange(inputs())
        if groups == 1:
            return OuterBlock(left, right, transposed)
        pattern = "nktgo,ntgi->nkgio" if transposed else "nktgo,ntgi->nkgoi"
        parts = left.unflatten(3, (groups, -1)), right.unflatten(2, (groups, -1))
        return DenseBlock(torch.einsum(pattern, *parts).flatten(2))

    return build


def _unchanged(sensitivity: Tensor) -> Tensor:
    return sensitivity


def _channels_last(tensor: Tensor) -> Tensor:
    return tensor.movedim(1, -1)


def _result_shape(node: Node) -> torch.Size:
    return shape_of(GradientEdge(node, 0))


def _operand_shape(node: Node, slot: int) -> torch.Size:
    return shape_of(GradientEdge(*node.next_functions[slot]))


@rule("Mm", "Addmm")
def _matrix_product(node: Node, weights: Collection[int]) -> list[LayerCall]:
    first = len(node.next_functions) - 2
    if first and (saved(node, "alpha") != 1 or saved(node, "beta") != 1):
        return []
    height, width = _result_shape(node)
    if first in weights and first + 1 in weights:
        return []
    if first in weights:
        build = _outer(lambda: saved(node, "mat2").T, transposed=False)
        fan_in = _operand_shape(node, first)[1]
        return _layer_calls(node, weights, torch.t, height, {first: (build, fan_in)})
    builders: dict[int, tuple[Build, int]] = {}
    if first + 1 in weights:
        build = _outer(lambda: saved(node, "mat1" if first else "self"), transposed=True)
        builders[first + 1] = (build, _operand_shape(node, first + 1)[0])
    if first and 0 in weights and _operand_shape(node, 0) in ((width,), (1, width)):
        builders[0] = (_summed, 0)
    return _layer_calls(node, weights, _unchanged, width, builders)


@rule("Linear")
def _fused_linear(node: Node, weights: Collection[int]) -> list[LayerCall]:
    """MPS records the whole layer as one node."""
    if 0 in weights:
        return []
    builders: dict[int, tuple[Build, int]] = {2: (_summed, 0)}
    if 1 in weights:
        builders[1] = (_outer(lambda: saved(node, "input"), False), _operand_shape(node, 1)[-1])
    return _layer_calls(node, weights, _unchanged, _result_shape(node)[-1], builders)


@rule("ThnnFusedLstmCell", "ThnnFusedGruCell")
def _fused_cell(node: Node, weights: Collection[int]) -> list[LayerCall]:
    """On CUDA, a cell adds the two biases itself, each to the product three slots before it."""
    calls = []
    for slot in set(weights).intersection((3, 4)):
        gates = operand(node, slot - 3)
        bias = operand(node, slot)
        if gates is not None and bias is not None and slot - 3 not in weights:
            calls.append(LayerCall(gates, _unchanged, shape_of(gates)[-1], [Use(bias, _summed)]))
    return calls


@rule("Bmm")
def _batched_product(node: Node, weights: Collection[int]) -> list[LayerCall]:
    """``einsum`` ends here, mostly with a batch of one."""
    if len(weights) != 1:
        return []
    (slot,) = weights
    count, height, width = _result_shape(node)
    fan_out = width if slot else height
    fan_in = _operand_shape(node, slot)[2 - slot]

    def rows(tensor: Tensor) -> Tensor:
        return (tensor if slot else tensor.mT).transpose(0, 1).flatten(1)

    build = _outer(lambda: rows(saved(node, "self" if slot else "mat2")), bool(slot), count)
    return _layer_calls(node, weights, rows, count * fan_out, {slot: (build, count * fan_in)})


@rule("Mv")
def _matrix_vector(node: Node, weights: Collection[int]) -> list[LayerCall]:
    if 0 in weights:
        return []
    build = _gained(lambda: saved(node, "self"))
    return _layer_calls(node, weights, lambda sensitivity: sensitivity[:, None], 1, {1: (build, 0)})


def _patches(image: Tensor, node: Node, kernel: torch.Size) -> Tensor:
    """The receptive field of every position, ``(samples, *positions, channels * kernel)``."""
    dims = len(kernel)

    def setting(name: str) -> tuple[int, ...]:
        values = tuple(saved(node, name))
        return values * dims if len(values) == 1 else values

    padded = F.pad(image, [side for p in reversed(setting("padding")) for side in (p, p)])
    for d, (size, stride, gap) in enumerate(
        zip(kernel, setting("stride"), setting("dilation"), strict=True)
    ):
        padded = padded.unfold(2 + d, gap * (size - 1) + 1, stride)[..., ::gap]
    return padded.movedim(1, 1 + dims).flatten(1 + dims)


@rule("Convolution")
def _convolution(node: Node, weights: Collection[int]) -> list[LayerCall]:
    channels = _result_shape(node)[1]
    groups = saved(node, "groups")
    builders: dict[int, tuple[Build, int]] = {2: (_summed, 0)}
    if 1 not in weights:
        return _layer_calls(node, weights, _channels_last, channels, builders)
    shape = _operand_shape(node, 1)
    if saved(node, "transposed"):
        # The roles swap: patches of the sensitivity meet single positions of the input.
        def patches(sensitivity: Tensor) -> Tensor:
            positions = saved(node, "input").shape[2:]
            found = _patches(sensitivity, node, shape[2:])
            return found[(slice(None), *(slice(size) for size in positions))]

        swapped = _outer(lambda: _channels_last(saved(node, "input")), True, groups)
        features = channels * shape[2:].numel()
        return _layer_calls(node, weights, _channels_last, channels, builders) + _layer_calls(
            node, weights, patches, features, {1: (swapped, 0)}
        )
    build = _outer(lambda: _patches(saved(node, "input"), node, shape[2:]), False, groups)
    builders[1] = (build, shape[1:].numel() * groups)
    return _layer_calls(node, weights, _channels_last, channels, builders)


@rule("Embedding", "Index", "IndexSelect")
def _lookup(node: Node, weights: Collection[int]) -> list[LayerCall]:
    table = _operand_shape(node, 0)
    index = saved(node, "index" if kind(node) == "IndexSelect" else "indices")
    if isinstance(index, tuple):
        index = index[0] if len(index) == 1 else None
    if index is None or not table or index.dtype not in (torch.int32, torch.int64):
        return []
    if saved(node, "scale_grad_by_freq") or saved(node, "dim"):
        return []
    features = table[1:].numel()
    padding = saved(node, "padding_idx")

    def rows(sensitivity: Tensor) -> Tensor:
        sensitivity = sensitivity.reshape(-1, features)
        if padding is None or not 0 <= padding < table[0]:
            return sensitivity
        return sensitivity * (index != padding).reshape(-1, 1)

    def build(left: Tensor, arrange: Arrange) -> Block:
        entries = (index.long() % table[0]).reshape(-1, 1).to(left.device)
        return LookupBlock(left, arrange(entries)[..., 0], table[0])

    return _layer_calls(node, weights, rows, features, {0: (build, 1)})


@rule("EmbeddingBag")
def _bag(node: Node, weights: Collection[int]) -> list[LayerCall]:
    """A lookup whose rows are summed or averaged."""
    plain = saved(node, "mode") in (_SUM, _MEAN) and saved(node, "padding_idx") in _NO_PADDING
    if set(weights) != {0} or not plain or saved(node, "scale_grad_by_freq"):
        return []
    index = saved(node, "indices").long()
    entries, features = _operand_shape(node, 0)
    starts = saved(node, "offsets")[: _result_shape(node)[0]].long()
    bags = torch.bucketize(torch.arange(len(index), device=index.device), starts, right=True) - 1
    gains = saved(node, "per_sample_weights")
    if saved(node, "mode") == _MEAN:
        gains = 1 / bags.bincount()[bags].to(dtype_of(GradientEdge(node, 0)))

    def rows(sensitivity: Tensor) -> Tensor:
        return sensitivity[bags] if gains is None else sensitivity[bags] * gains[:, None]

    def build(left: Tensor, arrange: Arrange) -> Block:
        return LookupBlock(left, arrange(index[:, None])[..., 0], entries)

    return _layer_calls(node, weights, rows, features, {0: (build, 1)})


@rule("Repeat")
def _repeat(node: Node, weights: Collection[int]) -> list[LayerCall]:
    """Copies along the first dimension, as InstanceNorm makes of its weights."""
    features = _operand_shape(node, 0).numel()
    if _result_shape(node).numel() != features * saved(node, "repeats")[0]:
        return []
    return _layer_calls(
        node, weights, lambda s: s.reshape(-1, features), features, {0: (_summed, 0)}
    )


def _affine(
    node: Node,
    weights: Collection[int],
    rows: Callable[[Tensor], Tensor],
    features: int,
    normalised: Callable[[], Tensor],
) -> list[LayerCall]:
    builders = {1: (_gained(lambda: rows(normalised())), 0), 2: (_summed, 0)}
    return _layer_calls(node, weights, rows, features, builders)


@rule("NativeLayerNorm", "FusedRmsNorm")
def _layer_norm(node: Node, weights: Collection[int]) -> list[LayerCall]:
    features = torch.Size(saved(node, "normalized_shape")).numel()

    def normalised() -> Tensor:
        inputs = saved(node, "input")
        first = saved(node, "result1")
        centred = kind(node) == "NativeLayerNorm"
        result: Tensor = (inputs - first) * saved(node, "result2") if centred else inputs * first
        return result

    return _affine(node, weights, lambda t: t.reshape(-1, features), features, normalised)


@rule("NativeGroupNorm")
def _group_norm(node: Node, weights: Collection[int]) -> list[LayerCall]:
    def normalised() -> Tensor:
        inputs: Tensor = saved(node, "input")
        groups = inputs.reshape(len(inputs), saved(node, "group"), -1)
        mean, inverse = (saved(node, name)[..., None] for name in ("result1", "result2"))
        result: Tensor = ((groups - mean) * inverse).view(inputs.shape)
        return result

    return _affine(node, weights, _channels_last, _result_shape(node)[1], normalised)


@rule("NativeBatchNorm", "CudnnBatchNorm", "MiopenBatchNorm")
def _batch_norm(node: Node, weights: Collection[int]) -> list[LayerCall]:
    def normalised() -> Tensor:
        if saved(node, "training"):
            mean = saved(node, "result1")
            inverse = saved(node, "result2")
        else:
            eps = saved(node, "eps" if kind(node) == "NativeBatchNorm" else "epsilon")
            mean = saved(node, "running_mean")
            inverse = (saved(node, "running_var") + eps).rsqrt()
        result: Tensor = (_channels_last(saved(node, "input")) - mean) * inverse
        return result.movedim(-1, 1)

    return _affine(node, weights, _channels_last, _result_shape(node)[1], normalised)


@rule("Add", "Sub", "Rsub", "Mul", "Div", "Pow", "Where", "Addcmul", "PreluKernel", "Expand")
def _broadcast(node: Node, weights: Collection[int]) -> list[LayerCall]:
    """A weight that is broadcast. Called directly, a node leaves out the sum over the copies."""
    result = _result_shape(node)
    alone = len(weights) == sum(child is not None for child, _ in node.next_functions)
    calls = []
    for slot in weights:
        shape = _operand_shape(node, slot)
        padded = (1,) * (len(result) - len(shape)) + shape
        copied = [d for d, size in enumerate(padded) if size == 1 and result[d] > 1]
        if alone and (not copied or any(_operand_shape(node, s) == result for s in weights)):
            return []  # Weights are being combined with each other, or rescaled.

        def rows(
            sensitivity: Tensor,
            slot: int = slot,
            copied: list[int] = copied,
            features: int = shape.numel(),
        ) -> Tensor:
            if kind(node) != "Expand":
                with torch.no_grad():
                    parts = node(sensitivity)
                sensitivity = (parts if isinstance(parts, Tensor) else parts[slot]).expand(result)
            return sensitivity.movedim(copied, list(range(len(copied)))).reshape(-1, features)

        calls += _layer_calls(node, [slot], rows, shape.numel(), {slot: (_summed, 0)})
    return calls
