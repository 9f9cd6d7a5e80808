"""Runs a single fit of many curves as a batch of them, so that each is judged and retried alone."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_gn.autograd.graph import map_rows
from torch_gn.fitting.calling import UserFunction
from torch_gn.fitting.recovery import descend, descend_sparsely
from torch_gn.fitting.residuals import Residuals
from torch_gn.fitting.settings import EVALUATIONS, Settings, State, Status
from torch_gn.fitting.sparse import SparseResiduals, entries_of
from torch_gn.jacobian.pattern import LARGEST_BLOCK, Pattern
from torch_gn.jacobian.products import MatrixFree
from torch_gn.jacobian.sparse import perturbation
from torch_gn.linalg import random_weights

_ROUND = 100  # Joint evaluations between two looks at the blocks. One astray makes all crawl.
_SETTLED = 1e-6  # A smaller share of the cost leaves the shared parameters stationary.
_MARKED = 0.25  # The share of the blocks in a draw
_BITS = 62  # So many draws hardly ever confuse two blocks.


def _pattern(jacobian: Any, floor: float) -> Any:
    """The entries, of a sparse Jacobian without those below a share of their column's norm."""
    if isinstance(jacobian, Tensor):
        if (entries := jacobian[0].T != 0).sum(1).max() > LARGEST_BLOCK:
            return None
        rows, columns = entries.nonzero().unbind(1)
        shape = (len(entries), entries.shape[1])
        return Pattern.of(rows, columns, shape)
    pattern = jacobian.pattern
    least = floor * jacobian.column_squares().sqrt()
    rows, columns = pattern.entries()
    values = jacobian.values[pattern.columns < pattern.size].abs()
    kept = ~(values <= least[columns]) if floor else slice(None)
    return Pattern.of(rows[kept], columns[kept], (len(pattern.columns), pattern.size))


def traced_blocks(products: MatrixFree, labels: Tensor, count: int) -> tuple[Tensor, Tensor, int]:
    """The blocks of the parameters and of the residuals, also where derivatives underflow.

    A NaN still gets through. It spreads from some blocks, and what it always meets together is one.
    """
    nan = products.parameters.zeros(1) + torch.nan
    own = labels < count
    marked = random_weights(_BITS * (count + 1), nan).view(_BITS, -1)[:, labels] < 1 + _MARKED
    rows = products.jvps(nan.where(marked & own, 0)).isnan()
    marked = marked | map_rows(products.vjp, nan.where(rows, 0)).isnan()
    rows = products.jvps(nan.where(marked & own, 0)).isnan()
    bits = 2 ** torch.arange(_BITS, device=labels.device)[:, None]
    names = (marked * bits).sum(0)
    found = (rows * bits).sum(0)
    known = names[own].unique()
    owners = torch.searchsorted(known, found).where(torch.isin(found, known), len(known))
    return torch.searchsorted(known, names).where(own, len(known)), owners, len(known)


def owners_of(pattern: Pattern, labels: Tensor, count: int) -> Tensor:
    """Each row's block, or ``count`` if it reads none."""
    return F.pad(labels, (0, 1), value=count)[pattern.columns].amin(1)


def members_of(labels: Tensor, count: int) -> Tensor:
    """The members of each of the first ``count`` labels. Their total number is the padding."""
    members = (labels < count).nonzero()[:, 0]
    return Pattern.of(labels[members], members, (count, len(labels))).columns


