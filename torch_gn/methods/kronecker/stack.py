"""The direction of the cheap step, for all tensors of one shape at once.

Each parameter's state is a dictionary of views into its stack's tensors:

- ``mean``, ``square``: the running moments of the rotated gradient.
- ``left_factor``, ``left_basis`` and the same for ``right``, for each side that is rotated.
- ``live``: bits that tell in which of the last few periods between renewals an entry has had a
  gradient. A rotation would move those that have had none, such as masked weights and unread rows.
- ``remainder``: for a 16-bit parameter, what rounding has kept from it so far.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_gn import kronecker as bases
from torch_gn.autograd.kinds import has_own_addition
from torch_gn.linalg import norms
from torch_gn.parameters import matrix_shape, real, working_dtype

SIDES = ("left", "right")
NAMES = "mean square left_basis left_factor right_basis right_factor live remainder".split()
LATEST = 0.2  # The share of the last gradient in a step. It damps what momentum sets ringing.
_AGEING = 2  # Bits of ``live`` that a renewal drops. After four, the momentum has died down too.


class Plan(NamedTuple):
    """What a step does besides moving the weights."""

    samples: bool  # The factors take the gradient in.
    renews: bool
    decays: bool
    unchecked: bool  # The gradient may hold NaN.


class Coefficients(NamedTuple):
    """One step's numbers for each tensor of a stack: ``(tensors, 1, 1, 1)``."""

    kept: Tensor  # The factor on the gradient: 1, less for an outlier, and 0 for a bad batch
    new_mean: Tensor  # The gradient's weight in the mean,
    new_square: Tensor  # in the squares,
    new_factor: Tensor  # and in the factors
    floor: Tensor  # Under the root mean square
    settling: Tensor
    change: Tensor  # Minus the length
    decay: Tensor  # Decoupled


