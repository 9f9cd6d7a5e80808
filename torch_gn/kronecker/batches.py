"""Brings parameters into the form that `direction` works on, and their results back.

Small ones of one shape are copied into a batch, as the calls are most of their time. A large one
is stepped where it lies, some rows at a time. Of a sparse table, the rows that were read are.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_gn.autograd.kinds import has_own_addition
from torch_gn.kronecker import bases, fusion, polar, sharded
from torch_gn.kronecker.direction import Coefficients, Matrices, Sums, Treatment, advance
from torch_gn.kronecker.gathering import gathered, scatter, shaped
from torch_gn.kronecker.state import ENTRYWISE, Shapes, State, is_stack, matrix_shape
from torch_gn.linalg import real

RENEWAL = 12  # Steps between renewals of the bases. More often gains nothing, less often loses.
SAMPLING = 3  # The factors take in every third gradient. That saves more time than it loses steps.
_OPENING = 5  # The first steps all do both, as the bases start from the identity.
_SMALL = 2**16  # Entries up to which copying a tensor takes less time than its own calls would
_SHORT = 2**10  # Vectors up to this length share a batch, whatever their lengths.
_PLAIN = (Tensor, torch.nn.Parameter)
_CACHED = 2**18  # Entries that a CPU steps at a time, so that they stay in its cache
_BOUNDED = 2**24  # And another device, which bounds the working memory
_GATHERED = 2**20  # Entries up to which each rank may even out all shards of a matrix

Evening = Callable[[Tensor], Tensor]


class Group(NamedTuple):
    """Parameters that have gradients, and their `rate.Settings` as plain numbers.

    ``shapes`` are those of the weights that each parameter holds, if it is stored flat.
    """

    gradients: Mapping[Tensor, Tensor]
    lr: float
    factor: float
    momentum: float
    decay: float
    shapes: Shapes | None


class Slot(NamedTuple):
    """A parameter in a step. ``weight`` and ``gradient`` are this rank's parts."""

    parameter: Tensor
    weight: Tensor
    gradient: Tensor
    state: State
    group: Group

    @property
    def rotates(self) -> bool:
        """Whether its basis is in use."""
        return "basis" in self.state and not self.gradient.is_sparse

    @property
    def tilts(self) -> bool:
        """Whether its tilt is in use, which it is for steps that are evened out."""
        return self.rotates and polar.applies(*matrix_shape(self.parameter, self.parameter))

    @property
    def samples(self) -> bool:
        """Whether its factor takes this gradient in."""
        return self.rotates and _is_sampled(self.state["step"])

    @property
    def has_sampled(self) -> bool:
        """Whether its factor took the last gradient in. So it did before every renewal."""
        return _is_sampled(self.state["step"] - 1)

    @property
    def renews(self) -> bool:
        """Whether its basis is renewed before this step."""
        step: int = self.state["step"]
        return self.rotates and step > 0 and (step < _OPENING or step % RENEWAL == 0)


def _is_sampled(step: int) -> bool:
    return step < _OPENING or (step + 1) % SAMPLING == 0


def _most_entries(weight: Tensor) -> int:
    return _CACHED if weight.is_cpu else _BOUNDED


def _is_padded(weight: Tensor) -> bool:
    return (
        weight.ndim == 1
        and weight.numel() <= _SHORT
        and type(weight) in _PLAIN
        and not weight.is_complex()
    )


def batched(slots: Sequence[Slot]) -> list[list[Slot]]:
    """Those that are stepped together."""
    kinds: dict[Any, list[Slot]] = {}
    for place, slot in enumerate(slots):
        parameter, weight, gradient, state, _ = slot
        kind: Any = place
        alone = gradient.is_sparse or weight is not parameter or is_stack(parameter)
        if weight.numel() <= _SMALL and not alone:
            shape = None if _is_padded(weight) else weight.shape
            kind = shape, weight.dtype, type(weight), "basis" in state, slot.samples, slot.renews
        kinds.setdefault(kind, []).append(slot)
    batches = []
    for alike in kinds.values():
        largest = max(slot.weight.numel() for slot in alike)
        count = _most_entries(alike[0].weight) // largest if len(alike) > 1 else 1
        batches += [alike[start : start + count] for start in range(0, len(alike), count)]
    return batches


def step(batch: Sequence[Slot], by: Tensor, turn: Tensor | None, decays: bool) -> Tensor:
    """Returns a column of `Sums` for each tensor.

    Args:
        by: A column of `Coefficients` for each.
        turn: From their old bases to their new ones, if those have just been renewed.
    """
    first = batch[0]
    by = by.to(first.state["rule"].dtype)
    coefficients = Coefficients(*by.view(*by.shape, 1, 1, 1).unbind())
    if first.gradient.is_sparse:
        return _step_rows(first, coefficients, decays)
    weights = [slot.weight for slot in batch]
    rows, columns = matrix_shape(first.parameter, max(weights, key=Tensor.numel))
    blocks = first.state["basis"].shape[-3] if first.rotates else 1
    count = len(first.weight) if is_stack(first.parameter) else len(batch)
    shape = count, rows, blocks, columns // blocks
    own = [weights, *_entrywise(batch)]
    weight, *moments = [gathered(tensors, shape) for tensors in own]
    if has_own_addition(first.weight):  # As on a manifold: it is given the move.
        old = weight
        weight = old.clone()
    gradient = gathered([slot.gradient for slot in batch], shape)
    sums = _step_pieces(batch, Matrices(weight, gradient, *moments), coefficients, turn, decays)
    for tensors, moment in zip(own[1:], moments, strict=True):
        scatter(moment, tensors)
    if has_own_addition(first.weight):
        for tensor, move in zip(weights, shaped(weight - old, weights), strict=True):
            tensor.add_(move)
    else:
        scatter(weight, weights)
    return sums.sum(1, keepdim=True) if is_stack(first.parameter) else sums


