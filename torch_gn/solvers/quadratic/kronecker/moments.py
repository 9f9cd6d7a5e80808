"""The step of one parameter: its gradient's mean over its root mean square, in the eigenbasis.

The state is a plain dictionary, as ``optimizer.state`` wants it:

- ``step``: the gradients so far.
- ``mean``, ``square``: the running moments of the rotated gradient.
- ``divisor``: once the run is settling, what stands for ``square`` until the next renewal.
- ``typical``: the running mean of the gradient's squared norm.
- ``left_values``, ``left_basis`` and the same for ``right``, for each side that is rotated. The
  columns of a basis are orthogonal, and longer where the curvature is lower.
- ``samples``: the samples in the factors.
- ``live``: if the gradient had zeros at the last renewal, the entries that have had others since.
- ``remainder``: for a bfloat16 parameter, what rounding has kept from it so far.
"""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn import Parameter

from torch_gn.autograd.kernels import full_precision, normalised_descent
from torch_gn.autograd.kinds import has_own_addition
from torch_gn.parameters import working_dtype
from torch_gn.solvers.quadratic.kronecker import factors
from torch_gn.solvers.quadratic.kronecker.blocks import Blocks, matrix_shape

State = dict[str, Any]

_SIDES = (("left_values", "left_basis"), ("right_values", "right_basis"))
_NEW_SAMPLE = 0.15
_STRETCH = 0.2  # A direction is lengthened by its eigenvalue to minus this power.
_FLAT = 0.03  # Eigenvalues count as at least this, relative to their mean.
_LONGEST_MEMORY = 0.002
_FLOOR = 1e-4  # Entries this far below a tensor's typical one are rounding error.
_WILD = 20.0
_OPENING = 8


def begin(parameter: Tensor, blocks: Blocks) -> State:
    """The state before the first gradient."""
    dtype = working_dtype(parameter)
    shape = matrix_shape(parameter.shape)
    mean = torch.zeros(shape[:: -1 if blocks[1] > 1 else 1], dtype=dtype, device=parameter.device)
    state: State = {"step": 0, "samples": 0, "typical": 0.0, "mean": mean, "square": mean.clone()}
    for (values, basis), side, size in zip(_SIDES, shape, blocks, strict=True):
        if size > 1:
            state[basis] = factors.identity(side, size, mean)
            state[values] = torch.zeros_like(state[basis][:, 0])
    if dtype != parameter.dtype:
        state["remainder"] = mean.new_zeros(shape)
    return state


def is_rotated(state: State) -> bool:
    """Whether the parameter has a factor."""
    return "left_basis" in state or "right_basis" in state


def renewed(state: State, sample: Tensor) -> State:
    """New factors and bases after one more sample, and the moments in those bases."""
    count, mean, square = state["samples"] + 1, state["mean"], state["square"]
    sample = factors.unit(sample.reshape(len(sample), -1).to(mean.dtype).contiguous())
    changes: State = {"samples": count}
    transposed = "right_basis" in state
    for axis, (values, basis) in enumerate(_SIDES):
        if basis in state:
            weight = max(1 / count, _NEW_SAMPLE)
            lengths = state[basis].norm(dim=1, keepdim=True)
            old = state[basis] / lengths
            new, changes[values] = factors.with_sample(old, state[values], sample, axis, weight)
            stretch = (changes[values] + _FLAT).pow_(-_STRETCH)
            changes[basis] = new * (stretch / stretch.square().mean().sqrt())[:, None]
            # Maps old coordinates to new ones. Its square does so for uncorrelated variances.
            turn = torch.bmm(changes[basis].mT, old / lengths)
            mean = _turned(mean, turn, int(transposed and axis == 0))
            square = _turned(square, turn.square(), int(transposed and axis == 0))
    return {**changes, "mean": mean, "square": square}


def note_zeros(state: State, gradient: Tensor) -> None:
    """A rotation would move entries that have no gradient, such as masked ones. Keep them still."""
    live = gradient.reshape(len(gradient), -1) != 0
    if live.all():
        state.pop("live", None)
    else:
        state["live"] = live


