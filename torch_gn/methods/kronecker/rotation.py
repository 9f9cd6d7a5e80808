"""The factors and bases of all tensors of one shape, and the products that rotate by them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_gn import kronecker as bases

SIDES = ("left", "right")
NAMES = [f"{side}_{part}" for side in SIDES for part in ("basis", "factor")]
Call = Callable[[], Any]


class Rotation:
    """Takes over those parts of the tensors' states. Its buffers are ``(tensors, entries)``.

    Attributes:
        state: The same, with one more dimension in front.
        shape: That of the moments, ``(tensors, blocks, rows, size)``.
    """

    def __init__(self, states: Sequence[dict[str, Tensor]], like: Tensor) -> None:
        names = [name for name in NAMES if name in states[0]]
        self.state = {name: torch.stack([s[name] for s in states]).to(like) for name in names}
        self.shape = torch.Size((len(states), *states[0]["mean"].shape))
        self._left, self._right = (
            None if (basis := self.state.get(f"{side}_basis")) is None else basis.flatten(0, 1)
            for side in SIDES
        )
        stages = (self._from_left, self._regroup, self._from_right)
        needed = (self._left is not None, self.shape[1] > 1 or not names, self._right is not None)
        self._stages = [stage for stage, wanted in zip(stages, needed, strict=True) if wanted]

    def _rows(self, buffer: Tensor) -> Tensor:
        return buffer.view(*self._left.shape[:2], -1) if self._left is not None else buffer

    def _columns(self, buffer: Tensor) -> Tensor:
        return buffer.view(-1, *self.shape[2:])

    def _from_left(self, source: Tensor, target: Tensor, back: bool) -> Call:
        assert self._left is not None
        basis = self._left if back else self._left.mT
        return partial(torch.bmm, basis, self._rows(source), out=self._rows(target))

    def _regroup(self, source: Tensor, target: Tensor, back: bool) -> Call:
        tensors, blocks, rows, size = self.shape
        shape = (tensors, rows, blocks, size) if back else self.shape
        moved = source.view(tensors, shape[2], shape[1], size).transpose(1, 2)
        return partial(target.view(shape).copy_, moved)

    def _from_right(self, source: Tensor, target: Tensor, back: bool) -> Call:
        assert self._right is not None
        basis = self._right.mT if back else self._right
        return partial(torch.bmm, self._columns(source), basis, out=self._columns(target))

    def calls(self, source: Tensor, target: Tensor, spare: Tensor, back: bool) -> list[Call]:
        """What rotates one buffer into another. On small tensors, the views cost more than that."""
        stages = self._stages[::-1] if back else self._stages
        buffers = [source, *(target, spare, target)[-len(stages) :]]
        return [stage(buffers[i], buffers[i + 1], back) for i, stage in enumerate(stages)]

    def samples(self, gradient: Tensor, spare: Tensor) -> list[tuple[Tensor, Tensor, Tensor]]:
        """Each factor, with the two matrices whose product it takes in once `calls` have run.

        The right one is the same after the left rotation.
        """
        columns = self._columns(spare if len(self._stages) > 1 else gradient).mT
        sides = {"left_factor": self._rows(gradient), "right_factor": columns}
        return [(self.state[name], x, x.mT) for name, x in sides.items() if name in self.state]

    def renew(self, mean: Tensor, square: Tensor) -> None:
        """Renew the bases, and carry the moments over. The squares count as uncorrelated."""
        if not (state := self.state):
            return
        turns = [
            bases.renew(state[f"{side}_basis"], state[f"{side}_factor"])
            if f"{side}_basis" in state
            else None
            for side in SIDES
        ]
        squares = [None if turn is None else turn.square() for turn in turns]
        for moment, by in ((mean.view(self.shape), turns), (square.view(self.shape), squares)):
            moment.copy_(bases.rotated(bases.joined(moment), *by))
