import csv
import math

import numpy as np
import pytest
import scipy.optimize
import torch
import torch.nn.functional as F
from sklearn.linear_model import LogisticRegression, PoissonRegressor, Ridge
from torch import nn

from recipes.data.control import pendulum
from tests.helpers import (
    assert_near,
    damped_step,
    flat,
    gauss_newton,
    gradient,
    mlp,
    one_step,
    run,
)
from torch_gn import RGGN
from torch_gn.solvers.quadratic import direct

solvers = pytest.mark.parametrize("solver", ["primal", "dual", "cg"])


def fitted(loss, outputs, solver, decay):
    model = nn.Linear(4, outputs)
    groups = [{"params": [model.weight], "weight_decay": decay}, {"params": [model.bias]}]
    optimizer = RGGN(groups, solver=solver)
    run(optimizer, lambda: loss(model), 200)
    assert optimizer.converged
    return model


@solvers
def test_ridge_regression_reaches_scikit_learn(solver):
    x, y = torch.randn(40, 4), torch.randn(40, 2) + 3
    model = fitted(lambda m: F.mse_loss(m(x), y, reduction="sum") / 2, 2, solver, 3.0)
    reference = Ridge(3.0).fit(x, y)
    assert_near(model.weight, reference.coef_, 1e-6)
    assert_near(model.bias, reference.intercept_, 1e-6)


@solvers
def test_softmax_regression_reaches_scikit_learn(solver):
    x = torch.randn(60, 4)
    y = (x[:, :3] + torch.randn(60, 3)).argmax(1)
    model = fitted(lambda m: F.cross_entropy(m(x), y, reduction="sum"), 3, solver, 1.0)
    reference = LogisticRegression(solver="newton-cg", tol=1e-12).fit(x, y)
    assert_near(model.weight, reference.coef_, 1e-6)


@solvers
def test_poisson_regression_reaches_scikit_learn(solver):
    x = torch.randn(60, 4)
    y = torch.poisson(x[:, :1].exp())
    model = fitted(lambda m: F.poisson_nll_loss(m(x), y), 1, solver, 0.1)
    reference = PoissonRegressor(alpha=0.1, solver="newton-cholesky", tol=1e-12).fit(x, y[:, 0])
    assert_near(model.weight[0], reference.coef_, 1e-6)


@solvers
def test_huber_regression_from_far_away_reaches_scipy(solver):
    x, y = torch.randn(60, 4), 100 + torch.randn(60, 1) ** 3
    model = fitted(lambda m: F.huber_loss(m(x), y), 1, solver, 0.0)
    design = np.c_[x, np.ones(60)]
    reference = scipy.optimize.least_squares(
        lambda w: design @ w - y[:, 0].numpy(), np.full(5, 1.0), loss="huber", ftol=None, xtol=1e-14
    )
    assert_near(flat(model.parameters()), reference.x, 1e-7)


def swing_up(**options):
    controls = torch.zeros(100, requires_grad=True)
    return run(RGGN([controls], **options), lambda: pendulum(controls), 11)


def test_the_pendulum_reproduces_the_authors_costs():
    costs = swing_up(step_control="authors")
    published = [9.869604401, 3.591160313, 1.076159919, 0.5023322157, 0.04095084608]
    assert [costs[i] for i in (0, 1, 2, 3, 5)] == pytest.approx(published, rel=1e-8)
    assert costs[:11][-1] < 1e-20  # Rounding may end the run a step sooner.


def test_the_pendulum_follows_the_authors_stored_run(data):
    with (data / "control/ilqc_reference_curves.csv").open() as file:
        rows = [r for r in csv.DictReader(file) if r["algo"] == "classic_linquad_reg"]
    published = [float(r["cost"]) for r in rows if r["env"] == "pendulum"]
    assert swing_up(step_control="authors")[:8] == pytest.approx(published[:8], rel=1e-6)


def test_algorithm_one_line_by_line():
    model, x, y = mlp(2, 5, 1), torch.randn(8, 2), 3 * torch.randn(8, 1)
    parameters, scale = list(model.parameters()), 1e-3
    optimizer = RGGN(parameters, step_control="paper", damping=scale)

    def closure():
        return F.mse_loss(model(x), y)

    def assign(values):
        nn.utils.vector_to_parameters(values.clone(), parameters)

    for _ in range(5):
        start, loss, slope = flat(parameters), closure().item(), gradient(closure(), parameters)
        matrix = gauss_newton(lambda z: F.mse_loss(z, y), model(x), parameters)
        outer_norm = (2 * (model(x) - y) / 8).norm().item()
        while True:
            step = damped_step(matrix, slope, scale * outer_norm)
            assign(start + step)
            if closure() <= loss + slope @ step / 2:
                break
            scale *= 2
        assign(start)
        optimizer.step(closure)
        assert_near(flat(parameters), start + step)
    assert scale > 1e-3


