"""Runs fits to an end that can be trusted: it tests doubtful ends, and starts such fits again."""

from __future__ import annotations

import dataclasses

import torch
from torch import Tensor

from torch_gn.fitting import diagnosis, scan
from torch_gn.fitting.function import Box, Function
from torch_gn.fitting.iteration import Fits
from torch_gn.fitting.settings import Settings, State, Status
from torch_gn.fitting.trust_region import length

_KICK = 0.1
_RETURN = 40
_CAUTIOUS = 1  # This attempt takes short steps from the first start. The others scan for a start.
_RUNAWAY = 1e4
_MOST_SCANNED = 30
POOR = 0.2
"""A fit that has crossed zero, and kept this much of its residuals, may have jumped a pole."""


def descend(first: Fits) -> State:
    """The end of every fit, from a first descent that has not run yet."""
    supervisor = _Supervisor(first, first.x.clone(), length(first.residuals))
    supervisor.descend()
    return supervisor.finish()


def review(function: Function, x: Tensor, start: Tensor, box: Box, settings: Settings) -> State:
    """The same for fits that another method has taken from ``start`` to ``x``, and ended there."""
    members = torch.arange(len(x), device=x.device)
    first = Fits(function, members, x, box, settings)
    first.status[first.status == Status.RUNNING] = Status.COST
    return _Supervisor(first, start, length(function.values(start, members))).finish()


