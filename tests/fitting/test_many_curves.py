"""A single fit of many curves ends where the curves do alone."""

import numpy as np
import pytest
import scipy.sparse
import torch

from benchmarks.mgh import is_local_minimum
from tests.helpers import assert_near
from torch_gn import curve_fit, least_squares

T = torch.linspace(2, 60, 30, dtype=torch.float64)


def peaks(p, exp=torch.exp, t=T):
    height, centre, width = p.reshape(-1, 3).T[..., None]
    return height * exp(-(((t - centre) / width) ** 2) / 2)


def truths(count):
    return torch.tensor([1.0, 20, 5]) + torch.rand(count, 3) * torch.tensor([50, 20, 5])


def blocks(count, rows, columns):
    return scipy.sparse.kron(scipy.sparse.eye(count), np.ones((rows, columns)))


@pytest.mark.parametrize("count", [5, 170])
def test_peaks_are_found_where_their_derivatives_underflow(count):
    y, start = peaks(truths(count)) + 0.05 * torch.randn(count, 30), torch.ones(count, 3)
    start[1, 1] = 300  # No derivative of this curve is left.
    fit = least_squares(lambda x: (peaks(x) - y).flatten(), start.flatten())
    alone = [least_squares(lambda p, i=i: peaks(p)[0] - y[i], start[i]) for i in range(5)]
    assert fit.success
    assert_near(fit.fun[:150], torch.cat([each.fun for each in alone]), 1e-5)


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize("way", ["found", "given", "numpy", "own"])
def test_curves_that_run_away_are_tried_again(way):
    t, truth = torch.linspace(0, 3, 20), torch.tensor([80.0, 5, 9]) * (1 + torch.rand(8, 3) / 9)

    def curves(x, exp=torch.exp, t=t):
        a, b, k = x.reshape(-1, 3).T[..., None]
        return (a - b * exp(-k * t)).flatten()

    y, seen = curves(truth), []
    options = {
        "found": {},
        "own": {"jac": lambda x: torch.func.jacrev(curves)(x), "jac_sparsity": blocks(8, 20, 3)},
    }.get(way, {"jac_sparsity": blocks(8, 20, 3)})
    fit = least_squares(
        (lambda x: curves(x, np.exp, t.numpy()) - y.numpy())
        if way == "numpy"
        else lambda x: curves(x) - y,
        np.ones(24),
        callback=seen.append,
        **options,
    )
    assert (fit.success, seen[-1].shape, fit.jac.shape) == (True, (24,), (160, 24))
    assert_near(fit.x, truth.flatten(), 1e-6)


@pytest.mark.parametrize("shared", [False, True])
def test_one_curve_without_a_minimum_is_named(shared):
    t = torch.linspace(0, 1, 20)
    y = 1 + 2 * (-3 * t).exp() + 0.01 * torch.randn(6, 20)
    y[4] = torch.cat([torch.tensor([3.0, 0.9]), torch.ones(18)])  # Only an endless rate fits.

    def residuals(x):
        offset, height, rate = x[:18].view(6, 3).T[..., None]
        drift = 1e-2 * x[18:].sum() * (9 * t).sin()
        return (offset + height * (-rate.abs() * t).exp() + drift - y).flatten()

    pattern = np.hstack([blocks(6, 20, 3).toarray(), np.ones((120, int(shared)))])
    fit = least_squares(residuals, torch.ones(18 + shared), jac_sparsity=pattern)
    assert (fit.success, fit.status) == (False, -4)
    assert "parameter 14 " in fit.message


@pytest.mark.parametrize("count", [6, 11])
def test_peaks_on_a_shared_background_end_at_a_minimum_or_fail(count):
    y = peaks(truths(count)) + 0.3
    pattern = scipy.sparse.hstack([blocks(count, 30, 3), np.ones((30 * count, 1))])

    def residuals(x):
        return (peaks(x[:-1]) + x[-1] - y).flatten()

    def fit(guess):
        start = torch.cat([torch.tensor(guess).repeat(count), torch.zeros(1)])
        options = {"jac_sparsity": pattern, "max_nfev": 800}
        return least_squares(residuals, start, **options)

    fair, poor = fit([10.0, 25, 5]), fit([1.0, 10, 2])
    assert (fair.success, fair.cost < 1e-20) == (True, True)
    assert not poor.success or poor.cost < 1e-20 or is_local_minimum(residuals, poor.x)


def test_parts_that_meet_on_the_way_are_fitted_together():
    def residuals(x):
        return torch.cat([x - 3, (x[:-1] + x[1:] - 4).relu()])

    fit, whole = (least_squares(residuals, torch.ones(16), x_scale=s) for s in (None, 1))
    assert (fit.success, fit.optimality < 1e-7) == (True, True)
    assert_near(fit.x, whole.x, 1e-7)


def test_a_graph_names_a_parameter_that_has_lost_its_effect():
    goal = torch.full((600,), 0.5).index_fill(0, torch.tensor(7), 5.0)

    def residuals(x):
        return torch.cat([x.tanh() - goal, 0.1 * x.tanh().diff()])

    fit = least_squares(residuals, torch.full((600,), 0.45))
    assert not fit.success
    assert "parameter 7 " in fit.message


def test_shared_predictors_are_not_taken_for_the_rows_of_as_many_curves():
    def plane(x, a, b):
        return a * x[0] + b * x[1]

    x = torch.randn(2, 30)
    y = torch.stack([plane(x, 2, 3), plane(x, 4, 5)])
    with pytest.raises(ValueError, match="a copy for each curve"):
        curve_fit(plane, x, y, batched=True)
    best, _ = curve_fit(plane, x.expand(2, 2, 30), y, batched=True)
    assert_near(best, [[2.0, 3], [4, 5]], 1e-8)


@pytest.mark.parametrize("form", [torch.Tensor.clone, torch.Tensor.numpy])
def test_a_constant_is_fitted_to_curves_with_their_own_points(form):
    x, y = torch.randn(2, 3, 30, dtype=torch.float64)
    best, _ = curve_fit(lambda x, c: c, form(x), form(y), batched=True)
    assert_near(torch.as_tensor(best), y.mean(1, keepdim=True), 1e-7)
