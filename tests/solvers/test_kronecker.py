"""The preconditioner of conjugate gradients, against plain dense formulas."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.helpers import assert_near, gauss_newton, linearized, mlp, run
from torch_gn import RGGN
from torch_gn.solvers.quadratic import cg
from torch_gn.solvers.quadratic.preconditioner import KroneckerFactors, curvature_sample


def test_the_factors_roughly_invert_a_curvature_that_is_a_kronecker_product(device):
    inputs, outputs = (
        torch.randn(300, 6) * torch.logspace(0, -1, 6),
        torch.randn(4, 4) + 2 * torch.eye(4),
    )
    w, factors = torch.randn(4, 6, requires_grad=True), None
    matrix = gauss_newton(lambda z: z.square().sum(), inputs @ w.T @ outputs, [w])
    with linearized(lambda: (inputs @ w.T @ outputs).square().sum(), [w]) as problem:
        for _ in range(20):
            factors = KroneckerFactors.renewed(factors, problem)
        product = torch.stack([factors.solve(problem.parameters, 0.0, row) for row in matrix])
    values = torch.linalg.eigvals(product).real
    assert values.max() / values.min() < torch.linalg.cond(matrix) ** 0.5


@pytest.mark.parametrize("loss", ["squares", "classes"])
def test_samples_have_the_gauss_newton_matrix_as_their_covariance(loss):
    model = nn.Sequential(nn.Linear(2, 3), nn.BatchNorm1d(3), nn.Tanh(), nn.Linear(3, 3))
    x, y, parameters = torch.randn(6, 2), torch.randn(6, 3), list(model.parameters())

    def outer(z):
        return F.mse_loss(z, y) if loss == "squares" else F.cross_entropy(z, y.argmax(1))

    expected = gauss_newton(outer, model(x), parameters)
    with linearized(lambda: outer(model(x)), parameters) as problem:
        rows = torch.stack([curvature_sample(problem, seed) for seed in range(1500)])
    assert_near(rows.T @ rows / len(rows), expected, 0.1)


def test_the_factors_precondition_conjugate_gradients(monkeypatch):
    def final_loss():
        torch.manual_seed(0)
        model, x = mlp(3, 24, 24, 1), torch.rand(300, 3)
        optimizer = RGGN(model.parameters(), solver="cg", inner_iterations=8)
        return run(optimizer, lambda: F.mse_loss(model(x), (5 * x.prod(1, True)).sin()), 30)[-1]

    preconditioned = final_loss()
    monkeypatch.setattr(cg, "_FEW_WEIGHTS", 10**9)
    assert preconditioned < final_loss() / 10
