"""``converged`` means a minimum, in any units."""

import pytest
import torch
import torch.nn.functional as F

from tests.helpers import assert_near, run
from tests.optim.test_kronecker_scale import Calls
from torch_gn import GRLM, RGGN, ProxLinear

three = pytest.mark.parametrize("build", [RGGN, GRLM, ProxLinear])


@three
def test_powells_badly_scaled_pair(build):
    x = torch.tensor([0.0, 12.0], requires_grad=True)
    optimizer = build([x])
    run(optimizer, lambda: (1e4 * x.prod() - 1) ** 2 + ((-x).exp().sum() - 1.0001) ** 2, 1500)
    assert optimizer.converged
    assert x[1].item() == pytest.approx(9.106146)


@pytest.mark.parametrize(("dtype", "degree"), [(torch.float32, 1), (torch.float64, 2)])
@pytest.mark.parametrize(
    ("build", "loss"), [(RGGN, F.mse_loss), (GRLM, F.mse_loss), (ProxLinear, F.l1_loss)]
)
def test_calendar_years_give_the_fit_of_centred_ones(build, loss, dtype, degree):
    year, losses = torch.arange(1990.0, 2024), []
    y = (0.3 * (year - 2000) + 0.01 * (year - 2000) ** 2 + (7 * year).sin()).to(dtype)
    for feature in (year, (year - 2007) / 10):
        design = torch.linalg.vander(feature, N=degree + 1).to(dtype)
        optimizer = build([w := torch.zeros(degree + 1, dtype=dtype, requires_grad=True)])
        losses.append(run(optimizer, lambda w=w, design=design: loss(design @ w, y), 200)[-1])
        assert optimizer.converged
    assert losses[0] == pytest.approx(losses[1], rel=0.01)


@three
def test_a_parameter_behind_a_guard_is_probed(build):
    t, (turn, shift) = (
        torch.linspace(0, 1, 20),
        (torch.zeros(n, requires_grad=True) for n in (2, 1)),
    )

    def curve(turn, shift):
        size = turn.norm().clamp_min(1e-9)
        return (
            torch.where(size > 1e-9, size.sin() * (turn[0] * t + turn[1] * t**2) / size, 0) + shift
        )

    y, optimizer = curve(torch.tensor([0.3, -0.5]), 1.0), build([turn, shift])
    run(optimizer, lambda: F.mse_loss(curve(turn, shift), y))
    assert optimizer.converged
    assert F.mse_loss(curve(turn, shift), y) < 1e-20


@three
def test_a_root_at_the_origin(build):
    matrix, x = 2 * torch.eye(3) + 0.3 * torch.randn(3, 3), torch.ones(3, requires_grad=True)
    run(optimizer := build([x]), lambda: (matrix @ x + x.sin() / 2).square().sum(), 300)
    assert optimizer.converged
    assert x.abs().max() < 1e-12


@three
def test_a_plateau_is_left(build):
    t, p = torch.linspace(800, 1000, 30), torch.ones(2, requires_grad=True)
    y = 5 * (-0.002 * t).exp()
    run(optimizer := build([p]), lambda: F.mse_loss(p[0] * (-p[1] * t).exp(), y), 200)
    assert optimizer.converged
    assert_near(p / torch.tensor([5, 0.002]), torch.ones(2), 1e-6)


def test_a_plateau_that_cannot_be_left_is_named():
    p, y = torch.tensor([1.0, 900.0], requires_grad=True), torch.tensor([2.0, -1, 0])
    with pytest.warns(UserWarning, match="no minimum: entry 1"):
        run(RGGN([p]), lambda: F.mse_loss(p[0] * (-p[1].abs() * torch.arange(3)).exp(), y))


def test_a_noisy_linear_fit_gets_the_digits_that_its_loss_cannot_show():
    x, y, w = torch.randn(100, 5), torch.randn(100), torch.zeros(5, requires_grad=True)
    run(RGGN([w]), lambda: F.mse_loss(x @ w, y))
    assert_near(w, torch.linalg.lstsq(x, y).solution, 1e-12)


