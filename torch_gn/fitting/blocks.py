"""A single fit that falls into independent parts, as many curves do, is run as a batch of them."""

from __future__ import annotations

import dataclasses
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_gn.fitting.calling import UserFunction
from torch_gn.fitting.function import Function
from torch_gn.fitting.recovery import descend
from torch_gn.fitting.residuals import Residuals
from torch_gn.fitting.settings import Settings, State, Status
from torch_gn.fitting.sparse import entries_of
from torch_gn.jacobian.pattern import LARGEST_BLOCK, Pattern
from torch_gn.jacobian.sparse import products_of
from torch_gn.linalg import places_within


def _pattern(jacobian: Any) -> Pattern | None:
    if not isinstance(jacobian, Tensor):
        return jacobian.pattern  # type: ignore[no-any-return]
    entries = jacobian[0].T != 0
    narrow = entries.sum(1).max() <= LARGEST_BLOCK
    return Pattern.of(*entries.nonzero().unbind(1), entries.shape) if narrow else None


def _table(labels: Tensor, count: int) -> Tensor:
    """The members of each of the first ``count`` labels. Their total number is the padding."""
    slots, sizes = places_within(labels)
    members = (labels < count).nonzero()[:, 0]
    table = labels.new_full((count, int(sizes[:count].max())), len(labels))
    return table.index_put_((labels[members], slots[members]), members)


def _owners(whole: Residuals, pattern: Pattern, blocks: Tensor, count: int) -> Tensor:
    """Each residual's block, or their number for none."""
    owners = F.pad(blocks, (0, 1), value=count)[pattern.columns[:, 0]]
    if (unseen := owners == count).any() and (
        products := whole.traced and whole.products(whole.start)
    ):
        # Far from a peak its derivatives underflow, but a NaN gets through. Each names one bit.
        bits = 2 ** torch.arange(count.bit_length(), device=blocks.device)[:, None]
        tangents = torch.where((count - blocks) & bits > 0, torch.nan, 0).to(whole.start)
        named = count - (products_of(products)(tangents).isnan() * bits).sum(0)
        owners = named.where(unseen & (named >= 0), owners)
    return owners


def fit_blocks(
    whole: Residuals, function: Function, jacobian: Any, settings: Settings
) -> State | None:
    """The end of the fit, or None if its ``jacobian``, or that at the end, does not fall apart."""
    pattern, size, member = _pattern(jacobian), whole.start.shape[1], whole.members
    if settings.scale is not None or not pattern or (blocks := pattern.blocks()) is None:
        return None
    if (count := int(blocks.max()) + 1) == 1 or not len(pattern.entries()[0]):
        return None
    owners = _owners(whole, pattern, blocks, count)
    columns, rows = _table(blocks, count), _table(owners, count)
    if columns.numel() * rows.shape[1] * whole.start.element_size() > settings.budget:
        return None
    slots = places_within(blocks)[0]

    def split(vector: Tensor, table: Tensor = columns) -> Tensor:
        return F.pad(vector[0], (0, 1))[table]  # Equal bounds fix the padding.

    def own(x: Tensor) -> Tensor:
        assert whole.own is not None
        given = entries_of(whole.own(x[blocks, slots]), (len(owners), size), x.device)
        places = F.pad(slots, (0, 1))[given.pattern.columns]
        dense = x.new_zeros(len(owners) + 1, x.shape[1])
        return dense.scatter_add_(1, places, given.values.to(x))[rows]

    def joined(state: State) -> State:
        residuals = whole.values(x := state.x[blocks, slots][None], member)
        worst = state.status.argmin() if state.status.min() <= 0 else state.status.argmax()
        counts = (
            state.status[worst],
            state.nfev.max(),
            state.njev.max(),
            columns[worst, state.culprit[worst]],
        )
        return State(x, residuals, None, settings.cost(residuals), *torch.stack(counts)[:, None])

    user = UserFunction(lambda x: split(whole.values(x[blocks, slots][None], member), rows))
    user.traced, user.leaks, start = whole.traced, whole.user.leaks, split(whole.start)
    with torch.enable_grad():
        first = user(start.requires_grad_())
    box, step = (split(whole.box[0]), split(whole.box[1])), whole.step
    batch = Residuals(
        user, start, first, box, True, whole.own and own, step if step is None else step.max()
    )
    batch.thins, monitor = False, settings.monitor
    shown = dataclasses.replace(
        settings, monitor=monitor and (lambda state: monitor(joined(state)))
    )
    state = joined(parts := descend(batch, shown))
    function.rough = False
    state.jacobian = function(state.x, member)[1]()
    if (pattern := _pattern(state.jacobian)) is None or (parts.status == Status.NO_JACOBIAN).any():
        return None
    found, read = pattern.entries()
    apart = torch.equal(owners[found], blocks[read])
    return (
        state
        if apart
        and torch.allclose(
            split(state.residuals, rows),
            parts.residuals,
            atol=whole.eps**0.5 * float(whole.first.abs().max()),
        )
        else None
    )
