"""What all methods have in common: they propose a step, and their own state for the next."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, fields
from typing import Any, Generic, NamedTuple, Self, TypeVar

from torch import Tensor

from torch_gn import checks
from torch_gn.objective.batch import Trial
from torch_gn.objective.data import Data
from torch_gn.objective.problem import Problem
from torch_gn.record import StepRecord
from torch_gn.stored import Stored

State = TypeVar("State", bound=Stored | None)


@dataclass(frozen=True, kw_only=True)
class Options:
    """Settings of a whole optimizer, as opposed to those of a parameter group."""

    stochastic: bool | None
    memory_budget: float

    @classmethod
    def among(cls, arguments: dict[str, Any], **others: Any) -> Self:
        """From a constructor's ``locals()``, and ``others`` in place of some."""
        return cls(**{field.name: arguments[field.name] for field in fields(cls)} | others)

    def __post_init__(self) -> None:
        checks.one_of("stochastic", self.stochastic, (None, True, False))
        checks.number("memory_budget", self.memory_budget)


@dataclass(frozen=True)
class Facts(Stored, tag="facts"):
    """What each step shows of a problem. A choice of method holds for as long as these do.

    Attributes:
        rows: The Jacobian's, on fixed data.
        terms: The number of the loss's terms, if it holds derivatives of the model.
        stalled: The steps for a PINN have stalled on that loss.
        modelless: No term is recognised, the closure edits gradients or parameters, or these are
            complex.
        lacks_curvature: Some smooth term is not recognised.
        uneven: The groups that move differ in ``lr`` or ``step_scale``.
    """

    rows: int = 0
    terms: int = 0
    stalled: bool = False
    modelless: bool = False
    lacks_curvature: bool = False
    constrained: bool = False
    bounded: bool = False
    uneven: bool = False


@dataclass(frozen=True)
class Plan(Stored, tag="plan"):
    """The method that has been chosen, and why.

    Attributes:
        stochastic: Whether the data changes from step to step.
        equations: Whether exact steps weigh the terms and sample the points, as for a PINN.
        hands_over: Whether exact steps may take over later.
        exact_price: For that, on fixed data: an exact step's cost in gradient evaluations,
        exact_gain: and the share of the loss that the first one is expected to remove.
    """

    method: str
    reason: str
    stochastic: bool = False
    equations: bool = False
    hands_over: bool = False
    exact_price: float = 0.0
    exact_gain: float = 0.0
    facts: Facts = field(default_factory=Facts)


class Search(NamedTuple):
    """The end of a search.

    Attributes:
        trial: The point to move to, or None if no step lowers the loss.
        damping: The damping of that step.
        following: The damping to start from next time, for the same outer gradient.
        indefinite: A solve failed on the way.
        converged: No step can lower the loss any more.
    """

    trial: Trial | None
    damping: float
    following: float
    indefinite: bool = False
    converged: bool = False


@dataclass(frozen=True)
class Proposal(Generic[State]):
    """A step that has not been committed yet. ``point`` is None if there is nothing to write."""

    point: Tensor | None
    state: State
    record: StepRecord
    converged: bool = False


def searched(problem: Problem, search: Search, state: State, **record: Any) -> Proposal[State]:
    """The proposal for a step rule's search. ``record`` has the solver's fields."""
    trial = search.trial
    loss: float | None
    if trial is None:
        loss = problem.loss
    elif trial.plain is not None:
        loss = trial.plain
    else:
        loss = None if math.isnan(trial.loss) else trial.loss
    described = StepRecord(loss=problem.loss, new_loss=loss, damping=search.damping, **record)
    point = None if trial is None else problem.inside(problem.start + trial.move)
    return Proposal(point, state, described, search.converged)


class Method(ABC, Generic[State]):
    """One way to step. It is made for each step, and all that lasts is in its frozen state."""

    @abstractmethod
    def propose(self, problem: Any, state: State, plan: Plan) -> Proposal[State]:
        """One iteration."""


class ExactMethod(Method[State]):
    """An optimizer's own method."""

    repeats_closure = True
    """Whether its trial points need a closure that gives the same loss at the same point."""
    has_more_unknowns = False
    """Whether it may have work left although the gradient in the parameters is zero."""

    @abstractmethod
    def first_state(self) -> State:
        """The state before any step."""

    def evaluate(self, data: Data, state: State) -> Problem:
        """Run the closure for a step of this method."""
        return Problem(data)

    def verifies(self, state: State) -> bool:
        """Whether convergence is put to the common test. The papers' own rules are not."""
        return False

    def recovered(self, state: State) -> State:
        """The state to go on with, once the common test has found a better point."""
        return self.first_state()
