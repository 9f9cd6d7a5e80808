"""What a batch's loss was averaged over, which is its weight in a mean over batches."""

from __future__ import annotations

from typing import Any

from torch import Tensor
from torch.autograd.graph import GradientEdge

from torch_gn.autograd.graph import Node, kind, operand, operands, saved, shape_of
from torch_gn.autograd.operations import MEAN, is_linear
from torch_gn.losses.head import MARK, Head

_ROUNDED = 1e-5  # The error of a reciprocal that went through float32


def averaged_over(path: list[Node], head: Head) -> float:
    """What the nodes from the loss down to a head divide its sum by: 1 for a plain sum."""
    while head.smooth and path[-1] is not head.source.edges[0].node and _declares(path, head):
        path = [*path, operands(path[-1])[0].node]  # The function of a composite may take the mean.
    divisor = 1.0
    samples = (head.source.shape or (1,))[0]
    inverse = 1.0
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
    written_out = (
        inverse > 2 and round(multiple) > 0 and abs(multiple / round(multiple) - 1) < _ROUNDED
    )
    return inverse if divisor == 1 and written_out else divisor


def _declares(path: list[Node], head: Head) -> bool:
    marks = (node.metadata.get(MARK) for node in path if kind(node) == "Clone")
    return bool(operands(path[-1])) and any(mark is head for mark in marks)


def length_of(batch: Any) -> int | None:
    """The first dimension of the first tensor in a batch."""
    if isinstance(batch, Tensor):
        return len(batch) or None if batch.ndim else None
    items = batch.values() if isinstance(batch, dict) else batch
    if isinstance(batch, dict | list | tuple):
        return next((n for n in map(length_of, items) if n is not None), None)
    return None