def first_state(parameter: Tensor, rotate: bool) -> dict[str, Tensor]:
    """The tensors of one parameter before its first gradient."""
    rows, columns = matrix_shape(parameter.shape)
    shape = rows, columns * (1 + parameter.is_complex())
    zeros = torch.zeros(shape, dtype=working_dtype(parameter), device=parameter.device)
    state = {}
    for side, length, other in zip(SIDES, shape, shape[::-1], strict=True):
        if rotate and (size := bases.block_size(length, other)) > 1:
            identity = torch.eye(size, dtype=zeros.dtype, device=zeros.device)
            state[f"{side}_basis"] = identity.repeat(length // size, 1, 1)
            state[f"{side}_factor"] = torch.zeros_like(state[f"{side}_basis"])
            state["live"] = torch.zeros_like(zeros, dtype=torch.uint8)
    if real(parameter).dtype != zeros.dtype:
        state["remainder"] = zeros.clone()
    right = state.get("right_basis")
    mean = bases.by_columns(zeros[None], None if right is None else right[None])[0]
    return {"mean": mean, "square": mean.clone(), **state}


def direction(
    gradient: Tensor, mean: Tensor, square: Tensor, by: Coefficients
) -> tuple[Tensor, Tensor]:
    """Update the moments. Returns the move, and the agreement that `length` describes."""
    entries = (1, 2, 3)
    work = gradient.square()
    root = square.lerp_(work, by.new_square).sqrt().add_(by.floor)
    noise = work.div_(root).sum(entries)
    agreement = torch.mul(gradient, mean, out=work).div_(root).sum(entries).div_(noise)
    # The usual noise is the mean of the root mean squares, weighted by themselves.
    usual = square.sum(entries, keepdim=True).div_(root.sum(entries, keepdim=True)).add_(by.floor)
    root.addcmul_(square, by.settling / usual)
    torch.lerp(mean.lerp_(gradient, by.new_mean), gradient, LATEST, out=work)
    return work.div_(root).mul_(by.change), agreement


def _nonzero(gradient: Tensor) -> Tensor:
    """As bytes, on which a CPU computes several times faster than on booleans."""
    return gradient.bool().view(torch.uint8)


class Stack:
    """Takes over the states of parameters that share a shape, a dtype and a layout of the state.

    Attributes:
        state: Their tensors, with one more dimension in front.
    """

    def __init__(self, states: Sequence[dict[str, Tensor]], like: Tensor) -> None:
        self.dtype = dtype = working_dtype(like)
        stacked = {name: torch.stack([state[name] for state in states]) for name in states[0]}
        self.state = {
            name: x.to(like.device, dtype if x.is_floating_point() else None)
            for name, x in stacked.items()
        }
        tensors, blocks, rows, size = self.state["mean"].shape
        self._shape = tensors, rows, blocks * size
        self._masked, self._own_addition = "live" in self.state, has_own_addition(like)

    def _matrices(self, tensors: list[Tensor]) -> Tensor:
        return real(torch.stack(tensors)).to(self.dtype).contiguous().view(self._shape)

    def step(
        self,
        weights: list[Tensor],
        gradients: list[Tensor],
        by: Coefficients,
        plan: Plan,
    ) -> tuple[Tensor, Tensor]:
        """Move the weights. Returns each one's agreement, and the norm of its move."""
        state, (left, right) = self.state, (self.state.get(f"{side}_basis") for side in SIDES)
        gradient = self._matrices(gradients).mul_(by.kept[:, 0])
        if plan.unchecked:
            gradient.nan_to_num_(0.0, 0.0, 0.0)
        blocks = bases.by_columns(bases.from_left(gradient, left), right)
        if plan.samples:
            self._take_in(gradient, blocks, by.new_factor)
        blocks = blocks if right is None else blocks @ right
        move, agreement = direction(blocks, state["mean"], state["square"], by)
        del blocks
        move = bases.rotated_back(move, left, right)
        if self._masked:
            move.mul_(state["live"].bitwise_or_(_nonzero(gradient)).clamp(max=1))
        if plan.decays:
            move.addcmul_(self._matrices(weights), (by.change * by.decay)[:, 0])
        lengths = torch.linalg.vector_norm(self._add(weights, move), dim=(1, 2))
        if plan.renews and "live" in state:
            self._renew(gradient)
        return agreement, lengths

    def measures(self, weights: list[Tensor], gradients: list[Tensor]) -> tuple[Tensor, Tensor]:
        """Each tensor's width and size, as `length` defines them."""
        _, rows, columns = self._shape
        counts = torch.count_nonzero(self._matrices(gradients), dim=(1, 2))
        return counts / max(rows, columns), norms(weights) / math.sqrt(rows * columns)

    def _take_in(self, gradient: Tensor, blocks: Tensor, weight: Tensor) -> None:
        """Update the factors. The right one is the same after the left rotation, in ``blocks``."""
        if (factor := self.state.get("left_factor")) is not None:
            rows = bases.by_rows(gradient, factor)
            factor.lerp_(rows @ rows.mT, weight)
        if (factor := self.state.get("right_factor")) is not None:
            factor.lerp_(blocks.mT @ blocks, weight)

    def _renew(self, gradient: Tensor) -> None:
        """Renew the bases, and carry the moments over. The squares count as uncorrelated."""
        state = self.state
        turns = [
            bases.renew(state[f"{side}_basis"], state[f"{side}_factor"])
            if f"{side}_basis" in state
            else None
            for side in SIDES
        ]
        squares = [None if turn is None else turn.square() for turn in turns]
        state["mean"].copy_(bases.rotated(bases.joined(state["mean"]), *turns))
        state["square"].copy_(bases.rotated(bases.joined(state["square"]), *squares))
        state["live"].bitwise_left_shift_(_AGEING).bitwise_or_(present := _nonzero(gradient))
        self._masked = not present.all()

    def _add(self, weights: list[Tensor], move: Tensor) -> Tensor:
        """Returns the move, as far as a 16-bit weight has shown it."""
        like = weights[0]

        def parts(matrices: Tensor) -> tuple[Tensor, ...]:
            if like.is_complex():
                return torch.view_as_complex(matrices.view(len(weights), *like.shape, 2)).unbind()
            return matrices.view(len(weights), *like.shape).unbind()

        if (remainder := self.state.get("remainder")) is not None:
            before = self._matrices(weights)
            rounded = remainder.add_(move).add_(before).to(like.dtype)
            remainder.sub_(rounded)
            torch._foreach_copy_(weights, parts(rounded))
            return before.sub_(rounded)
        if self._own_addition:
            for weight, part in zip(weights, parts(move), strict=True):
                weight.add_(part)
        else:
            torch._foreach_add_(weights, parts(move))
        return move


class Table(Stack):
    """One parameter with a sparse gradient. It is not rotated, and unread rows cost nothing."""

    def step(
        self,
        weights: list[Tensor],
        gradients: list[Tensor],
        by: Coefficients,
        plan: Plan,
    ) -> tuple[Tensor, Tensor]:
        (weight,), (gradient,), (rows,) = weights, gradients, gradients[0].indices()
        read = {name: x[0].index_select(x.ndim - 3, rows) for name, x in self.state.items()}
        part = Stack([read], values := weight.index_select(0, rows))
        result = part.step([values], [gradient.values()], by, plan)
        weight.index_copy_(0, rows, values)
        for name, x in self.state.items():
            x.index_copy_(x.ndim - 2, rows, part.state[name])
        return result

    def measures(self, weights: list[Tensor], gradients: list[Tensor]) -> tuple[Tensor, Tensor]:
        values = weights[0].index_select(0, gradients[0].indices()[0])
        count = max(values.numel(), 1)
        return values.new_tensor(count / max(self._shape)), norms([values]) / math.sqrt(count)
