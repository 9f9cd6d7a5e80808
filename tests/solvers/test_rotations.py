"""The block rotations of the preconditioner."""

import pytest
import torch

from tests.helpers import assert_near
from torch_gn.solvers.quadratic import rotations


def dense(basis, side):
    return torch.eye(side) if basis is None else torch.block_diag(*basis)


@pytest.mark.parametrize("left", [None, (1, 6), (3, 2)])
@pytest.mark.parametrize("right", [None, (1, 4), (2, 2)])
def test_rotations_are_block_diagonal_products(left, right, device):
    matrices = torch.randn(3, 6, 4)
    sides = [s and torch.linalg.qr(torch.randn(3, s[0], s[1], s[1]))[0] for s in (left, right)]
    rotated = rotations.rotated(matrices, *sides)
    for i, matrix in enumerate(matrices):
        a, b = (dense(s if s is None else s[i], n) for s, n in zip(sides, (6, 4), strict=True))
        assert_near(rotations.joined(rotated)[i], a.T @ matrix @ b)
    assert_near(rotations.rotated_back(rotated, *sides), matrices)


@pytest.mark.parametrize(
    ("side", "other", "size"),
    [(100, 2, 100), (768, 3072, 64), (196, 256, 49), (768, 8, 1), (131, 131, 1), (50304, 768, 1)],
)
def test_blocks_divide_their_side(side, other, size):
    assert rotations.block_size(side, other, 64) == size
