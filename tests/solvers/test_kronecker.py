"""The Kronecker solver's algebra, against plain dense formulas."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.helpers import assert_near, flat, gauss_newton, linearized, mlp, run
from torch_gn import RGGN
from torch_gn.objective.survey import survey_problem
from torch_gn.solvers.quadratic import cg
from torch_gn.solvers.quadratic.kronecker import factors, moments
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


@pytest.mark.parametrize("size", [0.0, 1e-30, 1e30, torch.inf, torch.nan])
def test_a_degenerate_sample_leaves_an_orthogonal_basis(size):
    state = moments.begin(torch.ones(4, 6, dtype=torch.float32), (4, 6))
    for _ in range(3):
        state.update(moments.renewed(state, torch.full((4, 6), size, dtype=torch.float32)))
    for basis in (state["left_basis"][0], state["right_basis"][0]):
        unit = basis / basis.norm(dim=0)
        assert_near(unit.T @ unit, torch.eye(len(unit)), 1e-5)


def test_a_step_equals_the_dense_formula_and_a_renewal_keeps_the_momentum():
    weight, gradients = torch.randn(4, 6), torch.randn(2, 4, 6)
    state = moments.begin(weight, (4, 3))
    state.update(moments.renewed(state, torch.randn(4, 6)))

    def basis():
        sides = (torch.block_diag(*state[side]) for side in ("right_basis", "left_basis"))
        return torch.kron(*sides)

    moments.advance(weight, gradients[0], gradients[0].norm().item(), state, 0.0, 0.8)
    before = weight.clone()
    moments.advance(weight, gradients[1], gradients[1].norm().item(), state, 0.1, 0.8)
    rotated = gradients.mT.flatten(1) @ basis()
    expected = -0.1 * basis() @ (rotated.mean(0) / rotated.square().mean(0).sqrt())
    assert_near((weight - before).T.flatten(), expected, 1e-3)
    state.update(moments.renewed(state, torch.randn(4, 6)))
    assert_near(state["mean"].flatten(), gradients.mT.flatten(1).mean(0) @ basis())


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("strength", [0.0, 2.0])
def test_settling_holds_back_the_entries_with_large_gradients(strength, unit):
    weight, gradient = torch.zeros(4), unit * torch.tensor([0.1, 1.0, 1.0, 5.0])
    state, norm = moments.begin(weight, (1, 1)), gradient.norm().item()
    moments.advance(weight, gradient, norm, state, 0.0, 0.8)
    moments.settle(state, strength)
    moments.advance(weight, gradient, norm, state, 1.0, 0.8)
    assert_near(weight, -1 / (1 + strength * gradient / gradient.square().mean().sqrt()), 1e-2)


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
