"""Runs an unchanged closure on a sample of its points.

Every operation that is given a tensor with one row per point gets the sampled rows instead. That
is right only if the points do not interact, so the result is compared with the whole closure's.
"""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor, nn

from torch_gn.autograd.substitution import Substitution
from torch_gn.linalg import seeded
from torch_gn.objective.linearization import Term
from torch_gn.objective.problem import AnyLossProblem, SmoothProblem
from torch_gn.objective.terms import term_losses

_DIGITS = 0.25  # The share of them that high derivatives keep when the batch changes
_GOLDEN = (math.sqrt(5) - 1) / 2  # Its multiples spread most evenly.
_PROBES = 2048  # So many new points meet even a thin front, in a few tries.
_THINNED = 4  # A partner is the nearest of one point in so many, so that it may lie across a gap.
_MISFITS = (RuntimeError, ValueError, IndexError, TypeError, AssertionError)


class _Points:
    """Those of one batch: the first dimension of its largest term."""

    def __init__(self, terms: list[Term]) -> None:
        shape = max((term.source.shape for term in terms), key=torch.Size.numel)
        self.count = shape[0] if shape else 1
        self.sampled = [term.source.shape[:1] == (self.count,) for term in terms]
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
        count: The points of all batches and ranks, and ``rows`` the Jacobian's rows for them.
    """

    def __init__(self, problem: SmoothProblem) -> None:
        self._problem = problem
        with problem.ranks.together():
            self._parts = parts = [_Points(batch.model.terms) for batch in problem.batches()]
        self.count, self.rows = problem.ranks.add(
            sum(part.count for part in parts), sum(part.residuals.numel() for part in parts)
        )
        # One pass may serve all terms, with the points of the conditions first. Those all stay.
        more = (0 if problem.inputs is None else len(problem.inputs)) - parts[0].count
        self._kept = more if 0 < more < parts[0].count else 0

    def draw(self, rows: float, seed: int) -> list[Tensor]:
        """For each of this rank's batches, its points in a sample of about so many rows."""
        return [part.draw(rows / self.rows, seed) for part in self._parts]

    def _substitution(self, count: int, pick: Callable[[Tensor], Tensor]) -> Substitution:
        kept, own = self._kept, {id(p) for p in self._problem.parameters.tensors}
        made: dict[int, tuple[Tensor, Tensor]] = {}  # Holds the original, whose id must last.

        def stand_in(tensor: Tensor) -> Tensor:
            if not tensor.ndim or len(tensor) not in (count, kept + count):
                return tensor
            if id(tensor) in own or isinstance(tensor, nn.Parameter):
                return tensor
            if id(tensor) not in made:
                first, rest = tensor[: len(tensor) - count], pick(tensor[-count:])
                made[id(tensor)] = tensor, torch.cat([first, rest]) if len(first) else rest
            return made[id(tensor)][1]

        return Substitution(stand_in)

    @contextlib.contextmanager
    def _on(self, pick: Callable[[int, Tensor], Tensor], point: Tensor) -> Iterator[SmoothProblem]:
        data = self._problem.data
        data.closure.replay.rewind()
        with data.at(point), contextlib.closing(data.anew()) as part:
            part.closure = data.closure.guarded(
                lambda: self._substitution(
                    self._parts[part.position].count, functools.partial(pick, part.position)
                )
            )
            yield AnyLossProblem(part)

    def sampled(self, samples: list[Tensor], point: Tensor) -> AbstractContextManager[Any]:
        """The problem on some points, linearised at ``point``, where the parameters are held."""
        return self._on(lambda batch, rows: rows[samples[batch].to(rows.device)], point)

    def between(self, seed: int) -> tuple[list[float], bool]:
        """The terms' mean squares at new points, each between two that are near, if that works.

        They are exact if the coordinates are all that had to be interpolated, and no source.
        """
        problem, generator = self._problem, seeded(seed)
        count, inputs = self._parts[0].count, problem.inputs
        usable = inputs is not None and inputs.ndim == 2 and len(inputs) == count + self._kept
        if problem.ranks.add(not usable or count < _THINNED)[0] or inputs is None:
            return [], False
        places = inputs.detach()[-count:].to(problem.start.dtype)
        places = (places / places.std(0)).nan_to_num(0, 0, 0)
        order = torch.randperm(count, generator=generator, device="cpu").to(places.device)
        partners = order[: min(count // _THINNED, _PROBES)]
        # Another number than that of the points keeps the results from being replaced in turn.
        probes = torch.arange(_PROBES + (count == _PROBES or len(inputs) == _PROBES))
        firsts = order[len(partners) :][probes.to(order) % (count - len(partners))]
        seconds = partners[torch.cdist(places[firsts], places[partners]).argmin(1)]
        shares = torch.rand(len(firsts), generator=generator, device="cpu")
        columns = []

        def mixed(batch: int, rows: Tensor) -> Tensor:
            columns.append(0 if batch else rows[0].numel())
            if batch or not rows.is_floating_point():
                return rows[firsts.to(rows.device) % len(rows)]
            one, other = (rows[index.to(rows.device)].movedim(0, -1) for index in (firsts, seconds))
            return one.lerp(other, shares.to(rows)).movedim(-1, 0).contiguous()

        with contextlib.suppress(*_MISFITS), self._on(mixed, problem.start) as part:
            exact = not problem.ranks.add(sum(columns) > inputs.shape[1])[0]
            return term_losses(part, means=True), exact
        return [], False

    def gains(self, part: SmoothProblem) -> list[float]:
        """The factor by which each term of a sample stands for the whole: 1 for a mean."""
        whole = self._problem.ranks.sum(torch.stack([p.weights for p in self._parts]).sum(0))
        share = part.total(lambda batch: torch.stack([t.total_weight() for t in batch.model.terms]))
        return (whole / share).where(share != 0, 1).tolist()

    def works(self, samples: list[Tensor]) -> bool:
        """Whether the closure runs on a sample, and gives those points their own residuals."""
        problem = self._problem
        try:
            with self.sampled(samples, problem.start) as part, problem.ranks.together():
                triples = zip(part.batches(), self._parts, samples, strict=True)
                agree = [p.agree(b.model.terms, s, problem.eps**_DIGITS) for b, p, s in triples]
        except torch.OutOfMemoryError:
            raise
        except _MISFITS:
            return False
        return not problem.ranks.add(not all(agree))[0]
