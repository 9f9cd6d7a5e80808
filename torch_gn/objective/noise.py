"""Tells whether a term's residuals are the noise of measurements.

What a network has yet to learn is smooth, so neighbouring residuals are alike. Noise is not.
Two residuals are neighbours if they move together with the weights, which needs no coordinates.
"""

from __future__ import annotations

import torch

from torch_gn.jacobian.products import MatrixFree
from torch_gn.linalg import random_signs
from torch_gn.objective.batch import Batch

_FEWEST = 20  # Fewer residuals look like noise by chance.
_MOST = 4096  # Of so many, each is compared with all.
_DIRECTIONS = 16  # Random moves of the weights, which stand for all
_ALIKE = 0.3  # The correlation of neighbours from which residuals count as smooth
_PEAKED = 10.0  # A kurtosis above this shows a misfit in one place. A normal one is 3.


def looks_like_noise(batch: Batch, term: int) -> bool:
    """For a term of squares."""
    rows = batch.whitened.groups[term]
    assert rows.curvature is not None
    residuals = rows.curvature.residual(batch.slopes[term])[:_MOST]
    if len(residuals) < _FEWEST:
        return False
    jacobian = MatrixFree(batch.graph, [rows], batch.parameters, batch.fallbacks)
    like = batch.gradient
    moves = torch.stack([random_signs(len(like), like, seed) for seed in range(_DIRECTIONS)])
    features = jacobian.jvps(moves).T[:_MOST]
    distances = torch.cdist(features, features).fill_diagonal_(torch.inf)
    squares = residuals.square()
    correlation = residuals @ residuals[distances.argmin(1)] / squares.sum()
    kurtosis = squares.square().mean() / squares.mean().square()
    return bool((correlation < _ALIKE) & (kurtosis < _PEAKED))
