"""The direction of the cheap step, for many tensors at once.

Each parameter's state is a dictionary of views into its stack's tensors:

- ``mean``, ``square``: the running moments of the rotated gradient.
- ``left_factor``, ``left_basis`` and the same for ``right``, for each side that is rotated.
- ``live``: bits that tell in which of the last few periods between renewals an entry has had a
  gradient. A rotation would move those that have had none, such as masked weights and unread rows.
- ``remainder``: for a 16-bit parameter, what rounding has kept from it so far.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_gn import kronecker as bases
from torch_gn.autograd.kinds import has_own_addition
from torch_gn.methods.kronecker import rotation
from torch_gn.methods.kronecker.rotation import Rotation
from torch_gn.parameters import matrix_shape, real, working_dtype

_ENTRYWISE = ["mean", "square", "live", "remainder"]
NAMES = [*_ENTRYWISE, *rotation.NAMES]
LATEST = 0.2  # The share of the last gradient in a step. It damps what momentum sets ringing.
_AGEING = 2  # Bits of ``live`` that a renewal drops. After four, the momentum has died down too.
_KEPT = 2**18  # Up to so many entries, making a step's buffers takes longer than filling them.


class StepFlags(NamedTuple):
    """What a step does besides moving the weights."""

    samples: bool  # The factors take the gradient in.
    renews: bool
    decays: bool
    unchecked: bool  # The gradient may hold NaN.


class Coefficients(NamedTuple):
    """One step's numbers for each row of a stack: ``(rows, 1)``."""

    kept: Tensor  # The factor on the gradient: 1, less for an outlier, and 0 for a bad batch
    new_mean: Tensor  # The gradient's weight in the mean,
    new_square: Tensor  # in the squares,
    new_factor: Tensor  # and in the factors
    settling: Tensor
    change: Tensor  # Minus the length
    decay: Tensor  # Decoupled
    floor: Tensor  # Under the mean square


