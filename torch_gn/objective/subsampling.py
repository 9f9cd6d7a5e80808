"""Runs an unchanged closure on a sample of its points.

Every operation that is given a tensor with one row per point gets the sampled rows instead. That
is right only if the points do not interact, so the result is compared with the whole closure's.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import torch
from torch import Tensor, nn

from torch_gn.autograd.substitution import Substitution
from torch_gn.linalg import seeded
from torch_gn.objective.data import OneBatch
from torch_gn.objective.linearization import Term
from torch_gn.objective.problem import AnyLossProblem, SmoothProblem

_DIGITS = 0.25  # The share of them that high derivatives keep when the batch changes


class Subsampling:
    """The samples of a problem with a single batch.

    Attributes:
        count: The points, which are the first dimension of the largest term.
        rows_per_point: The Jacobian's rows that each of them gives.
    """

    def __init__(self, problem: SmoothProblem) -> None:
        assert problem.single is not None
        self._problem, self._terms = problem, problem.single.model.terms
        shape = max((term.source.shape for term in self._terms), key=torch.Size.numel)
        self.count = shape[0] if shape else 1
        self.rows_per_point = sum(t.source.size for t in self._terms if self._is_sampled(t))
        self.rows_per_point //= self.count
        # One pass may serve all terms, with the points of the conditions first. Those all stay.
        together = 0 if problem.inputs is None else len(problem.inputs)
        self._kept = together - self.count if self.count < together < 2 * self.count else 0

    def _is_sampled(self, term: Term) -> bool:
        return term.source.shape[:1] == (self.count,)

    def draw(self, count: int, seed: int) -> Tensor:
        """One point from each of ``count`` equal stretches, which keeps ordered points spread."""
        places = torch.arange(count, device="cpu")
        places = places + torch.rand(
            count, generator=seeded(seed), dtype=torch.float64, device="cpu"
        )
        return (places * (self.count / count)).long().to(self._problem.start.device)

    def _substitution(self, sample: Tensor) -> Substitution:
        kept, own = self._kept, {id(p) for p in self._problem.parameters.tensors}
        joined = torch.cat([torch.arange(kept, device=sample.device), kept + sample])
        picks = {self.count: sample, kept + self.count: joined}
        made: dict[int, tuple[Tensor, Tensor]] = {}  # Holds the original, whose id must last.

        def stand_in(tensor: Tensor) -> Tensor:
            if not tensor.ndim or len(tensor) not in picks:
                return tensor
            if id(tensor) in own or isinstance(tensor, nn.Parameter):
                return tensor
            if id(tensor) not in made:
                made[id(tensor)] = tensor, tensor[picks[len(tensor)].to(tensor.device)]
            return made[id(tensor)][1]

        return Substitution(stand_in)

    @contextlib.contextmanager
    def sampled(self, sample: Tensor, point: Tensor) -> Iterator[SmoothProblem]:
        """The problem on some points, linearised at ``point``, where the parameters are held."""
        data = self._problem.data
        closure = data.closure.guarded(lambda: self._substitution(sample))
        closure.replay.rewind()
        with data.at(point):
            with contextlib.closing(OneBatch(closure, data.parameters, data.context)) as part:
                yield AnyLossProblem(part)

    def gains(self, part: SmoothProblem) -> list[float]:
        """The factor by which each term of a sample stands for the whole: 1 for a mean."""
        assert part.single is not None
        pairs = zip(self._terms, part.single.model.terms, strict=True)
        totals = torch.stack([torch.stack([a.total_weight(), b.total_weight()]) for a, b in pairs])
        return [whole / share if share else 1.0 for whole, share in totals.tolist()]

    def works(self, sample: Tensor) -> bool:
        """Whether the closure runs on a sample, and gives those points their own residuals."""
        try:
            with self.sampled(sample, self._problem.start) as part:
                assert part.single is not None
                pairs = zip(self._terms, part.single.model.terms, strict=True)
                return all(self._agree(*pair, sample) for pair in pairs)
        except torch.OutOfMemoryError:
            raise
        except (RuntimeError, ValueError, IndexError, TypeError, AssertionError):
            return False

    def _agree(self, whole: Term, part: Term, sample: Tensor) -> bool:
        expected, found = whole.outputs, part.outputs.flatten()
        if self._is_sampled(whole):
            expected = expected.reshape(self.count, -1)[sample]
        if expected.numel() != len(found):
            return False
        tolerance = self._problem.eps**_DIGITS * expected.norm()
        return bool((expected.flatten() - found).norm() <= tolerance)
