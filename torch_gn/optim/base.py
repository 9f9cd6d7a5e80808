"""What all four optimizers share: an all-or-nothing step."""

from __future__ import annotations

import contextlib
import functools
import math
import warnings
import weakref
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, TypeVar

import torch
from torch import Tensor

from torch_gn.autograd import runtime
from torch_gn.autograd.kernels import without_tf32
from torch_gn.linalg import read
from torch_gn.objective import host
from torch_gn.objective.closure import Closure, Guard
from torch_gn.objective.data import Context, Data, ManyBatches, OneBatch
from torch_gn.objective.objective import Objective
from torch_gn.objective.problem import Problem
from torch_gn.objective.scalars import FinishedLoss, NoLossError
from torch_gn.optim import verdict
from torch_gn.optim.groups import check_group
from torch_gn.optim.state import Memory, Options, Progress, StoredOptimizer
from torch_gn.parameters import Parameters, check_parameters, is_decoupled, trained
from torch_gn.record import StepRecord
from torch_gn.steps.damping import Search
from torch_gn.steps.stopping import has_underflowed
from torch_gn.steps.watch import BatchWatch

_OVERRULED = (
    "The closure or a hook changes gradients or parameters, which this solver of {} cannot follow. "
    "Use RGGN with its defaults, or ProxLinear(bounds=...), or put a mask into the model."
)
_NEEDS_CLOSURE = (
    "{} needs a closure that computes the loss, because it evaluates it more than once:\n"
    "    def closure(): return loss_fn(model(x), y)\n"
    "    optimizer.step(closure)\n"
    "A GradScaler, and so Lightning's 16-mixed, passes none: use bfloat16 instead."
)

_O = TypeVar("_O", bound=Options)
_M = TypeVar("_M", bound=Memory)
_P = TypeVar("_P", bound=Objective)


@dataclass(frozen=True)
class Outcome(Generic[_M]):
    """The result of a step that has not been committed yet."""

    point: Tensor | None
    memory: _M
    record: StepRecord
    converged: bool = False


def searched(problem: Objective, search: Search, memory: _M, **record: Any) -> Outcome[_M]:
    """The outcome of a step rule's search. ``record`` has the solver's fields."""
    trial = search.trial
    loss = problem.loss if trial is None else None if math.isnan(trial.loss) else trial.loss
    if trial is not None and trial.plain is not None:
        loss = trial.plain
    described = StepRecord(loss=problem.loss, new_loss=loss, damping=search.damping, **record)
    point = None if trial is None else problem.start + trial.move
    if point is not None and problem.box is not None:
        point = point.clamp(*problem.box)
    return Outcome(point, memory, described, search.converged)