class _Supervisor:
    """Holds the best state of every fit. ``distance`` is the residuals' norm at ``start``."""

    def __init__(self, first: Fits, start: Tensor, distance: Tensor) -> None:
        self._first, self._function, self._box = first, first.function, first.bounds
        self._settings: Settings = dataclasses.replace(first.settings, monitor=None)
        self._start, self._distance = start, distance
        self._stage = 60 + 20 * first.x.shape[1]
        self.state: State = first

    def descend(self) -> None:
        first, limit = self._first, self._settings.max_nfev
        first.run(min(self._stage, limit - 1))
        if not self._has_fled(self._where(first.status == Status.LIMIT)).all():
            first.run(limit - int(first.nfev.max()) - 1 - self._reserve())
        self._function.rough = False
        self._leave_bounds()

    def finish(self) -> State:
        state, limit = self.state, self._settings.max_nfev
        self._judge(self._where((state.status > 0) | (state.status == Status.STALLED)))
        for attempt in range(4):
            failed = (state.status == Status.UNDETERMINED) | (state.status == Status.LIMIT)
            if attempt == _CAUTIOUS:  # A fit that is stuck on a slope needs no other basin.
                failed |= state.status == Status.STALLED
            elif not attempt:
                crossed = (state.x * self._start < 0).any(-1) & (state.status > 0)
                failed |= crossed & (length(state.residuals) > POOR * self._distance)
            fits = self._where(failed & (state.nfev + self._stage < limit))
            if len(fits):
                self._retry(fits, attempt)
        waiting = self._where((state.status == Status.LIMIT) & (state.nfev < limit))
        if len(waiting):
            self._try(waiting, state.x[waiting], limit, adopt=True)
        return state

    def _leave_bounds(self) -> None:
        """A bound on which a column vanishes, as that of ``c`` in ``c^2``, may be a saddle."""
        state, (low, high) = self.state, self._box
        effects = length(state.transposed) * diagnosis.sizes_of(state.x, self._start)
        flat = effects <= diagnosis.WEAK * length(state.residuals)[:, None]
        stuck = flat & ((state.x <= low) | (state.x >= high)) & (state.x != self._start)
        affordable = state.nfev + self._stage < self._settings.max_nfev
        if len(fits := self._where(stuck.any(-1) & (state.status > 0) & affordable)):
            self._try(fits, self._start.where(stuck, state.x)[fits], self._stage)

    def _reserve(self) -> int:
        """Evaluations that a slow first descent leaves for others."""
        limit = self._settings.max_nfev
        return limit // 2 if limit > 4 * self._stage else 0

    @staticmethod
    def _where(mask: Tensor) -> Tensor:
        return mask.nonzero()[:, 0]

    def _growth(self, fits: Tensor) -> Tensor:
        start = self._start[fits]
        return self.state.x[fits].abs() / start.abs().where(start != 0, 1)

    def _has_fled(self, fits: Tensor) -> Tensor:
        return self._growth(fits).amax(-1) > _RUNAWAY / 100

    def _box_of(self, fits: Tensor) -> Box:
        return self._box[0][fits], self._box[1][fits]

    def _descend(self, fits: Tensor, x: Tensor, most: int, reach: float | None = None) -> Fits:
        members, state = self._first.members[fits], self.state
        other = Fits(self._function, members, x, self._box_of(fits), self._settings, reach)
        other.run(max(min(most, self._settings.max_nfev - int(state.nfev[fits].max()) - 1), 0))
        state.nfev[fits] += other.nfev
        state.njev[fits] += other.njev
        return other

    def _adopt(self, fits: Tensor, other: Fits, chosen: Tensor) -> Tensor:
        for name in ("x", "residuals", "transposed", "cost", "status"):
            getattr(self.state, name)[fits[chosen]] = getattr(other, name)[chosen]
        return fits[chosen & (other.status != Status.LIMIT)]

    def _gains(self, fits: Tensor, other: Fits, margin: float) -> Tensor:
        usable = (other.status >= 0) | (other.status == Status.STALLED)
        return usable & (other.cost < self.state.cost[fits] * (1 - margin))

    def _try(
        self, fits: Tensor, x: Tensor, most: int, reach: float | None = None, adopt: bool = False
    ) -> None:
        other = self._descend(fits, x, most, reach)
        margin = self._function.eps**0.5
        level = self._gains(fits, other, -margin) & (other.status > 0)
        better = self._gains(fits, other, margin) | level | adopt
        # A minimum that the user's start has led to gives way only to a far better one.
        better &= (self.state.status[fits] <= 0) | (
            self._gains(fits, other, 0.5) & (other.status > 0)
        )
        self._judge(self._adopt(fits, other, better))

    def _retry(self, fits: Tensor, attempt: int) -> None:
        start, state = self._start[fits], self.state
        if attempt == _CAUTIOUS:
            self._try(fits, start, 2 * self._stage, reach=0.1)
        elif start.shape[1] <= _MOST_SCANNED:
            members = self._first.members[fits]
            search = scan.Scan(self._function, members, start, self._box_of(fits), self._settings)
            cost = scan.EVALUATIONS * len(search.curved)
            if int(state.nfev[fits].max()) + cost + self._stage < self._settings.max_nfev:
                state.nfev[fits] += cost
                origin = (start, start, state.x[fits], (0.01 * start).clamp(*self._box_of(fits)))
                self._try(fits, search.best(origin[attempt], attempt > 0), self._stage)

    def _judge(self, fits: Tensor, depth: int = 3) -> None:
        """Take the success from fits that are free to move on at no cost."""
        if not len(fits):
            return
        state, function = self.state, self._function
        end = diagnosis.ending(
            state, fits, self._start, self._distance, self._box, self._settings, function
        )
        doubtful = self._where(end.doubtful)
        if not len(doubtful):
            return
        fits, weak, free = fits[doubtful], end.weak[doubtful], end.free[doubtful]
        members, box = self._first.members[fits], self._box_of(fits)
        # With an amplitude on its bound, what it multiplies is redundant too.
        start = self._start[fits]
        start = start.where(free, state.x[fits])
        pinned = tuple(side.where(free, start) for side in box)
        usual = diagnosis.usual_rank(function, members, start, (pinned[0], pinned[1]), free)
        open_ = ~(end.level[doubtful] & (end.rank[doubtful] >= usual))
        fits, weak = fits[open_], weak[open_]
        if not len(fits):
            return
        growth = self._growth(fits).where(weak.abs() > 0.1, 0)
        fled = growth.amax(-1) > _RUNAWAY
        state.culprit[fits] = torch.where(fled, growth.argmax(-1), weak.abs().argmax(-1))
        state.status[fits[fled]] = Status.UNDETERMINED
        if not fled.all():
            self._kick(fits[~fled], weak[~fled], depth)

    def _kick(self, fits: Tensor, weak: Tensor, depth: int) -> None:
        """Only an isolated minimum draws a fit back from both sides. A saddle lets it go on."""
        state, x = self.state, self.state.x[fits]
        sizes = diagnosis.sizes_of(x, self._start[fits])
        held, moved = (
            torch.ones_like(fits, dtype=torch.bool),
            torch.zeros_like(fits, dtype=torch.bool),
        )
        for sign in (1, -1):
            point = (x + sign * _KICK * sizes * weak).clamp(*self._box_of(fits))
            other = self._descend(fits, point, _RETURN, reach=_KICK)
            defined = other.cost.isfinite()
            held &= ~defined | (((other.x - x) / sizes).abs().amax(-1) < _KICK / 4)
            gains = self._gains(fits, other, max(1e-4, self._function.eps**0.5))
            self._adopt(fits, other, gains)
            moved |= gains
        state.status[fits[~held & ~moved]] = Status.UNDETERMINED
        again = fits[moved & (state.status[fits] > 0)]
        if depth:
            self._judge(again, depth - 1)
        else:
            state.status[again] = Status.UNDETERMINED
