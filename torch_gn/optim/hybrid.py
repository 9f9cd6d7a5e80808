"""Gives an optimizer cheap Kronecker steps beside its exact ones, and routes each call."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from torch_gn.autograd.kernels import uninterrupted
from torch_gn.autograd.kinds import lacks_derivative
from torch_gn.objective import host
from torch_gn.objective.data import Data, ManyBatches
from torch_gn.objective.objective import Objective
from torch_gn.objective.problem import AnyLossProblem, Problem, SmoothProblem
from torch_gn.objective.scalars import FinishedLoss, NoLossError
from torch_gn.objective.single_pass import SinglePass
from torch_gn.optim.base import Outcome, searched
from torch_gn.optim.cheap import CheapMemory, CheapStepOptimizer
from torch_gn.optim.state import Options, Progress
from torch_gn.parameters import trained
from torch_gn.record import SECANT, StepRecord
from torch_gn.steps.contest import Contest, StallContest, open_contest
from torch_gn.steps.secant import SecantSearch
from torch_gn.steps.watch import BatchWatch
from torch_gn.stored import cloned

_SMALL = 10**5
_FIRST_GAIN = 0.5
_CHEAP_ONLY = (torch.bfloat16, torch.float16, torch.complex64, torch.complex128)


@dataclass(frozen=True, kw_only=True)
class HybridMemory(CheapMemory):
    """What decides between cheap steps and exact ones.

    Attributes:
        contest: Chooses the kind of step.
        secant: The rule for secant steps.
        first_move: That of an exact first step, until the second shows whether it has paid.
        unfused: The loss holds a derivative of a fused kernel, which `Objective` can replace.
        simple: The closure needs no watching while only its gradient is wanted.
    """

    contest: Contest | None = None
    secant: SecantSearch = field(default_factory=SecantSearch)
    first_move: Tensor | None = None
    unfused: bool = False
    simple: bool = False


_O = TypeVar("_O", bound=Options)
_M = TypeVar("_M", bound=HybridMemory)


class HybridOptimizer(CheapStepOptimizer[_O, _M]):
    """A step takes one of three routes.

    - If the gradients are left to the user, it is a cheap step from ``.grad``.
    - A cheap step on one batch in one process runs the closure once, untouched.
    - All others go through `Objective`, which can repeat the closure and sum over ranks.
    """

    _objective: type[Problem] = SmoothProblem

    def _cheap(self) -> bool | None:
        """Whether the options ask for cheap steps or for exact ones. None leaves it open."""
        raise NotImplementedError

    def _linearized(self, source: Data | Objective) -> Any:
        """The problem that an exact step needs."""
        kind = AnyLossProblem if self._needs_no_closure() else self._objective
        if isinstance(source, Data):
            return kind(source)
        return source if isinstance(source, self._objective) else kind.of(source)

    def _insisted(self, problem: Objective, memory: _M, stochastic: bool | None) -> tuple[bool, _M]:
        """Whether this loss needs exact steps whatever they cost, and what was learnt of it."""
        return False, memory

    def _reset_caches(self, process_group: Any) -> None:
        super()._reset_caches(process_group)
        self._single_pass = SinglePass()

    def _dtypes(self) -> tuple[torch.dtype, ...]:
        return super()._dtypes() + (_CHEAP_ONLY if self._needs_no_closure() else ())

    def _step(
        self,
        closure: Callable[..., Any] | None,
        batches: Iterable[Any] | None,
        untouched: bool = False,
    ) -> Any:
        # An update in place cannot be undone. So Ctrl-C waits until nothing else would be either.
        with contextlib.ExitStack() as self._ending:
            if batches is not None or not self._needs_no_closure():
                return self._with_closure(closure, batches)
            try:
                if closure is not None and not self._leaves_gradients(closure):
                    return self._with_closure(closure, None)
                loss = None if closure is None else self._called(closure)
            except FinishedLoss as finished:
                (loss,), self._finished = finished.args, True
            self._take(None)
            return loss

    def _with_closure(
        self, closure: Callable[..., Any] | None, batches: Iterable[Any] | None
    ) -> Any:
        before = self._progress
        once = batches is None and callable(closure) and self._may_pass_once()
        untouched = before.memory.simple and self._is_settled()
        if not (once or untouched):
            return super()._step(closure, batches)
        try:
            return self._pass_once(closure) if once else super()._step(closure, batches, untouched)
        except NoLossError:
            module = host.lightning_module(closure)
            if module is None or not module.automatic_optimization:
                raise
            return self._first().new_zeros(())
        except RuntimeError as error:
            if not lacks_derivative(error):
                raise
        self._progress = before.but(memory=before.memory.but(unfused=True))
        try:
            return super()._step(closure, batches)
        except BaseException:
            self._progress = before
            raise

    def _is_settled(self) -> bool:
        """Whether the next step is known to be a Kronecker step."""
        progress, cheap = self._progress, self._cheap()
        contest = progress.memory.contest
        if cheap is False or progress.memory.unfused:
            return False
        return cheap or (
            contest is not None
            and contest.kronecker
            and contest.stochastic == self._is_stochastic(progress.watch)
            and progress.trained == trained(self.param_groups)
        )

    def _may_pass_once(self) -> bool:
        watch, context = self._progress.watch, self._context
        if context.last_group is not None or context.process_group is not None:
            return False
        if not context.met_ranks and dist.is_initialized() and dist.get_world_size() > 1:
            return False
        watching = watch.expected is not None or (self._may_check() and watch.wants_check)
        return self._is_settled() and not watching and any(trained(self.param_groups))

    def _may_check(self) -> bool:
        """Whether it has to be found out if the data changes."""
        return self._options.stochastic is None and not self._cheap()

    def _is_stochastic(self, watch: BatchWatch) -> bool:
        if self._cheap():
            return self._options.stochastic is not False
        return super()._is_stochastic(watch)

    def _pass_once(self, closure: Any) -> Tensor:
        tensors = [*itertools.compress(self._all(), trained(self.param_groups))]
        prepared = self._is_prepared()
        with self._single_pass.undone_on_error(tensors):
            loss = self._single_pass.run(closure, tensors, prepared)
            self._take(float(loss))
        return loss

    def _take(self, loss: float | None) -> None:
        """Step from ``.grad``."""
        progress = self._progress
        memory, watch = progress.memory, progress.watch
        gradients = {p: p.grad for p in self._all() if loss is None or p.requires_grad}
        memory, record = self._kronecker_step(memory, gradients, self.state, loss)
        record = record.but(stochastic=self._options.stochastic is not False)
        if (total := record.loss) is not None and memory.contest is not None:
            memory = memory.but(contest=memory.contest.after(total))
            record, watch = record.but(stochastic=self._is_stochastic(watch)), watch.passed(total)
        self._progress = progress.but(
            memory=memory.but(first_move=None),
            record=record,
            converged=False,
            watch=watch.expect(None),
        )

    def _precision(self, memory: _M) -> contextlib.AbstractContextManager[Any]:
        kronecker = memory.contest is not None and memory.contest.kronecker
        return contextlib.nullcontext() if kronecker else super()._precision(memory)

    def _linearize(self, data: Data, memory: _M) -> Objective:
        cheap = self._cheap() is not False and memory.contest is not None and memory.contest.cheap
        return Objective(data) if cheap or self._cheap() else self._linearized(data)

    def _outcome(self, data: Data, problem: Any, progress: Progress[_M]) -> Outcome[_M]:
        memory, stochastic = progress.memory, self._is_stochastic(progress.watch)
        memory = memory.but(simple=data.closure.simple)
        if self._cheap():
            return self._summed_step(problem, memory, progress.watch)
        contest, watch = memory.contest, progress.watch
        known = watch.compared or self._options.stochastic is not None or contest is not None
        seen = stochastic if known or isinstance(data, ManyBatches) else None
        if contest is not None and not contest.suits(problem, stochastic):
            if data.closure.untouched:  # Its graph cannot be read again, so the next step chooses.
                return self._summed_step(problem, memory.but(simple=False), watch)
            problem, contest = self._linearized(problem), None
        insists, memory = self._insisted(problem, memory, seen)
        if insists or self._cheap() is False:
            return super()._outcome(data, problem, progress.but(memory=memory.but(contest=contest)))
        if progress.record is None and problem.parameters.is_network():
            self._check_decay(problem.data_loss, [])
        contest = contest or self._open(problem, seen)
        last = progress.record
        iterations = max(last.trials, 1) if last is not None and last.method == SECANT else 1
        own = {
            "contest": contest.after(problem.loss, iterations),
            "schedule": memory.schedule,
            "first_move": None,
        }
        if not contest.kronecker:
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
        if not has_exact_dtypes(problem):
            secant = stochastic is False and not dtypes & {torch.bfloat16, torch.float16}
            return Contest(cheap=True, stochastic=stochastic, rows=problem.rows, secant=secant)
        return open_contest(problem, stochastic, self._options.memory_budget)

    def _summed_step(self, problem: Objective, memory: _M, watch: BatchWatch) -> Outcome[_M]:
        """A cheap step on an objective. Its new loss tells the next step if the data changes."""
        checking = self._may_check() and (
            watch.wants_check or watch.is_unsure(problem.size <= _SMALL)
        )
        states = cloned(dict(self.state)) if checking else self.state
        memory, record = self._kronecker_step(
            memory, problem.data_gradients(), states, problem.data_loss
        )
        point = problem.parameters.read()
        if checking:
            record = record.but(new_loss=problem.evaluate(point - problem.start).loss)
            self._ending.enter_context(uninterrupted())
            self.state.update(states)
        return Outcome(point, memory, record)


def has_exact_dtypes(problem: Objective) -> bool:
    """Whether the parameters are of a kind that exact steps can take."""
    return not any(p.dtype in _CHEAP_ONLY for p in problem.parameters.tensors)