def local_entries(slots: Sequence[Slot], name: str) -> list[Tensor]:
    """This rank's part of one entry of each state."""
    return [sharded.local(slot.state[name]) for slot in slots]


def _entrywise(batch: Sequence[Slot]) -> list[list[Tensor]]:
    return [local_entries(batch, name) for name in ENTRYWISE if name in batch[0].state]


def _across_shards(parameter: Tensor) -> Evening | None:
    """For a small matrix whose shards would cut its strips, so that it moves as in one process."""
    if parameter.ndim < 2 or is_stack(parameter) or parameter.numel() > _GATHERED:
        return None
    cuts = sharded.row_cuts(parameter)
    if cuts is None:
        return None
    rows, columns = matrix_shape(parameter, parameter)
    height = polar.strip_height(rows, columns)
    if cuts[0] % height == 0 or not polar.applies(height, columns):
        return None
    evened = functools.partial(polar.in_strips, height)
    return functools.partial(sharded.on_all_rows, evened, parameter)


def _pieces(slot: Slot, matrices: Matrices) -> Iterator[tuple[Matrices, Evening | None]]:
    """Whole strips at a time, each piece with what evens it out."""
    count, rows, blocks, size = matrices.weight.shape
    columns = blocks * size
    if slot.weight is not slot.parameter and (across := _across_shards(slot.parameter)):
        yield matrices, across
        return
    if not matrices.weight.numel():  # A rank may have nothing of a parameter.
        return
    height = polar.strip_height(rows, columns)
    cuts = sharded.row_cuts(slot.parameter)
    if cuts and slot.parameter.ndim > 1 and not is_stack(slot.parameter):
        unsharded = polar.strip_height(len(slot.parameter), columns)
        height = unsharded if cuts[0] % unsharded == 0 else height
    length = height * max(_most_entries(slot.weight) // (count * height * columns), 1)
    whole = rows - rows % height
    starts = sorted({*range(0, whole, length), whole, rows})
    for start, stop in itertools.pairwise(starts):
        strip = min(height, stop - start)
        piece = matrices
        if stop - start < rows:
            piece = Matrices(*(x[:, start:stop] for x in matrices if x is not None))
        evened = functools.partial(polar.in_strips, strip)
        yield piece, evened if polar.applies(strip, columns) else None


def _step_pieces(
    batch: Sequence[Slot], matrices: Matrices, by: Coefficients, turn: Tensor | None, decays: bool
) -> Tensor:
    first = batch[0]
    count, _, blocks, size = matrices.weight.shape
    basis = None
    back = None
    sample = None
    if first.rotates:
        basis = gathered(local_entries(batch, "basis"), (count, blocks, size, size))
        back = _tilted(batch, basis) if first.tilts else basis
        sample = torch.zeros_like(basis) if first.samples else None
    sums = []
    for piece, evened in _pieces(first, matrices):
        if turn is not None:  # The squares count as uncorrelated.
            turn = turn.view(count, blocks, size, size)
            piece.mean.copy_(bases.rotated(piece.mean, turn))
            piece.square.copy_(bases.rotated(piece.square, turn.square()))
        if sample is not None:
            sample += bases.products(piece.gradient.to(sample.dtype))
        treatment = Treatment(basis, back, evened, decays, fusion.pays(piece.mean))
        sums.append(advance(piece, by, treatment))
    if sample is not None:
        _take_sample(batch, sample, by)
    return functools.reduce(torch.add, sums) if sums else by.kept.new_zeros(len(Sums._fields), 1)


def _tilted(batch: Sequence[Slot], basis: Tensor) -> Tensor:
    """The tilts change only with a factor or a basis, and are kept in between."""
    stored = local_entries(batch, "tilt")
    tilt = gathered(stored, (*basis.shape[:2], 1, basis.shape[3]))
    if any(slot.has_sampled for slot in batch):
        tilt.copy_(bases.tilts(basis, gathered(local_entries(batch, "factor"), basis.shape)))
        scatter(tilt, stored)
    return basis * tilt


def _take_sample(batch: Sequence[Slot], sample: Tensor, by: Coefficients) -> None:
    """Each shard keeps its part of the old factor, so that their sum is the new one."""
    factors = local_entries(batch, "factor")
    factor = gathered(factors, sample.shape)
    weight = (SAMPLING * by.new_square).clamp_(max=1)
    sample.mul_(by.kept.square() * weight).nan_to_num_(0.0, 0.0, 0.0)
    parameter = batch[0].parameter
    shares = 1 if is_stack(parameter) else sharded.parts(parameter)
    factor.mul_((1 - weight) / shares).add_(sample)
    scatter(factor, factors)


def _step_rows(slot: Slot, by: Coefficients, decays: bool) -> Tensor:
    """The rows of a sparse table that were read. They stand for all in the size of the weights."""
    (rows,) = slot.gradient.indices()
    tensors = [real(slot.weight), *(own for (own,) in _entrywise([slot]))]
    read = [tensor.index_select(0, rows) for tensor in tensors]
    weight, *moments = read
    shape = 1, 1, 1, weight.numel()
    matrices = Matrices(
        *(x.reshape(shape) for x in (weight, real(slot.gradient.values()), *moments))
    )
    plain = Treatment(basis=None, back=None, evened=None, decays=decays, fused=False)
    sums = advance(matrices, by, plain)
    for tensor, part in zip(tensors, read, strict=True):
        tensor.index_copy_(0, rows, part)
    Sums(*sums.unbind()).weights.mul_(len(slot.weight) / max(len(rows), 1))
    return sums
