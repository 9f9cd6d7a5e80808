"""A read-only view of an autograd graph, and differentiation between any of its edges."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from torch_gn.autograd import private
from torch_gn.autograd.attributes import EXPECTED
from torch_gn.autograd.kinds import lacks_memory

Node = Any
"""An autograd node. Its class, and so its attributes, are generated when PyTorch is built."""

RESHAPES = frozenset("View UnsafeView ReshapeAlias Squeeze Unsqueeze Alias Clone ToCopy".split())
"""Operations that keep every entry, in row-major order."""

SELECTIONS = RESHAPES | frozenset(
    "T Transpose Permute Select Slice Split SplitWithSizes Unbind Cat Stack".split()
)
"""Operations whose every output entry is a copy of one input entry."""

OWN = "torch_gn_own"
"""The attribute of a custom node whose backward pass is known to be differentiable."""

UNEXPECTED = (
    f"In PyTorch {torch.__version__}, {{}} is not what torch_gn expects, so it takes a general "
    "path. The results stay right, but may take far longer. Upgrade torch_gn, or report this."
)

_SHALLOW = 1000  # So many nodes may be freed by recursion.

_kinds: dict[type, str] = {}


def kind(node: Node) -> str:
    """The operation behind a node: ``Pow`` for ``PowBackward0``, if it saves what is expected."""
    cls = type(node)
    if cls not in _kinds:
        name = cls.__name__.rstrip("0123456789").removesuffix("Backward")
        _kinds[cls] = name
        if not all(private.saves(cls, x) for x in EXPECTED.get(cls.__name__, "").split()):
            distrust(node)
    return _kinds[cls]


def distrust(node: Node) -> None:
    """From now on, treat such nodes as an operation that no rule and no matcher knows."""
    _kinds[type(node)] = f"an unfamiliar {_kinds[type(node)]}"
    warnings.warn(UNEXPECTED.format(type(node).__name__), stacklevel=2)


def saved(node: Node, name: str) -> Any:
    """An argument or result that the node kept for its backward pass, detached."""
    value = private.saved_value(node, name)
    return detached(value) if isinstance(value, Tensor) else value


def detached(value: Tensor) -> Tensor:
    """The value without its graph, unless that would drop a forward-mode tangent."""
    value = value if type(value) is Tensor else value.as_subclass(Tensor)
    return value if private.in_forward_mode() else value.detach()


def saved_dims(node: Node, ndim: int) -> tuple[int, ...]:
    """The dimensions that the node reduces over, counted from zero."""
    dims = saved(node, "dim")
    if dims is None or dims == ():
        return tuple(range(ndim))
    dims = dims if isinstance(dims, tuple) else (dims,)
    return tuple(sorted(as_dim(d, ndim) for d in dims))


def as_dim(value: int, ndim: int) -> int:
    """A saved dimension, counted from zero. Negative ones come back as unsigned 64-bit integers."""
    return (value - 2**64 if value >= 2**63 else value) % max(ndim, 1)


def operand(node: Node, slot: int) -> GradientEdge | None:
    """The edge of a node's input, or None if that input is a constant."""
    child, output = node.next_functions[slot]
    return None if child is None else GradientEdge(child, output)


def operands(node: Node) -> list[GradientEdge]:
    """The edges of all inputs that are not constants."""
    return [GradientEdge(n, output) for n, output in node.next_functions if n is not None]


def shape_of(edge: GradientEdge) -> torch.Size:
    """The shape of the tensor on an edge."""
    return torch.Size(private.metadata_of(edge).shape)


def dtype_of(edge: GradientEdge) -> torch.dtype:
    """The dtype of the tensor on an edge."""
    dtype: torch.dtype = private.metadata_of(edge).dtype
    return dtype


def inputs_of(node: Node, visited: int) -> list[Node]:
    """The nodes just below one, in a walk that has ``visited`` so many.

    Once Python has seen them, PyTorch frees a chain of nodes by recursion, and a long one overflows
    the stack. Python frees nested lists in a loop, so a list becomes the last owner of each.
    """
    inputs = [child for child, _ in node.next_functions if child is not None]
    if inputs and visited > _SHALLOW:
        node.metadata["torch_gn_inputs"] = inputs
    return inputs


