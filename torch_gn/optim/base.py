"""The step that all four optimizers share: evaluate, select, propose, commit."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable, Iterable
from typing import Any, ClassVar

import torch
from torch import Tensor

from torch_gn import schedule
from torch_gn.autograd import runtime
from torch_gn.autograd.kernels import uninterrupted, without_tf32
from torch_gn.autograd.kinds import lacks_derivative
from torch_gn.kronecker.optimizer import refuse_flattened
from torch_gn.kronecker.state import rates
from torch_gn.linalg import read
from torch_gn.methods.lbfgs import LBFGS as QuasiNewton
from torch_gn.methods.lbfgs import Pairs
from torch_gn.methods.method import Method, Plan, Proposal
from torch_gn.objective import host
from torch_gn.objective.constraints import Constraints
from torch_gn.objective.interceptor import CheckpointFound
from torch_gn.objective.objective import Objective
from torch_gn.objective.problem import Problem
from torch_gn.objective.scalars import FinishedLoss, NoLossError, UnrepeatableError
from torch_gn.objective.single_pass import Gradients
from torch_gn.optim import decay, groups
from torch_gn.optim.cheap import cheap_step, taken_back
from torch_gn.optim.evaluation import GeneratorsFound
from torch_gn.optim.selection import EXACT, KRONECKER, LBFGS, NONE, select
from torch_gn.optim.state import OptionsType, Progress, StoredOptimizer
from torch_gn.optim.traits import UNKNOWN, Traits, Unmeasured
from torch_gn.parameters import Parameters, check_parameters, is_decoupled, is_network, trained
from torch_gn.record import FIRST_ORDER, StepRecord
from torch_gn.steps.clamps import Clamps
from torch_gn.steps.stopping import has_underflowed
from torch_gn.steps.turns import Turns

_CHEAP_ONLY = (torch.bfloat16, torch.float16, torch.complex64, torch.complex128)
_EDITED = (
    "The closure or a hook changes gradients or parameters, which this solver of {} cannot follow. "
    "Use RGGN with its defaults, or ProxLinear(bounds=...), or put a mask into the model."
)
_CONSTRAINED_BATCHES = (
    "The data changes in every step, and a step under constraints would fit each batch alone. Give "
    "the closure all data, or pass stochastic=False if each step is meant to solve a new problem."
)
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

    def _asked(self) -> str:
        """The method that the options ask for, or none."""
        return EXACT

    def _given(self, progress: Progress) -> dict[str, Any]:
        """Further `Traits` that are no matter of measuring."""
        return {"equations": 0}

    def _constraints(self, progress: Progress) -> Constraints | None:
        """What takes in the closure's constraints, if the optimizer can follow them."""
        return None

    def _needs_no_closure(self) -> bool:
        """Whether a step may come from ``.grad`` alone, or from a loss of no known kind."""
        return False

    @property
    def converged(self) -> bool:
        """Whether the last step found that it could not improve on the parameters any more."""
        return self._progress.converged

    @property
    def last_step(self) -> StepRecord | None:
        """The record of the last step, or None before the first."""
        return self._progress.record

    def rates(self) -> list[float]:
        """Each parameter's rate in its last cheap step, in order, or 0 if it has taken none."""
        self._unpack_state()
        return rates(self._all(), self.state)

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
        self._has_matrices |= any(p.ndim > 1 for p in tensors)

    def _dtypes(self) -> tuple[torch.dtype, ...]:
        return (torch.float32, torch.float64, *_CHEAP_ONLY * self._needs_no_closure())

    def _check_group(self, group: dict[str, Any]) -> None:
        groups.check_group(group, self.defaults, vars(self._options), self._name)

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
        if closure is None:
            refuse_flattened(self.param_groups, self._has_matrices)
        if closure is None and not any(group["lr"] for group in self.param_groups):
            # This is how torch.distributed.checkpoint asks a fresh optimizer to make its state.
            for group in self.param_groups:
                for p in (p for p in group["params"] if p.grad is not None):
                    self.state[p] = self._completed(self.state[p], p, group)
            self._mark_state()
            if self.last_step is not None:
                reason = select(Traits(resting=True), Turns()).reason
                self._progress = self._progress.but(record=StepRecord(loss=None, reason=reason))
            return None  # type: ignore[return-value]
        module = host.lightning_module(closure)
        if closure is not None and module is not None and host.only_gathers_statistics(module):
            return closure()  # type: ignore[no-any-return]
        progress = self._continued()
        try:
            return self._step_learning_habits(closure, batches, progress)  # type: ignore[no-any-return]
        except FinishedLoss as finished:
            self._step(None, batches, progress.with_habits(finished=True))
            return finished.args[0]  # type: ignore[no-any-return]
        except NoLossError:
            if module is None or not module.automatic_optimization:
                raise
            return self._first().new_zeros(())  # A training_step that returns None skips its batch.
        finally:
            host.allow_backward(False)

    def _step_learning_habits(self, closure: Any, batches: Any, progress: Progress) -> Any:
        """A step begins again when it finds that the closure must be run otherwise, once each."""
        module = host.lightning_module(closure)
        with contextlib.ExitStack() as logged:
            while True:
                try:
                    return self._step(closure, batches, progress)
                except CheckpointFound:
                    progress = progress.with_habits(checkpoints=True)
                    continue
                except GeneratorsFound:  # What the steps have learnt so far was noise.
                    progress = progress.but(exact=self._exact().first_state(), lbfgs=Pairs())
                except UnrepeatableError:
                    if self._asked() == EXACT or progress.habits.unrepeatable:
                        raise
                    progress = progress.with_habits(unrepeatable=True)
                except RuntimeError as error:
                    fused = self._expected(progress) == KRONECKER or self._keeps_fused(progress)
                    if progress.habits.unfused or not (fused and lacks_derivative(error)):
                        raise
                    progress = progress.with_habits(unfused=True, fused=False)
                    continue
                if module is not None:
                    logged.enter_context(host.unobserved(module))

    def _step(self, closure: Any, batches: Any, progress: Progress) -> Any:
        # An update cannot be half undone. So once it has begun, Ctrl-C waits for the step's end.
        with contextlib.ExitStack() as ending, contextlib.ExitStack() as stack:
            problem, progress = self._evaluate(closure, batches, progress, stack)
            if isinstance(problem, Objective):
                progress = self._under_clamps(problem, progress)
            plan, progress = self._select(problem, progress)
            proposal, progress = self._propose(problem, plan, progress, ending)
            ending.enter_context(uninterrupted())
            return self._commit(problem, plan, proposal, progress)

    def _continued(self) -> Progress:
        """The progress, unless other parameters move now. What is known of the data stays."""
        self._unpack_state()
        self._notice_clearing()
        before = self._progress
        sizes = trained(self.param_groups)
        if before.trained in (sizes, ()):
            return before.but(trained=sizes)
        self._evaluator.context.hints.clear()
        kept = {name: getattr(before, name) for name in ("habits", "reasons")}
        kept |= {"watch": before.watch.expect(None)} if before.watch.changing else {}
        return Progress(self._exact().first_state(), trained=sizes, **kept)

    def _evaluate(
        self, closure: Any, batches: Any, progress: Progress, stack: contextlib.ExitStack
    ) -> tuple[Objective | Gradients, Progress]:
        """Take the shortest route that serves the method which is expected."""
        evaluator = self._evaluator
        habits = progress.habits
        watch = progress.watch
        if batches is None and self._needs_no_closure():
            if gradients := evaluator.from_gradients(closure, self._all(), habits):
                return gradients, progress.with_habits(finished=habits.finished and not closure)
        if not callable(closure):
            raise TypeError(_NEEDS_CLOSURE.format(self._name))
        expected = self._expected(progress)
        plain = expected == KRONECKER and not habits.unfused
        tests_data = watch.expected is not None or (self._detects(progress) and watch.wants_check)
        tests_data &= not habits.unrepeatable
        tensors = [*itertools.compress(self._all(), progress.trained)]
        if plain and tensors and batches is None and not tests_data and evaluator.is_alone():
            return stack.enter_context(evaluator.once(closure, tensors)), progress
        parameters = Parameters(self.param_groups)
        check_parameters(parameters.tensors, self._dtypes())
        run: dict[str, Any] = {
            "kinks": self._nonsmooth,
            "untouched": plain and habits.simple,
            "habits": habits,
            "keeps_fused": self._keeps_fused(progress),
            "constraints": self._constraints(progress),
        }
        data = stack.enter_context(evaluator.repeatable(closure, batches, parameters, **run))
        if expected != KRONECKER:  # Trial losses in TF32 would be too coarse to compare.
            stack.enter_context(without_tf32(parameters.device))
        if expected in (KRONECKER, LBFGS):
            return Objective(data), progress
        return self._exact().evaluate(data, progress.exact), progress

    def _under_clamps(self, problem: Objective, progress: Progress) -> Progress:
        """Give the problem the bounds that the loop has enforced since the last exact step."""
        clamps = progress.clamps
        if clamps.end is None or (clamps.box is None and problem.loss == progress.watch.expected):
            return progress
        clamps = clamps.observed(problem.start)
        if clamps.box is None:
            return progress.but(clamps=clamps)
        problem.parameters.clamps = clamps.box
        problem.box = problem.parameters.box()
        return progress.but(clamps=clamps, watch=progress.watch.expect(None))  # It is no new data.

    def _keeps_fused(self, progress: Progress) -> bool:
        """Until a network's data is known to be fixed, a step takes no more memory than AdamW's."""
        if self._asked() or self._nonsmooth or progress.habits.unfused:
            return False
        stochastic = self._options.stochastic
        watch = progress.watch
        if stochastic is None:
            stochastic = watch.changing or not watch.compared
        return stochastic and is_network(self._all())

    def _detects(self, progress: Progress) -> bool:
        """Whether it has to be found out if the data changes."""
        cheap = self._asked() == KRONECKER or progress.habits.unrepeatable
        return self._options.stochastic is None and not cheap

    def _traits(self, progress: Progress, problem: Objective | None, **given: Any) -> Traits:
        stochastic = self._options.stochastic
        watch = progress.watch
        asked = self._asked()
        seen = watch.compared or progress.traits or (problem and problem.many)
        if stochastic is None and (asked == KRONECKER or given.get("gradients_only")):
            stochastic = True
        elif stochastic is None and seen:
            stochastic = watch.changing
        traits = Traits.recalled(progress.traits, stochastic, problem, self._exact().objective)
        uneven = len(set(self._factors()) - {0.0}) > 1
        given["open_decay"] = decay.may_be_adamws(self.param_groups)
        if problem is None:
            habits = progress.habits
            stays_fused = self._keeps_fused(progress)
        else:
            habits = problem.data.closure.habits
            stays_fused = problem.data.closure.keeps_fused
            given["constrained"] = problem.constrained
        given |= {"fused": habits.fused and stays_fused, "unrepeatable": habits.unrepeatable}
        bounded = any(group.get("bounds") is not None for group in self.param_groups)
        given["bounded"] = bounded or progress.clamps.box is not None
        given |= {"asked": asked, "budget": self._options.memory_budget, "uneven": uneven}
        return traits.given(nonsmooth=self._nonsmooth, **self._given(progress) | given)

    def _factors(self) -> list[float]:
        """What each group's step is multiplied by."""
        peak = schedule.peak(self.param_groups)
        return [schedule.factor(group, peak) for group in self.param_groups]

    def _expected(self, progress: Progress) -> str | None:
        """The next step's method, if that can be told before the closure has run."""
        try:
            return select(self._traits(progress, None), progress.turns).method
        except Unmeasured:
            return None

    def _select(self, problem: Objective | Gradients, progress: Progress) -> tuple[Plan, Progress]:
        if isinstance(problem, Gradients):
            loss = problem.data_loss
            paused = not any(group["lr"] for group in self.param_groups)
            traits = self._traits(progress, None, gradients_only=loss is None, resting=paused)
            progress = progress if loss is None else progress.but(watch=progress.watch.passed(loss))
            return select(traits, progress.turns), progress
        observed = progress.but(watch=progress.watch.observe(problem))
        flat = problem.is_stationary() or has_underflowed(problem)
        resting = problem.parameters.paused or self._is_repeat(problem, progress)
        resting |= flat and not is_decoupled(self.param_groups)
        if problem.data.closure.untouched:  # Its graph is spent, so only the next step can choose.
            plan = select(self._traits(progress, None, resting=resting), progress.turns)
            return plan._replace(stochastic=self._traits(observed, None).changing), observed
        traits = self._traits(observed, problem, resting=resting)
        if not progress.traits.items() <= traits.known().items():
            observed = observed.but(turns=Turns())
        return select(traits, observed.turns), observed.but(traits=traits.known())

    def _is_repeat(self, problem: Objective, progress: Progress) -> bool:
        """Whether all is as it was when the last step converged."""
        if not progress.converged or (last := progress.record) is None:
            return False
        same = (last.loss, last.gradient_norm) == (problem.loss, problem.gradient_norm)
        return same and progress.rates == self._rates(problem)

    def _rates(self, problem: Objective) -> tuple[float, ...]:
        """What may call for another step although the loss and the gradient are as they were."""
        values = self._factors()
        values += [float(g["l1_penalty"]) for g in self.param_groups if "l1_penalty" in g]
        if problem.box is not None:
            gaps = torch.cat([problem.start - problem.box[0], problem.box[1] - problem.start])
            values += read((gaps < 0).sum(), (gaps == 0).sum())  # Only bounds that hold count.
        return tuple(values)

    def _propose(
        self, problem: Any, plan: Plan, progress: Progress, ending: contextlib.ExitStack
    ) -> tuple[Proposal[Any], Progress]:
        """The plan's step, unless a better one undoes the first or refutes its convergence."""
        exact = self._exact()
        method = plan.method
        last = progress.record
        if method == NONE:
            proposal = self._rest(problem, progress)
            if isinstance(problem, Gradients) or self._is_repeat(problem, progress):
                return proposal, progress
            return self._verified(problem, plan, proposal, progress)  # It may be on a plateau.
        if method == KRONECKER and (undoing := taken_back(problem, plan, progress)):
            return undoing, progress.but(exact=exact.first_state(), lbfgs=Pairs())
        if method == KRONECKER:
            watch = progress.watch if self._detects(progress) else None
            return cheap_step(self, problem, ending, watch), progress
        inside = problem.inside(problem.start)
        if problem.box is not None and not torch.equal(inside, problem.start):
            loss = problem.evaluate(inside - problem.start).loss
            return Proposal(inside, None, StepRecord(loss=problem.loss, new_loss=loss)), progress
        batched = self._options.stochastic or (plan.stochastic and progress.watch.changes_often)
        if batched and problem.constrained and problem.parameters.is_network():
            raise ValueError(_CONSTRAINED_BATCHES)
        if plan.stochastic:
            self._evaluator.check_repeats(problem)
        begins = last is None or last.method == FIRST_ORDER or not progress.reasons
        open_decay = self._needs_no_closure() and decay.may_be_adamws(self.param_groups)
        if open_decay and begins:
            decay.refuse_hopeless(self.param_groups, problem)
        problem = exact.objective.of(problem) if method == EXACT else problem
        if method == EXACT and problem.edited:
            self._evaluator.context.warn_once(_EDITED.format(self._name))
        chosen = self._method(method)
        proposal = chosen.propose(problem, getattr(progress, method), plan)
        if open_decay:
            decay.refuse_flattened(self.param_groups, problem, proposal.record.new_loss)
        progress = progress.but(**{method: proposal.state})
        if method == LBFGS and plan.alternates and proposal.converged:
            return proposal, progress  # Exact steps have the last word.
        return self._verified(problem, plan, proposal, progress)

    def _rest(self, problem: Objective | Gradients, progress: Progress) -> Proposal[Any]:
        if isinstance(problem, Gradients):
            return Proposal(None, progress.exact, StepRecord(loss=problem.data_loss))
        record = StepRecord(loss=problem.loss, new_loss=problem.loss)
        if (last := progress.record) and self._is_repeat(problem, progress):
            idle = {"trials": 0, "inner_iterations": 0, "solver": "none", "jacobian": "none"}
            record = last.but(new_loss=last.loss, reason="", **idle)
        elif self._exact().objective is Objective:
            Problem.of(problem)  # A loss that is flat because it is unknown is still an error.
        return Proposal(None, progress.exact, record, converged=not problem.parameters.paused)

    def _verified(
        self, problem: Objective, plan: Plan, proposal: Proposal[Any], progress: Progress
    ) -> tuple[Proposal[Any], Progress]:
        exact = self._exact()
        begins = progress.record is None
        if plan.stochastic or problem.data.closure.untouched or not exact.verifies(progress.exact):
            return proposal, progress
        better, verdict = progress.verdict.checked(problem, proposal, self._name, begins)
        state = progress.exact if better is None else exact.recovered(progress.exact)
        return better or proposal, progress.but(verdict=verdict, exact=state)

    def _clamps_after(self, problem: Objective, plan: Plan, progress: Progress) -> Clamps:
        """Cheap steps are short enough to be clamped unawares."""
        if plan.method == KRONECKER or self._nonsmooth or not self._needs_no_closure():
            return Clamps()
        return progress.clamps.but(start=problem.start, end=problem.parameters.read())

    def _method(self, name: str) -> Method[Any]:
        return self._exact() if name == EXACT else QuasiNewton(self._options.memory_budget)

    def _commit(self, problem: Any, plan: Plan, proposal: Proposal[Any], progress: Progress) -> Any:
        """Write the parameters, and replace the progress."""
        reason = proposal.record.reason or plan.reason
        record = proposal.record.but(stochastic=plan.stochastic, reason=reason)
        converged = False
        first_move = None
        exact = plan.method == EXACT
        if isinstance(problem, Objective):
            data = problem.data
            point = proposal.point
            distance = torch.zeros((), device="cpu")
            if point is not None:
                data.parameters.write(point)
                distance = torch.dist(data.parameters.read(), data.original)
                torch.autograd.graph.increment_version(data.parameters.tensors)
                guessed = progress.traits.get("data") == UNKNOWN and not self._asked()
                if guessed and plan.method != KRONECKER:
                    first_move = point - problem.start
            moved = {"accepted": point is not None, "step_norm": distance, "trials": data.trials}
            record = record.but(**moved)
            if record.method != FIRST_ORDER:  # A cheap step's may lack the penalty.
                record = record.but(gradient_norm=problem.gradient_norm)
            # At a bound that only the closure knows, a failed step proves nothing.
            projects = data.closure.habits.projects or progress.clamps.box is not None
            converged = proposal.converged and not (projects or plan.stochastic)
            progress = progress.but(clamps=self._clamps_after(problem, plan, progress))
            summands = getattr(problem.linear or problem, "summands", progress.summands)
            seen = {"habits": data.closure.habits, "rates": self._rates(problem)}
            progress = progress.but(summands=summands, **seen)
        turns = progress.turns
        reasons = progress.reasons
        if plan.alternates and converged and not exact:
            turns = Turns(exact=True, bar=0.0)
            converged = False
        elif plan.alternates:
            turns = turns.after(exact, record, plan.trade_off)
        if plan.method != NONE:
            reasons = reasons | {reason: reasons.get(reason, 0) + 1}
        loss = problem.finish()
        expected = record.new_loss if proposal.expected is None else proposal.expected
        schedule.note_peak(self.param_groups)
        self._progress = progress.but(
            watch=progress.watch.expect(expected),
            turns=turns,
            reasons=reasons,
            record=record,
            converged=converged,
            first_move=first_move,
        )
        self._mark_state()
        self._evaluator.note_used(self._all())
        return loss