def first_state(parameter: Tensor, sparse: bool) -> dict[str, Tensor]:
    """The tensors of one parameter before its first gradient."""
    rows, columns = matrix_shape(parameter.shape)
    shape = rows, columns * (1 + parameter.is_complex())
    zeros = torch.zeros(shape, dtype=working_dtype(parameter), device=parameter.device)
    state = {} if sparse else {"live": torch.zeros_like(zeros, dtype=torch.uint8)}
    for side, length, other in zip(rotation.SIDES, shape, shape[::-1], strict=True):
        if parameter.ndim > 1 and not sparse and (size := bases.block_size(length, other)) > 1:
            identity = torch.eye(size, dtype=zeros.dtype, device=zeros.device)
            state[f"{side}_basis"] = identity.repeat(length // size, 1, 1)
            state[f"{side}_factor"] = torch.zeros_like(state[f"{side}_basis"])
    if real(parameter).dtype != zeros.dtype:
        state["remainder"] = zeros.clone()
    right = state.get("right_basis")
    mean = bases.by_columns(zeros[None], None if right is None else right[None])[0]
    return {"mean": mean, "square": mean.clone(), **state}


def shapes(state: dict[str, Tensor], weight: Tensor) -> tuple[torch.Size, ...]:
    """What the tensors of one `Rotation` have in common."""
    return weight.shape, *(state[name].shape for name in NAMES if name in state)


def direction(
    stack: Stack | Table, gradient: Tensor, move: Tensor, root: Tensor, by: Coefficients
) -> Tensor:
    """Update the moments and fill ``move``. Returns the agreement that `length` describes."""
    mean, square = stack.state["mean"], stack.state["square"]
    square.lerp_(torch.mul(gradient, gradient, out=move), by.new_square)
    squares = torch.add(square, by.floor, out=root).sum(1)
    noise = move.div_(root.sqrt_()).sum(1)
    along = torch.mul(gradient, mean, out=move).div_(root).sum(1)
    sums = stack.totals(along, squares, noise, root.sum(1))
    # The usual noise is the mean of the root mean squares, weighted by themselves.
    agreement, usual = torch.div(*sums.chunk(2, 1)).chunk(2, 1)
    root.addcmul_(square, by.settling / usual.index_select(0, stack.owners))
    torch.lerp(mean.lerp_(gradient, by.new_mean), gradient, LATEST, out=move)
    move.div_(root).mul_(by.change)
    return agreement


class _Buffers:
    """A step's working memory, with all views of it that the step needs.

    ``plain`` holds the gradient and in the end the move, in the order of the weights' entries.
    """

    def __init__(self, stack: Stack) -> None:
        make = torch.zeros_like if stack.padded else torch.empty_like
        self.plain, self.rotated, self.spare = (make(stack.state["mean"]) for _ in range(3))
        self.parts, self.weights = stack.shaped(self.plain), stack.shaped(self.rotated)
        self.there, self.back, self.samples = [], [], []
        views = map(stack.by_shape, (self.plain, self.rotated, self.spare))
        for turn, rows, plain, rotated, spare in zip(
            stack.turns, stack.firsts, *views, strict=True
        ):
            self.there += turn.calls(plain, rotated, spare, back=False)
            self.back += turn.calls(spare, plain, rotated, back=True)
            self.samples += [(rows, *sample) for sample in turn.samples(plain, spare)]


class Stack:
    """Takes over the states of parameters of one dtype. Those of one shape come one after another.

    The entrywise ones are joined in matrices, in which each parameter fills whole rows.

    Args:
        width: The length of a row.

    Attributes:
        owners: Each row's parameter.
        firsts: For each shape, its parameters' first rows.
    """

    def __init__(
        self, states: Sequence[dict[str, Tensor]], weights: Sequence[Tensor], width: int
    ) -> None:
        self._weight, kinds = weights[0], map(shapes, states, weights)
        like = torch.zeros((), dtype=working_dtype(self._weight), device=self._weight.device)
        self.turns, self._shapes, self.firsts = [], [], []
        counts = [-(-state["mean"].numel() // width) for state in states]
        starts = [0, *itertools.accumulate(counts)]
        for kind, group in itertools.groupby(enumerate(kinds), lambda pair: pair[1]):
            places = [place for place, _ in group]
            self.turns.append(Rotation([states[place] for place in places], like))
            self._shapes.append(kind[0])
            self.firsts.append(slice(starts[places[0]], starts[places[-1] + 1], counts[places[0]]))
        self.padded = starts[-1] * width > sum(state["mean"].numel() for state in states)
        owners = [place for place, count in enumerate(counts) for _ in range(count)]
        self.owners, self._starts, self._rows = (
            torch.tensor(x, device=like.device) for x in (owners, starts[:-1], range(starts[-1]))
        )
        self.state = {
            name: like.new_zeros(starts[-1], width, dtype=torch.uint8 if name == "live" else None)
            for name in _ENTRYWISE
            if name in states[0]
        }
        self.views = self._views(states)
        self._masked, self._own_addition = "live" in self.state, has_own_addition(self._weight)
        self._buffers = _Buffers(self) if starts[-1] * width <= _KEPT else None

    def _views(self, states: Sequence[dict[str, Tensor]]) -> list[dict[str, Tensor]]:
        """Each parameter's own, filled from its old state."""
        views = [view for turn in self.turns for view in unbound(turn.state, turn.shape[0])]
        for name, matrix in self.state.items():
            rows = (row for part in self.by_shape(matrix) for row in part.unbind())
            for view, state, row in zip(views, states, rows, strict=True):
                view[name] = row.view(state[name].shape).copy_(state[name])
        return views

    def by_shape(self, matrix: Tensor) -> list[Tensor]:
        """For each shape, a view ``(tensors, entries)`` without the padding."""
        return [
            matrix[span.start : span.stop].view(turn.shape[0], -1)[:, : turn.shape[1:].numel()]
            for turn, span in zip(self.turns, self.firsts, strict=True)
        ]

    def shaped(self, matrix: Tensor) -> list[Tensor]:
        """A view like each parameter."""
        views: list[Tensor] = []
        for part, shape in zip(self.by_shape(matrix), self._shapes, strict=True):
            if self._weight.is_complex():
                part = torch.view_as_complex(part.view(len(part), -1, 2))
            views += part.view(len(part), *shape).unbind()
        return views

    def totals(self, *columns: Tensor) -> Tensor:
        """Add numbers for each row up by parameter. On a GPU, ``index_add`` would not repeat."""
        return torch.embedding_bag(torch.stack(columns, 1), self._rows, self._starts)[0]

    def step(
        self, weights: list[Tensor], gradients: list[Tensor], numbers: Tensor, flags: StepFlags
    ) -> Tensor:
        """Move the weights. ``numbers`` has a column of `Coefficients` for each.

        Returns a row for each: its agreement and the squared norm of its move. After a renewal,
        the number of its entries that have a gradient and its own squared norm follow.
        """
        work, live = self._buffers or _Buffers(self), self.state.get("live")
        by = Coefficients(*numbers.index_select(1, self.owners).to(work.plain)[..., None].unbind())
        torch._foreach_copy_(work.parts, gradients)
        work.plain.mul_(by.kept)
        if flags.unchecked:
            work.plain.nan_to_num_(0.0, 0.0, 0.0)
        if self._masked or flags.renews:  # A CPU computes faster on bytes than on booleans.
            present = work.plain.bool().view(torch.uint8)
        for call in work.there:
            call()
        for rows, factor, first, second in work.samples if flags.samples else ():
            factor.lerp_(first.bmm(second).view_as(factor), by.new_factor[rows, None, None])
        agreement = direction(self, work.rotated, work.spare, work.plain, by)
        for call in work.back:
            call()
        if live is not None and self._masked:
            work.plain.mul_(live.bitwise_or_(present).clamp(max=1))
        if flags.decays or flags.renews or "remainder" in self.state:
            torch._foreach_copy_(work.weights, weights)
        if flags.decays:
            work.plain.addcmul_(work.rotated, by.change * by.decay)
        sums = [_squares(self._add(weights, work))]
        if flags.renews:
            sums += [present.sum(1, dtype=agreement.dtype), _squares(work.rotated)]
            self._renew(present)
        return torch.cat([agreement, self.totals(*sums)], 1)

    def _renew(self, present: Tensor) -> None:
        moments = (self.by_shape(self.state[name]) for name in ("mean", "square"))
        for turn, mean, square in zip(self.turns, *moments, strict=True):
            turn.renew(mean, square)
        if "live" in self.state:
            self.state["live"].bitwise_left_shift_(_AGEING).bitwise_or_(present)
            self._masked = not present.all()

    def _add(self, weights: list[Tensor], work: _Buffers) -> Tensor:
        """Returns the move, as far as a 16-bit weight has shown it."""
        if (remainder := self.state.get("remainder")) is not None:
            rounded = remainder.add_(work.plain).add_(work.rotated).to(self._weight.dtype)
            remainder.sub_(work.plain.copy_(rounded))
            torch._foreach_copy_(weights, work.parts)
            return torch.sub(work.plain, work.rotated, out=work.spare)
        if self._own_addition:
            for weight, part in zip(weights, work.parts, strict=True):
                weight.add_(part)
        else:
            torch._foreach_add_(weights, work.parts)
        return work.plain


def _squares(matrix: Tensor) -> Tensor:
    squares: Tensor = torch.linalg.vector_norm(matrix, dim=1).square_()
    return squares


def unbound(stacked: dict[str, Tensor], count: int) -> list[dict[str, Tensor]]:
    """The views of each of so many parameters."""
    parts = {name: x.unbind() for name, x in stacked.items()}
    return [{name: part[i] for name, part in parts.items()} for i in range(count)]


class Table:
    """One parameter with a sparse gradient. It is not rotated, and unread rows cost nothing.

    In a step, ``state`` holds the rows that were read as a stack of one row.
    """

    def __init__(self, state: dict[str, Tensor], weight: Tensor) -> None:
        names = [name for name in _ENTRYWISE if name in state and name != "live"]
        self.views = [{n: state[n].to(weight.device, working_dtype(weight)) for n in names}]
        self.owners = torch.zeros(1, dtype=torch.long, device=weight.device)

    def totals(self, *columns: Tensor) -> Tensor:
        """As `Stack.totals`."""
        return torch.stack(columns, 1)

    def step(
        self, weights: list[Tensor], gradients: list[Tensor], numbers: Tensor, flags: StepFlags
    ) -> Tensor:
        """As `Stack.step`, with the rows that were read standing for all."""
        weight, (rows,), (whole,) = real(weights[0]), gradients[0].indices(), self.views
        if not len(rows):
            return numbers.new_tensor([[torch.nan, 0, 0, 0][: 2 + 2 * flags.renews]])
        self.state = {name: x.index_select(-2, rows).view(1, -1) for name, x in whole.items()}
        move, root = (torch.empty_like(self.state["mean"]) for _ in range(2))
        by, read = Coefficients(*numbers.to(move)[..., None]), weight.index_select(0, rows)
        gradient = real(gradients[0].values()).reshape(1, -1) * by.kept
        if flags.unchecked:
            gradient.nan_to_num_(0.0, 0.0, 0.0)
        agreement, old = direction(self, gradient, move, root, by), read.reshape(1, -1).to(move)
        if flags.decays:
            move.addcmul_(old, by.change * by.decay)
        new = torch.add(
            self.state["remainder"] + move if "remainder" in whole else move, old, out=root
        )
        weight.index_copy_(0, rows, (rounded := new.to(read.dtype)).view_as(read))
        if "remainder" in whole:
            self.state["remainder"], move = new - rounded, rounded - old
        for name, x in whole.items():
            x.index_copy_(-2, rows, self.state[name].view(*x.shape[:-2], len(rows), -1))
        sums = [_squares(move)]
        if flags.renews:
            sums += [gradient.bool().sum(1).to(move), _squares(old) * len(weight) / len(rows)]
        return torch.cat([agreement, self.totals(*sums)], 1)
