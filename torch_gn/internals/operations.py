"""What the operations around a head do: whether they are linear, kinked, or take a mean."""

from __future__ import annotations

from torch import Tensor
from torch.autograd.graph import GradientEdge

from torch_gn.internals.graph import SELECTIONS, Node, kind, operand, operands, saved, shape_of
from torch_gn.internals.ports import MARK, Head

LAYERS = frozenset(
    "Addmm Convolution Embedding NativeLayerNorm NativeBatchNorm NativeGroupNorm".split()
)
"""Operations that belong to a model: the search for a loss ends here."""

_LINEAR = SELECTIONS | frozenset("Add Sub Rsub Neg Sum Mean Expand Index Gather NllLoss".split())
_PRODUCTS = frozenset("Mul Dot Mv Mm Bmm".split())
MEAN = 1  # PyTorch's code for reduction="mean"


def is_linear(node: Node) -> bool:
    """Whether a node is linear in its inputs, and so has no curvature to miss."""
    name = kind(node)
    if name == "Div":
        return len(node.next_functions) == 1 or operand(node, 1) is None
    return name in _LINEAR or (name in _PRODUCTS and len(operands(node)) == 1)


def is_kink(node: Node) -> bool:
    """Whether a node that is no smooth head makes the loss non-smooth in many outputs."""
    name = kind(node)
    if name in ("Clamp", "ClampMin", "Relu"):
        return saved(node, "max") is None and shape_of(GradientEdge(node, 0)).numel() > 1
    if name in ("Max", "Amax"):
        return shape_of(operands(node)[0]).numel() > 1
    if name == "Abs":
        return shape_of(operands(node)[0]).numel() > 1
    return name in ("LinalgVectorNorm", "Norm")


def is_selection(node: Node, shifts: bool) -> bool:
    """Whether each result is one input entry; with ``shifts``, up to sign and a constant."""
    name = kind(node)
    if shifts and name in ("Add", "Sub", "Rsub", "Neg"):
        inputs = operands(node)
        return (
            len(inputs) == 1
            and saved(node, "alpha") in (None, 1)
            and shape_of(inputs[0]) == shape_of(GradientEdge(node, 0))
        )
    return name in SELECTIONS


def averaged_over(path: list[Node], head: Head) -> float:
    """What the nodes from the loss down to a head divide its sum by: 1 for a plain sum."""
    while head.smooth and path[-1] is not head.port.edges[0].node and _declares(path, head):
        path = [*path, operands(path[-1])[0].node]  # The function of a composite may take the mean.
    divisor, samples, inverse = 1.0, (head.port.shape or (1,))[0], 1.0
    for node in path:
        name = kind(node)
        if saved(node, "reduction") == MEAN and saved(node, "total_weight") is not None:
            divisor *= float(saved(node, "total_weight"))
        elif name == "Mean" or saved(node, "reduction") == MEAN:
            divisor *= shape_of(operands(node)[0]).numel() / shape_of(GradientEdge(node, 0)).numel()
        elif name in ("Div", "Mul") and is_linear(node):
            constant = saved(node, "other" if operand(node, 0) else "self")
            if not isinstance(constant, Tensor) or constant.numel() == 1:
                divisor *= abs(float(constant)) if name == "Div" else 1
                inverse /= abs(float(constant)) or 1 if name == "Mul" else 1
    # A factor is a weight that the user means, unless it is one over a multiple of the samples.
    multiple = inverse / samples
    written_out = inverse > 2 and round(multiple) > 0 and abs(multiple / round(multiple) - 1) < 1e-5
    return inverse if divisor == 1 and written_out else divisor


def _declares(path: list[Node], head: Head) -> bool:
    marks = (node.metadata.get(MARK) for node in path if kind(node) == "Clone")
    return bool(operands(path[-1])) and any(mark is head for mark in marks)
