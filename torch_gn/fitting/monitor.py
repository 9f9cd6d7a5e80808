"""Shows a fit's progress to a callback, and on the screen."""

from __future__ import annotations

import functools
import inspect
import sys
from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from torch_gn.fitting.calling import WRONG_LIBRARY, first_accepted
from torch_gn.fitting.settings import State, Status


class _Intermediate(dict[str, Any]):
    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(name)
        return self[name]


class Monitor:
    """Called after each iteration. The callback gets the first of ``forms`` that it accepts."""

    def __init__(
        self,
        callback: Callable[..., Any] | None,
        verbose: int,
        batched: bool,
        forms: Sequence[Callable[[Tensor], Any]],
    ) -> None:
        self._verbose = verbose
        self._batched = batched
        self._iterations = 0
        self._last = 0
        calls = [functools.partial(self._ask, callback, form) for form in forms]
        self._callback = None if callback is None else first_accepted(calls, WRONG_LIBRARY)

    def __call__(self, state: State) -> bool:
        if self._batched and self._verbose:
            done = int((state.status != Status.RUNNING).sum())
            print(f"\r{done:,} of {len(state.x):,} fits have ended", end="", file=sys.stderr)
        if (moves := int(state.njev.sum())) == (self._last or len(state.x)):  # Each began with one.
            return False
        self._iterations = self._iterations + 1
        self._last = moves
        if self._verbose > 1 and not self._batched:
            print(f"Iteration {self._iterations}: cost {float(state.cost):.6e}")
        return self._callback is not None and self._callback(state)

    def _ask(self, callback: Any, form: Callable[[Tensor], Any], state: State) -> bool:
        fields = {"x": state.x, "fun": state.residuals, "cost": state.cost, "nfev": state.nfev}
        shown = {name: form(v if self._batched else v[0]) for name, v in fields.items()}
        try:
            named = "intermediate_result" in inspect.signature(callback).parameters
        except ValueError:  # A built-in has no signature.
            named = False
        try:
            if named:
                return (
                    callback(intermediate_result=_Intermediate(shown, nit=self._iterations)) is True
                )
            return callback(shown["x"]) is True
        except StopIteration:
            return True

    def close(self, state: State, messages: Any) -> None:
        """Report the end."""
        if self._verbose and self._batched:
            print(file=sys.stderr)
            print(f"{int((state.status > 0).sum()):,} of {len(state.x):,} fits have converged.")
        elif self._verbose:
            print(f"{messages}\nEvaluations {int(state.nfev)}, final cost {float(state.cost):.4e}.")