def test_a_few_features_in_tiny_units_are_fitted_among_hundreds():
    x, w = torch.randn(1000, 200), torch.zeros(200, requires_grad=True)
    y, units = x.sum(1), torch.ones(200).index_fill(0, torch.arange(5), 1e-14)
    noisy, optimizer = y + 0.01 * torch.randn(1000), RGGN([w])
    run(optimizer, lambda: F.mse_loss(x * units @ w, noisy))
    assert optimizer.converged
    assert_near(w * units, torch.ones(200), 1e-2)


def decay_in_seconds(p):
    t = torch.linspace(0, 5e-9, 50)
    return p[..., :1] * (-t / p[..., 1:2]).exp() + p[..., 2:]


@pytest.mark.parametrize("build", [RGGN, ProxLinear])
@pytest.mark.filterwarnings("ignore:RGGN knows no curvature")
def test_absolute_errors_are_fitted_in_si_units(build):
    truth, p = torch.tensor([3e6, 1e-9, 2e4]), torch.tensor([1e6, 2e-9, 0], requires_grad=True)
    run(build([p]), lambda: F.l1_loss(decay_in_seconds(p), decay_in_seconds(truth)), 30)
    assert_near(p / truth, torch.ones(3), 1e-6)


@three
def test_several_curves_are_fitted_in_si_units(build):
    truth = torch.tensor([3e6, 1e-9, 2e4]) * (1 + 0.3 * torch.rand(10, 3))
    p = torch.tensor([1e6, 2e-9, 0]).repeat(10, 1).requires_grad_()
    run(build([p]), lambda: F.mse_loss(decay_in_seconds(p), decay_in_seconds(truth)), 50)
    assert_near(p / truth, torch.ones(10, 3), 1e-6)


def test_bounds_hold_exactly_in_si_units():
    truth, p = torch.tensor([3e6, 1e-9, 2e4]), torch.tensor([1e6, 2e-9, 0], requires_grad=True)
    optimizer = ProxLinear([p], bounds=(0.0, torch.tensor([2.7e6, 1.0, 1e9])))
    run(optimizer, lambda: F.mse_loss(decay_in_seconds(p), decay_in_seconds(truth)), 60)
    assert optimizer.converged
    assert p[0] == 2.7e6


@three
def test_features_over_twelve_decades_are_fitted_in_float32(build):
    units = torch.logspace(-6, 6, 60).float()
    x, w = torch.randn(240, 60).float(), torch.zeros(60).float().requires_grad_()
    run(build([w]), lambda: F.mse_loss(x * units @ w, x.sum(1)), 80)
    assert_near(w * units, torch.ones(60), 1e-3)


@pytest.mark.parametrize("curves", [8, 200])
def test_one_of_many_curves_is_taken_off_its_plateau(curves):
    t = torch.linspace(800, 1000, 30)
    truth = torch.tensor([5, 0.002, 0.0]) + torch.tensor([1, 0.001, 1]) * torch.rand(curves, 3)

    def model(p):
        return p[:, :1] * (-p[:, 1:2] * t).exp() + p[:, 2:] * t.sin()

    p = 1.1 * truth
    p[3, :2] = 1.0
    run(optimizer := RGGN([p.requires_grad_()]), lambda: F.mse_loss(model(p), model(truth)), 200)
    assert optimizer.converged
    assert_near(p, truth, 1e-6)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("shape", [(3,), (8,), (50, 3)])
def test_unit_vectors_are_not_taken_for_lost_curves(shape):
    goal, w = torch.randn(shape).float(), torch.randn(shape).float().requires_grad_()
    run(optimizer := RGGN([w]), lambda: F.mse_loss(F.normalize(w, dim=-1), goal))
    assert optimizer.converged
    assert_near(F.normalize(w, dim=-1), F.normalize(goal, dim=-1), 1e-2)


def test_one_long_curve_does_not_pad_all_others():
    items = torch.cat([torch.arange(600), torch.zeros(600, dtype=torch.long)])
    y, w = torch.randn(1200), torch.zeros(600, requires_grad=True)
    optimizer = RGGN([w])
    with Calls() as mode:
        run(optimizer, lambda: F.mse_loss(w[items], y))
    assert optimizer.converged
    assert mode.largest < 600**2