class Graph:
    """The nodes below a tensor.

    Attributes:
        order: The nodes that depend on ``parameters``, producers before consumers.
        children: For each node in ``order``, its inputs that depend on ``parameters``.
        leaves: The position in ``parameters`` of each of their leaf nodes.
        foreign: Leaf tensors that require a gradient and are not among ``parameters``.
    """

    def __init__(self, output: Tensor, parameters: Sequence[Tensor]) -> None:
        positions = {id(p): i for i, p in enumerate(parameters)}
        self.root: Node = torch.autograd.graph.get_gradient_edge(output).node
        self.order: list[Node] = []
        self.children: dict[Node, list[Node]] = {}
        self.leaves: dict[Node, int] = {}
        self.foreign: list[Tensor] = []
        seen: set[Node] = set()
        self._seen = seen
        stack: list[tuple[Node, list[Node] | None]] = [(self.root, None)]
        while stack:
            node, inputs = stack.pop()
            if inputs is not None:
                tracked = [child for child in inputs if child in self.children]
                if tracked:
                    self.children[node] = tracked
                    self.order.append(node)
            elif node not in seen:
                seen.add(node)
                inputs = inputs_of(node, len(seen))
                if inputs:
                    stack.append((node, inputs))
                    stack.extend([(child, None) for child in inputs[::-1] if child not in seen])
                elif hasattr(node, "variable"):
                    self._add_leaf(node, positions.get(id(node.variable)))

    def _add_leaf(self, node: Node, position: int | None) -> None:
        if position is None:
            self.foreign.append(node.variable)
        else:
            self.leaves[node] = position
            self.children[node] = []
            self.order.append(node)

    def below(self, roots: Iterable[Node]) -> list[Node]:
        """The given nodes and all that they depend on, producers first."""
        reached = set(roots)
        for node in reversed(self.order):
            if node in reached:
                reached.update(self.children[node])
        return [node for node in self.order if node in reached]

    def shares_copies_with(self, other: Graph) -> bool:
        """Whether both graphs hold the same computed tensor. Views of parameters do not count."""
        views = SELECTIONS - {"Clone", "ToCopy", "Cat", "Stack"}
        shared = (node for node in other.order if node in self.children and node not in self.leaves)
        return any(kind(node) not in views for node in shared)

    def has_checkpoint(self) -> bool:
        """Whether a reentrant checkpoint hides a part."""
        return "CheckpointFunction" in map(kind, self._seen)

    def has_python_nodes(self) -> bool:
        """Whether a custom ``torch.autograd.Function`` takes part, other than an `OWN` one."""
        base = torch.autograd.function.BackwardCFunction
        return any(isinstance(node, base) and not getattr(node, OWN, False) for node in self.order)


def pull_back(
    outputs: Sequence[GradientEdge | Tensor],
    cotangents: Sequence[Tensor],
    inputs: Sequence[GradientEdge | Tensor],
    create_graph: bool = False,
    keep: bool = True,
) -> Sequence[Tensor | None]:
    """One vector-Jacobian product that may ``keep`` the graph. Unreached inputs give None."""
    if not outputs or not inputs:
        return [None] * len(inputs)
    return private.run_backward(
        outputs, cotangents, inputs, keep_graph=keep, create_graph=create_graph
    )


def zeros_on(edge: GradientEdge | Tensor) -> Tensor:
    """Zeros like a tensor, or like the one on an edge."""
    if isinstance(edge, Tensor):
        return torch.zeros_like(edge)
    kept = private.metadata_of(edge)
    return torch.zeros(kept.shape, dtype=kept.dtype, device=kept.device)


def pulled(
    output: GradientEdge | Tensor,
    cotangent: Tensor,
    source: GradientEdge | Tensor,
    graph: bool = False,
) -> Tensor:
    """`pull_back` from one output to one input, with zeros if it is not reached."""
    constant = isinstance(output, Tensor) and not output.requires_grad
    (found,) = pull_back([] if constant else [output], [cotangent], [source], graph)
    return zeros_on(source) if found is None else found


def pull_back_flat(
    outputs: Sequence[GradientEdge | Tensor], cotangents: Sequence[Tensor], inputs: Sequence[Tensor]
) -> Tensor:
    """`pull_back` as one vector, with such zeros."""
    pairs = zip(pull_back(outputs, cotangents, inputs), inputs, strict=True)
    return torch.cat([(torch.zeros_like(x) if p is None else p).flatten() for p, x in pairs])


@contextlib.contextmanager
def attempt(*errors: type[Exception]) -> Iterator[None]:
    """Suppress a ``RuntimeError`` and these others, but not a lack of memory."""
    expected: tuple[type[Exception], ...] = (RuntimeError, *errors)
    try:
        yield
    except Exception as error:
        if lacks_memory(error) or not isinstance(error, expected):
            raise


def vectorised(function: Callable[..., Tensor], *stacks: Tensor) -> Tensor | None:
    """`map_rows` in one pass, or None for a backward pass that has no batching rule."""
    with attempt(), private.quiet_vmap():
        result: Tensor = torch.vmap(function)(*stacks)
        return result
    return None  # A real fault recurs in a loop.


def map_rows(function: Callable[..., Tensor], *stacks: Tensor) -> Tensor:
    """Apply a function that runs a backward pass to every row of ``stacks``, vectorised."""
    if len(stacks[0]) == 1:
        return function(*(stack[0] for stack in stacks))[None]
    if len(stacks[0]) > 2 and (result := vectorised(function, *stacks)) is not None:
        return result
    return torch.stack([function(*row) for row in zip(*stacks, strict=True)])