@pytest.mark.parametrize("control", ["adaptive", "paper", "authors"])
def test_local_convergence_is_quadratic(control):
    model, x = mlp(3, 20, 1), torch.randn(4, 3)
    y = model(x).detach() + 0.2 * torch.randn(4, 1)
    losses = run(RGGN(model.parameters(), step_control=control), lambda: F.mse_loss(model(x), y))
    errors = [math.sqrt(loss) for loss in losses if 1e-29 < loss < 1e-4]
    assert min(losses) < 1e-28
    assert len(errors) >= 2
    assert all(after < 10 * before**2 for before, after in zip(errors, errors[1:], strict=False))  # noqa: RUF007


@pytest.mark.parametrize("solver", ["primal", "dual"])
def test_groups_and_marquardt_scaling_equal_the_dense_formula(solver):
    model, x, y = mlp(3, 30, 2), torch.randn(9, 3), torch.randn(9, 2)
    parameters = list(model.parameters())
    decay = torch.cat([torch.full((120,), 0.3), torch.zeros(62)])
    matrix = gauss_newton(lambda z: F.mse_loss(z, y), model(x), parameters) + decay.diag()
    before = flat(parameters)
    slope = gradient(F.mse_loss(model(x), y), parameters) + decay * before
    groups = [{"params": parameters[:2], "weight_decay": 0.3}, {"params": parameters[2:]}]
    optimizer = RGGN(groups, solver=solver, step_control="paper", diagonal_scaling=True)
    optimizer.step(lambda: F.mse_loss(model(x), y))
    shifted = matrix + optimizer.last_step.damping * matrix.diag().diag()
    assert_near(flat(parameters) - before, -torch.linalg.solve(shifted, slope))


def test_marquardt_scaling_ignores_the_units_of_the_parameters():
    t, histories = torch.linspace(0, 2, 20), []
    for units in (torch.ones(2), torch.tensor([1e5, 1e-4])):
        p = (torch.ones(2) / units).requires_grad_()

        def closure(p=p, units=units):
            a, b = p * units
            return (a * torch.exp(-b * t) - 2 * torch.exp(-3 * t)).square().sum()

        histories.append(run(RGGN([p], diagonal_scaling=True, geodesic=False), closure, 4))
    assert histories[0] == pytest.approx(histories[1], rel=1e-6)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_badly_scaled_problem_does_not_stop_early(dtype):
    x = (torch.randn(50, 2) * torch.tensor([1e3, 1e-3])).to(dtype)
    y = x @ torch.tensor([1e-3, 1e3], dtype=dtype) + 0.1 * torch.randn(50, dtype=dtype)
    w = torch.zeros(2, dtype=dtype, requires_grad=True)
    run(RGGN([w]), lambda: F.mse_loss(x @ w, y))
    assert_near(w, torch.linalg.lstsq(x.double(), y.double()[:, None]).solution[:, 0], 1e-2)


@pytest.mark.parametrize(
    ("widths", "samples", "solver"), [((2, 4, 1), 200, "primal"), ((9, 60, 1), 20, "dual")]
)
def test_auto_picks_the_smaller_system(widths, samples, solver):
    model, x = mlp(*widths), torch.randn(samples, widths[0])
    _, record = one_step(lambda: model(x).square().mean(), model.parameters())
    assert (record.solver, record.jacobian) == (solver, "factored")


def test_auto_avoids_a_pass_per_sample_under_batch_norm():
    model = nn.Sequential(nn.Linear(20, 200), nn.BatchNorm1d(200), nn.Tanh(), nn.Linear(200, 4))
    x = torch.randn(256, 20)
    assert one_step(lambda: model(x).square().mean(), model.parameters())[1].solver == "cg"


@pytest.mark.parametrize("control", ["adaptive", "paper"])
def test_a_non_finite_trial_point_raises_the_damping(control):
    w, seen = torch.tensor([9.0], requires_grad=True), []
    optimizer = RGGN([w], damping=1e-9, step_control=control)

    def closure():
        seen.append((w.log() + 20).square().sum())
        return seen[-1]

    first = optimizer.step(closure)
    assert any(loss.isnan() for loss in seen)
    assert closure() < first
    assert optimizer.last_step.damping > 1e-6


@pytest.mark.parametrize("solver", ["primal", "dual"])
def test_a_failed_cholesky_raises_the_damping(solver, monkeypatch):
    failures, original = [], direct.cholesky
    monkeypatch.setattr(
        direct, "cholesky", lambda *a: failures.append((f := original(*a)).clone()) or f
    )
    x = torch.randn(30, 3, dtype=torch.float32).repeat(1, 10)
    w = torch.zeros(30, dtype=torch.float32, requires_grad=True)
    losses = run(RGGN([w], solver=solver, damping=1e-12), lambda: (x @ w - x[:, 0]).square().mean())
    assert not failures[0].isfinite().all()
    assert losses[-1] < 1e-10


def test_geodesic_acceleration_speeds_up_a_curved_valley():
    def steps(geodesic):
        w = torch.tensor([-1.2, 1.0], requires_grad=True)
        optimizer = RGGN([w], geodesic=geodesic)
        losses = run(optimizer, lambda: (1 - w[0]) ** 2 + 1e4 * (w[1] - w[0] ** 2) ** 2, 500)
        assert_near(w, torch.ones(2), 1e-8)
        return len(losses)

    assert steps(True) < steps(False) / 2


