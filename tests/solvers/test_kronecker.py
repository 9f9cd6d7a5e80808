"""The Kronecker solver's algebra, against plain dense formulas."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.helpers import assert_near, flat, gauss_newton, linearized, mlp, run
from torch_gn import RGGN
from torch_gn.objective.survey import survey_problem
from torch_gn.solvers.quadratic import cg
from torch_gn.solvers.quadratic.kronecker import factors
from torch_gn.solvers.quadratic.kronecker.blocks import plan_blocks


@pytest.mark.parametrize("left", [None, (1, 6), (3, 2)])
@pytest.mark.parametrize("right", [None, (1, 4), (2, 2)])
def test_rotations_are_block_diagonal_products(left, right, device):
    matrix, start = torch.randn(6, 4), torch.randn(6, 4)
    bases = [side and torch.randn(side[0], side[1], side[1]) for side in (left, right)]
    a, b = (
        torch.eye(n) if q is None else torch.block_diag(*q)
        for q, n in zip(bases, (6, 4), strict=True)
    )
    rotated = factors.rotate(matrix, *bases)
    assert_near(rotated.T if right else rotated, a.T @ matrix @ b)
    back = factors.add_rotated_back(start.clone(), rotated, *bases)
    assert_near(back, start + a @ a.T @ matrix @ b @ b.T)


def test_a_factor_finds_the_eigenvectors_of_its_samples(device):
    root = torch.linalg.qr(torch.randn(5, 5))[0] * torch.tensor([9, 3, 1, 0.3, 0.1])
    basis, values = factors.identity(5, 5, root), torch.zeros(1, 5)
    for count in range(1, 40):
        sample = factors.unit(torch.randn(400, 5) @ root.T)
        basis, values = factors.with_sample(basis, values, sample, 1, 1 / count)
    expected = root @ root.T
    assert_near(basis[0].T @ basis[0], torch.eye(5))
    assert_near(basis[0] * values @ basis[0].T, 5 * expected / expected.trace(), 0.02)
    assert values[0, -1].item() == pytest.approx(5 * 0.01 / expected.trace().item(), rel=0.2)


@pytest.mark.parametrize("loss", ["squares", "classes"])
def test_samples_have_the_gauss_newton_matrix_as_their_covariance(loss):
    model = nn.Sequential(nn.Linear(2, 3), nn.BatchNorm1d(3), nn.Tanh(), nn.Linear(3, 3))
    x, y, parameters = torch.randn(6, 2), torch.randn(6, 3), list(model.parameters())

    def outer(z):
        return F.mse_loss(z, y) if loss == "squares" else F.cross_entropy(z, y.argmax(1))

    expected = gauss_newton(outer, model(x), parameters)
    with linearized(lambda: outer(model(x)), parameters) as problem:
        rows = torch.stack([flat(survey_problem(problem, seed).samples) for seed in range(1500)])
    assert_near(rows.T @ rows / len(rows), expected, 0.1)


@pytest.mark.parametrize("work", [1e6, 1e9, 1e15])
def test_blocks_divide_their_sides_and_keep_to_the_memory(work):
    shapes = [(10, 256), (16, 200), (768, 768), (50257, 8), (1, 64)]
    planned = plan_blocks(shapes, work)
    pairs = [p for both in zip(shapes, planned, strict=True) for p in zip(*both, strict=True)]
    assert all(side % size == 0 for side, size in pairs)
    assert sum(side * (size + 1) for side, size in pairs if size > 1) <= 3 * 996_704
    assert (max(planned[2]) == 256) == (work == 1e15)


def test_a_small_network_with_few_inputs_has_its_hidden_side_rotated():
    assert plan_blocks([(50, 2), (2, 50)], 1e7) == [(50, 2), (2, 50)]


def test_the_factors_precondition_conjugate_gradients(monkeypatch):
    def final_loss():
        torch.manual_seed(0)
        model, x = mlp(3, 24, 24, 1), torch.rand(300, 3)
        optimizer = RGGN(model.parameters(), solver="cg", inner_iterations=8)
        return run(optimizer, lambda: F.mse_loss(model(x), (5 * x.prod(1, True)).sin()), 30)[-1]

    preconditioned = final_loss()
    monkeypatch.setattr(cg, "_FEW_WEIGHTS", 10**9)
    assert preconditioned < final_loss() / 10
