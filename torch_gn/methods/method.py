"""What all methods have in common: they propose a step, and their own state for the next."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from typing import Any, Generic, NamedTuple, Self, TypeVar

from torch import Tensor

from torch_gn import checks
from torch_gn.objective.data import Data
from torch_gn.objective.objective import Objective
from torch_gn.record import StepRecord
from torch_gn.steps.search import Search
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


class Plan(NamedTuple):
    """What has been selected for a step.

    Attributes:
        stochastic: Whether the data changes from step to step.
        equations: Whether exact steps weigh the terms and sample the points, as for a PINN.
        alternates: Whether exact steps and cheap ones take turns.
        trade_off: On fixed data, they do so by an exact step's price and its expected gain.
    """

    method: str
    reason: str
    stochastic: bool
    equations: bool = False
    alternates: bool = False
    trade_off: tuple[float, float] | None = None


@dataclass(frozen=True)
class Proposal(Generic[State]):
    """A step that has not been committed yet.

    Attributes:
        point: None if there is nothing to write.
        expected: The objective there, if it has a penalty that the record's ``new_loss`` lacks.
    """

    point: Tensor | None
    state: State
    record: StepRecord
    converged: bool = False
    expected: float | None = None


def searched(problem: Objective, search: Search, state: State, **record: Any) -> Proposal[State]:
    """The proposal for a step rule's search. ``record`` has the solver's fields."""
    trial = search.trial
    loss = problem.loss if trial is None else None if math.isnan(trial.loss) else trial.loss
    if trial is not None and trial.plain is not None:
        loss = trial.plain
    described = StepRecord(loss=problem.loss, new_loss=loss, damping=search.damping, **record)
    point = None if trial is None else problem.inside(problem.start + trial.move)
    return Proposal(point, state, described, search.converged)


class Method(ABC, Generic[State]):
    """One way to step. It is made for each step, and all that lasts is in its frozen state."""

    @abstractmethod
    def propose(self, problem: Any, state: State, plan: Plan) -> Proposal[State]:
        """One iteration."""


class ExactMethod(Method[State]):
    """An optimizer's own method. ``objective`` is what it needs to know of the closure."""

    objective: type[Objective] = Objective

    @abstractmethod
    def first_state(self) -> State:
        """The state before any step."""

    def evaluate(self, data: Data, state: State) -> Objective:
        """Run the closure for a step of this method."""
        return self.objective(data)

    def verifies(self, state: State) -> bool:
        """Whether convergence is put to the common test. The papers' own rules are not."""
        return False

    def recovered(self, state: State) -> State:
        """The state to go on with, once the common test has found a better point."""
        return self.first_state()
