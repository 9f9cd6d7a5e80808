"""Runs an unchanged closure on a sample of its points.

Every operation that is given a tensor with one row per point gets the sampled rows instead. That
is right only if the points do not interact, so the result is compared with the whole closure's.
"""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor, nn

from torch_gn.autograd.graph import attempt
from torch_gn.autograd.substitution import Substitution
from torch_gn.linalg import seeded
from torch_gn.objective.linearization import Linearization, Term
from torch_gn.objective.problem import Problem

_DIGITS = 0.25  # The share of them that high derivatives keep when the batch changes
_GOLDEN = (math.sqrt(5) - 1) / 2  # Its multiples spread most evenly.
MISFITS = (ValueError, IndexError, TypeError, AssertionError)
"""What else a closure may raise when it is given another number of points than it expects."""


class _Points:
    """Those of one batch: the first dimension of its largest equation."""

    def __init__(self, model: Linearization, equations: Sequence[bool]) -> None:
        terms = model.terms
        shapes = (term.source.shape for term in [*itertools.compress(terms, equations)] or terms)
        self.count = (max(shapes, key=torch.Size.numel) or (1,))[0]
        self.leaves = [x.detach() for x in model.graph.foreign if x.shape[:1] == (self.count,)]
        self.sampled = [(term.source.shape or (1,))[0] == self.count for term in terms]
        self.outputs = [term.outputs for term in terms]
        self.weights = torch.stack([term.total_weight() for term in terms])
        pairs = zip(self.outputs, self.sampled, strict=True)
        self.residuals = torch.cat([z.reshape(self.count, -1) for z, own in pairs if own], 1)

    def draw(self, share: float, seed: int) -> Tensor:
        """Half by their residuals, which are largest where the last samples said least.

        It is Ohlsson's sequential Poisson sampling, with numbers that keep ordered points spread.
        """
        sizes = self.residuals.norm(dim=1)
        offset = float(torch.rand((), generator=seeded(seed), device="cpu"))
        keys = (torch.arange(self.count, dtype=torch.float64, device="cpu") * _GOLDEN + offset) % 1
        keys = keys.to(sizes) / (1 + sizes / sizes.mean()).nan_to_num(1.0)
        count = min(math.ceil(share * self.count), self.count)
        return keys.topk(count, largest=False).indices.sort().values

    def agree(self, terms: list[Term], sample: Tensor, tolerance: float) -> bool:
        for whole, own, term in zip(self.outputs, self.sampled, terms, strict=True):
            expected = (whole.reshape(self.count, -1)[sample] if own else whole).flatten()
            if not (expected - term.outputs.flatten()).norm() <= tolerance * expected.norm():
                return False
        return True


class Subsampling:
    """The samples of a problem. Each takes the same share of every batch on every rank.

    Attributes:
        rows: The Jacobian's rows for the points of all batches and ranks.
    """

    def __init__(self, problem: Problem, equations: Sequence[bool] = ()) -> None:
        self._problem = problem
        with problem.ranks.together():
            parts = [_Points(batch, equations) for batch in problem.batches()]
            self._parts = parts
        self.rows = problem.ranks.add(sum(part.residuals.numel() for part in parts))[0]
        # One pass may serve all terms, with the points of the conditions first. Those all stay.
        more = (0 if problem.inputs is None else len(problem.inputs)) - parts[0].count
        self._kept = more if 0 < more < parts[0].count else 0

    @property
    def coordinates(self) -> Tensor | None:
        """The first batch's: what derivatives are taken in, or else the first module's input."""
        first = self._parts[0]
        inputs = self._problem.inputs
        found = first.leaves
        if not found and inputs is not None and len(inputs) == first.count + self._kept:
            found = [inputs.detach()[self._kept :]]
        return torch.column_stack(found) if found and all(x.ndim <= 2 for x in found) else None

    def draw(self, rows: float, seed: int) -> list[Tensor]:
        """For each of this rank's batches, its points in a sample of about so many rows."""
        return [part.draw(rows / self.rows, seed) for part in self._parts]

    def _substitution(self, count: int, pick: Callable[[Tensor], Tensor]) -> Substitution:
        kept = self._kept
        own = {id(p) for p in self._problem.parameters.tensors}
        made: dict[int, tuple[Tensor, Tensor]] = {}  # Holds the original, whose id must last.

        def stand_in(tensor: Tensor) -> Tensor:
            if not tensor.ndim or len(tensor) not in (count, kept + count):
                return tensor
            if id(tensor) in own or isinstance(tensor, nn.Parameter):
                return tensor
            if id(tensor) not in made:
                first = tensor[: len(tensor) - count]
                rest = pick(tensor[-count:])
                made[id(tensor)] = tensor, torch.cat([first, rest]) if len(first) else rest
            return made[id(tensor)][1]

        return Substitution(stand_in)

    @contextlib.contextmanager
    def replaced(self, pick: Callable[[int, Tensor], Tensor], point: Tensor) -> Iterator[Problem]:
        """The problem at ``point``, with ``pick(batch, rows)`` for all that has a row per point."""
        data = self._problem.data
        data.closure.replay.rewind()
        with data.at(point), contextlib.closing(data.anew()) as part:
            part.closure = data.closure.guarded(
                lambda: self._substitution(
                    self._parts[part.position].count, functools.partial(pick, part.position)
                )
            )
            yield Problem(part)

    def sampled(self, samples: list[Tensor], point: Tensor) -> AbstractContextManager[Any]:
        """The problem on some points, linearised at ``point``, where the parameters are held."""
        return self.replaced(lambda batch, rows: rows[samples[batch].to(rows.device)], point)

    def gains(self, part: Problem) -> list[float]:
        """The factor by which each term of a sample stands for the whole: 1 for a mean."""
        whole = self._problem.ranks.sum(torch.stack([p.weights for p in self._parts]).sum(0))
        share = part.total(lambda batch: torch.stack([t.total_weight() for t in batch.terms]))
        return (whole / share).where(share != 0, 1).tolist()

    def check(self, part: Problem, samples: list[Tensor]) -> None:
        """Raise unless a sample at the start gives its points their own residuals."""
        with part.ranks.together():
            for batch, points, sample in zip(part.batches(), self._parts, samples, strict=True):
                if not points.agree(batch.terms, sample, part.eps**_DIGITS):
                    raise ValueError("The closure gives a sample other residuals.")

    def works(self, samples: list[Tensor]) -> bool:
        """Whether the closure runs on a sample, and passes that `check`."""
        with attempt(*MISFITS), self.sampled(samples, self._problem.start) as part:
            self.check(part, samples)
            return True
        return False
