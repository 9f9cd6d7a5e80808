"""Recognises losses by the autograd nodes that they leave. One matcher per operation."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from torch_gn.autograd import private
from torch_gn.autograd.graph import (
    RESHAPES,
    Node,
    dtype_of,
    kind,
    operand,
    operands,
    pulled,
    saved,
    saved_dims,
    shape_of,
)
from torch_gn.autograd.operations import MEAN, is_kink, is_linear, is_selection
from torch_gn.autograd.outputs import OutputMap
from torch_gn.losses.head import INPUT, MARK, Head, kept_input
from torch_gn.losses.nonsmooth import Kink, LargestMagnitude, Maximum, Norm
from torch_gn.losses.smooth import (
    Bernoulli,
    CrossEntropy,
    Exponential,
    Huber,
    Logistic,
    LogSumExp,
    Square,
)
from torch_gn.objective.heads import forms

Matcher = Callable[[Node], Head | None]

SMOOTH: dict[str, Matcher] = {}
"""Matchers for every optimizer."""

KINKED: dict[str, Matcher] = {}
"""Matchers of non-smooth losses. Where those are allowed, they are tried first."""

_PICKS = frozenset("Index Gather Clamp ClampMin ClampMax".split())
_IMPOSSIBLE = -1e4  # Stands in for a masked log-probability. Its exponential is zero too.
_GUARDED = 1.001  # The largest probability, with an epsilon added to it


def matches(table: dict[str, Matcher], *kinds: str) -> Callable[[Matcher], Matcher]:
    """Register a matcher for the nodes of some operations."""

    def register(matcher: Matcher) -> Matcher:
        table.update(dict.fromkeys(kinds, matcher))
        return matcher

    return register


def find_head(node: Node, kinks: bool) -> Head | None:
    """The head that a node stands for, if any."""
    name = kind(node)
    head = KINKED[name](node) if kinks and name in KINKED else None
    return SMOOTH[name](node) if head is None and name in SMOOTH else head


def _argument(name: str) -> Callable[[Node], Tensor]:
    return lambda node: saved(node, name)


def _first_input(node: Node, dims: tuple[int, ...] = ()) -> OutputMap:
    return OutputMap([(operand(node, 0), 1)], dims)


def _reduced_input(node: Node) -> OutputMap:
    return _first_input(node, saved_dims(node, len(shape_of(operands(node)[0]))))


def _per_entry(node: Node, weight: Tensor) -> Tensor:
    """Undo the reduction of a built-in loss and apply its own weights."""
    if saved(node, "reduction") == MEAN:
        weight = weight / saved(node, "self").numel()
    own = saved(node, "weight")
    return weight if own is None else weight * own


def _difference(node: Node) -> Tensor:
    difference: Tensor = saved(node, "self") - saved(node, "target")
    return difference


def _inner(node: Node) -> Node:
    """The node that makes the first input, looking through reshapes."""
    node = operands(node)[0].node
    while kind(node) in RESHAPES:
        node = operands(node)[0].node
    return node


@matches(SMOOTH, "Clone")
def _declared(node: Node) -> Head | None:
    head: Head | None = node.metadata.get(MARK)
    if head is not None and head.smooth and _is_piecewise_linear(node, head):
        return None  # Autograd finds no curvature in it, but the matchers for kinks know it.
    return head


def _is_piecewise_linear(node: Node, head: Head) -> bool:
    pending = [operands(node)[0].node]
    seen = {head.source.edges[0].node}
    kinked = False
    while pending:
        node = pending.pop()
        if node not in seen:
            seen.add(node)
            if is_kink(node):
                kinked = True
            elif not is_linear(node):
                return False
            pending.extend(edge.node for edge in operands(node))
    return kinked


@matches(SMOOTH, "MseLoss", "HuberLoss", "SmoothL1Loss")
def _distance(node: Node) -> Head | None:
    source = OutputMap([(operand(node, 0), 1), (operand(node, 1), -1)])

    def outer(weight: Tensor) -> Square | Huber:
        weight = source.spread(_per_entry(node, weight))
        if kind(node) == "MseLoss":
            return Square(weight)
        if kind(node) == "HuberLoss":
            return Huber(weight, saved(node, "delta"))
        return Huber(weight / saved(node, "beta"), saved(node, "beta"))

    return Head(source, _difference, outer)


def _per_unit(source: OutputMap, weight: Tensor) -> Tensor:
    return weight.reshape(-1, 1).expand(-1, source.width)


def _is_euclidean(node: Node) -> bool:
    if kind(node) == "LinalgVectorNorm":
        return bool(saved(node, "ord") == 2)
    return kind(node) == "Norm" and saved(node, "p") in (None, 2)


@matches(SMOOTH, "Pow")
def _square(node: Node) -> Head | None:
    exponent = saved(node, "exponent")
    if isinstance(exponent, Tensor):
        constant = type(node).__name__ == "PowBackward1" and operand(node, 1) is None
        exponent = float(exponent) if constant and exponent.numel() == 1 else None
    if exponent != 2:
        return None
    inner = _inner(node)
    if kind(inner) == "Sqrt":
        return None

    def unsquared(node: Node) -> Tensor:
        return _argument("self")(_inner(node))

    if _is_euclidean(inner):
        units = _reduced_input(inner)
        return Head(units, unsquared, lambda w: Square(_per_unit(units, w)))
    if kind(inner) == "Abs":
        parts = OutputMap([(operand(inner, 0), 1)], shape=shape_of(operands(node)[0]))
        return Head(parts, unsquared, lambda w: Square(parts.spread(w)))
    if dtype_of(operands(node)[0]).is_complex:
        return None
    source = _first_input(node)
    return Head(source, _argument("self"), lambda w: Square(source.spread(w)))


@matches(SMOOTH, "LinalgVectorNorm", "Norm")
def _root_of_squares(node: Node) -> Head | None:
    """One norm over everything is a root mean square, up to a constant."""
    if not _is_euclidean(node) or saved(node, "result").numel() > 1:
        return None
    source = _first_input(node)
    length = saved(node, "result").reshape(())
    factor = torch.where(length > 0, 0.5 / length, 0)
    return Head(source, _argument("self"), lambda w: Square(source.spread(w.reshape(()) * factor)))


def _same_up_to_shift(first: GradientEdge, second: GradientEdge) -> bool:
    if first.node is second.node:
        return first.output_nr == second.output_nr
    if kind(first.node) != kind(second.node) or not is_selection(first.node, shifts=True):
        return False
    left = operands(first.node)
    right = operands(second.node)
    return (
        kind(first.node) in ("Add", "Sub", "Rsub")
        and (operand(first.node, 0) is None) == (operand(second.node, 0) is None)
        and _same_up_to_shift(left[0], right[0])
    )


@matches(SMOOTH, "Mul", "Dot", "Vdot")
def _product(node: Node) -> Head | None:
    """``r * r``, ``weights * r * r``, ``r * r.conj()`` and ``r @ r``."""
    edges = operands(node)
    if len(edges) != 2:
        return None
    names = ("self", "tensor" if kind(node) == "Dot" else "other")
    for side in (0, 1):
        plain = edges[side]
        scaled = edges[1 - side]
        base = scaled
        while not _same_up_to_shift(base, plain):
            if kind(base.node) not in ("Mul", "Div", "Neg", "Conj"):
                break
            if kind(base.node) != "Conj" and not is_linear(base.node):
                break
            base = operands(base.node)[0]
        else:
            return _scaled_square(plain, scaled, base, names[side])
    twins = kind(edges[0].node) == kind(edges[1].node)
    if twins and torch.equal(saved(node, names[0]), saved(node, names[1])):
        source = _first_input(node)
        return Head(
            source, _argument("self"), lambda w: Square(source.spread(w)), exact_slope=False
        )
    return forms.quadratic_form(node, names)


def _scaled_square(
    plain: GradientEdge, scaled: GradientEdge, base: GradientEdge, name: str
) -> Head:
    source = OutputMap([(plain, 1)])

    def outer(weight: Tensor) -> Square:
        if base is not scaled:
            # Pulling the weight back through the constant factors multiplies it by them.
            weight = pulled(scaled, weight.expand(shape_of(scaled)).to(dtype_of(scaled)), base)
        return Square(source.spread(weight))

    exact_slope = base.node is plain.node and not dtype_of(plain).is_complex
    return Head(source, _argument(name), outer, exact_slope=exact_slope)


@matches(SMOOTH, "Mm", "Bmm")
def _inner_product(node: Node) -> Head | None:
    """``r.T @ r`` and ``r.T @ Q @ r``, and the same through ``einsum``."""
    if len(operands(node)) != 2:
        return None
    if shape_of(GradientEdge(node, 0))[-2:] != (1, 1):
        return forms.gram_form(node)
    form = forms.quadratic_form(node, ("self", "mat2"))
    if form is not None or not torch.equal(saved(node, "self"), saved(node, "mat2").mT):
        return form
    source = _first_input(node)
    return Head(source, _argument("self"), lambda w: Square(source.spread(w)), exact_slope=False)


@matches(SMOOTH, "LogSoftmax")
def _cross_entropy(node: Node) -> Head | None:
    # Log-probabilities serve as the outputs: they are the logits up to a shift that is ignored.
    source = _reduced_input(node)

    def outputs(node: Node) -> Tensor:
        return _argument("result")(node).clamp_min(_IMPOSSIBLE)

    return Head(source, outputs, lambda w: CrossEntropy(source.spread(-w)), sign=-1)


@matches(SMOOTH, "Logsumexp")
def _log_sum_exp(node: Node) -> Head | None:
    source = _reduced_input(node)
    return Head(source, _argument("self"), lambda w: LogSumExp(w.reshape(-1, 1)), tentative=True)


def _log_of_result(node: Node) -> Tensor:
    return _argument("result")(node).log().clamp_min(_IMPOSSIBLE)


def _logit(sigmoid: Node) -> Tensor:
    probability = _argument("result")(sigmoid)
    return probability.logit(torch.finfo(probability.dtype).eps)


@matches(SMOOTH, "BinaryCrossEntropyWithLogits", "BinaryCrossEntropy")
def _binary_cross_entropy(node: Node) -> Head | None:
    if operand(node, 0) is None:
        return None
    target = saved(node, "target")
    boost = saved(node, "pos_weight")
    source = _first_input(node)

    def weights(weight: Tensor) -> tuple[Tensor, Tensor]:
        weight = _per_entry(node, weight)
        positive = target if boost is None else boost * target
        return source.spread(weight * positive), source.spread(weight * (1 - target))

    if kind(node) == "BinaryCrossEntropyWithLogits":
        return Head(source, _argument("self"), lambda w: Logistic(*weights(w)), exact_slope=False)
    if kind(_inner(node)) == "Sigmoid":
        logits = OutputMap([(operand(_inner(node), 0), 1)], shape=target.shape)
        return Head(
            logits, lambda n: _logit(_inner(n)), lambda w: Logistic(*weights(w)), exact_slope=False
        )
    return Head(source, _argument("self"), lambda w: Bernoulli(*weights(w)), exact_slope=False)


@matches(SMOOTH, "SoftMarginLoss")
def _soft_margin(node: Node) -> Head | None:
    source = _first_input(node)
    label = saved(node, "target")

    def outer(weight: Tensor) -> Logistic:
        weight = _per_entry(node, weight)
        return Logistic(source.spread(weight * (label > 0)), source.spread(weight * (label < 0)))

    return Head(source, _argument("self"), outer, exact_slope=False)


def _down_to_probability(node: Node) -> list[Node]:
    """The nodes under a logarithm that pick, flip or guard entries, and the one under those."""
    chain = [operands(node)[0].node]
    while len(operands(chain[-1])) == 1 and (
        kind(chain[-1]) in _PICKS or is_selection(chain[-1], shifts=True)
    ):
        chain.append(operands(chain[-1])[0].node)
    return chain


def _log_probability(node: Node) -> Head | None:
    """Cross-entropy by hand. Curvature taken in the probability would depend on the label."""
    *between, origin = _down_to_probability(node)
    binary = kind(origin) == "Sigmoid"
    flips = {"Sub", "Rsub", "Neg"} & set(map(kind, between))
    if not (binary or (kind(origin) == "Softmax" and not flips)):
        return None
    if (saved(node, "self") > _GUARDED).any():
        return None
    source = _first_input(origin) if binary else _reduced_input(origin)

    def outputs(node: Node) -> Tensor:
        origin = _down_to_probability(node)[-1]
        return _logit(origin) if binary else _log_of_result(origin)

    def outer(weight: Tensor) -> Logistic | CrossEntropy:
        edge = operands(node)[0]
        target = source.spread(pulled(edge, -weight.to(dtype_of(edge)), GradientEdge(origin, 0)))
        return Logistic(target.relu(), (-target).relu()) if binary else CrossEntropy(target)

    return Head(source, outputs, outer, sign=-1, tentative=True, exact_slope=False)


@matches(SMOOTH, "Exp", "Log", "Softplus", "LogSigmoid")
def _likelihood_part(node: Node) -> Head | None:
    """The curved parts of Poisson losses and of hand-written logistic ones."""
    source = _first_input(node)
    name = kind(node)
    if name == "Log" and (head := _log_probability(node)) is not None:
        return head
    if source.size == 1 or dtype_of(source.edges[0]).is_complex:
        return None
    if name == "Softplus" and saved(node, "beta") != 1:
        return None

    def outer(weight: Tensor) -> Exponential | Bernoulli | Logistic:
        weight = source.spread(weight.abs())
        if name == "Exp":
            return Exponential(weight)
        if name == "Softplus":
            return Logistic(0 * weight, weight)
        return (Bernoulli if name == "Log" else Logistic)(weight, 0 * weight)

    def outputs(node: Node) -> Tensor:
        if name == "Exp":
            return _log_of_result(node)
        return _argument("self")(node)

    sign = 1 if name in ("Exp", "Softplus") else -1
    return Head(source, outputs, outer, sign, tentative=True, exact_slope=False)


@matches(SMOOTH, "Xlogy")
def _weighted_logarithm(node: Node) -> Head | None:
    """``torch.distributions`` writes Poisson's log-probability so."""
    edges = operands(node)
    counts = saved(node, "self")
    if len(edges) != 1 or operand(node, len(node.next_functions) - 1) is None or counts is None:
        return None
    source = OutputMap([(edges[0], 1)])

    def outer(weight: Tensor) -> Bernoulli:
        weight = source.spread((weight * counts).abs().sum_to_size(source.shape))
        return Bernoulli(weight, 0 * weight)

    return Head(source, _argument("other"), outer, sign=-1, tentative=True, exact_slope=False)


