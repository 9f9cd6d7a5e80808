"""Keeps states and multipliers by sample, so that they follow a sample wherever it turns up.

A loader may reshuffle the full batch, or deal it to the ranks anew, between two steps. Every rank
keeps all ranks' entries, which also makes any one rank's checkpoint complete.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_gn.linalg import seeded
from torch_gn.objective.ranks import Ranks
from torch_gn.shooting.chain import Chain

Ledger = list[list[tuple[Tensor, Tensor, Tensor]]]
"""For each rank and batch: the samples' keys, states and multipliers, one row per sample."""


_COLUMNS = 256  # So many of a sample's values tell it from the others.
_PRIME = 2**31 - 1  # Squares modulo this stay within 64 bits.
_MULTIPLIERS = 2**22  # The sums of their products stay within 64 bits.


def _keys(chain: Chain) -> Tensor:
    """A hash of each sample's inputs."""
    inputs = chain.sweep.inputs
    if not isinstance(inputs, Tensor) or inputs.shape[:1] != (chain.samples,):
        return torch.arange(chain.samples, device=chain.gaps.device)
    rows = inputs.detach().real.reshape(len(inputs), -1)
    bits = rows[:, :: -(-rows.shape[1] // _COLUMNS)].float().contiguous().view(torch.int32)
    factors = torch.randint(1, _MULTIPLIERS, bits.shape[1:], generator=seeded(), device="cpu")
    hashes = (bits * factors.to(bits.device)).sum(1) % _PRIME
    return (hashes * hashes % _PRIME + 1) * hashes % _PRIME


def write(chains: Sequence[Chain], states: Tensor, multipliers: Tensor, ranks: Ranks) -> Ledger:
    """File this rank's flat states and multipliers."""
    sizes = [len(chain.gaps) for chain in chains]
    triples = zip(chains, states.split(sizes), multipliers.split(sizes), strict=True)
    return ranks.gather([(_keys(c), c.by_sample(x), c.by_sample(m)) for c, x, m in triples])


def _find(ledger: Ledger, chain: Chain, rank: int, batch: int) -> tuple[Tensor, Tensor] | None:
    keys = _keys(chain)
    width = len(chain.gaps) // chain.samples
    entries = [entry for entries in ledger for entry in entries if entry[1].shape[1] == width]
    # The entry in the same place tells apart samples with equal inputs.
    if rank < len(ledger):
        for own in ledger[rank][batch : batch + 1]:
            if own[1].shape[1] == width and torch.equal(own[0], keys):
                return own[1], own[2]
    if not entries:
        return None
    known, states, multipliers = (torch.cat(column) for column in zip(*entries, strict=True))
    ordered, order = known.sort(stable=True)
    rows = order[torch.searchsorted(ordered, keys).clamp_max(len(known) - 1)]
    return (states[rows], multipliers[rows]) if torch.equal(known[rows], keys) else None


def read(ledger: Ledger, chains: Sequence[Chain], ranks: Ranks) -> tuple[Tensor, Tensor] | None:
    """This rank's flat states and multipliers. None, on all ranks, if any sample is new."""
    found = [_find(ledger, chain, ranks.index, i) for i, chain in enumerate(chains)]
    pairs = [(chain, pair) for chain, pair in zip(chains, found, strict=True) if pair is not None]
    missing, samples = ranks.add(len(chains) - len(pairs), sum(chain.samples for chain in chains))
    if missing or samples != sum(len(entry[0]) for entries in ledger for entry in entries):
        return None
    states, multipliers = (torch.cat([c.by_stage(pair[i]) for c, pair in pairs]) for i in (0, 1))
    return states, multipliers
