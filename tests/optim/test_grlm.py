import math

import pytest
import torch
import torch.nn.functional as F

from tests.helpers import assert_near, damped_step, flat, gradient, jacobian, mlp, run
from torch_gn import GRLM


def h_equation(size):
    nodes = (torch.arange(size) + 0.5) / size
    kernel = (1 - 1e-10) / (2 * size) * nodes[:, None] / (nodes[:, None] + nodes)
    x = torch.rand(size, requires_grad=True)
    return [x], lambda: x - 1 / (1 - kernel @ x)


def wide_network(_):
    model, x, y = mlp(3, 10, 1), torch.randn(6, 3), torch.randn(6, 1)
    return list(model.parameters()), lambda: model(x) - y


@pytest.mark.parametrize("problem", [h_equation, wide_network])
@pytest.mark.parametrize("period", [1, 3])
def test_algorithm_one_line_by_line(problem, period, device):
    parameters, residuals = problem(12)
    optimizer, calls = GRLM(parameters, refresh_every=period, c=2.0), []

    def closure():
        calls.append(0)
        return residuals().square().sum() / 2

    for step in range(7):
        if step % period == 0:
            snapshot = jacobian(residuals(), parameters)
        slope = gradient(residuals().square().sum() / 2, parameters)
        damping = math.sqrt(2.0 * slope.norm())
        expected = flat(parameters) + damped_step(snapshot.T @ snapshot, slope, damping)
        optimizer.step(closure)
        assert_near(flat(parameters), expected)
        assert (optimizer.last_step.jacobian == "stored") == (step % period > 0)
    assert len(calls) == 7


def test_the_smaller_gram_matrix_is_factored_once_per_snapshot(monkeypatch):
    sizes, original = [], torch.linalg.eigh
    monkeypatch.setattr(torch.linalg, "eigh", lambda m: sizes.append(len(m)) or original(m))
    parameters, residuals = wide_network(0)
    run(GRLM(parameters, refresh_every=4, c=1.0), lambda: residuals().square().sum() / 2, 8)
    assert sizes == [6, 6]


@pytest.mark.parametrize("options", [{}, {"c": 1.0}, {"refresh_every": 10}])
def test_tuning_solves_the_h_equation_with_few_snapshots_and_never_goes_up(options):
    parameters, residuals = h_equation(150)
    optimizer, records = GRLM(parameters, **options), []
    while not records or records[-1].gradient_norm > 1e-8:
        optimizer.step(lambda: residuals().square().sum() / 2)
        records.append(optimizer.last_step)
        assert len(records) < 1000
    assert all(record.new_loss <= record.loss for record in records)
    assert sum(record.jacobian != "stored" for record in records) < len(records) / 2


def test_a_step_that_raises_the_loss_is_undone():
    w = torch.tensor([3.0], requires_grad=True)
    optimizer = GRLM([w], c=1e-12)
    before = optimizer.step(lambda: w.atan().square().sum())
    assert optimizer.last_step.trials > 1
    assert w.atan().square().sum() < before


@pytest.mark.parametrize("options", [{}, {"refresh_every": 5, "c": 0.1}])
def test_residuals_that_are_gradients(options):
    x, w = torch.randn(80, 6), torch.zeros(6, requires_grad=True)
    y = (x[:, 0] + torch.randn(80)).sign()

    def stationarity():
        objective = F.softplus(-y * (x @ w)).mean() + 0.01 * (w**2 / (1 + w**2)).sum()
        return torch.autograd.grad(objective, w, create_graph=True)[0]

    run(GRLM([w], **options), lambda: stationarity().square().sum() / 2, 300)
    assert stationarity().norm() < 1e-10


@pytest.mark.parametrize("samples", [3, 30])
def test_weight_decay_reaches_the_ridge_solution(samples):
    x, y, w = torch.randn(samples, 8), torch.randn(samples), torch.zeros(8, requires_grad=True)
    run(GRLM([w], weight_decay=0.5), lambda: (x @ w - y).square().sum() / 2)
    assert_near(w, torch.linalg.solve(x.T @ x + 0.5 * torch.eye(8), x.T @ y), 1e-7)
