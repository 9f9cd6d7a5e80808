"""What all four optimizers share: an all-or-nothing step, and state that can be stored."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, TypeVar

import torch
from torch import Tensor

from torch_gn import checks
from torch_gn.control.batches import BatchWatch
from torch_gn.control.damping import Search
from torch_gn.internals.runtime import transparent_graph
from torch_gn.objective import host
from torch_gn.objective.closure import Closure, Guard, NoLossError
from torch_gn.objective.problem import Context, Problem
from torch_gn.optim import checkpoint
from torch_gn.parameters import Parameters, bounds_of, check_parameters
from torch_gn.record import StepRecord
from torch_gn.solvers.system import System


@dataclass(frozen=True, kw_only=True)
class Options:
    """Settings of a whole optimizer, as opposed to those of a parameter group."""

    stochastic: bool | None
    memory_budget: float

    def __post_init__(self) -> None:
        checks.one_of("stochastic", self.stochastic, (None, True, False))
        checks.number("memory_budget", self.memory_budget)


@dataclass(frozen=True, kw_only=True)
class Memory:
    """What an optimizer carries from step to step. Never changed in place."""


_O = TypeVar("_O", bound=Options)
_M = TypeVar("_M", bound=Memory)


@dataclass(frozen=True)
class Outcome(Generic[_M]):
    """The result of a step that has not been committed yet."""

    point: Tensor | None
    memory: _M
    record: StepRecord
    converged: bool = False


def searched(system: System, search: Search, memory: _M, converged: bool) -> Outcome[_M]:
    """The outcome of a search over the damping."""
    problem, trial = system.problem, search.trial
    record = StepRecord(
        loss=problem.loss,
        new_loss=problem.loss if trial is None else trial.loss,
        damping=search.damping,
        solver=system.name,
        jacobian=system.jacobian,
        inner_iterations=system.iterations,
    )
    return Outcome(None if trial is None else problem.start + trial.move, memory, record, converged)


@dataclass(frozen=True)
class _Progress(Generic[_M]):
    """All mutable state, so that one assignment commits a step."""

    memory: _M
    watch: BatchWatch = dataclasses.field(default_factory=BatchWatch)
    record: StepRecord | None = None
    converged: bool = False
    trained: tuple[bool, ...] = ()
    rates: tuple[float, ...] = ()


class GaussNewtonOptimizer(torch.optim.Optimizer, Generic[_O, _M]):
    """Runs the closure, lets a subclass propose a step, and commits it or undoes everything."""

    _name: ClassVar[str]
    _kinks: ClassVar[bool] = False
    """Whether non-smooth losses are recognised."""
    _lazy: ClassVar[bool] = False
    """Whether most steps need the gradient alone."""

    def __init__(
        self, params: Any, defaults: dict[str, Any], options: _O, memory: _M, process_group: Any
    ) -> None:
        self._options, self._fresh_memory = options, memory
        self._progress = _Progress(memory)
        self._context = Context(self._name, process_group)
        self._guards: dict[str, Guard] = {}
        super().__init__(params, defaults)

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
            check_parameters([p for g in self.param_groups for p in g["params"] if p.requires_grad])
        except ValueError:
            self.param_groups.pop()
            raise

    def _check_group(self, group: dict[str, Any]) -> None:
        checks.number("lr", group["lr"], zero=True)
        checks.number("weight_decay", group["weight_decay"], zero=True)
        checks.number("l1_penalty", group.get("l1_penalty", 0.0), zero=True)
        for parameter in group["params"] if group.get("bounds") is not None else ():
            bounds_of(parameter, group["bounds"])
        for name in {"l1_penalty", "bounds"}.intersection(group).difference(self.defaults):
            raise ValueError(f"{self._name} has no option {name}. Use ProxLinear.")
        for name in vars(self._options).keys() & group.keys():
            raise ValueError(
                f"{name} cannot be set for one parameter group. Pass it to {self._name} itself."
            )

    def step(  # type: ignore[override]
        self, closure: Callable[..., Any] | None = None, *, batches: Iterable[Any] | None = None
    ) -> Tensor:
        """Take one step.

        Args:
            closure: Computes and returns the loss. ``zero_grad`` and ``backward`` are optional.
                It is called several times, and ``.grad`` is set only after the step.
            batches: If given, the closure takes one batch as its argument, and the step is on
                the mean over all batches. Only one batch's graph is in memory at a time.

        Returns:
            The closure's loss before the step, detached.
        """
        if not callable(closure):
            raise TypeError(
                f"{self._name} needs a closure, because it evaluates the loss more than once:\n"
                "    def closure(): return loss_fn(model(x), y)\n"
                "    optimizer.step(closure)\n"
                "A GradScaler, and so Lightning's 16-mixed, passes none: use bfloat16 instead."
            )
        if isinstance(batches, Iterator):
            raise TypeError(
                "batches is an iterator, which can be read only once, but a step passes over it "
                "several times. Pass a DataLoader or a list."
            )
        for group in self.param_groups:
            self._check_group(group)
        parameters = Parameters(self.param_groups)
        guards, module = list(self._guards.values()), host.lightning_module(closure)
        if module is not None:
            host.check_trainer(module, self._name)
            if batches is None:
                guards.append(functools.partial(host.first_result_kept, closure))
            else:
                closure = host.with_batch_argument(closure)
        runner = Closure(closure, parameters.device, self._kinks, guards)
        for child in () if module is None else module.modules():
            runner.replay.watch(child)
        try:
            return self._transaction(runner, parameters, batches)
        except NoLossError:
            if module is None or not module.automatic_optimization or runner.calls > 1:
                raise
            return parameters.zeros()  # A training_step that returns None skips its batch.

    def _transaction(
        self, closure: Closure, parameters: Parameters, batches: Iterable[Any] | None
    ) -> Tensor:
        start, before, problem = parameters.read(), self._progress, None
        gradients = [p.grad for p in parameters.tensors]
        own = {id(p) for p in parameters.tensors}
        trained = tuple(id(p) in own for group in self.param_groups for p in group["params"])
        progress = before if trained == before.trained else _Progress(self._fresh_memory)
        try:
            with transparent_graph(), closure.without_autocast(), torch.no_grad():
                problem = Problem(closure, parameters, start, batches, self._context, self._lazy)
                self._progress = self._advance(problem, progress, trained)
                problem.finish()
                problem.totals.leave_gradients()
                return torch.full_like(problem.totals.loss_like, problem.totals.loss)
        except BaseException:
            self._progress = before
            parameters.write(start)
            closure.replay.rewind()
            for parameter, gradient in zip(parameters.tensors, gradients, strict=True):
                parameter.grad = gradient
            raise
        finally:
            closure.close()
            if problem is not None:
                problem.release()

    def _advance(
        self, problem: Problem, progress: _Progress[_M], trained: tuple[bool, ...]
    ) -> _Progress[_M]:
        watch = progress.watch.observe(problem)
        stochastic = self._options.stochastic
        stochastic = watch.changing if stochastic is None else stochastic
        rates = tuple(float(group["lr"]) for group in self.param_groups)
        last = progress.record
        if (
            progress.converged
            and last is not None
            and rates == progress.rates
            and (last.loss, last.gradient_norm) == (problem.loss, problem.gradient_norm)
        ):
            idle = {"trials": 0, "inner_iterations": 0, "solver": "none", "jacobian": "none"}
            record = dataclasses.replace(last, accepted=False, new_loss=last.loss, **idle)  # type: ignore[arg-type]
            return dataclasses.replace(progress, record=record)
        if problem.is_stationary() or problem.parameters.paused:
            problem.add_curvature()  # A loss that is flat because it is unknown is still an error.
            record = StepRecord(loss=problem.loss, new_loss=problem.loss)
            outcome = Outcome(
                None,
                progress.memory,
                record,
                converged=not stochastic and not problem.parameters.paused,
            )
        else:
            outcome = self._propose(problem, progress.memory, stochastic)
        if outcome.point is not None:
            problem.parameters.write(outcome.point)
            torch.autograd.graph.increment_version(problem.parameters.tensors)
        record = dataclasses.replace(
            outcome.record,
            trials=problem.trials,
            gradient_norm=problem.gradient_norm,
            accepted=outcome.point is not None,
            stochastic=stochastic,
        )
        watch = watch.expect(record.new_loss)
        return _Progress(outcome.memory, watch, record, outcome.converged, trained, rates)

    def _propose(self, problem: Problem, memory: _M, stochastic: bool) -> Outcome[_M]:
        raise NotImplementedError

    def _shapes(self) -> list[list[int]]:
        return [list(p.shape) for group in self.param_groups for p in group["params"]]

    def state_dict(self) -> dict[str, Any]:
        """The options and all that the next step depends on, with a format version."""
        progress = self._progress
        own = {
            "format": checkpoint.FORMAT,
            "optimizer": self._name,
            "shapes": self._shapes(),
            "options": checkpoint.plain(self._options),
            "progress": checkpoint.plain(progress),
        }
        return {**super().state_dict(), checkpoint.KEY: own}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume. Options come from the state, except ``memory_budget`` and ``process_group``."""
        own = checkpoint.validated(state_dict, self._name, self._shapes())
        device = self.param_groups[0]["params"][0].device
        own = checkpoint.map_tensors(own, lambda tensor: tensor.to(device))
        stored = own["progress"]
        options = {**own["options"], "memory_budget": self._options.memory_budget}
        restored = type(self._options)(**options)
        progress = _Progress(
            type(self._fresh_memory)(**stored["memory"]),
            BatchWatch(**stored["watch"]),
            stored["record"] and StepRecord(**stored["record"]),
            stored["converged"],
            tuple(stored["trained"]),
            tuple(stored["rates"]),
        )
        super().load_state_dict({k: v for k, v in state_dict.items() if k != checkpoint.KEY})
        self._options, self._progress = restored, progress

    def __getstate__(self) -> dict[str, Any]:
        # A process group and a callback's guards belong to one run, and cannot be pickled.
        return {
            **super().__getstate__(),
            "_options": self._options,
            "_fresh_memory": self._fresh_memory,
            "_progress": self._progress,
            "_context": Context(self._name),
            "_guards": {},
        }
