"""Runs a single fit of many curves as a batch of them, so that each is judged and retried alone."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_gn.fitting.calling import UserFunction
from torch_gn.fitting.recovery import descend, descend_sparsely
from torch_gn.fitting.residuals import Residuals
from torch_gn.fitting.settings import EVALUATIONS, Settings, State, Status
from torch_gn.fitting.sparse import SparseResiduals, entries_of
from torch_gn.jacobian.pattern import LARGEST_BLOCK, Pattern
from torch_gn.jacobian.sparse import perturbation, products_of
from torch_gn.linalg import places_within

_ROUND = 100  # Joint evaluations between two looks at the blocks. One astray makes all crawl.
_SETTLED = 1e-6  # A smaller share of the cost leaves the shared parameters stationary.


def _pattern(jacobian: Any) -> Any:
    if not isinstance(jacobian, Tensor):
        return jacobian.pattern
    narrow = (entries := jacobian[0].T != 0).sum(1).max() <= LARGEST_BLOCK
    return Pattern.of(*entries.nonzero().unbind(1), entries.shape) if narrow else None


def _table(labels: Tensor, count: int) -> Tensor:
    """The members of each of the first ``count`` labels. Their total number is the padding."""
    (slots, sizes), members = places_within(labels), (labels < count).nonzero()[:, 0]
    table = labels.new_full((count, max(int(sizes[:count].max()), 1)), len(labels))
    return table.index_put_((labels[members], slots[members]), members)


class _Blocks:
    """``labels`` give each parameter's block, and ``count`` for a shared one."""

    def __init__(self, whole: Residuals, pattern: Pattern, labels: Tensor, count: int) -> None:
        owners = F.pad(labels, (0, 1), value=count)[pattern.columns].amin(1)
        if (owners == count).any() and whole.traced and (products := whole.products(whole.start)):
            # Far from a peak its derivatives underflow, but a NaN gets through. Each names a bit.
            bits = 2 ** torch.arange(count.bit_length(), device=labels.device)[:, None]
            tangents = torch.where((count - labels) & bits > 0, torch.nan, 0).to(whole.start)
            named = count - (products_of(products)(tangents).isnan() * bits).sum(0)
            owners = named.where((owners == count) & (named >= 0), owners)
        self._whole, self.labels, self.owners = whole, labels, owners
        self._columns, self._rows = _table(labels, count), _table(owners, count)

    def fit(self, x: Tensor, settings: Settings) -> State | None:
        """Descend in every block from ``x``. None if the blocks have changed each other."""
        whole, columns, rows, monitor = self._whole, self._columns, self._rows, settings.monitor
        (size,), width = x.shape[1:], columns.shape[1]

        def split(vector: Tensor, table: Tensor = columns) -> Tensor:
            return F.pad(vector[0], (0, 1))[table]  # Equal bounds fix the padding.

        def join(parts: Tensor) -> Tensor:
            return F.pad(x[0], (0, 1)).index_put((columns,), parts)[None, :-1]

        def own(parts: Tensor) -> Tensor:
            assert whole.own is not None
            given = entries_of(whole.own(join(parts)[0]), (len(self.owners), size), x.device)
            slots = places_within(self.labels)[0].masked_fill(self.labels == len(rows), width)
            places = F.pad(slots, (0, 1))[given.pattern.columns]
            dense = x.new_zeros(len(places) + 1, width + 1)
            return dense.scatter_add_(1, places, given.values.to(x))[rows, :-1]

        def joined(state: State) -> State:
            residuals = whole.values(point := join(state.x), whole.members)
            worst = state.status.argmin() if state.status.min() <= 0 else state.status.argmax()
            counts = state.status[worst], state.nfev.max(), state.njev.max()
            numbers = torch.stack([*counts, columns[worst, state.culprit[worst]]])[:, None]
            return State(point, residuals, None, settings.cost(residuals), *numbers)

        user = UserFunction(lambda parts: split(whole.values(join(parts), whole.members), rows))
        user.traced, user.leaks, start = whole.traced, whole.user.leaks, split(whole.start)
        with torch.enable_grad():
            first = user(start.requires_grad_())
        box, step = (split(whole.box[0]), split(whole.box[1])), whole.step
        batch = Residuals(
            user, start, first, box, True, whole.own and own, step if step is None else step.max()
        )
        batch.thins, limit = False, settings.max_nfev
        limit = limit * width // size if limit >= EVALUATIONS * size // 2 else limit
        shown = monitor and (lambda state: monitor(joined(state)))
        parts = descend(batch, replace(settings, monitor=shown, max_nfev=limit), split(x))
        state, rounding = joined(parts), whole.eps**0.5 * float(parts.residuals.abs().max())
        apart = (split(state.residuals, rows) - parts.residuals).abs().max() <= rounding
        return state if apart and not (parts.status == Status.NO_JACOBIAN).any() else None


def fit_blocks(
    whole: Residuals, sparse: SparseResiduals | None, settings: Settings
) -> State | None:
    """The end of the fit, or None if its Jacobian does not fall into blocks, at first or at last.

    A sparse one may have a few shared parameters. Joint descents then take turns with the blocks'.
    """
    x, member, function = whole.start, whole.members, sparse or whole
    nearby = x if sparse else (x + perturbation(x[0])).clamp(*whole.box)
    pattern = settings.scale is None and _pattern(function(nearby, member)[1]())
    if not (pattern and len(pattern.entries()[0]) and (found := pattern.blocks())):
        return None
    (labels, count), used = found, member.new_zeros(2, 1)
    if count == 1 or (shared := int((labels == count).sum())) > (LARGEST_BLOCK if sparse else 0):
        return None
    blocks, joint = _Blocks(whole, pattern, labels, count), None
    while True:
        left = settings.max_nfev - int(used[0])
        if shared:
            joint = descend_sparsely(
                function, x, whole, replace(settings, max_nfev=min(left, _ROUND))
            )
            x, used, left = (
                joint.x,
                used + torch.stack([joint.nfev, joint.njev]),
                left - int(joint.nfev),
            )
        if joint and (
            joint.status == Status.STOPPED or left <= 1 or joint.status == Status.NO_JACOBIAN
        ):
            state = joint
            break
        if (state := blocks.fit(x, replace(settings, max_nfev=left))) is None:
            return None
        x, used = state.x, used + torch.stack([state.nfev, state.njev])
        if not joint or state.status == Status.STOPPED:
            break
        if joint.status != Status.LIMIT and state.cost >= (1 - _SETTLED) * joint.cost:
            state = joint if joint.status < 0 else state
            break
    function.rough = False
    state.jacobian, (state.nfev, state.njev) = function(state.x, member)[1](), used
    if not (pattern := _pattern(state.jacobian)):
        return None
    rows, columns = pattern.entries()
    inside = (labels[columns] == blocks.owners[rows]) | (labels[columns] == count)
    return state if inside.all() else None
