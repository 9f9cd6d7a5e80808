"""What the operations around a head do: whether they are linear, kinked, or only select."""

from __future__ import annotations

from torch.autograd.graph import GradientEdge

from torch_gn.autograd.graph import SELECTIONS, Node, kind, operand, operands, saved, shape_of

LAYERS = frozenset(
    "Addmm Linear Convolution Embedding NativeLayerNorm NativeBatchNorm NativeGroupNorm".split()
    + ["FusedRmsNorm"]
)
"""Operations that belong to a model: the search for a loss ends here."""

CONTRACTIONS = frozenset("Addmm Mm Bmm Mv Convolution ConvolutionBackward Linear".split())
"""Operations that multiply by a weight matrix."""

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
    if name in ("Max", "Amax", "Abs"):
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
