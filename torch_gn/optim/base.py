"""The step that all four optimizers share: run the closure, choose, take the step, commit."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable, Iterable
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from torch_gn import schedule
from torch_gn.autograd.kernels import uninterrupted
from torch_gn.autograd.private import never_compiled
from torch_gn.kronecker.optimizer import refuse_flattened
from torch_gn.kronecker.state import rates
from torch_gn.objective import host
from torch_gn.objective.constraints import Constraints
from torch_gn.objective.problem import Problem
from torch_gn.objective.scalars import NoLossError
from torch_gn.objective.untouched import Gradients
from torch_gn.optim import choice, decay, groups
from torch_gn.optim.evaluation import Call
from torch_gn.optim.kronecker_step import kronecker_step
from torch_gn.optim.running import ClosureRun
from torch_gn.optim.searching import PAUSED, is_resting, searched_step
from torch_gn.optim.state import OptionsType, Progress, StoredOptimizer
from torch_gn.parameters import (
    check_parameters,
    is_large_layer,
    is_network,
    moving_parameters,
    trained,
)
from torch_gn.record import EXACT, KRONECKER, StepRecord
from torch_gn.steps.clamps import Clamps
from torch_gn.steps.handover import Handover
from torch_gn.steps.method import Facts, Plan

_HALF = (torch.bfloat16, torch.float16)
_NEEDS_CLOSURE = (
    "{} needs a closure that computes the loss, because it evaluates it more than once:\n"
    "    def closure(): return loss_fn(model(x), y)\n"
    "    optimizer.step(closure)\n"
    "A GradScaler, and so Lightning's 16-mixed, passes none: use bfloat16 instead."
)


class GaussNewtonOptimizer(StoredOptimizer[OptionsType]):
    """A subclass names its exact method, and says what its options ask for."""

    _nonsmooth: ClassVar[bool] = False
    """Whether non-smooth losses are recognised."""
    _has_matrices = False

    def _named_method(self) -> str | None:
        """The method that the options ask for, if any."""
        return EXACT

    def _yields(self) -> bool:
        """Whether Kronecker steps replace that method where it would slight rare labels."""
        return False

    def _needs_no_closure(self) -> bool:
        """Whether a step may come from ``.grad`` alone, or from a loss of no known kind."""
        return False

    def _treats_as_equations(self) -> bool | None:
        """Whether exact steps are those for a PINN. None leaves that to the rules."""
        return False

    def _stalled_terms(self, progress: Progress) -> int:
        """The number of terms of a loss on which the steps for a PINN have stalled."""
        return 0

    def _constraints(self, progress: Progress) -> Constraints | None:
        """What takes in the closure's constraints, if the optimizer can follow them."""
        return None

    @property
    def converged(self) -> bool:
        """Whether the last step found that it could not improve on the parameters any more."""
        return self._progress.converged

    @property
    def last_step(self) -> StepRecord | None:
        """The record of the last step, or None before the first."""
        return self._progress.record

    def rates(self) -> list[float]:
        """Each parameter's rate in its last Kronecker step, in order, or 0 if it has taken none."""
        self._unpack_state()
        return rates(self._all(), self.state)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters. What the optimizer has learnt about the problem starts afresh."""
        super().add_param_group(param_group)
        try:
            self._check_group(self.param_groups[-1])
            tensors = [p for p in self._all() if p.requires_grad and not is_lazy(p)]
            check_parameters(tensors, self._dtypes(), shards=self._needs_no_closure())
        except ValueError:
            self.param_groups.pop()
            raise
        self._has_matrices |= any(p.ndim > 1 for p in tensors)

    def _dtypes(self) -> tuple[torch.dtype, ...]:
        real = (torch.float32, torch.float64)
        if self._needs_no_closure():
            return (*real, *_HALF, torch.complex64, torch.complex128)
        return real

    def _check_group(self, group: dict[str, Any]) -> None:
        groups.check_group(group, self.defaults, vars(self._options), self._name)

    @never_compiled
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
        if closure is None and batches is None:
            self._step_from_grad()
            return None  # type: ignore[return-value]
        if not callable(closure):
            raise TypeError(_NEEDS_CLOSURE.format(self._name))
        module = host.lightning_module(closure)
        if module is not None and host.only_gathers_statistics(module):
            return closure()  # type: ignore[no-any-return]
        try:
            if self.last_step is None and any(map(is_lazy, self._all())):
                self._create_parameters(closure, batches)
            return self._step_with_closure(closure, batches)  # type: ignore[no-any-return]
        except NoLossError:
            if module is None or not module.automatic_optimization:
                raise
            return self._first().new_zeros(())  # A training_step that returns None skips its batch.
        finally:
            host.allow_backward(False)

    @torch.enable_grad()
    def _create_parameters(self, closure: Any, batches: Iterable[Any] | None) -> None:
        """Lazy modules make theirs in their first call, and a step must know the shapes before."""
        if batches is None:
            closure()
        else:
            for batch in itertools.islice(batches, 1):
                closure(batch)
        self.zero_grad()

    def _step_from_grad(self) -> None:
        refuse_flattened(self.param_groups, self._has_matrices)
        if not any(group["lr"] for group in self.param_groups):
            # This is how torch.distributed.checkpoint asks a fresh optimizer to make its state.
            self._complete_state()
            if self.last_step is not None:
                self._progress = self._progress.replace(record=StepRecord(loss=None, reason=PAUSED))
            return
        if not self._needs_no_closure():
            raise TypeError(_NEEDS_CLOSURE.format(self._name))
        self._take_kronecker_step(Gradients(self._all()), choice.NO_CLOSURE, self._continued())

    def _step_with_closure(self, closure: Any, batches: Iterable[Any] | None) -> Any:
        progress = self._continued()
        setup = self._setup()
        call = Call(
            closure, batches, self.param_groups, self._nonsmooth, self._constraints(progress)
        )
        run = ClosureRun(self._evaluator, call, setup, progress, self._dtypes())
        self._evaluator.context.takes_any_loss = self._needs_no_closure()
        with contextlib.ExitStack() as rollback:
            problem = run.start(rollback, self._exact(), self._needs_no_closure())
            plan, progress = self._choose(problem, setup, run.progress)
            if isinstance(problem, Problem) and (plan.method != KRONECKER or is_resting(problem)):
                loss = self._take_searched_step(problem, plan, setup, progress, rollback)
            else:
                run.before_kronecker_step(problem)
                loss = self._take_kronecker_step(problem, plan, progress, rollback)
        self._progress = run.tested_again(problem, self._progress)
        return loss

    def _continued(self) -> Progress:
        """The progress, unless other parameters move now. What is known of the data stays."""
        self._unpack_state()
        self._notice_clearing()
        before = self._progress
        sizes = trained(self.param_groups)
        if before.trained in (sizes, ()):
            return before.replace(trained=sizes)
        self._evaluator.context.hints.clear()
        return Progress(
            self._exact().first_state(),
            detector=before.detector.replace(expected=None),
            flags=before.flags,
            trained=sizes,
            reasons=before.reasons,
        )

    def _setup(self) -> choice.Setup:
        tensors = moving_parameters(self.param_groups)
        return choice.Setup(
            named=self._named_method(),
            yields=self._yields(),
            stochastic=self._options.stochastic,
            equations=self._treats_as_equations(),
            nonsmooth=self._nonsmooth,
            budget=self._options.memory_budget,
            size=sum(p.numel() for p in tensors),
            network=is_network(tensors),
            large_layer=any(map(is_large_layer, tensors)),
            half=any(p.dtype in _HALF for p in tensors),
            open_decay=decay.may_be_adamws(self.param_groups),
        )

    def _choose(
        self, problem: Problem | Gradients, setup: choice.Setup, progress: Progress
    ) -> tuple[Plan, Progress]:
        if isinstance(problem, Gradients) and problem.data_loss is None:
            if not self._needs_no_closure():
                raise TypeError(_NEEDS_CLOSURE.format(self._name))
            return choice.ONLY_GRAD, progress
        if plan := choice.without_graph(setup, progress):
            return plan, progress
        assert isinstance(problem, Problem)
        plan = progress.plan
        facts = self._facts(problem, progress)
        changing = bool(choice.data_changes(setup, progress))
        if plan is None or plan.facts != facts or plan.stochastic != changing:
            handover = progress.handover if plan is None else Handover()
            plan = choice.with_graph(problem, facts, setup, changing)
            progress = progress.replace(plan=plan, handover=handover, summands=problem.summands)
        return choice.handed_over(
            plan
        ) if plan.hands_over and progress.handover.exact else plan, progress

    def _facts(self, problem: Problem, progress: Progress) -> Facts:
        terms = int(problem.ranks.largest(len(problem.term_rows))[0]) if problem.differential else 0
        imaginary = any(p.is_complex() for p in problem.parameters.tensors)
        return Facts(
            rows=0 if progress.detector.changing or self._options.stochastic else problem.rows,
            terms=terms,
            stalled=terms > 0 and terms == self._stalled_terms(progress),
            modelless=problem.headless or progress.flags.edits or imaginary,
            lacks_curvature=problem.lacks_curvature,
            constrained=problem.constrained,
            bounded=problem.box is not None,
            uneven=isinstance(problem.rate, Tensor),
        )

    def _take_kronecker_step(
        self,
        problem: Problem | Gradients,
        plan: Plan,
        progress: Progress,
        rollback: contextlib.ExitStack | None = None,
    ) -> Any:
        # An update cannot be half undone. So once it has begun, Ctrl-C waits for the step's end.
        with uninterrupted():
            if any(group["lr"] for group in self.param_groups):
                record = kronecker_step(self, problem)
            else:
                record = StepRecord(loss=problem.data_loss, reason=PAUSED)
            # These steps are short enough to be clamped unawares.
            progress = progress.replace(converged=False, clamps=Clamps())
            progress = progress.replace(detector=progress.detector.replace(expected=None))
            return self._commit(problem, plan, record, progress, rollback)

    def _take_searched_step(
        self,
        problem: Problem,
        plan: Plan,
        setup: choice.Setup,
        progress: Progress,
        rollback: contextlib.ExitStack,
    ) -> Any:
        point, record, progress = searched_step(problem, plan, setup, progress, self._exact())
        with uninterrupted():
            parameters = problem.parameters
            if point is not None:
                parameters.write(point)
                torch.autograd.graph.increment_version(parameters.tensors)
                record = record.replace(
                    step_norm=torch.dist(parameters.read(), problem.data.original)
                )
            if self._needs_no_closure():
                clamps = progress.clamps.replace(start=problem.start, end=parameters.read())
                progress = progress.replace(clamps=clamps)
            return self._commit(problem, plan, record, progress, rollback)

    def _commit(
        self,
        problem: Problem | Gradients,
        plan: Plan,
        record: StepRecord,
        progress: Progress,
        rollback: contextlib.ExitStack | None,
    ) -> Any:
        """Replace the progress in one assignment. From here on, nothing is undone."""
        reason = record.reason or plan.reason
        record = record.replace(stochastic=plan.stochastic, reason=reason)
        reasons = progress.reasons | {reason: progress.reasons.get(reason, 0) + 1}
        progress = progress.replace(record=record, reasons=reasons)
        if plan.hands_over and progress.converged and plan.method != EXACT:
            # Exact steps have the last word.
            progress = progress.replace(handover=Handover(exact=True), converged=False)
        elif plan.hands_over and record.solver != "none":
            progress = progress.replace(handover=progress.handover.after(record, plan))
        loss = problem.finish()
        schedule.note_peak(self.param_groups)
        self._progress = progress
        self._mark_state()
        self._evaluator.note_used(self._all())
        if rollback is not None:
            rollback.close()
        return loss
