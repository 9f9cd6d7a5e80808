"""What an optimizer holds between steps, and how that is saved, loaded and pickled."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic, TypeVar

import torch
from torch import Tensor

from torch_gn import schedule
from torch_gn.kronecker.state import cast, completed
from torch_gn.linalg import working_dtype
from torch_gn.objective.closure import ClosureFlags
from torch_gn.optim import checkpoint
from torch_gn.optim.convergence import ConvergenceCheck
from torch_gn.optim.evaluation import Evaluator
from torch_gn.optim.migration import formats
from torch_gn.record import StepRecord
from torch_gn.steps.change import ChangeDetector
from torch_gn.steps.clamps import Clamps
from torch_gn.steps.handover import Handover
from torch_gn.steps.lbfgs import Pairs
from torch_gn.steps.method import ExactMethod, Options, Plan
from torch_gn.stored import Stored, plain, restored

_STARTED = "started"
OptionsType = TypeVar("OptionsType", bound=Options)


@dataclass(frozen=True)
class Progress(Stored, tag="progress"):
    """All that decides a step, beside ``optimizer.state``. One assignment commits it.

    Attributes:
        exact: The exact method's state, and ``lbfgs`` that of L-BFGS.
        plan: The last choice that was made from a graph, while it holds.
        trained: The entries of each parameter that move.
        rates: The last step's rates, L1 weights and active bounds.
        summands: What the loss consists of, and ``reasons`` the steps for each, for `explain`.
    """

    exact: Any
    lbfgs: Pairs = field(default_factory=Pairs)
    plan: Plan | None = None
    handover: Handover = field(default_factory=Handover)
    detector: ChangeDetector = field(default_factory=ChangeDetector)
    flags: ClosureFlags = field(default_factory=ClosureFlags)
    clamps: Clamps = field(default_factory=Clamps)
    check: ConvergenceCheck = field(default_factory=ConvergenceCheck)
    record: StepRecord | None = None
    converged: bool = False
    trained: tuple[int, ...] = ()
    rates: tuple[float, ...] = ()
    summands: list[str] = field(default_factory=list)
    reasons: dict[str, int] = field(default_factory=dict)


class StoredOptimizer(torch.optim.Optimizer, Generic[OptionsType]):
    """An optimizer with options and a state for all its parameters together."""

    _name: ClassVar[str]
    _options_type: type[OptionsType]

    def __init__(
        self, params: Any, defaults: dict[str, Any], options: OptionsType, process_group: Any
    ) -> None:
        self._options = options
        self._progress = Progress(self._exact().first_state())
        self._reset_caches(process_group)
        super().__init__(params, schedule.DEFAULTS | {checkpoint.KEY: None} | defaults)

    def _exact(self) -> ExactMethod[Any]:
        """The optimizer's own method."""
        raise NotImplementedError

    def _reset_caches(self, process_group: Any) -> None:
        """Make what belongs to one run, and is not stored."""
        self._evaluator = Evaluator(self._name, process_group)

    def _shapes(self) -> list[list[int]]:
        return [list(p.shape) for p in self._all()]

    def _all(self) -> list[Tensor]:
        return [p for group in self.param_groups for p in group["params"]]

    def _first(self) -> Tensor:
        return next(p for group in self.param_groups for p in group["params"])

    def _stored(self) -> dict[str, Any]:
        self._notice_clearing()
        return {
            "format": checkpoint.FORMAT,
            "optimizer": self._name,
            "shapes": self._shapes(),
            "dtype": str(self._first().dtype),
            "options": plain(self._options),
            "progress": plain(self._progress),
        }

    def _restored(self, own: dict[str, Any]) -> tuple[OptionsType, Progress]:
        own = formats.upgraded(own)
        first = self._first()
        # Some of the state is wider than its parameters on purpose, and stays so.
        dtype = (
            None if own.get("dtype", "torch.float32") == str(first.dtype) else working_dtype(first)
        )
        own = restored(own, first.device, dtype)
        return self._options_type(**own["options"]), own["progress"]

    def _adopt(self, own: dict[str, Any], states: dict[Tensor, dict[str, Any]]) -> None:
        states = {p: state for p, state in states.items() if state and state.get("step") != 0}
        stored = iter(own.get("groups", ()))
        for group in self.param_groups:
            group.update(next(stored, {}) | {checkpoint.KEY: None})
        if own:
            options, self._progress = self._restored(own)
            budget = getattr(self, "_options", options).memory_budget
            self._options = dataclasses.replace(options, memory_budget=budget)
        if own and own["format"] < checkpoint.FORMAT:
            states |= formats.upgrade_parameters(self.param_groups, self.defaults, states, own)
        self.state.clear()
        self.state.update({p: cast(state, p) for p, state in states.items()})
        self._mark_state()

    def _notice_clearing(self) -> None:
        """Start a new run if the user has emptied ``state``."""
        if self._progress.record is not None and not any(self.state.values()):
            self._progress = Progress(self._exact().first_state())
            self._reset_caches(self._evaluator.context.process_group)

    def _mark_state(self) -> None:
        """Drop the state of replaced parameters. Leave some, so that clearing it can be noticed."""
        for replaced in self.state.keys() - set(self._all()):
            del self.state[replaced]
        if self._progress.record is not None and not any(self.state.values()):
            self.state[self._first()] = {_STARTED: True}

    def _unpack_state(self) -> None:
        """``ZeroRedundancyOptimizer`` writes the entries of old formats straight into ``state``."""
        if checkpoint.KEY in self.state.get(self._first(), ()):
            self._adopt(*formats.unpacked(dict(self.state)))

    def _completed(self, state: dict[str, Any], parameter: Tensor, group: Any) -> dict[str, Any]:
        """A parameter's state with all the entries that Kronecker steps could give it."""
        state = {name: value for name, value in state.items() if name != _STARTED}
        if "momentum" in group and parameter.requires_grad and parameter.numel():
            return completed(state, parameter, group.get("shapes"))
        return state

    def _complete_state(self) -> None:
        """Give each parameter that has a gradient all those entries."""
        for group in self.param_groups:
            for parameter in group["params"]:
                if parameter.grad is not None:
                    self.state[parameter] = self._completed(self.state[parameter], parameter, group)
        self._mark_state()

    def state_dict(self) -> dict[str, Any]:
        """The options and all that the next step depends on, with a format version."""

        def complete(_: Any, state: dict[str, Any]) -> dict[str, Any]:
            own = self._stored()
            entries = {}
            for group, stored in zip(self.param_groups, state["param_groups"], strict=True):
                for parameter, key in zip(group["params"], stored["params"], strict=True):
                    entries[key] = self._completed(state["state"].get(key, {}), parameter, group)
            state["param_groups"][0][checkpoint.KEY] = checkpoint.encoded(own)
            header = {name: value for name, value in own.items() if name != "progress"}
            return {**state, "state": entries, checkpoint.KEY: header}

        self._unpack_state()
        with self.register_state_dict_post_hook(complete, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume. Options come from the state, except ``memory_budget`` and ``process_group``."""
        taken: list[Any] = []

        def take(_: Any, state: dict[str, Any]) -> dict[str, Any]:
            # PyTorch would cast all to the parameters' dtype, which bfloat16 must not decide.
            own, states = formats.unpacked(state.get("state", {}))
            own = own | checkpoint.shared_part(state) | state.get(checkpoint.KEY, {})
            groups = state.get("param_groups", ())
            # ZeroRedundancyOptimizer joins its ranks' entries, and keeps no shared part.
            if own or not any(checkpoint.KEY in group for group in groups):
                checkpoint.check(own, self._name, self._shapes())
                self._restored(own)  # Whatever fails must do so before anything changes.
            keys = (key for group in state["param_groups"] for key in group["params"])
            taken.extend([own, dict(zip(self._all(), map(states.get, keys), strict=True))])
            return {"state": {}, "param_groups": state["param_groups"]}

        with (
            self.register_load_state_dict_pre_hook(take),
            self.register_load_state_dict_post_hook(lambda _: self._adopt(*taken), prepend=True),
        ):
            super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        # A process group belongs to one run, and cannot be pickled.
        return {**super().__getstate__(), checkpoint.KEY: self._stored()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = formats.unpickled(state, self._name)
        super().__setstate__({k: v for k, v in state.items() if k != checkpoint.KEY})
        if checkpoint.KEY in state:  # load_state_dict comes here too, without it.
            self._adopt(state[checkpoint.KEY], dict(self.state))
            self._reset_caches(None)
