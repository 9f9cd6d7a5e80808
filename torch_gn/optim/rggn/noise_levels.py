"""Estimates the noise in the rows of a fit from their whitened residuals.

The fit has used up a share of each residual's variance, which is the row's leverage.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_gn.losses.smooth import Logistic
from torch_gn.objective.linearization import Term

_FEWEST = 3.0  # With fewer spare residuals, a term borrows the rest from all terms together.
_PER_COLUMN = 10  # So many rows for each column make a table, whose columns may differ in noise.


def noise_by_row(
    terms: Sequence[Term], residuals: Sequence[Tensor], leverages: Sequence[Tensor]
) -> Tensor:
    """The standard deviations, for all terms in order."""
    everything = torch.cat(list(residuals))
    spare = _spare(everything, torch.cat(list(leverages)))
    pooled = everything.square().sum() / spare.clamp(min=1)
    parts = zip(terms, residuals, leverages, strict=True)
    return torch.cat([_variances(*part, pooled) for part in parts]).sqrt()


def _spare(residuals: Tensor, leverages: Tensor) -> Tensor:
    """The degrees of freedom of each column. A residual of zero is masked out."""
    return ((residuals != 0).sum(0) - leverages.sum(0)).clamp(min=0)


def _variances(term: Term, residuals: Tensor, leverages: Tensor, pooled: Tensor) -> Tensor:
    """That of labels varies with their classes, so each has its own (MacKinnon and White's HC2)."""
    if isinstance(term.outer, Logistic):
        return residuals.square() / (1 - leverages).clamp(min=torch.finfo(leverages.dtype).eps)
    shape = term.source.shape
    is_table = len(shape) > 1 and shape[:-1].numel() >= _PER_COLUMN * shape[-1]
    table = residuals.view(-1, shape[-1] if is_table else 1)
    spare = _spare(table, leverages.view_as(table))
    borrowed = (_FEWEST - spare).clamp(min=0)
    variances = (table.square().sum(0) + borrowed * pooled) / (spare + borrowed)
    return variances.expand_as(table).flatten()
