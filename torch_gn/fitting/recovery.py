"""Runs fits to an end that can be trusted: it tests doubtful ends, and starts such fits again."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from torch_gn.fitting import kinks, scan
from torch_gn.fitting.dense import Small
from torch_gn.fitting.diagnosis import flat_direction, typical_sizes
from torch_gn.fitting.function import Box, Function
from torch_gn.fitting.iteration import Descent
from torch_gn.fitting.residuals import Residuals
from torch_gn.fitting.settings import Settings, State, Status
from torch_gn.fitting.sparse import Sparse
from torch_gn.fitting.system import length
from torch_gn.steps.reach import WEAK, has_vanished

_BUDGET = 60  # Evaluations of a descent. Few good ones need more,
_EACH = 20  # with so many for each parameter.
_ATTEMPTS = 4  # Budgets that the later starts take together
# Of the parameters' sizes: beyond a saddle's reach, and within a minimum's basin
_PERTURBATION = 0.1
_RETURN = 40  # Evaluations, enough to come back at the linear rate of a singular minimum
_RETURNED = 0.25  # Of that distance. A fit that stays further off has found a valley.
_SADDLES = 3  # A fit that slides off more than these in a row is on an endless slope.
_RUNAWAY = 1e4  # A flat parameter that has grown so much is not nudged: rounding would hold it.
_LEAVING = 1e2  # A descent that is slow, and has made a parameter so much larger, is interrupted.
_MOST_SCANNED = 30  # With more parameters, a scan costs more than it is likely to bring.
_POOR = 0.2  # A fit that keeps this share of its first residuals may be in the wrong basin.
_FAR_BETTER = 0.5  # A minimum that the user's start has led to gives way only to such a gain.
_GAIN = 1e-4  # A smaller share of the cost is what a flat valley yields anywhere.


def descend(function: Residuals, settings: Settings, x: Tensor) -> State:
    """The end of every fit, from ``x`` on."""
    start = function.start
    box = function.box
    budget = _BUDGET + _EACH * x.shape[1]
    first = Descent(function, function.members, x, box, settings)
    # A slow descent goes on unless it is leaving, and keeps half of a large limit for others.
    most = settings.max_nfev // (2 if settings.max_nfev > _ATTEMPTS * budget else 1)
    used = 1
    while True:
        state = first.run(min(budget, most - used))
        if isinstance(system := first.system, Small) and _is_plain(system, state, function):
            state.inverse = x.new_tensor([system.inverse])
            return state
        used += budget
        if used >= most or not (slow := state.status == Status.LIMIT).any():
            break
        if (_growth(state.x, start)[slow].amax(-1) > _LEAVING).all():
            break
    function.forward_differences = False
    return _Recovery(function, start, length(function.first), box, settings).finish(state)


def _is_plain(system: Small, state: State, function: Residuals) -> bool:
    """Whether a fit has ended where `_Recovery` would find nothing to look into."""
    size, count = state.jacobian.shape[1:]
    if state.status.item() <= 0 or system.inverse is None or count <= size:
        return False
    variances = (row[k] for k, row in enumerate(system.inverse))
    vectors = (state.x, function.start)

    def doubt(x: float, start: float, low: float, high: float) -> float:
        size = max(abs(x), abs(start) or 1.0)
        return next(variances) / size / size if low < x < high and x * start >= 0 else math.inf

    # The sum bounds the inverse square of the least singular value that `flat_direction` sees.
    return bool(system.total(doubt, *vectors, *function.box) * 2 * system.cost * WEAK**2 < 1)


def descend_sparsely(function: Function, x: Tensor, whole: Residuals, settings: Settings) -> State:
    """The end of a single fit with a sparse Jacobian. It has no other start to try."""
    settings = replace(settings, ftol=settings.ftol or settings.sparse_ftol)
    descent = Descent(function, whole.members, x, whole.box, settings, kind=Sparse)
    first = descent.system
    state = descent.run(settings.max_nfev - 1)
    effects = descent.system.columns * typical_sizes(state.x, x) / typical_sizes(x, x)
    far = (state.x - x).abs() > x.abs()
    lost = far & has_vanished(first.columns, effects, first.cost, state.cost)
    if state.status > 0 and lost.any():
        state.status.fill_(Status.UNDETERMINED)
        state.culprit = lost.int().argmax(1)
    return state


def review(function: Function, x: Tensor, start: Tensor, box: Box, settings: Settings) -> State:
    """The same for fits that another method has taken from ``start`` to ``x``, and ended there."""
    members = torch.arange(len(x), device=x.device)
    state = Descent(function, members, x, box, settings).run(0)
    state.status[state.status == Status.LIMIT] = Status.COST
    distance = length(function.values(start, members))
    return _Recovery(function, start, distance, box, settings).finish(state)


def clear_gain(eps: float) -> float:
    """The least share of the cost by which another end is a better one."""
    return max(_GAIN, math.sqrt(eps))


def _rows(mask: Tensor) -> Tensor:
    return mask.nonzero()[:, 0]


def _growth(x: Tensor, start: Tensor) -> Tensor:
    return (x / start.where(start != 0, 1)).abs()


class _Recovery:
    """Holds the best state of every fit. ``distance`` is the residuals' norm at ``start``."""

    def __init__(
        self, function: Function, start: Tensor, distance: Tensor, box: Box, settings: Settings
    ) -> None:
        self._function = function
        self._start = start
        self._distance = distance
        self._box = box
        self._settings = replace(settings, monitor=None)
        self._budget = _BUDGET + _EACH * start.shape[1]

    def finish(self, state: State) -> State:
        """Judge the ends of the first descent, and try other starts for those that fail."""
        self._state = state
        start = self._start
        low, high = self._box
        # A bound on which a column vanishes, as that of c in c^2, may be a saddle.
        if (stuck := ((state.x <= low) | (state.x >= high)) & (state.x != start)).any():
            stuck &= self._is_flat()
            if len(fits := self._affordable(stuck.any(-1) & (state.status > 0))):
                self._try(fits, start.where(stuck, state.x)[fits], self._budget)
        self._judge(_rows((state.status > 0) | (state.status == Status.STALLED)))
        poor = length(state.residuals) > _POOR * self._distance
        if not (poor | (state.status <= 0)).any():
            return state
        # A poor fit may have jumped a pole, or have shrunk a peak onto the data's far tail.
        suspect = (state.x * start < 0) | self._is_flat()
        self._scan(self._failed() | (poor & suspect.any(-1) & (state.status > 0)), start, False)
        # Short steps. A fit that is stuck on a slope needs no other basin, so it gets only these.
        if len(fits := self._affordable(self._failed() | (state.status == Status.STALLED))):
            self._try(fits, start[fits], 2 * self._budget, _PERTURBATION)
        self._scan(self._failed(), (start / _LEAVING).clamp(low, high), backwards=True)
        limit = self._settings.max_nfev
        if len(fits := _rows((state.status == Status.LIMIT) & (state.nfev < limit))):
            other = self._descend(fits, state.x[fits], limit)
            self._judge(self._adopt(fits, other, fits >= 0))
        if len(fits := self._affordable(state.status == Status.STALLED)):
            self._slide(fits)
        return state

    def _slide(self, fits: Tensor) -> None:
        """Follow kinks to a minimum. A last descent then ends exactly on the kink."""
        state = self._state
        left = self._settings.max_nfev - int(state.nfev[fits].max()) - self._budget
        box = self._box_of(fits)
        rounds = left // kinks.EVALUATIONS
        x, found, rounds = kinks.slide(
            self._function, fits, state.x[fits], box, self._settings, rounds
        )
        state.nfev[fits] += rounds * kinks.EVALUATIONS
        other = self._descend(fits, x, self._budget)
        other.status = other.status.masked_fill(found & (other.status <= 0), Status.COST)
        self._adopt(fits, other, other.status > 0)

    def _is_flat(self) -> Tensor:
        effects = length(self._state.jacobian) * typical_sizes(self._state.x, self._start)
        return effects <= WEAK * length(self._state.residuals)[:, None]

    def _failed(self) -> Tensor:
        return (self._state.status == Status.UNDETERMINED) | (self._state.status == Status.LIMIT)

    def _affordable(self, fits: Tensor, more: int = 0) -> Tensor:
        return _rows(fits & (self._state.nfev + self._budget + more < self._settings.max_nfev))

    def _box_of(self, fits: Tensor) -> Box:
        return self._box[0][fits], self._box[1][fits]

    def _descend(self, fits: Tensor, x: Tensor, most: int, reach: float | None = None) -> State:
        """Another descent, which counts towards these fits' evaluations."""
        state = self._state
        left = self._settings.max_nfev - int(self._state.nfev[fits].max()) - 1
        descent = Descent(self._function, fits, x, self._box_of(fits), self._settings, reach)
        other = descent.run(min(most, left))
        other.nfev = other.nfev + state.nfev[fits]
        other.njev = other.njev + state.njev[fits]
        state.nfev[fits] = other.nfev
        state.njev[fits] = other.njev
        return other

    def _adopt(self, fits: Tensor, other: State, chosen: Tensor) -> Tensor:
        self._state.put(fits[chosen], other.take(_rows(chosen)))
        return fits[chosen & (other.status != Status.LIMIT)]

    def _gains(self, fits: Tensor, other: State, share: float) -> Tensor:
        usable = (other.status >= 0) | (other.status == Status.STALLED)
        return usable & (other.cost < self._state.cost[fits] * (1 - share))

    def _try(self, fits: Tensor, x: Tensor, most: int, reach: float | None = None) -> None:
        other = self._descend(fits, x, most, reach)
        rounding = self._function.eps**0.5
        ended = other.status > 0
        failed = self._state.status[fits] <= 0
        better = self._gains(fits, other, rounding) | (self._gains(fits, other, -rounding) & ended)
        better = better.where(failed, self._gains(fits, other, _FAR_BETTER) & ended)
        self._judge(self._adopt(fits, other, better))

    def _scan(self, wanted: Tensor, origin: Tensor, backwards: bool) -> None:
        size = origin.shape[1]
        if size <= _MOST_SCANNED and len(fits := self._affordable(wanted, scan.EVALUATIONS * size)):
            start = self._start[fits]
            box = self._box_of(fits)
            search = scan.Scan(self._function, fits, start, box, self._settings)
            self._state.nfev[fits] += scan.EVALUATIONS * search.curved.sum(-1)
            self._try(fits, search.best(origin[fits], backwards), self._budget)

    def _judge(self, fits: Tensor, saddles: int = _SADDLES) -> None:
        """Take the success from fits that are free to move on at no cost."""
        if not len(fits):
            return
        state = self._state
        start = self._start[fits]
        box = self._box_of(fits)
        ends = state.take(fits)
        first = self._distance[fits]
        flat = flat_direction(self._function, fits, ends, start, first, box, self._settings)
        if not flat.any():
            return
        doubtful = flat.any(-1)
        growth = _growth(ends.x, start).where(flat.abs() > _PERTURBATION, 0)
        gone = growth.amax(-1) > _RUNAWAY
        state.culprit[fits] = torch.where(gone, growth.argmax(-1), flat.abs().argmax(-1))
        state.status[fits[gone]] = Status.UNDETERMINED
        if (doubtful := doubtful & ~gone).any():
            self._perturb(fits[doubtful], flat[doubtful], saddles)

    def _perturb(self, fits: Tensor, flat: Tensor, saddles: int) -> None:
        """Only an isolated minimum draws a fit back from both sides. A saddle lets it go on."""
        state = self._state
        x = self._state.x[fits]
        sizes = typical_sizes(x, self._start[fits])
        returned = fits >= 0
        moved = fits < 0
        for sign in (1, -1):
            point = (x + sign * _PERTURBATION * sizes * flat).clamp(*self._box_of(fits))
            other = self._descend(fits, point, _RETURN, _PERTURBATION)
            near = ((other.x - x) / sizes).abs().amax(-1) < _PERTURBATION * _RETURNED
            returned &= near | ~other.cost.isfinite()
            gains = self._gains(fits, other, clear_gain(self._function.eps))
            self._adopt(fits, other, gains)
            moved |= gains
        state.status[fits[~returned & ~moved]] = Status.UNDETERMINED
        again = fits[moved & (state.status[fits] != Status.LIMIT)]
        if saddles:
            self._judge(again, saddles - 1)
        else:
            state.status[again] = Status.UNDETERMINED
