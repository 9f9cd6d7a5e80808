"""Success means the right answer."""

import numpy as np
import pytest
import torch

from benchmarks import success
from benchmarks.curves import FAMILIES
from tests.helpers import assert_near
from torch_gn import least_squares


def test_naive_starts_end_right_or_say_that_they_do_not():
    results = [
        success.curve("least_squares", name, seed) for name in FAMILIES for seed in (50, 51, 52)
    ]
    assert not any(false for _, false in results)
    assert sum(right for right, _ in results) >= 0.9 * len(results)


@pytest.mark.parametrize(
    ("curve", "times", "truth"),
    [
        (lambda p, t: p[0] - p[1] * (-p[2] * t).exp(), (0, 3), [80.0, 5, 9]),
        (lambda p, t: p[0] * (-p[1] * t).exp() + p[2], (20, 50), [2.0, -0.12, -40]),
        (lambda p, t: p[0] * t / (p[1] + t), (0.1, 4), [700.0, 2]),
    ],
    ids=["runaway", "plateau", "pole"],
)
@pytest.mark.parametrize("batched", [False, True])
def test_a_fit_that_goes_astray_is_tried_again(curve, times, truth, batched, device):
    t, truth = torch.linspace(*times, 40), torch.tensor(truth)
    y, start = curve(truth, t), torch.ones_like(truth)
    if batched:
        starts = torch.stack([1.01 * truth, start])
        fit = least_squares(lambda p: curve(p.T[..., None], t) - y, starts, batched=True)
        assert fit.nfev[0] < 20
    else:
        fit = least_squares(lambda p: curve(p, t) - y, start)
    assert torch.as_tensor(fit.success).all()
    assert_near(fit.x, truth.expand_as(fit.x), 1e-7)


def test_an_infimum_at_infinity_is_a_failure_that_names_the_parameter():
    t = torch.linspace(0, 1, 20)
    y = torch.cat(
        [torch.tensor([3.0, 0.9]), torch.ones(18)]
    )  # Only an endless rate fits the spike.
    fit = least_squares(lambda p: p[0] + p[1] * (-p[2].abs() * t).exp() - y, [1, 1, 1])
    assert (fit.success, fit.status) == (False, -4)
    assert "parameter 2" in fit.message


@pytest.mark.parametrize("name", ["freudenstein roth", "jennrich sampson", "powell singular"])
def test_a_minimum_with_a_singular_jacobian_is_a_success(name):
    problem = success.mgh.PROBLEMS[name]
    fit = least_squares(problem.residuals, problem.start)
    assert fit.success
    assert problem.is_solved(fit.x)


def test_an_amplitude_on_its_bound_makes_its_rate_redundant():
    t = torch.linspace(0, 1, 20)
    fit = least_squares(lambda p: p[0] * (-p[1] * t).exp() + 1, [1, 1], bounds=(0, 5))
    assert (fit.success, fit.x[0]) == (True, 0)


@pytest.mark.parametrize("numpy", [False, True])
def test_a_saddle_on_a_bound_is_left(numpy):
    t = torch.linspace(-20, 20, 9)
    t, root = (t.numpy(), np.sqrt) if numpy else (t, torch.sqrt)

    def hyperbola(p):
        return p[0] * root((t - 1) ** 2 + p[1] ** 2) + p[2]

    y = hyperbola([-1.0, 5.0, -5.0])
    fit = least_squares(
        lambda p: hyperbola(p) - y, [0.2, 0.3, -4], bounds=([-3, 0, -10], [3, 10, 0])
    )
    assert_near(fit.x, [-1.0, 5.0, -5.0], 1e-7)


def test_a_start_without_a_derivative_is_probed():
    t = torch.linspace(0, 1, 20)
    guarded = least_squares(lambda p: torch.where(p.abs() > 1e-9, p * t, 0) - 2 * t, [0.0])
    assert_near(guarded.x, [2.0])
    assert_near(least_squares(lambda p: p**2 * t - 4 * t, [0.0]).x.abs(), [2.0])


@pytest.mark.parametrize("numpy", [False, True])
@pytest.mark.parametrize("start", [[0.0, 0.0, 0.0], [1.0, 2.0, 3.0], [0.5, 1e-12, 3 - 1e-12]])
def test_the_function_is_never_evaluated_outside_its_bounds(start, numpy):
    t, seen = torch.linspace(0, 1, 20), []

    def residuals(p):
        seen.append(p.tolist())
        p = torch.from_numpy(p) if numpy else p
        return p[0] * t ** p[1] + p[2].sqrt() * (-p[1] * t).exp() - 3 * t

    least_squares(residuals, start, bounds=([0, 0, 0], [1, 2, 3]))
    seen = torch.tensor(seen)
    assert ((seen >= 0) & (seen <= torch.tensor([1, 2, 3]))).all()


def test_standard_errors_survive_float32_and_a_large_offset():
    year = torch.arange(1985.0, 2025).float()
    y = 0.002 * (year - 2003) ** 2 + 0.03 * (5 * year).sin()
    fit = least_squares(lambda p: p[0] * year**2 + p[1] * year + p[2] - y, [1, 1, 1])
    exact = least_squares(lambda p: torch.linalg.vander(year.double(), N=3) @ p - y, [1, 1, 1])
    assert_near(fit.standard_errors / exact.standard_errors.flip(0), torch.ones(3), 0.05)


def test_finished_fits_of_a_large_batch_are_left_out_of_the_calls():
    t, sizes = torch.linspace(0, 4, 80), []
    rates = torch.cat([torch.ones(1990, 1), torch.full((10, 1), 6.0)])
    y = (-rates * t).exp()

    def residuals(p):
        sizes.append(len(p))
        return p[:, :1] * (-p[:, 1:] * t).exp() - y

    fits = least_squares(residuals, torch.ones(2000, 2), batched=True)
    assert_near(fits.x[:, 1:], rates)
    assert sizes.count(2000) <= 3 < sizes.count(10)


def test_a_plateau_that_scaling_the_start_does_not_leave_is_no_redundancy():
    t, truth = torch.linspace(0.5, 20, 40), torch.tensor([3.0, 10, 2, 5])

    def step(p):
        return p[0] * ((t - p[1]) / p[2]).tanh() + p[3]

    fit = least_squares(lambda p: step(p) - step(truth), [2, 300, 0.1, 16])
    assert fit.success
    assert fit.cost < 1e-20
    flat = least_squares(lambda p: p[0] * (-(((t - p[1]) / p[2]) ** 2)).exp() - 1, [1, 90, 1e-3])
    assert flat.cost < 1e-10


def test_a_start_at_the_edge_of_the_domain_has_a_jacobian():
    fit = least_squares(lambda p: torch.where(p <= 1, p - 0.5, torch.nan), [1.0])
    assert_near(fit.x, [0.5])


@pytest.mark.parametrize("seed", [1079, 1165])
def test_a_peak_that_has_shrunk_onto_the_datas_tail_is_tried_again(seed):
    assert success.curve("least_squares", "peak", seed) == (True, False)
