"""The first part of a step: run the closure as far as the step needs, and take in what it shows.

A closure runs untouched while its gradient is all that is wanted. If that call shows otherwise, as
when a network's data turns out to be fixed, its backward pass is left out and it runs again.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch

from torch_gn.objective import host
from torch_gn.objective.closure import ClosureFlags
from torch_gn.objective.problem import Problem
from torch_gn.objective.reading import Reading
from torch_gn.objective.scalars import UnrepeatableError
from torch_gn.objective.untouched import Gradients
from torch_gn.optim import choice
from torch_gn.optim.evaluation import Call, Evaluator
from torch_gn.optim.first_trial import FirstTrial
from torch_gn.optim.state import Progress
from torch_gn.parameters import check_parameters, moving_parameters
from torch_gn.record import EXACT, KRONECKER
from torch_gn.steps.change import ChangeDetector
from torch_gn.steps.handover import Handover
from torch_gn.steps.method import ExactMethod


class ClosureRun:
    """The calls of the closure in one step, other than those at trial points.

    Attributes:
        progress: With all that the calls have shown.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        call: Call,
        setup: choice.Setup,
        progress: Progress,
        dtypes: Sequence[torch.dtype],
    ) -> None:
        self.progress = progress
        self._evaluator = evaluator
        self._call = call
        self._setup = setup
        self._dtypes = dtypes
        self._module = host.lightning_module(call.closure)
        self._trial: FirstTrial | None = None

    def start(
        self, rollback: contextlib.ExitStack, exact: ExactMethod[Any], takes_grad: bool
    ) -> Problem | Gradients:
        """Evaluate the start of the step. An error before ``rollback`` is closed undoes all.

        Args:
            takes_grad: Whether the optimizer can step from ``.grad`` alone.
        """
        evaluator = self._evaluator
        call = self._call
        tensors = moving_parameters(call.groups)
        if takes_grad and call.batches is None:
            if gradients := evaluator.from_gradients(call.closure, tensors):
                return gradients
        check_parameters(tensors, self._dtypes)
        if self._module is not None:
            host.check_trainer(self._module, evaluator.context.optimizer)
        # After the user's own backward pass, the closure may only hand back that loss.
        if self._gradient_suffices() or evaluator.is_prepared(tensors):
            if evaluator.can_leave_untouched(call, self.progress.flags):
                if gradients := self._untouched(rollback):
                    return gradients
                self._stop_logging(rollback)
        if self._gradient_suffices():
            if problem := self._summed(rollback):
                return problem
            self._stop_logging(rollback)
        return self._linearised(rollback, exact)

    def _gradient_suffices(self) -> bool:
        return choice.without_graph(self._setup, self.progress) is not None

    def _stop_logging(self, rollback: contextlib.ExitStack) -> None:
        """A call has been made, and has logged this step's values."""
        if self._module is not None:
            rollback.enter_context(host.unobserved(self._module))

    def _untouched(self, rollback: contextlib.ExitStack) -> Gradients | None:
        compares = self.progress.detector.expected is not None

        def suffices(flags: ClosureFlags, reading: Callable[[], Reading]) -> bool:
            self.progress = self.progress.replace(flags=flags)
            if compares:
                self._take_in(self.progress.detector.after(reading()))
            return self._gradient_suffices()

        tests = compares or self._wants_test(self.progress)
        untouched = self._evaluator.untouched(self._call, self.progress.flags, tests, suffices)
        gradients = rollback.enter_context(untouched)
        if gradients and gradients.data_loss is not None and not compares:
            self._take_in(self.progress.detector.after_untested(gradients.data_loss))
        return gradients

    def _summed(self, rollback: contextlib.ExitStack) -> Problem | None:
        """The gradient alone, where the optimizer has to add it up or to unfuse its kernels."""
        with contextlib.ExitStack() as stack:
            watched = self._evaluator.watched(self._call, self.progress.flags, gradient_only=True)
            problem = stack.enter_context(watched)
            self._observe(problem)
            if self._gradient_suffices():
                rollback.push(stack.pop_all())
                return problem
            problem.data.closure.replay.rewind()
        return None

    def _linearised(self, rollback: contextlib.ExitStack, exact: ExactMethod[Any]) -> Problem:
        state = self.progress.exact
        watched = self._evaluator.watched(
            self._call, self.progress.flags, lambda data: exact.evaluate(data, state)
        )
        problem = rollback.enter_context(watched)
        detector = self.progress.detector
        clamps = self.progress.clamps.imposed(problem, detector.expected)
        if clamps.box is not None:  # A clamp is no new data.
            detector = detector.replace(expected=None)
        self.progress = self.progress.replace(clamps=clamps, detector=detector)
        self._observe(problem)
        if self._gradient_suffices() or not exact.repeats_closure:
            return problem
        try:
            changing = bool(choice.data_changes(self._setup, self.progress))
            return self._evaluator.repeatable(problem, changing)
        except UnrepeatableError:
            if self._setup.named == EXACT or problem.constrained:
                raise
            self.progress = self.progress.replace(
                flags=self.progress.flags.replace(unrepeatable=True)
            )
            return problem

    def _observe(self, problem: Problem) -> None:
        self.progress = self.progress.replace(flags=problem.data.closure.flags)
        self._take_in(self.progress.detector.after(problem.reading(), problem))

    def _take_in(self, detector: ChangeDetector) -> None:
        """The method is chosen anew once the data turns out to be of the other kind."""
        before = bool(choice.data_changes(self._setup, self.progress))
        self.progress = self.progress.replace(detector=detector)
        if bool(choice.data_changes(self._setup, self.progress)) != before:
            self.progress = self.progress.replace(plan=None, handover=Handover())

    def _wants_test(self, progress: Progress) -> bool:
        setup = self._setup
        settled = setup.stochastic is not None or setup.named == KRONECKER or setup.half
        if settled or progress.flags.unrepeatable:
            return False
        return progress.detector.wants_test(setup.size)

    def before_kronecker_step(self, problem: Problem | Gradients) -> None:
        """Make a trial of a step that is taken only because the data is not known yet."""
        blind = choice.data_changes(self._setup, self.progress) is None
        if blind and problem.data_loss is not None and not self._setup.is_huge:
            self._trial = FirstTrial(moving_parameters(self._call.groups), problem.data_loss)

    def tested_again(self, problem: Problem | Gradients, progress: Progress) -> Progress:
        """The progress after a step, with the loss that the next one should find on the same data.

        A search knows that loss. After a Kronecker step it takes a call, which is seldom made.
        """
        assert progress.record is not None
        if progress.record.method != KRONECKER:
            # An untouched call reads its loss in another way than a search does.
            if choice.without_graph(self._setup, progress) and progress.plan is not None:
                return progress.replace(detector=progress.detector.replace(expected=None))
            return progress
        replay = problem.replay if isinstance(problem, Gradients) else problem.data.closure.replay
        if replay is None or not self._wants_test(progress):
            return progress
        read = functools.partial(
            self._evaluator.reading, self._call, progress.flags, replay, problem.foreign
        )
        reading = read() if self._trial is None else self._trial.decide(read)
        if self._trial is not None and self._trial.rejected:
            record = progress.record.replace(accepted=False, step_norm=0.0)
            progress = progress.replace(record=record)
        return progress.replace(detector=progress.detector.expecting(reading))