def settle(state: State, strength: float, table: bool = False) -> None:
    """Slow each entry by ``1 + strength * r``, where ``r`` is its noise over the tensor's usual.

    The curvature goes with the gradient's variance. So the noisiest directions are the first to
    converge, and from then on long steps in them only add to the loss. In a ``table``, a large
    variance marks a row that is often read instead, so ``r`` counts as 1 at most.
    """
    state.pop("divisor", None)
    if strength and state["typical"]:
        square, usual = state["square"], math.sqrt(state["typical"] / state["square"].numel())
        noise = square.sqrt().div_(usual)
        if table:
            noise.clamp_(max=1)
        state["divisor"] = noise.mul_(strength).add_(1).square_().mul_(square)


def _turned(matrix: Tensor, turn: Tensor, axis: int) -> Tensor:
    result = torch.bmm(turn, factors.in_blocks(matrix, axis, turn.shape[1]))
    return result.view(matrix.shape) if axis == 0 else result.flatten(0, 1).T.contiguous()


def spread(state: State) -> tuple[Tensor, Tensor]:
    """Two sums over the entries: of the gradient's root mean square, and of ``mean^2`` over it."""
    root = state["square"].sqrt().view(-1)
    mean = state["mean"].view(-1)
    return root.sum(), mean @ (mean / root).nan_to_num_(0.0, 0.0, 0.0)


@torch.no_grad()
def agreement(state: State, gradient: Tensor) -> Tensor:
    """The correlation of a new gradient with the mean of those before, in the step's metric."""
    mean, left, right = state["mean"], state.get("left_basis"), state.get("right_basis")
    shape = mean.shape if right is None else mean.shape[::-1]
    root = state["square"].sqrt().view(-1)
    with full_precision(mean.device):
        rotated = factors.rotate(gradient.contiguous().view(shape), left, right).view(-1)
        return rotated @ (mean.view(-1) / root).nan_to_num_(0.0, 0.0, 0.0) / root.sum()


def _admit(state: State, norm: float) -> float:
    """Count a gradient in. Returns the factor that keeps an outlier from spoiling the moments."""
    square, typical = norm * norm, state["typical"]
    if typical == 0 or (state["step"] <= _OPENING and 0 < _WILD**4 * square < typical):
        state["step"], typical = 0, square  # The outlier came first. The next mean forgets it.
        state.pop("divisor", None)
    admitted = min(square, _WILD**2 * typical)
    state["step"] += 1
    state["typical"] = typical + _forgetting(state["step"]) * (admitted - typical)
    return math.sqrt(admitted / square) if admitted < square else 1.0


def _forgetting(step: int) -> float:
    return max(1 / step, 10 / (step + 200), _LONGEST_MEMORY)


def advance(
    parameter: Tensor, gradient: Tensor, norm: float, state: State, length: float, momentum: float
) -> None:
    """Update the moments and move the parameter, in place. ``norm`` is the gradient's."""
    mean, left, right = state["mean"], state.get("left_basis"), state.get("right_basis")
    kept, step = _admit(state, norm), state["step"]
    gradient = (gradient if kept == 1 else kept * gradient).contiguous()
    floor = _FLOOR * math.sqrt(state["typical"] / mean.numel())
    rates = (max(1 / step, 1 - momentum), _forgetting(step))
    moments = mean, state["square"], state.get("divisor")
    in_place = "remainder" not in state and parameter.is_contiguous()
    own_addition = type(parameter) is not Parameter and has_own_addition(parameter)
    in_place &= not own_addition
    if in_place and left is None and right is None:
        normalised_descent(parameter, gradient, *moments, length, rates, floor)
        return
    shape = mean.shape if right is None else mean.shape[::-1]
    rotated, move = factors.rotate(gradient.view(shape), left, right), torch.zeros_like(mean)
    normalised_descent(move, rotated, *moments, length, rates, floor)
    if in_place and "live" not in state:
        factors.add_rotated_back(parameter.view(shape), move, left, right)
        return
    move = factors.add_rotated_back(mean.new_zeros(shape), move, left, right)
    if "live" in state:
        # On a CPU, arithmetic on bytes is several times faster than logic on booleans.
        live, touched = (x.view(torch.uint8) for x in (state["live"], gradient.view(shape).bool()))
        move.mul_(live.bitwise_or_(touched))
    if "remainder" in state:
        total = state["remainder"].add_(move).view(parameter.shape)
        parameter.copy_(total.add_(parameter))
        total.sub_(parameter)
    else:
        parameter.add_(move.view(parameter.shape))