def _descend(
    whole: Residuals, columns: Tensor, rows: Tensor, x: Tensor, settings: Settings
) -> State | None:
    """Descend in every block from ``x``. None if the blocks have changed each other."""
    count = whole.first.shape[1]
    size = x.shape[1]
    width = columns.shape[1]

    def split(vector: Tensor, table: Tensor = columns) -> Tensor:
        return F.pad(vector[0], (0, 1))[table]  # Equal bounds fix the padding.

    def join(parts: Tensor) -> Tensor:
        return F.pad(x[0], (0, 1)).index_put((columns,), parts)[None, :-1]

    def own(parts: Tensor) -> Tensor:
        given = entries_of(whole.own and whole.own(join(parts)[0]), (count, size), x.device)
        units = [x.new_zeros(size + 1).index_fill_(0, slot, 1)[:-1] for slot in columns.T]
        return torch.stack([split(given.jvp(unit)[None], rows) for unit in units], 2)

    def joined(state: State) -> State:
        residuals = whole.values(point := join(state.x), whole.members)
        worst = state.status.argmin() if state.status.min() <= 0 else state.status.argmax()
        counts = state.status[worst], state.nfev.max(), state.njev.max()
        numbers = torch.stack([*counts, columns[worst, state.culprit[worst]]])[:, None]
        return State(point, residuals, None, settings.cost(residuals), *numbers)

    user = UserFunction(lambda parts: split(whole.values(join(parts), whole.members), rows))
    user.traced = whole.traced
    user.leaks = whole.user.leaks
    start = split(whole.start)
    with torch.enable_grad():
        first = user(start.requires_grad_())
    box = (split(whole.box[0]), split(whole.box[1]))
    step = whole.step
    step = None if step is None else step.max()
    batch = Residuals(user, start, first, box, True, whole.own and own, step)
    batch.subsets = False
    limit = settings.max_nfev
    monitor = settings.monitor
    # A limit like the default one is meant for all parameters, and a block gets its share.
    limit = limit * width // size if 2 * limit >= EVALUATIONS * size else limit
    shown = monitor and (lambda state: monitor(joined(state)))
    parts = descend(batch, replace(settings, monitor=shown, max_nfev=limit), split(x))
    state = joined(parts)
    rounding = whole.eps**0.5 * float(parts.residuals.abs().max())
    apart = (split(state.residuals, rows) - parts.residuals).abs().max() <= rounding
    return state if apart and not (parts.status == Status.NO_JACOBIAN).any() else None


def _in_turns(
    whole: Residuals, sparse: Any, columns: Tensor, rows: Tensor, settings: Settings
) -> State | None:
    """With shared parameters, joint descents and the blocks' own take turns until both stand."""
    x = whole.start
    nfev = 0
    njev = 0
    while True:
        most = min(settings.max_nfev - nfev, _ROUND)
        joint = descend_sparsely(sparse, x, whole, replace(settings, max_nfev=most))
        nfev = nfev + int(joint.nfev)
        njev = njev + int(joint.njev)
        state = joint
        left = replace(settings, max_nfev=settings.max_nfev - nfev - 1)
        if joint.status in (Status.STOPPED, Status.NO_JACOBIAN) or left.max_nfev < 1:
            state.status.masked_fill_(joint.status > 0, Status.LIMIT)  # The blocks are not judged.
            state.status.masked_fill_(joint.status == Status.NO_JACOBIAN, Status.STALLED)
            break
        if (parts := _descend(whole, columns, rows, joint.x, left)) is None:
            return None
        x = parts.x
        nfev = nfev + int(parts.nfev)
        njev = njev + int(parts.njev)
        settled = joint.status != Status.LIMIT and parts.cost >= (1 - _SETTLED) * joint.cost
        if settled or parts.status == Status.STOPPED:
            state = joint if joint.status < 0 < parts.status else parts
            break
    return replace(state, nfev=whole.members + nfev, njev=whole.members + njev)


def fit_blocks(
    whole: Residuals, sparse: SparseResiduals | None, settings: Settings
) -> State | None:
    """The end of the fit, or None if its Jacobian does not fall into blocks, at first or at last.

    A sparse one may also have a few shared parameters.
    """
    x = whole.start
    function = sparse or whole
    nearby = x if sparse else (x + perturbation(x[0])).clamp(*whole.box)
    # The search for a pattern may misplace an entry that has nearly underflown.
    floor = whole.eps**0.5
    jacobian = function(nearby, whole.members)[1]
    pattern = settings.scale is None and _pattern(jacobian(), floor * whole.traced)
    if not (pattern and len(read := pattern.entries()[1]) and (found := pattern.blocks())):
        return None
    labels, count = found
    dead = len(read.unique()) < x.shape[1]
    if (shared := int((labels == count).sum())) > (LARGEST_BLOCK if sparse else 0):
        return None
    owners = owners_of(pattern, labels, count)
    if (dead or (owners == count).any()) and (products := whole.traced and whole.products(x)):
        labels, owners, count = traced_blocks(products, labels, count)
    elif dead and not sparse:
        return None
    columns = members_of(labels, count)
    rows = members_of(owners, count)
    needed = columns.numel() * rows.shape[1] * x.element_size()
    if (count == 1 and not sparse) or columns.shape[1] > LARGEST_BLOCK or needed > settings.budget:
        return None
    if shared:
        state = _in_turns(whole, sparse, columns, rows, settings)
    else:
        state = _descend(whole, columns, rows, x, settings)
    if state is None:
        return None
    function.forward_differences = False
    state.jacobian = function(state.x, whole.members)[1]()
    if not (pattern := _pattern(state.jacobian, floor)):
        return None
    row, column = pattern.entries()
    return state if ((labels[column] == owners[row]) | (labels[column] == count)).all() else None
