"""A problem whose terms have other weights than the user gave them."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Generator, Iterator, Sequence

import torch
from torch import Tensor

from torch_gn.linalg import norm
from torch_gn.objective.batch import Batch, Trial
from torch_gn.objective.closure import Evaluation
from torch_gn.objective.linearization import JACOBIANS, Linearization, Term
from torch_gn.objective.problem import Problem


def _padded(factors: Sequence[float]) -> Iterator[float]:
    return itertools.chain(factors, itertools.repeat(1.0))


def _with_factors(model: Linearization, factors: Sequence[float]) -> list[tuple[Term, float]]:
    return list(zip(model.terms, _padded(factors), strict=False))


def _excess(model: Linearization, factors: Sequence[float]) -> Tensor:
    """What the factors add to a batch's loss."""
    pairs = _with_factors(model, factors)
    parts = ((factor - 1) * t.outer.value(t.outputs) for t, factor in pairs if factor != 1)
    return sum(parts, model.parameters.zeros())


class _Model(Batch):
    def __init__(self, plain: Batch, factors: Sequence[float]) -> None:
        vars(self).update(vars(plain))
        for cached in ("gradient", "slopes", "plan", "plain_plan", "stored", *JACOBIANS):
            vars(self).pop(cached, None)
        self.plain = plain
        self._pairs = _with_factors(plain, factors)
        self.terms = [self._scaled(term, factor) for term, factor in self._pairs]

    @staticmethod
    def _scaled(term: Term, factor: float) -> Term:
        weight = factor * term.weight
        outer = term.found.head.outer(weight).map(lambda field: field.to(weight.dtype))
        return dataclasses.replace(term, outer=outer, weight=weight)

    def excess_gradient(self) -> Tensor:
        pairs = [(term, factor) for term, factor in self._pairs if factor != 1]
        slopes = [(f - 1) * t.smooth.gradient(t.outputs) for t, f in pairs]
        return self.to_parameters([term for term, _ in pairs], slopes)

    @functools.cached_property
    def gradient(self) -> Tensor:
        return self.plain.gradient + self.excess_gradient()


class Reweighted(Problem):
    """The objective with one more factor on each term.

    Its trials carry the user's objective as ``plain``. The terms must be those of a plain sum.
    Without ``solves`` it only evaluates, which spares a backward pass. ``ridge`` is a weight decay
    on the network, which is no part of the user's objective either.
    """

    def __init__(
        self,
        plain: Problem,
        factors: Sequence[float],
        solves: bool = True,
        ridge: float = 0.0,
    ) -> None:
        vars(self).update(
            {k: v for k, v in vars(plain).items() if k not in ("sparse", "stagewise")}
        )
        self._factors = factors
        self._plain = plain
        if plain.single is not None:
            self.single = _Model(plain.single, factors)
        changes = self.total(functools.partial(self._changes, solves))
        excess, outer_square = changes[-2:].tolist()
        self.loss = plain.loss + excess
        self.data_loss = plain.data_loss + excess
        self.gradient = plain.gradient + (changes[:-2] if solves else 0)
        self._ridge = self._add_ridge(ridge) if ridge else None
        self.gradient_norm = norm(self.gradient)
        self.outer_norm = outer_square**0.5 or self.gradient_norm

    def _add_ridge(self, weight: float) -> Tensor:
        ridge = torch.full_like(self.start, weight)
        for at, size in self.parameters.constants().items():
            ridge[at : at + size] = 0
        self.decay = self.decay + ridge
        self.decays = True
        self.diagonal = self.diagonal + ridge
        self.gradient = self.gradient + ridge * self.start
        self.loss += float(ridge @ self.start.square()) / 2
        return ridge

    def evaluate(
        self, move: Tensor, outputs: bool = False, gradient: Tensor | None = None
    ) -> Trial:
        trial = super().evaluate(move, outputs, gradient)
        if self._ridge is None:
            return trial
        added = float(self._ridge @ (self.start + trial.move).square()) / 2
        plain = trial.loss if trial.plain is None else trial.plain
        return dataclasses.replace(trial, plain=plain - added)

    def _changes(self, solves: bool, model: Batch) -> Tensor:
        assert isinstance(model, _Model)
        excess = _excess(model.plain, self._factors)
        # The damping follows this norm, which must weigh the terms as the loss does, not twice.
        norms = zip(model.outer_norms(), _padded(self._factors), strict=False)
        square = torch.zeros_like(excess) + sum(n**2 / factor for n, factor in norms)
        gradient = [model.excess_gradient()] if solves else []
        return torch.cat([*gradient, torch.stack([excess, square])])

    def batches(self) -> Generator[Batch]:
        if self.single is not None:
            yield self.single
            return
        for batch in self._plain.batches():
            view = _Model(batch, self._factors)
            try:
                yield view
            finally:
                view.release()

    def _shift(self, evaluation: Evaluation, share: float) -> float:
        if not self._factors:
            return 0.0
        model = Linearization(evaluation, self.parameters, kinks=False)
        try:
            model.weigh_heads(share)
            return float(_excess(model, self._factors))
        finally:
            model.release()

    def close(self) -> None:
        """Let go of the graph."""
        if self.single is not None:
            self.single.release()