class GaussNewtonOptimizer(StoredOptimizer[_O, _M], Generic[_O, _M, _P]):
    """Runs the closure, lets a subclass propose a step, and commits it or undoes everything."""

    _kinks: ClassVar[bool] = False
    """Whether non-smooth losses are recognised."""
    _objective: type[_P]
    """What a step needs to know of the closure."""

    def __init__(
        self, params: Any, defaults: dict[str, Any], options: _O, process_group: Any
    ) -> None:
        self._options = options
        self._progress = Progress(self._first_memory())
        self._reset_caches(process_group)
        super().__init__(params, defaults)

    def _reset_caches(self, process_group: Any) -> None:
        self._context = Context(self._name, process_group)
        self._guards: dict[str, Guard] = getattr(self, "_guards", {})
        self._left: dict[int, tuple[weakref.ref[Tensor], int]] = {}  # The last gradients

    def _needs_no_closure(self) -> bool:
        """Whether a step may come from ``.grad`` alone, or from a loss of no known kind."""
        return False

    def _gradients(self) -> list[Tensor]:
        return [gradient for p in self._all() if (gradient := p.grad) is not None]

    def _is_prepared(self) -> bool:
        """Whether any parameter has a gradient that is newer than the last step."""
        used = {key: version for key, (alive, version) in self._left.items() if alive() is not None}
        return any(used.get(id(gradient)) != gradient._version for gradient in self._gradients())

    def _dtypes(self) -> tuple[torch.dtype, ...]:
        return torch.float32, torch.float64

    def _propose(self, problem: _P, memory: _M, stochastic: bool) -> Outcome[_M]:
        """One iteration of the method."""
        raise NotImplementedError

    @property
    def converged(self) -> bool:
        """Whether the last step found that it could not improve on the parameters any more."""
        return self._progress.converged

    @property
    def last_step(self) -> StepRecord | None:
        """The record of the last step, or None before the first."""
        return self._progress.record

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters. What the optimizer has learnt about the problem starts afresh."""
        super().add_param_group(param_group)
        try:
            self._check_group(self.param_groups[-1])
            tensors = [p for p in self._all() if p.requires_grad]
            check_parameters(tensors, self._dtypes(), shards=self._needs_no_closure())
        except ValueError:
            self.param_groups.pop()
            raise

    def _check_group(self, group: dict[str, Any]) -> None:
        check_group(group, self.defaults, vars(self._options), self._name)

    @runtime.never_compiled
    def step(  # type: ignore[override]
        self, closure: Callable[..., Any] | None = None, *, batches: Iterable[Any] | None = None
    ) -> Tensor:
        """Take one step.

        Args:
            closure: Computes and returns the loss. ``zero_grad`` and ``backward`` are optional.
                It may be called several times. Without one, `RGGN` steps from ``.grad``.
            batches: If given, the closure takes one batch as its argument, and the step is on
                the mean over all batches. Only one batch's graph is in memory at a time.

        Returns:
            The closure's loss before the step, detached, or None without a closure.
        """
        for group in self.param_groups:
            self._check_group(group)
        if closure is None and not any(group["lr"] for group in self.param_groups):
            # This is how torch.distributed.checkpoint asks a fresh optimizer to make its state.
            if self.last_step is not None:
                self._progress = self._progress.but(record=StepRecord(loss=None))
            return None  # type: ignore[return-value]
        module = host.lightning_module(closure)
        if closure is not None and module is not None and host.only_looks(module):
            return closure()  # type: ignore[no-any-return]
        self._unpack_state()
        self._notice_clearing()
        try:
            loss: Tensor = self._step(closure, batches)
        except FinishedLoss:
            raise TypeError(_NEEDS_CLOSURE.format(self._name)) from None
        finally:
            host.allow_backward(False)
        self._mark_state()
        self._left = {id(g): (weakref.ref(g), g._version) for g in self._gradients()}
        return loss

    def _step(
        self,
        closure: Callable[..., Any] | None,
        batches: Iterable[Any] | None,
        untouched: bool = False,
    ) -> Any:
        if not callable(closure):
            raise TypeError(_NEEDS_CLOSURE.format(self._name))
        if isinstance(batches, Iterator):
            raise TypeError(
                "batches is an iterator, which can be read only once, but a step passes over it "
                "several times. Pass a DataLoader or a list."
            )
        parameters = Parameters(self.param_groups)
        check_parameters(parameters.tensors, self._dtypes())
        guards, module = list(self._guards.values()), host.lightning_module(closure)
        if module is not None:
            host.check_trainer(module, self._name)
            if batches is None:
                guards.append(functools.partial(host.first_result_kept, closure))
            else:
                closure = host.with_batch_argument(closure)
        prepared = batches is None and self._is_prepared()
        runner = Closure(closure, parameters.tensors, self._kinks, guards, prepared, untouched)
        for child in () if module is None else module.modules():
            runner.replay.watch(child)
        if batches is None:
            data: Data = OneBatch(runner, parameters, self._context)
        else:
            data = ManyBatches(runner, parameters, self._context, batches)
        try:
            return self._transaction(data)
        except NoLossError:
            if module is None or not module.automatic_optimization or runner.calls > 1:
                raise
            return parameters.zeros()  # A training_step that returns None skips its batch.

    def _continued(self) -> Progress[_M]:
        """The progress, unless other parameters move now. What is known of the data stays."""
        before, sizes = self._progress, trained(self.param_groups)
        if before.trained in (sizes, ()):
            return before.but(trained=sizes)
        self._context.hints.clear()
        watch = before.watch.expect(None) if before.watch.changing else BatchWatch()
        return Progress(self._first_memory(), watch, trained=sizes)

    def _transaction(self, data: Data) -> Tensor:
        closure, parameters, before = data.closure, data.parameters, self._progress
        gradients = [p.grad for p in parameters.tensors]
        progress = self._continued()
        try:
            with (
                runtime.plain_checkpoints() if closure.untouched else runtime.transparent_graph(),
                closure.without_autocast(),
                closure.hooks.aside(),
                self._precision(progress.memory),
                torch.no_grad(),
            ):
                problem = self._linearize(data, progress.memory)
                self._progress = self._advance(data, problem, progress)
                return problem.finish()
        except FinishedLoss:  # Nothing was tried, so all that the closure has done stands.
            raise
        except BaseException:
            self._progress = before
            self._context.patterns.clear()
            self._context.neighbours.clear()
            parameters.write(data.original, retract=False)
            closure.replay.rewind()
            for parameter, gradient in zip(parameters.tensors, gradients, strict=True):
                parameter.grad = gradient
            raise
        finally:
            closure.close()
            data.close()

    def _precision(self, memory: _M) -> contextlib.AbstractContextManager[Any]:
        """Trial losses in TF32 would be too coarse to compare, and end a run early."""
        return without_tf32(self._first().device)

    def _linearize(self, data: Data, memory: _M) -> _P:
        return self._objective(data)

    def _is_stochastic(self, watch: BatchWatch) -> bool:
        return watch.changing if self._options.stochastic is None else self._options.stochastic

    def _outcome(self, data: Data, problem: _P, progress: Progress[_M]) -> Outcome[_M]:
        if problem.overruled and self._name not in self._context.warned:
            self._context.warned.add(self._name)
            warnings.warn(_OVERRULED.format(self._name), stacklevel=2)
        return self._propose(problem, progress.memory, self._is_stochastic(progress.watch))

    def _verifies(self, memory: _M) -> bool:
        """Whether convergence is put to the common test. The papers' own rules are not."""
        return False

    def _recovered(self, memory: _M) -> _M:
        """The memory to go on with, once that test has found a better point."""
        return self._first_memory()

    def _verified(
        self, problem: _P, outcome: Outcome[_M], first: Tensor | None, crawl: int
    ) -> tuple[Outcome[_M], int]:
        """The outcome, or a better one if it has stopped or crawls for want of the right units."""
        trial = None
        if outcome.converged:
            trial = verdict.refuted(problem, first, self._name)
        elif crawl >= verdict.PATIENCE and crawl.bit_count() == 1:
            trial = verdict.shortcut(problem, outcome.record, first, crawl)
        if trial is None:
            return outcome, crawl
        search, memory = Search(trial, 0.0, 0.0), self._recovered(outcome.memory)
        better = searched(problem, search, memory, solver="scaled", jacobian="dense")
        return better, verdict.PATIENCE - 1

    def _unseen_settings(self, problem: _P) -> tuple[float, ...]:
        """What may call for another step although the loss and the gradient are as they were."""
        groups = self.param_groups
        values = [float(g[key]) for key in ("lr", "l1_penalty") for g in groups if key in g]
        if problem.box is not None:
            room = torch.cat([problem.start - problem.box[0], problem.box[1] - problem.start])
            values += read((room < 0).sum(), (room == 0).sum())  # Only bounds that hold count.
        return tuple(values)

    def _advance(self, data: Data, problem: _P, progress: Progress[_M]) -> Progress[_M]:
        watch = progress.watch.observe(problem)
        stochastic = self._is_stochastic(watch)
        rates = self._unseen_settings(problem)
        last = progress.record
        if (
            progress.converged
            and last is not None
            and rates == progress.rates
            and (last.loss, last.gradient_norm) == (problem.loss, problem.gradient_norm)
        ):
            idle = last.but(trials=0, inner_iterations=0, solver="none", jacobian="none")
            return progress.but(record=idle.but(accepted=False, new_loss=last.loss, step_norm=0.0))
        flat = problem.is_stationary() or has_underflowed(problem)
        if (flat and not is_decoupled(self.param_groups)) or data.parameters.paused:
            if self._objective is Objective:
                Problem.of(problem)  # A loss that is flat because it is unknown is still an error.
            record = StepRecord(loss=problem.loss, new_loss=problem.loss)
            outcome = Outcome(None, progress.memory, record, not data.parameters.paused)
        else:
            outcome = self._outcome(data, problem, progress.but(watch=watch))
        first = (progress.first if last else problem.start) if verdict.is_small(problem) else None
        crawl = progress.crawl + 1 if verdict.is_crawling(problem, outcome.record) else 0
        if not stochastic and self._verifies(outcome.memory):
            outcome, crawl = self._verified(problem, outcome, first, crawl)
        distance: Tensor | float = 0.0
        if outcome.point is not None:
            data.parameters.write(outcome.point)
            distance = torch.dist(data.parameters.read(), data.original)
            torch.autograd.graph.increment_version(data.parameters.tensors)
        record = outcome.record.but(
            trials=data.trials,
            gradient_norm=problem.gradient_norm,
            accepted=outcome.point is not None,
            stochastic=stochastic,
            step_norm=distance,
        )
        # At a bound that only the closure knows, a failed step proves nothing.
        converged = outcome.converged and not (data.context.projects or stochastic)
        watch = watch.expect(record.new_loss)
        return Progress(
            outcome.memory,
            watch,
            record,
            converged,
            trained=progress.trained,
            rates=rates,
            first=first,
            crawl=crawl,
        )
