"""What a problem is, as plain values. Each is measured when a rule first asks, and then remembered.

Costs are multiply-adds, estimated from shapes. No clock takes part, so runs repeat and ranks agree.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torch_gn.jacobian.sparse import MANY_UNKNOWNS, may_be_sparse, rough_squares
from torch_gn.jacobian.stages import couplings
from torch_gn.losses.nonsmooth import Kink
from torch_gn.losses.outer import Outer
from torch_gn.losses.smooth import (
    CrossEntropy,
    Exponential,
    Huber,
    Logistic,
    LogSumExp,
    QuadraticForm,
    Square,
)
from torch_gn.methods.gauss_newton.equations import first_sample
from torch_gn.objective.objective import Objective
from torch_gn.objective.problem import Problem
from torch_gn.objective.terms import is_plain_sum
from torch_gn.parameters import FEW_PARAMETERS
from torch_gn.solvers.quadratic import choice
from torch_gn.solvers.quadratic.choice import SMALL_COST

FIXED = "fixed"
CHANGING = "changing"
UNKNOWN = "unknown"

DEAR = 100.0  # Up to this many passes, an exact step pays wherever there is no noise,
DEAR_IF_SMALL = 300.0  # and up to this many if it is over in a moment.
# Where each unknown meets so many, factors fill in and gradients spread fast.
_MOST_NEIGHBOURS = 100
_CONDITION = 100.0  # Up to this, L-BFGS converges within the time of a sparse factorisation.
_ROUND = 20.0  # The fewest passes that show what cheap steps gain: one step of L-BFGS
# The loss's expected fall in an exact step: a poor one, and a proper one
_EXPECTED_FALL = (0.02, 0.5)
_UNBIASED = (Square, QuadraticForm, Huber, Logistic, CrossEntropy, LogSumExp, Exponential)


def _depends_on_labels(outer: Outer) -> bool:
    """A kink that is as steep on both sides weighs no label more than its opposite."""
    if isinstance(outer, Kink):
        return bool(torch.as_tensor(outer.low + outer.high).any())
    return outer.smooth and not isinstance(outer, _UNBIASED)


class Unmeasured(LookupError):
    """A rule needs a trait that is not known, and there is no problem to measure it on."""


class Traits:
    """Give it any traits that are known. ``linearized`` supplies the problem for the others.

    Attributes:
        data: `FIXED`, `CHANGING`, or in a first step `UNKNOWN`.
        resting: There is nothing to do.
        gradients_only: There is no closure, or only ``.grad`` says what the gradient is.
        asked: The method that the options ask for, if any.
        balanced: They ask for weights on the terms that stay.
        nonsmooth: The exact steps are prox-linear ones.
        uneven: The groups that move differ in ``lr`` or ``step_scale``.
        open_decay: A network has a weight decay that may be meant for AdamW.
        unrepeatable: The closure may be called only once in a step.
        fused: The graph holds fused attention or recurrent layers.
        bounded: Some parameters have bounds.
        constrained: The closure states constraints.
        stalled: The number of terms of a loss on which the steps for equations have stalled.
    """

    data = UNKNOWN
    resting = gradients_only = balanced = nonsmooth = uneven = open_decay = False
    unrepeatable = fused = bounded = constrained = False
    asked = ""
    stalled = 0
    budget = math.inf

    def __init__(self, linearized: Callable[[], Any] | None = None, **known: Any) -> None:
        vars(self).update(known)
        self._linearized = linearized
        self._passing = {"_linearized", "_passing"}

    @classmethod
    def recalled(
        cls, known: dict[str, Any], stochastic: bool | None, problem: Any, kind: type[Objective]
    ) -> Traits:
        """What is ``known`` holds while the data and the loss keep their kind.

        The rest is measured on an objective of that ``kind``, unless ``problem`` is None.
        """
        seen: dict[str, Any] = {"data": {True: CHANGING, False: FIXED, None: UNKNOWN}[stochastic]}
        if problem is not None:
            seen["differential"] = problem.differential
        if problem is not None and problem.edited:  # Once is enough.
            seen["modelless"] = True
        if isinstance(problem, Problem) and problem.differential:
            seen["terms"] = problem.ranks.largest(len(problem.term_rows))[0]
        if isinstance(problem, Problem) and not stochastic:
            seen["rows"] = problem.rows
        holds = all(known.get(name, value) == value for name, value in seen.items())
        return cls(problem and (lambda: kind.of(problem)), **(known if holds else {}) | seen)

    def given(self, **traits: Any) -> Traits:
        """Add some that hold for this step alone."""
        vars(self).update(traits)
        self._passing |= traits.keys()
        return self

    def known(self) -> dict[str, Any]:
        """Those to remember."""
        return {name: value for name, value in vars(self).items() if name not in self._passing}

    @property
    def _problem(self) -> Any:
        if self._linearized is None:
            raise Unmeasured
        return self._linearized()

    @property
    def fixed(self) -> bool:
        return self.data == FIXED

    @property
    def changing(self) -> bool:
        return self.data == CHANGING

    @property
    def few(self) -> bool:
        return self.size <= FEW_PARAMETERS

    @cached_property
    def size(self) -> int:
        return int(self._problem.size)

    @cached_property
    def rows(self) -> int:
        return int(self._problem.rows)

    @cached_property
    def network(self) -> bool:
        return bool(self._problem.parameters.is_network())

    @cached_property
    def half(self) -> bool:
        dtypes = {p.dtype for p in self._problem.parameters.tensors}
        return bool(dtypes & {torch.bfloat16, torch.float16})

    @cached_property
    def modelless(self) -> bool:
        """No term is recognised, the closure edits gradients or weights, or these are complex."""
        problem = self._problem
        imaginary = any(p.is_complex() for p in problem.parameters.tensors)
        return bool(problem.headless or problem.edited or imaginary)

    @cached_property
    def lacks_curvature(self) -> bool:
        return bool(self._problem.lacks_curvature)

    @cached_property
    def squares(self) -> bool:
        return bool(self._problem.is_least_squares())

    @cached_property
    def biased(self) -> bool:
        """Whether a batch's curvature depends on its labels, and so would weigh rare ones less."""
        with self._problem.first_batch() as batch:
            other = any(_depends_on_labels(term.outer) for term in batch.terms)
            other |= bool(batch.split.kinks or batch.split.unknown)
        return bool(self._problem.ranks.largest(other)[0])

    @cached_property
    def kinked(self) -> bool:
        return bool(self._problem.has_kinks())

    @cached_property
    def differential(self) -> bool:
        return bool(self._problem.differential)

    @cached_property
    def equations(self) -> int:
        """The number of terms of a plain sum of squares that holds derivatives, or else zero."""
        usable = self.differential and not (self.half or self.modelless)
        if not (usable and is_plain_sum(self._problem, squares=True)):
            return 0
        return int(self._problem.ranks.largest(len(self._problem.term_rows))[0])

    @cached_property
    def sample_price(self) -> float:
        """An exact step on a sample of their points, in passes. On a tall one it counts as 0."""
        with first_sample(self._problem) as sample:
            one_pass = choice.gradient_cost(sample)
            direct, cost = choice.exact_cost(sample, self.budget, one_pass)
            return math.inf if not direct else cost / one_pass * (sample.rows < sample.size)

    @cached_property
    def pass_cost(self) -> float:
        """A forward and a backward pass."""
        return choice.gradient_cost(self._problem)

    @cached_property
    def exact(self) -> tuple[bool, float]:
        """Whether an exact step would factor a dense matrix, and its cost."""
        return choice.exact_cost(self._problem, self.budget, self.pass_cost)

    @property
    def direct(self) -> bool:
        return self.exact[0]

    @property
    def cost(self) -> float:
        return self.exact[1]

    @property
    def price(self) -> float:
        return self.cost / self.pass_cost

    @property
    def affordable(self) -> bool:
        return self.direct and self.price <= (DEAR_IF_SMALL if self.cost <= SMALL_COST else DEAR)

    @cached_property
    def structured(self) -> bool:
        """Whether the Riccati or the sparse solver applies, and is worth its factorisations."""
        return not self.gradients_suffice and bool(
            choice.structured(self._problem, _MOST_NEIGHBOURS)
        )

    @cached_property
    def gradients_suffice(self) -> bool:
        """Whether a problem that may be sparse would gain too little from each factorisation.

        The model knows nothing of a kink, as in total variation. And where penalties give every
        unknown a fair share of its curvature, factors only win on plain squares.
        """
        problem = self._problem
        batch = self._problem.alone
        if batch is None or self.size <= MANY_UNKNOWNS:
            return False
        diagonal = problem.diagonal
        if not may_be_sparse(batch.graph) or couplings(batch.graph):
            return False
        if batch.split.kinks and not batch.split.branched:
            return True
        least = float(diagonal.min()) if isinstance(diagonal, Tensor) else diagonal
        if not least or is_plain_sum(problem, squares=True):
            return False
        return bool(rough_squares(batch.whitened).mean() < _CONDITION * least)

    @cached_property
    def trade_off(self) -> tuple[float, float]:
        """For taking turns on fixed data: an exact step's price, and its expected gain."""
        if self.few:
            return _ROUND, _EXPECTED_FALL[False]
        sparse = choice.may_solve_sparsely(self._problem)
        price = min(self.price, self.size**3 / 6 / self.pass_cost if sparse else math.inf)
        proper = (sparse or self.direct) and not (self.lacks_curvature or self.gradients_suffice)
        return max(price, _ROUND), _EXPECTED_FALL[proper]
