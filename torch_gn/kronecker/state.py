"""What the Kronecker step keeps for one parameter.

- ``step``: its steps so far, as a Python number. It says when to sample and when to renew.
- ``mean``, ``square``: the running moments of the rotated gradient, in the parameter's shape.
- ``factor``, ``basis``, ``tilt``: see `bases`. A parameter that is not rotated has none of them.
- ``rotated``: 1 once it has had a dense gradient. Until then, sparse ones leave its basis unused.
- ``remainder``: for a 16-bit parameter, what rounding has kept from it so far.
- ``rule``: the numbers of `rate.Rule`, as one vector.

A parameter that holds several weights one after the other has such a state for each, under
``parts``.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_gn.autograd.kinds import is_sharded
from torch_gn.kronecker import bases, sharded
from torch_gn.kronecker.direction import LEAST_SQUARE
from torch_gn.kronecker.rate import Rule
from torch_gn.linalg import real, working_dtype

State = dict[str, Any]
Shapes = Sequence[Sequence[int]]

ENTRYWISE = ("mean", "square", "remainder")
_BLOCKWISE = ("factor", "basis", "tilt")
_NAMES = (*ENTRYWISE, *_BLOCKWISE, "step", "rotated", "rule")
_SMALLEST_STACKED = 32  # Last sides that long are no convolution's kernel.


def is_stack(parameter: Tensor) -> bool:
    """Whether it holds several matrices, as fused experts do."""
    return parameter.ndim == 3 and min(parameter.shape[1:]) >= _SMALLEST_STACKED


def matrix_shape(parameter: Tensor, part: Tensor) -> tuple[int, int]:
    """The rows and real columns of each matrix in some part of a parameter. A vector is one row."""
    shape = part.shape[1:] if is_stack(parameter) else part.shape
    rows = shape[0] if len(shape) > 1 else 1
    columns = shape[1:].numel() if len(shape) > 1 else shape.numel()
    return rows, 2 * columns if part.is_complex() else columns


def first_state(parameter: Tensor) -> State:
    """The state before any gradient."""
    dtype = working_dtype(parameter)
    mean = torch.zeros_like(real(parameter), dtype=dtype, memory_format=torch.contiguous_format)
    if not is_sharded(mean):
        mean = mean.as_subclass(Tensor)
    rule = torch.zeros(len(Rule._fields), dtype=dtype, device=parameter.device)
    state: State = {"step": 0, "rotated": 0, "mean": mean, "square": mean + LEAST_SQUARE}
    state["rule"] = rule
    if parameter.dtype.to_real() != dtype:
        state["remainder"] = mean.clone()
    rows, columns = matrix_shape(parameter, parameter)
    size = bases.block_size(rows, columns)
    if size and parameter.ndim > 1 and sharded.has_whole_rows(parameter):
        identity = torch.eye(size, dtype=dtype, device=parameter.device)
        basis = identity.repeat(columns // size, 1, 1)
        if is_stack(parameter):
            basis = sharded.placed_like(basis.repeat(len(parameter), 1, 1, 1), parameter)
        state["basis"] = basis
        state["factor"] = torch.zeros_like(basis)
        state["tilt"] = torch.ones_like(basis[..., :1, :])
    return state


def fitted(state: State, parameter: Tensor) -> State:
    """The state, made to suit a parameter that may have been resized, cast or moved since."""
    mean = state.get("mean")
    if mean is None or mean.shape != real(parameter).shape:
        foreign = {name: value for name, value in state.items() if name not in _NAMES}
        return foreign | first_state(parameter)
    dtype = working_dtype(parameter)
    rounds = parameter.dtype.to_real() != dtype
    if (mean.dtype, mean.device, "remainder" in state) == (dtype, parameter.device, rounds):
        return state
    state = cast(state, parameter)
    state.pop("remainder", None)
    return state | {"remainder": torch.zeros_like(state["mean"])} if rounds else state


def completed(state: State, parameter: Tensor, shapes: Shapes | None) -> State:
    """The state with all the entries that it will ever have, as distributed checkpoints need it."""
    if shapes is None:
        return state if "mean" in state else state | first_state(parameter)
    parts = {str(i): first_state(part) for i, part in enumerate(split(parameter.detach(), shapes))}
    return {"parts": parts} | state


def split(flat: Tensor, shapes: Shapes) -> list[Tensor]:
    """Views of the weights that a vector holds."""
    sizes = [math.prod(shape) for shape in shapes]
    if flat.shape != (sum(sizes),) or is_sharded(flat):
        raise ValueError(
            f"shapes describes a vector of {sum(sizes):,} entries that is not sharded, but a "
            f"parameter of its group has shape {list(flat.shape)}. Give that a group of its own."
        )
    return [part.view(shape) for part, shape in zip(flat.split(sizes), shapes, strict=True)]


def cast(state: State, parameter: Tensor) -> State:
    """A copy for a parameter's device, shard and precision. That never has under 32 bits."""

    def copied(name: str, value: Any) -> Any:
        if isinstance(value, dict):
            return cast(value, parameter)
        if not isinstance(value, Tensor):
            return value
        if name in ENTRYWISE or (name in _BLOCKWISE and is_stack(parameter)):
            value = sharded.placed_like(value, parameter)
        dtype = working_dtype(parameter) if value.is_floating_point() else None
        return value.to(parameter.device, dtype, copy=True)

    return {name: copied(name, value) for name, value in state.items()}


def rates(parameters: Iterable[Tensor], states: Mapping[Tensor, State]) -> list[float]:
    """Each parameter's rate in its last step, or 0 if it has taken none."""
    owns = (states.get(parameter, {}) for parameter in parameters)
    rules = [(own["parts"]["0"] if "parts" in own else own).get("rule") for own in owns]
    known = [rule for rule in rules if rule is not None]
    table = torch.stack([rule.to(known[0].device) for rule in known]).tolist() if known else []
    rows = iter(table)  # One read serves all.
    return [0.0 if rule is None else float(Rule(*next(rows)).used) for rule in rules]


def check_fit(state: State, parameter: Tensor) -> None:
    """Refuse a stored state of another shape."""
    if "mean" in state and state["mean"].shape != real(parameter).shape:
        raise ValueError(
            f"The state belongs to another model: it has shape {list(state['mean'].shape)} where "
            f"this one has {list(parameter.shape)}. Build the same model and parameter groups, or "
            "start a new optimizer."
        )