@matches(KINKED, "Abs")
def _absolute(node: Node) -> Head | None:
    source = _first_input(node)
    if dtype_of(source.edges[0]).is_complex:
        pairs = OutputMap(
            [(source.edges[0], 1)], dims=(1,), shape=torch.Size((source.size // 2, 1))
        )
        return Head(pairs, _argument("self"), lambda w: Norm(w.reshape(-1, 1)))
    return Head(source, _argument("self"), lambda w: Kink(source.spread(w), -1.0, 1.0))


@matches(KINKED, "LinalgVectorNorm", "Norm")
def _norm(node: Node) -> Head | None:
    source = _reduced_input(node)
    if _is_euclidean(node):
        return Head(source, _argument("self"), lambda w: Norm(w.reshape(-1, 1)))
    if saved(node, "ord") == torch.inf:
        return Head(source, _argument("self"), lambda w: LargestMagnitude(w.reshape(-1, 1)))
    if 1 in (saved(node, "ord"), saved(node, "p")):
        entries = _first_input(node)
        shape = saved(node, "self").shape
        kept = [1 if d in saved_dims(node, len(shape)) else size for d, size in enumerate(shape)]
        return Head(
            entries, _argument("self"), lambda w: Kink(entries.spread(w.reshape(kept)), -1.0, 1.0)
        )
    return None


@matches(KINKED, "Sqrt")
def _written_norm(node: Node) -> Head | None:
    """``r.square().sum(dim).sqrt()``."""
    total = operands(node)[0].node
    square = operands(total)[0].node if kind(total) == "Sum" else None
    if square is None or type(square).__name__ != "PowBackward0" or saved(square, "exponent") != 2:
        return None
    source = _first_input(square, saved_dims(total, saved(square, "self").ndim))
    # These norms reach exactly zero, where zero is a subgradient but autograd gives NaN.
    node.register_hook(
        lambda grads, _: tuple(g if g is None else g.nan_to_num(0, 0, 0) for g in grads)
    )

    def outputs(node: Node) -> Tensor:
        return _argument("self")(_inner(_inner(node)))

    return Head(source, outputs, lambda w: Norm(w.reshape(-1, 1)))


def _input(node: Node) -> Tensor:
    value = saved(node, "self")
    return kept_input(node) if value is None else value


def _has_input(node: Node) -> bool:
    return private.saves(node, "self") or INPUT in node.metadata


@matches(KINKED, "Relu", "Clamp", "ClampMin")
def _hinge(node: Node) -> Head | None:
    floor = saved(node, "min") or 0.0 if len(node.next_functions) == 1 else None
    if floor is None or saved(node, "max") is not None or not _has_input(node):
        return None
    source = _first_input(node)
    return Head(
        source,
        lambda n: _input(n) - floor,
        lambda w: Kink(source.spread(w), 0.0, 1.0),
        tentative=True,
    )


matches(KINKED, "Maximum")(forms.two_slopes)


@matches(KINKED, "Max", "Amax")
def _maximum(node: Node) -> Head | None:
    if not _has_input(node):
        return None
    source = _reduced_input(node)
    if kind(_inner(node)) != "Abs":
        return Head(source, _input, lambda w: Maximum(w.reshape(-1, 1)), tentative=True)
    # The largest absolute value has a kink at every sign change, which must stay in the model.
    shape = _input(node).shape
    signed = OutputMap([(operand(_inner(node), 0), 1)], saved_dims(node, len(shape)), shape)
    return Head(
        signed,
        lambda n: _argument("self")(_inner(n)),
        lambda w: LargestMagnitude(w.reshape(-1, 1)),
        tentative=True,
    )
