"""Ways to solve ``(J^T J + diag(shift)) v = target`` for a sparse ``J``."""

from __future__ import annotations

import functools
import importlib.util
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_gn.jacobian.pattern import Pattern
from torch_gn.jacobian.sparse import SparseJacobian
from torch_gn.linalg import cholesky, cholesky_solve, places_within
from torch_gn.solvers.quadratic.cg import conjugate_gradients

Solve = Callable[[Tensor], Tensor]

_SCHUR_WORK = 3e10  # Dense algebra of about a second, up to which it beats a sparse factor
_PAIRS = 2**22  # Products of entries at a time, which bounds their memory
# SuperLU's wide panels cost more than they save here.
_SUPERLU = {"panel_size": 1, "relax": 1, "diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
_TOLERANCE = 1e-4  # A step needs no more digits,
_ITERATIONS = 2000  # and a long chain about so many iterations.
_BEFORE_FALLBACK = 150  # Iterations in the time of a factorisation with a wide front
_WIDE_FRONT = 1000  # Up to this side, a front is factored in a moment.
_SHARED = 20  # A column with so many times the mean entries is shared, and goes last.
_SHORT_ROW = 8  # With about as many rows as columns, so few links seldom fill a factor.
# A factor fills in beyond one part in so many for the front, and for the links.
_FRONT = 4
_LINKS = 50
_DOUBLE = 8  # Bytes of an entry,
_STORED = 12  # and with its index


class Normal(Protocol):
    """One Jacobian's normal equations."""

    def factor(self, shift: Tensor) -> Solve | None:
        """The solver for a shift, or None if rounding makes the matrix indefinite."""


@dataclass(frozen=True)
class _Blocks:
    """Small sets of columns, of which no two share a row.

    Attributes:
        own: Their columns, ``(blocks, width)``, and ``rest`` the others.
        owner: Each row's block, or their number for none.
        inside: For each entry, its place in that block, or ``width`` for none.
        outside: Each row's other entries, and ``places`` theirs in ``rest``.
    """

    own: Tensor
    rest: Tensor
    owner: Tensor
    inside: Tensor
    outside: Tensor
    places: Tensor


def _arranged(pattern: Pattern, labels: Tensor, count: int) -> _Blocks:
    size = pattern.size
    shared = labels == count
    slot, widths = places_within(block := labels[~shared])
    width = int(widths.max()) if count else 1
    members = (~shared).nonzero()[:, 0]
    rest = shared.nonzero()[:, 0]

    def by_entry(columns: Tensor, values: Tensor, padding: int) -> Tensor:
        return values.new_full((size + 1,), padding).index_put_((columns,), values)[pattern.columns]

    places = by_entry(rest, torch.arange(len(rest), device=rest.device), len(rest))
    outside = places.argsort(dim=1, stable=True)[:, : int((places < len(rest)).sum(1).max())]
    own = block.new_full((count, width), size).index_put_((block, slot), members)
    owner = by_entry(members, block, count).amin(1)
    inside = by_entry(members, slot, width)
    return _Blocks(own, rest, owner, inside, outside, places.gather(1, outside))


def _add_pairs(total: Tensor, keys: tuple[Tensor, Tensor], values: tuple[Tensor, Tensor]) -> None:
    """For each row of ``J``, add the outer product of two sets of its entries into a matrix."""
    step = max(_PAIRS // max(keys[0].shape[1] * keys[1].shape[1], 1), 1)
    for a, b, x, y in zip(*(part.split(step) for part in (*keys, *values)), strict=True):
        places = a[:, :, None] * total.shape[1] + b[:, None]
        total.view(-1).index_add_(0, places.flatten(), (x[:, :, None] * y[:, None]).flatten())


class Schur:
    """Eliminates independent blocks in one batch, and factors what they leave densely."""

    def __init__(self, jacobian: SparseJacobian, blocks: _Blocks) -> None:
        self._blocks = blocks
        count, width = blocks.own.shape
        rest = len(blocks.rest)
        values = jacobian.values
        inside = values.new_zeros(len(values), width + 1).scatter_(1, blocks.inside, values)[:, :-1]
        outside = values.gather(1, blocks.outside)
        slots = torch.arange(width, device=inside.device).expand_as(inside)
        rows = blocks.owner[:, None] * width + slots
        own, across = (inside.new_zeros((count + 1) * width, side) for side in (width, rest + 1))
        corner = inside.new_zeros(rest + 1, rest + 1)
        _add_pairs(own, (rows, slots), (inside, inside))
        _add_pairs(across, (rows, blocks.places), (inside, outside))
        _add_pairs(corner, (blocks.places, blocks.places), (outside, outside))
        self._own = own.view(-1, width, width)[:-1]
        self._corner = corner[:-1, :-1]
        self._across = across.view(-1, width, rest + 1)[:-1, :, :-1]

    def factor(self, shift: Tensor) -> Solve | None:
        own = self._blocks.own
        rest = self._blocks.rest
        roots, failed = torch.linalg.cholesky_ex(
            self._own + F.pad(shift, (0, 1), value=1)[own].diag_embed()
        )
        identity = torch.eye(own.shape[1], dtype=roots.dtype, device=roots.device)
        inverses = torch.linalg.solve_triangular(roots, identity, upper=False)
        across = (inverses @ self._across).flatten(0, 1)
        factor = cholesky(self._corner - across.T @ across, shift[rest])
        if factor is None or failed.any():
            return None

        def solve(target: Tensor) -> Tensor:
            target = F.pad(target, (0, 1))  # For the padding of narrow blocks
            half = (inverses @ target[own, None]).flatten()
            solution = torch.empty_like(target)
            shared = cholesky_solve(factor, target[rest] - half @ across)
            solution[rest] = shared
            solution[own] = (inverses.mT @ (half - across @ shared).view(*own.shape, 1))[..., 0]
            return solution[:-1]

        return solve


def _in_scipy(pattern: Pattern, values: Tensor, places: Tensor | None = None) -> Any:
    """The matrix by rows. ``places`` renumber its columns."""
    import scipy.sparse

    # The padding becomes zeros in the first column, which no product keeps.
    columns = (
        pattern.columns % pattern.size if places is None else F.pad(places, (0, 1))[pattern.columns]
    )
    starts = torch.arange(len(values) + 1, device="cpu") * values.shape[1]
    arrays = tuple(part.flatten().numpy() for part in (values, columns, starts))
    return scipy.sparse.csr_matrix(arrays, shape=(len(values), pattern.size))


def _links_and_front(pattern: Pattern) -> tuple[int, int]:
    """The entries of ``J^T J``, and about the side of the largest dense block in its factor.

    That is a level of a breadth-first search, which separates the graph.
    """
    from scipy.sparse.csgraph import breadth_first_order

    matrix = _in_scipy(pattern, (pattern.columns < pattern.size).float())
    matrix.eliminate_zeros()
    counts = torch.from_numpy(matrix.getnnz(0))
    matrix = matrix[:, (counts <= _SHARED * counts.float().mean()).numpy()]
    graph = (matrix.T @ matrix).tocsr()
    order, parents = breadth_first_order(graph, int(graph.getnnz(1).argmax()))
    places = torch.zeros(graph.shape[0], dtype=torch.long, device="cpu")
    places[order.copy()] = torch.arange(len(order), device="cpu")
    front = (
        int((places[order[1:].copy()] - places[parents[order[1:]]]).max()) if len(order) > 1 else 0
    )
    return int(graph.nnz), front


def _minimum_degree(pattern: Pattern) -> Tensor:
    """Each column's place in an order with little fill. The values have no say, so runs resume."""
    import scipy.sparse.linalg

    links = _in_scipy(pattern, (pattern.columns < pattern.size).float())
    # SciPy gives SuperLU's ordering only with a factor, so this one is as incomplete as can be.
    matrix = (links.T @ links + links.nnz * scipy.sparse.identity(pattern.size)).tocsc()
    factors = scipy.sparse.linalg.spilu(matrix, 1.0, 1, "basic", "MMD_AT_PLUS_A", **_SUPERLU)
    return torch.from_numpy(factors.perm_c).long()


class Factored:
    """SciPy's SuperLU, with no pivoting, and one symmetric ordering for each pattern."""

    def __init__(self, jacobian: SparseJacobian) -> None:
        if "places" not in (plans := jacobian.pattern.plans):
            plans["places"] = _minimum_degree(jacobian.pattern)
        self._places = plans["places"]
        matrix = _in_scipy(jacobian.pattern, jacobian.values, self._places)
        self._gram = matrix.T @ matrix

    def _ordered(self, vector: Tensor) -> Any:
        return torch.empty_like(vector).index_copy_(0, self._places, vector).numpy()

    def factor(self, shift: Tensor) -> Solve | None:
        import scipy.sparse.linalg

        matrix = (self._gram + scipy.sparse.diags(self._ordered(shift))).tocsc()
        try:
            factors = scipy.sparse.linalg.splu(matrix, "NATURAL", **_SUPERLU)
        except RuntimeError:  # It is singular.
            return None
        return lambda target: torch.from_numpy(factors.solve(self._ordered(target)))[self._places]


class Iterative:
    """Conjugate gradients, preconditioned by the diagonal.

    With ``fallback``, they get few iterations, and SuperLU takes over if those do not suffice.
    """

    def __init__(self, jacobian: SparseJacobian, fallback: bool = False) -> None:
        self._jacobian = jacobian
        self._fallback = fallback

    def factor(self, shift: Tensor) -> Solve | None:
        jacobian = self._jacobian
        inverse = 1 / (self._jacobian.column_squares() + shift)

        def multiply(vector: Tensor) -> Tensor:
            return jacobian.vjp(jacobian.jvp(vector)) + shift * vector

        tolerance = _TOLERANCE
        limit = _BEFORE_FALLBACK if self._fallback else _ITERATIONS
        direct: Solve | None = None

        def solve(target: Tensor) -> Tensor:
            nonlocal direct
            if direct is None:
                solution, count = conjugate_gradients(
                    multiply, target, inverse.mul, None, tolerance, limit
                )
                if self._fallback and count == limit:
                    direct = Factored(jacobian).factor(shift)
            return solution if direct is None else direct(target)

        return solve


def has_factorisation(device: torch.device) -> bool:
    """Whether SciPy is installed, and the data are where it can reach them."""
    return device.type == "cpu" and importlib.util.find_spec("scipy") is not None


def _schur(blocks: _Blocks, budget: float) -> Callable[[SparseJacobian], Normal] | None:
    own = blocks.own.numel()
    rest = len(blocks.rest)
    small = own * rest**2 + rest**3 <= _SCHUR_WORK and 3 * _DOUBLE * (own + rest) * rest <= budget
    return functools.partial(Schur, blocks=blocks) if small else None


def _plan(pattern: Pattern, budget: float) -> Callable[[SparseJacobian], Normal]:
    size = pattern.size
    if (found := pattern.blocks()) and (schur := _schur(_arranged(pattern, *found), budget)):
        return schur
    dense = _schur(_arranged(pattern, pattern.columns.new_zeros(size), 0), budget)
    if not has_factorisation(pattern.columns.device):
        return dense or Iterative
    rows, width = pattern.columns.shape
    whole = _STORED * size**2
    if whole <= budget and rows <= 2 * size and width <= _SHORT_ROW:
        return Factored
    links, front = _links_and_front(pattern)
    if dense and _FRONT * front >= size and _LINKS * links >= size**2:
        return dense
    fits = min(whole, 2 * _STORED * (2 * front**2 + 4 * links)) <= budget
    # A wide front is expensive to factor, except in a tree, and lets iterations spread fast.
    if fits and front < max(size / _FRONT, _WIDE_FRONT):
        return Factored
    return functools.partial(Iterative, fallback=fits)


def normal_equations(jacobian: SparseJacobian, budget: float) -> Normal:
    """The best way that fits."""
    plans = jacobian.pattern.plans
    if "normal" not in plans:
        plans["normal"] = _plan(jacobian.pattern, budget)
    normal: Normal = plans["normal"](jacobian)
    return normal
