"""What the cheap step keeps for one parameter.

- ``step``: its steps so far, as a Python number. It says when to sample and when to renew.
- ``mean``, ``square``: the running moments of the rotated gradient, in the parameter's shape.
- ``factor``, ``basis``: see `bases`. A parameter that is not rotated has neither.
- ``remainder``: for a 16-bit parameter, what rounding has kept from it so far.
- ``rule``: the numbers of `rate.Rule`, as one vector.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from torch_gn.autograd.kinds import is_sharded
from torch_gn.kronecker import bases, sharded
from torch_gn.kronecker.direction import LEAST_SQUARE
from torch_gn.kronecker.rate import Rule
from torch_gn.linalg import real, working_dtype

State = dict[str, Any]

ENTRYWISE = ("mean", "square", "remainder")
_NAMES = (*ENTRYWISE, "step", "factor", "basis", "rule")
_SMALLEST_STACKED = 32  # Last sides that long are no convolution's kernel.


def is_stack(parameter: Tensor) -> bool:
    """Whether it holds several matrices, as fused experts do."""
    return parameter.ndim == 3 and min(parameter.shape[1:]) >= _SMALLEST_STACKED


def matrix_shape(parameter: Tensor, part: Tensor) -> tuple[int, int]:
    """The rows and real columns of some part of a parameter. A vector is one row."""
    leading = 0 if parameter.ndim < 2 else 2 if is_stack(parameter) else 1
    columns = part.shape[leading:].numel()
    return part.shape[:leading].numel(), 2 * columns if part.is_complex() else columns


def first_state(parameter: Tensor, sparse: bool) -> State:
    """The state before any gradient."""
    dtype = working_dtype(parameter)
    mean = torch.zeros_like(real(parameter), dtype=dtype, memory_format=torch.contiguous_format)
    if not is_sharded(mean):
        mean = mean.as_subclass(Tensor)
    rule = torch.zeros(len(Rule._fields), dtype=dtype, device=parameter.device)
    state = {"step": 0, "mean": mean, "square": mean + LEAST_SQUARE, "rule": rule}
    if parameter.dtype.to_real() != dtype:
        state["remainder"] = mean.clone()
    rows, columns = matrix_shape(parameter, parameter)
    rotates = parameter.ndim > 1 and not sparse and sharded.has_whole_rows(parameter)
    if rotates and (size := bases.block_size(rows, columns)):
        identity = torch.eye(size, dtype=dtype, device=parameter.device)
        state["basis"] = identity.repeat(columns // size, 1, 1)
        state["factor"] = torch.zeros_like(state["basis"])
    return state


def fitted(state: State, parameter: Tensor, sparse: bool) -> State:
    """The state, made to suit a parameter that may have been resized, cast or moved since."""
    mean = state.get("mean")
    if mean is None or mean.shape != real(parameter).shape:
        foreign = {name: value for name, value in state.items() if name not in _NAMES}
        return foreign | first_state(parameter, sparse)
    dtype = working_dtype(parameter)
    rounds = parameter.dtype.to_real() != dtype
    if (mean.dtype, mean.device, "remainder" in state) == (dtype, parameter.device, rounds):
        return state
    state = cast(state, parameter)
    state.pop("remainder", None)
    return state | {"remainder": torch.zeros_like(state["mean"])} if rounds else state


def cast(state: State, parameter: Tensor) -> State:
    """A copy for a parameter's device, shard and precision. That never has under 32 bits."""

    def copied(name: str, value: Any) -> Any:
        if not isinstance(value, Tensor):
            return value
        if name in ENTRYWISE:
            value = sharded.placed_like(value, parameter)
        dtype = working_dtype(parameter) if value.is_floating_point() else None
        return value.to(parameter.device, dtype, copy=True)

    return {name: copied(name, value) for name, value in state.items()}


def rates(parameters: Iterable[Tensor], states: Mapping[Tensor, State]) -> list[float]:
    """Each parameter's rate in its last step, or 0 if it has taken none."""
    rules = [states.get(parameter, {}).get("rule") for parameter in parameters]
    known = [rule for rule in rules if rule is not None]
    table = torch.stack([rule.to(known[0].device) for rule in known]).tolist() if known else []
    rows = iter(table)  # One read serves all.
    return [0.0 if rule is None else Rule(*next(rows)).used for rule in rules]


def check_fit(state: State, parameter: Tensor) -> None:
    """Refuse a stored state of another shape."""
    if "mean" in state and state["mean"].shape != real(parameter).shape:
        raise ValueError(
            f"The state belongs to another model: it has shape {list(state['mean'].shape)} where "
            f"this one has {list(parameter.shape)}. Build the same model and parameter groups, or "
            "start a new optimizer."
        )