def test_a_poisson_pinn_is_solved_on_the_fast_path():
    model, x = mlp(1, 12, 1), torch.linspace(0, 1, 40)[:, None]
    exact, optimizer = torch.sin(math.pi * x), RGGN(model.parameters())

    def closure():
        points = x.clone().requires_grad_()
        (slope,) = torch.autograd.grad(model(points).sum(), points, create_graph=True)
        (bend,) = torch.autograd.grad(slope.sum(), points, create_graph=True)
        return F.mse_loss(-bend, math.pi**2 * exact) + model(x[[0, -1]]).square().mean()

    run(optimizer, closure, 80)
    assert optimizer.last_step.jacobian == "factored"
    assert_near(model(x), exact, 1e-5)


def test_kin8nm(data):
    table = torch.from_numpy(np.loadtxt(data / "uci/kin8nm.txt")).float()
    table = (table - table.mean(0)) / table.std(0)
    train, test, model = table[:6000], table[6000:], mlp(8, 20, 20, 1).float()
    run(RGGN(model.parameters()), lambda: F.mse_loss(model(train[:, :8]), train[:, 8:]), 30)
    assert F.mse_loss(model(test[:, :8]), test[:, 8:]) < 0.08


def test_the_preconditioner_and_the_warm_start_save_iterations():
    x = torch.randn(300, 60) * torch.logspace(-3, 3, 60)
    y = x @ torch.logspace(3, -3, 60)
    w = torch.zeros(60, requires_grad=True)
    optimizer = RGGN([w], solver="cg", damping=1e-12, inner_tolerance=1e-9, step_scale=0.5)
    counts = []
    for _ in range(2):
        optimizer.step(lambda: F.mse_loss(x @ w, y))
        counts.append(optimizer.last_step.inner_iterations)
    assert_near(w, 0.75 * torch.logspace(3, -3, 60), 1e-3)
    assert counts[1] < counts[0] < 100


@solvers
@pytest.mark.parametrize("seed", range(4))
def test_weights_do_not_drift_along_a_flat_direction(solver, seed):
    torch.manual_seed(seed)
    model, x = nn.Linear(4, 3).float(), torch.randn(100, 4).float()
    y = (x[:, :3] + torch.randn(100, 3)).argmax(1)
    run(RGGN(model.parameters(), solver=solver), lambda: F.cross_entropy(model(x), y))
    assert flat(model.parameters()).abs().max() < 5


def test_a_value_out_of_range_at_a_trial_point_is_a_failed_step():
    rate, t = torch.tensor([5.0], requires_grad=True), torch.linspace(0.1, 2, 50)
    survived = (torch.rand(50) < (-0.2 * t).exp()).double()
    for loss in (
        lambda: F.binary_cross_entropy((-rate * t).exp(), survived),
        lambda: -torch.distributions.Bernoulli((-rate * t).exp()).log_prob(survived).mean(),
    ):
        rate.data.fill_(1.0)
        run(RGGN([rate], damping=1e-9), loss)
        assert 0.05 < rate < 0.5


def test_uneven_learning_rates_converge_and_a_rate_of_zero_does_not():
    model, x = nn.Linear(3, 1), 3 + torch.randn(50, 3)
    optimizer = RGGN([{"params": [model.weight]}, {"params": [model.bias], "lr": 0.2}])
    losses = run(optimizer, lambda: F.mse_loss(model(x), x.sum(1, keepdim=True) + 5), 80)
    assert losses[-1] < 1e-8
    paused = RGGN(model.parameters(), lr=0.0)
    paused.step(lambda: model(x).square().mean())
    assert (paused.converged, paused.last_step.accepted) == (False, False)


def test_a_tiny_parameter_does_not_hide_the_others_in_float32():
    t = torch.linspace(0, 5e-9, 40, dtype=torch.float32)
    y, p = 5 * (-t / 1e-9).exp(), torch.tensor([3, 3e-9], dtype=t.dtype, requires_grad=True)
    run(RGGN([p]), lambda: F.mse_loss(p[0] * (-t / p[1]).exp(), y), 100)
    assert p.tolist() == pytest.approx([5, 1e-9], rel=1e-4, abs=0)


def test_points_that_are_matched_anew_are_no_mini_batch():
    def moved(points, pose):
        return torch.view_as_real(torch.view_as_complex(points) * (1j * pose[0]).exp()) + pose[1:]

    turn, pose = 6.28 * torch.rand(200), torch.zeros(3, requires_grad=True)
    target = torch.stack([2 * turn.cos(), turn.sin() + 0.3 * (2 * turn).cos()], 1)
    source, optimizer = moved(target, torch.tensor([0.4, 0.3, -0.2])), RGGN([pose])
    for _ in range(40):
        matches = target[torch.cdist(moved(source, pose.detach()), target).argmin(1)]
        optimizer.step(lambda matches=matches: F.mse_loss(moved(source, pose), matches))
    assert pose[0].item() == pytest.approx(-0.4, abs=0.03)
