"""Gives an optimizer cheap Kronecker steps beside its exact ones, and routes each call."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, ClassVar, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from torch_gn.autograd.kernels import full_precision, uninterrupted
from torch_gn.autograd.kinds import lacks_derivative
from torch_gn.objective import host
from torch_gn.objective.data import Data, ManyBatches
from torch_gn.objective.objective import Objective
from torch_gn.objective.problem import AnyLossProblem, Problem, SmoothProblem
from torch_gn.objective.ranks import Ranks
from torch_gn.objective.scalars import NoLossError
from torch_gn.objective.single_pass import SinglePass
from torch_gn.objective.survey import Survey, survey_problem
from torch_gn.optim.base import GaussNewtonOptimizer, Outcome, searched
from torch_gn.optim.kronecker_step import KroneckerStep
from torch_gn.optim.state import Memory, Options, Progress
from torch_gn.parameters import Parameters, trained
from torch_gn.record import SECANT, StepRecord
from torch_gn.steps.contest import Contest, StallContest, open_contest
from torch_gn.steps.length import StepLength
from torch_gn.steps.secant import SecantSearch
from torch_gn.steps.watch import BatchWatch
from torch_gn.stored import cloned

_SMALL = 10**5
_FIRST_GAIN = 0.5
_CHEAP_ONLY = (torch.bfloat16, torch.complex64, torch.complex128)


@dataclass(frozen=True, kw_only=True)
class HybridMemory(Memory):
    """The part that concerns cheap steps. Each parameter's own is in ``optimizer.state``.

    Attributes:
        contest: Chooses the kind of step.
        length: The rule for Kronecker steps, and ``secant`` that for secant steps.
        first_move: That of an exact first step, until the second shows whether it has paid.
        unfused: The loss holds a derivative of a fused kernel, which `Objective` can replace.
    """

    contest: Contest | None = None
    length: StepLength = field(default_factory=StepLength)
    secant: SecantSearch = field(default_factory=SecantSearch)
    first_move: Tensor | None = None
    unfused: bool = False


_O = TypeVar("_O", bound=Options)
_M = TypeVar("_M", bound=HybridMemory)


class HybridOptimizer(GaussNewtonOptimizer[_O, _M, Any]):
    """A step takes one of three routes.

    - With no closure, it is a cheap step from ``.grad``.
    - A cheap step on one batch in one process runs the closure once, untouched.
    - All others go through `Objective`, which can repeat the closure and sum over ranks.
    """

    _objective: type[Problem] = SmoothProblem
    _from_gradients: ClassVar[bool] = True
    """Whether a step may do without a closure, and without a known loss."""

    def _cheap(self) -> bool | None:
        """Whether the options ask for cheap steps or for exact ones. None leaves it open."""
        raise NotImplementedError

    def _blind(self) -> bool:
        return self._from_gradients and self._cheap() is not False

    def _linearized(self, source: Data | Objective) -> Any:
        """The problem that an exact step needs."""
        kind = AnyLossProblem if self._blind() else self._objective
        if isinstance(source, Data):
            return kind(source)
        return source if isinstance(source, self._objective) else kind.of(source)

    def _insisted(self, problem: Objective, memory: _M) -> tuple[bool, _M]:
        """Whether this loss needs exact steps whatever they cost, and what was learnt of it."""
        return False, memory

    def _reset_caches(self, process_group: Any) -> None:
        super()._reset_caches(process_group)
        self._single_pass = SinglePass()

    def _dtypes(self) -> tuple[torch.dtype, ...]:
        return super()._dtypes() + (_CHEAP_ONLY if self._blind() else ())

    def _step(self, closure: Callable[..., Any] | None, batches: Iterable[Any] | None) -> Any:
        # An update in place cannot be undone. So Ctrl-C waits until nothing else would be either.
        with contextlib.ExitStack() as self._ending:
            return self._routed(closure, batches)

    def _routed(self, closure: Callable[..., Any] | None, batches: Iterable[Any] | None) -> Any:
        if batches is not None or (closure is None and not self._blind()):
            return super()._step(closure, batches)
        if closure is None:
            self._take(KroneckerStep(self.param_groups, self.state), None, ())
            return None
        module = host.lightning_module(closure)
        if module is not None and self._blind() and host.edits_gradients(module):
            loss = closure()
            self._take(KroneckerStep(self.param_groups, self.state), None, ())
            return loss
        if not (callable(closure) and self._may_pass_once()):
            return super()._step(closure, batches)
        try:
            return self._pass_once(closure)
        except NoLossError:
            if module is None or not module.automatic_optimization:
                raise
            return self._first().new_zeros(())
        except RuntimeError as error:
            if not lacks_derivative(error):
                raise
        self._progress = (before := self._progress).but(memory=before.memory.but(unfused=True))
        try:
            return super()._step(closure, batches)
        except BaseException:
            self._progress = before
            raise

    def _may_pass_once(self) -> bool:
        progress, context = self._progress, self._context
        contest, watch = progress.memory.contest, progress.watch
        if context.last_group is not None or context.process_group is not None:
            return False
        if not context.met_ranks and dist.is_initialized() and dist.get_world_size() > 1:
            return False
        watching = watch.expected is not None or (
            self._options.stochastic is None and watch.wants_check
        )
        return (
            contest is not None
            and self._cheap() is not False
            and contest.kronecker
            and not progress.memory.unfused
            and contest.stochastic == self._is_stochastic(watch)
            and not watching
            and progress.trained == trained(self.param_groups)
        )

    def _pass_once(self, closure: Callable[[], Any]) -> Tensor:
        tensors = [p for p, moves in zip(self._all(), self._progress.trained, strict=True) if moves]
        length = self._progress.memory.length
        due = (Parameters(self.param_groups), length.steps) if length.survey_due else None
        with self._single_pass.undone_on_error(tensors, look=due is not None):
            loss, survey = self._single_pass.run(closure, tensors, due)
            step = KroneckerStep(self.param_groups, self.state, {p: p.grad for p in tensors}, loss)
            self._take(step, survey, tensors)
        return loss

    def _take(self, step: KroneckerStep, survey: Survey | None, tensors: Iterable[Tensor]) -> None:
        """Finish a step that needs no `Objective`."""
        progress, device = self._progress, self._first().device
        memory, watch, contest = progress.memory, progress.watch, progress.memory.contest
        stochastic = self._options.stochastic is not False
        if step.loss is not None and contest is not None:
            contest = contest.after(step.loss, memory.length.hurried)
            stochastic, watch = self._is_stochastic(watch), watch.passed(step.loss)
        with torch.no_grad(), full_precision(device):
            length = _with_repeats(memory, survey, Ranks(None, device))
            length, record = step.prepare(length, stochastic, survey, tensors)
            memory = memory.but(length=length, contest=contest, first_move=None)
            self._ending.enter_context(uninterrupted())
            step.commit()
            self._progress = progress.but(
                memory=memory, record=record, converged=False, watch=watch.expect(None)
            )

    def _precision(self, memory: _M) -> contextlib.AbstractContextManager[Any]:
        kronecker = memory.contest is not None and memory.contest.kronecker
        return contextlib.nullcontext() if kronecker else super()._precision(memory)

    def _linearize(self, data: Data, memory: _M) -> Objective:
        cheap = self._cheap() is not False and memory.contest is not None and memory.contest.cheap
        surveys = memory.length.survey_due and not (memory.contest and memory.contest.secant)
        return Objective(data) if cheap and not surveys else self._linearized(data)

    def _outcome(self, data: Data, problem: Any, progress: Progress[_M]) -> Outcome[_M]:
        memory, stochastic = progress.memory, self._is_stochastic(progress.watch)
        insists, memory = self._insisted(problem, memory)
        if insists or self._cheap() is False:
            return super()._outcome(data, problem, progress.but(memory=memory))
        contest = memory.contest
        if contest is None or not contest.suits(problem, stochastic):
            problem = self._linearized(problem)
            known = progress.watch.compared or self._options.stochastic is not None
            known = known or contest is not None or isinstance(data, ManyBatches)
            contest = self._open(problem, stochastic if known else None)
        after = contest.after(problem.loss, memory.length.hurried)
        own = {"contest": after, "length": memory.length, "first_move": None}
        if not contest.kronecker:
            own["length"] = memory.length.but(moved=True)
            outcome = self._searched_step(problem, memory, contest, stochastic)
            if contest.stochastic is None and outcome.point is not None:
                own["first_move"] = outcome.point - problem.start
            return dataclasses.replace(outcome, memory=outcome.memory.but(**own))
        if memory.first_move is not None and stochastic:
            trial = problem.evaluate(-memory.first_move)
            # On squares, even a small gain gives the weights their scale. A classifier saturates.
            risky = isinstance(problem, SmoothProblem) and not problem.is_least_squares()
            if trial.loss - problem.loss < (_FIRST_GAIN * abs(trial.loss) if risky else 0.0):
                record = StepRecord(loss=problem.loss, new_loss=trial.loss)
                return Outcome(problem.start + trial.move, self._first_memory().but(**own), record)
        return self._summed_step(problem, memory.but(**own), progress.watch)

    def _searched_step(
        self, problem: Objective, memory: _M, contest: Contest, stochastic: bool
    ) -> Outcome[_M]:
        """A secant step or an exact one. Where both are open, the exact one has the last word."""
        if contest.cheap:
            search, rule = memory.secant.step(problem, self._options.memory_budget)
            memory = memory.but(secant=rule)
            if not (search.converged and isinstance(contest, StallContest)):
                return searched(problem, search, memory, solver="secant", method=SECANT)
        problem = self._linearized(problem)
        return self._propose(problem, memory, stochastic)

    def _open(self, problem: Any, stochastic: bool | None) -> Contest:
        dtypes = {p.dtype for p in problem.parameters.tensors}
        if self._cheap() or not has_exact_dtypes(problem):
            secant = not (self._cheap() or stochastic is not False or torch.bfloat16 in dtypes)
            return Contest(cheap=True, stochastic=stochastic, rows=problem.rows, secant=secant)
        return open_contest(problem, stochastic, self._options.memory_budget)

    def _summed_step(self, problem: Objective, memory: _M, watch: BatchWatch) -> Outcome[_M]:
        """A cheap step on an objective. Its new loss tells the next step if the data changes."""
        length, tensors, survey = memory.length, problem.parameters.tensors, None
        unsure = watch.wants_check or watch.is_unsure(problem.size <= _SMALL)
        checking = unsure and self._options.stochastic is None
        states = cloned(dict(self.state)) if checking else self.state
        # Batches that may be either are taken to change, which is the careful choice.
        stochastic = memory.contest is None or memory.contest.stochastic is not False
        with full_precision(problem.start.device):
            if length.survey_due and isinstance(problem, SmoothProblem):
                survey = survey_problem(problem, length.steps)
            step = KroneckerStep(
                self.param_groups, states, problem.data_gradients(), problem.data_loss
            )
            length = _with_repeats(memory, survey, problem.ranks)
            length, record = step.prepare(length, stochastic, survey, tensors)
            if not checking:
                self._ending.enter_context(uninterrupted())
            step.commit()
        point = problem.parameters.read()
        if checking:
            record = record.but(new_loss=problem.evaluate(point - problem.start).loss)
            self._ending.enter_context(uninterrupted())
            self.state.update(states)
        return Outcome(point, memory.but(length=length), record)


def has_exact_dtypes(problem: Objective) -> bool:
    """Whether the parameters are of a kind that exact steps can take."""
    return not any(p.dtype in _CHEAP_ONLY for p in problem.parameters.tensors)


def _with_repeats(memory: HybridMemory, survey: Survey | None, ranks: Ranks) -> StepLength:
    """Count epochs for a small regression, which soon memorises. Larger models need many."""
    if survey is None or not (memory.contest and memory.contest.memorises):
        return memory.length
    return memory.length.but(repeats=memory.length.repeats.after(survey.inputs, ranks))
