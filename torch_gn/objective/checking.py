"""Checks, once in a run for each kind, that a recognised loss is what its node computes.

An outer function's gradient and curvature come from the same saved attributes. So if a release of
PyTorch gives one of those another meaning, the gradient differs from the node's own.
"""

from __future__ import annotations

from collections.abc import Iterable

import torch
from torch.autograd.graph import GradientEdge

from torch_gn.autograd.graph import distrust, dtype_of, kind, operand, operands, saved
from torch_gn.jacobian.plan import Hints
from torch_gn.linalg import read
from torch_gn.objective.linearization import Term

_DIFFERENT = 0.05  # Of the gradient's norm: beyond what autocast rounds away
_ROUNDINGS = 8  # Of the weights, for a gradient that has cancelled, as a saturated classifier's has
_DISTANCES = ("MseLoss", "HuberLoss", "SmoothL1Loss")


def heads_hold(terms: Iterable[Term], hints: Hints) -> bool:
    """Whether all agree. A kind of node that does not is no longer recognised from then on."""
    holds = True
    for term in filter(_reads_own_input, terms):
        node = term.found.node
        key = ("head", type(node), saved(node, "reduction"))
        if key not in hints and not _agrees(term):
            distrust(node)
            holds = False
        hints[key] = True
    return holds


def _reads_own_input(term: Term) -> bool:
    """Whether the node alone computes the outer function, and not several nodes together."""
    node = term.found.node
    edge = term.source.edges[0]
    alone = len(operands(node)) == 1 or kind(node) in _DISTANCES
    plain = term.outer.smooth and kind(node) != "Clone" and not dtype_of(edge).is_complex
    return plain and alone and edge == operand(node, 0)


def _agrees(term: Term) -> bool:
    node = term.found.node
    edge = term.source.edges[0]
    # Called directly, the node meets none of the user's hooks.
    slopes = node(term.weight.to(dtype_of(GradientEdge(node, 0))))
    expected = (slopes[0] if isinstance(slopes, tuple) else slopes).to(term.outputs.dtype)
    found = term.source.cotangents(term.smooth.gradient(term.outputs).flatten())[0]
    error, size, weights = read((found - expected).norm(), expected.norm(), term.weight.norm())
    return not error > _DIFFERENT * size + _ROUNDINGS * torch.finfo(dtype_of(edge)).eps * weights
