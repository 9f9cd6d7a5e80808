"""The parts of a loss that act on each parameter entry alone, and so need no rows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from torch_gn.autograd.graph import pull_back
from torch_gn.losses.nonsmooth import Kink
from torch_gn.objective.linearization import Linearization, Term


def _spread(model: Linearization, terms: Sequence[Term], values: Sequence[Tensor]) -> Tensor:
    """Add non-negative numbers, one per output of some penalties, up by parameter entry."""
    flipped = [not term.found.reads_parameters(model.graph, shifts=False) for term in terms]
    plain = [i for i, flag in enumerate(flipped) if not flag]
    total = model.to_parameters([terms[i] for i in plain], [values[i] for i in plain])
    for term, value, flag in zip(terms, values, flipped, strict=True):
        if flag:
            total += model.to_parameters([term], [value]).abs()
    return total


class SmoothPart(NamedTuple):
    gradient: Tensor
    diagonal: Tensor  # Of the curvature
    outer_norm: float


def smooth_penalties(model: Linearization) -> SmoothPart:
    """Those that have two derivatives, added up."""
    terms = [term for term in model.penalties if term.outer.smooth]
    slopes = [term.smooth.gradient(term.outputs).flatten() for term in terms]
    pairs = zip(terms, map(torch.ones_like, slopes), strict=True)
    bends = [term.smooth.curvature(term.outputs).whiten(ones).square() for term, ones in pairs]
    square = sum(float(slope.norm()) ** 2 for slope in slopes)
    return SmoothPart(model.to_parameters(terms, slopes), _spread(model, terms, bends), square**0.5)


def separable_part(model: Linearization) -> Tensor:
    """All that is no term: its gradient, its curvature and its L1 weights, in three rows."""
    linear, diagonal, _ = smooth_penalties(model)
    absolute = [term for term in model.penalties if isinstance(term.outer, Kink)]
    l1 = _spread(model, absolute, [vars(t.outer)["weight"] for t in absolute])
    if not model.exact_slope:
        # At a kink, only autograd knows which subgradient went into the gradient.
        kinked = [t for t in (*model.terms, *absolute) if not t.outer.smooth]
        results = [GradientEdge(term.found.node, 0) for term in kinked]
        parts = pull_back(results, [t.weight for t in kinked], model.parameters.tensors)
        smooth = [term for term in model.terms if term.outer.smooth]
        slopes = [term.smooth.gradient(term.outputs) for term in smooth]
        linear = model.gradient - model.parameters.flatten(parts)
        linear -= model.to_parameters(smooth, slopes)
    return torch.stack([linear, diagonal, l1])
