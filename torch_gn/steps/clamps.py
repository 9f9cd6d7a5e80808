"""Learns the bounds that a loop enforces by clamping the parameters after each step.

An exact step counts on all of its moves together. With some of them undone, it may raise the loss.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_gn.objective.problem import Problem
from torch_gn.stored import Stored

_HAIR = 16  # Rounding errors by which a learnt bound lies beyond the clamp


@dataclass(frozen=True)
class Clamps(Stored, tag="clamps"):
    """The last exact step, and the bounds so far.

    A parameter may go a hair beyond its clamp. If it is left there, that bound is forgotten.
    """

    start: Tensor | None = None
    end: Tensor | None = None
    low: Tensor | None = None
    high: Tensor | None = None

    @property
    def box(self) -> tuple[Tensor, Tensor] | None:
        """None if no bound is known."""
        return None if self.low is None or self.high is None else (self.low, self.high)

    def imposed(self, problem: Problem, expected: float | None) -> Clamps:
        """Give a problem the bounds so far. ``expected`` is the loss after the last step."""
        if self.end is None or (self.box is None and problem.loss == expected):
            return self
        clamps = self._observed(problem.start)
        if clamps.box is not None:
            problem.parameters.clamps = clamps.box
            problem.box = problem.parameters.box()
        return clamps

    def _observed(self, now: Tensor) -> Clamps:
        if self.start is None or self.end is None or self.end.shape != now.shape:
            return Clamps()
        changed = now != self.end
        taken_back = (now - self.start) * (self.end - now) >= 0
        restored = torch.equal(now, self.start) and self.box is None
        if restored or not (taken_back | ~changed).all():  # That is no clamp.
            return Clamps()
        low, high = self.box or (torch.full_like(now, -torch.inf), torch.full_like(now, torch.inf))
        hair = _HAIR * torch.finfo(now.dtype).eps * now.abs().maximum(now.abs().mean())
        low = torch.where(now > self.end, now - hair, low.masked_fill(now <= low, -torch.inf))
        high = torch.where(now < self.end, now + hair, high.masked_fill(now >= high, torch.inf))
        if not (low.isfinite() | high.isfinite()).any():
            return Clamps()
        return Clamps(low=low, high=high)
