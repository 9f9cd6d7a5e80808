"""What the terms of a loss are like, over all batches and ranks."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torch_gn.autograd import operations
from torch_gn.autograd.graph import kind
from torch_gn.jacobian.products import MatrixFree
from torch_gn.jacobian.sparse import estimated_squares
from torch_gn.losses.smooth import Square
from torch_gn.objective.batch import Batch
from torch_gn.objective.linearization import Linearization, Term
from torch_gn.objective.noise import looks_like_noise
from torch_gn.objective.problem import Problem

_SAMPLES = 64  # Rows that give a weight to within a small factor,
_PROBES = 4  # and random products that do


def _on_first_batch(problem: Problem, read: Callable[[Batch], list[float]]) -> list[float]:
    """Figures from each rank's first batch, added up. Empty if the ranks have different terms."""
    with problem.first_batch() as batch:
        figures = read(batch)
    most, fewest = problem.ranks.largest(len(figures), -len(figures))
    return problem.ranks.add(*figures) if most == -fewest and figures else []


def is_plain_sum(problem: Problem, squares: bool) -> bool:
    """Whether the loss adds its terms up, and, with ``squares``, whether it holds nothing else.

    Penalties do not count. A part that is linear in the outputs does, as it keeps the squares
    from zero.
    """

    def misfits(model: Batch) -> list[float]:
        above = (node for term in model.terms for node in term.found.path(model.graph.root)[:-1])
        plain = not model.split.has_linear_part and all(
            isinstance(t.outer, Square) for t in model.terms
        )
        other = squares and not plain
        return [other or not model.terms or not all(map(operations.is_linear, above))]

    return _on_first_batch(problem, misfits) == [0]


def _depth(model: Linearization, term: Term) -> int:
    nodes = model.graph.below(edge.node for edge in term.source.edges)
    return sum(kind(node) in operations.CONTRACTIONS for node in nodes)


def equations(problem: Problem) -> list[bool]:
    """Which terms are equations, as opposed to conditions and data.

    Each derivative passes through the weights again. So an equation is a term that does so more
    often than some other, and that has about as many rows as the largest such term.
    """

    def shapes(batch: Batch) -> list[float]:
        terms = batch.terms
        return [x for term in terms for x in (_depth(batch, term), term.source.size)]

    figures = _on_first_batch(problem, shapes)
    depths = figures[::2]
    sizes = figures[1::2]
    deep = [depth > min(depths) for depth in depths]
    largest = max((size for size, flag in zip(sizes, deep, strict=True) if flag), default=0)
    return [
        not largest or (flag and 2 * size > largest) for size, flag in zip(sizes, deep, strict=True)
    ]


def term_losses(problem: Problem, means: bool = False) -> list[float]:
    """Each term's value on a first batch. ``means`` divides it by the weight of its rows."""

    def value(term: Term) -> Tensor:
        return term.outer.value(term.outputs) / (term.total_weight() if means else 1)

    def values(batch: Batch) -> list[float]:
        return torch.stack([*map(value, batch.terms)]).tolist()

    return _on_first_batch(problem, values)


def noise_level(problem: Problem, term: int) -> float:
    """A term's loss for each of its residuals if those look like noise on all ranks, or else 0."""

    def level(batch: Batch) -> list[float]:
        own = batch.terms[term]
        noisy = isinstance(own.outer, Square) and looks_like_noise(batch, term)
        return [not noisy, float(own.outer.value(own.outputs)), own.source.size]

    smooth, loss, rows = _on_first_batch(problem, level) or (True, 0.0, 1)
    return 0.0 if smooth else loss / rows


def term_stiffness(problem: Problem, stored: bool) -> tuple[list[float], list[float]]:
    """Each term's share of the trace of ``J^T H J``, and of that of ``H``, on a first batch.

    Their ratio is the mean squared norm of a row of ``J``, whatever the term's coefficient.
    """

    def traces(batch: Batch) -> list[float]:
        curvatures = [rows.curvature for rows in batch.whitened.groups]
        outer = [1.0 if curvature is None else curvature.trace() for curvature in curvatures]
        return [*torch.stack(_read(batch) if stored else _probed(batch)).tolist(), *outer]

    figures = _on_first_batch(problem, traces)
    return figures[: len(figures) // 2], figures[len(figures) // 2 :]


def _read(batch: Batch) -> list[Tensor]:
    """From some of the stored rows. A lone constant may have any unit, and is left out."""
    traces = []
    loose = batch.parameters.constants()
    for rows in batch.stored.row_groups:
        some, gain = rows.subsampled(_SAMPLES)
        blocks = (block for at, block in some.blocks.items() if at not in loose)
        total = sum((block.dense().square().sum() for block in blocks), batch.stored.like)
        traces.append(gain * total)
    return traces


def _probed(model: Batch) -> list[Tensor]:
    """From random products, and up to a factor that all share."""
    terms = (MatrixFree(model.graph, [rows], model.parameters) for rows in model.whitened.groups)
    return [estimated_squares(term, _PROBES).sum() for term in terms]
