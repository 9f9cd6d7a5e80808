"""Fits with many parameters, each of which meets few residuals."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch
import torch.nn.functional as F

from tests.helpers import assert_near, run
from torch_gn import RGGN, least_squares


def broyden(x):
    pad = F.pad if torch.is_tensor(x) else np.pad
    return (3 - x) * x + 1 - pad(x, (1, 0))[:-1] - 2 * pad(x, (0, 1))[1:]


def band(size):
    return scipy.sparse.diags([1.0, 1, 1], [-1, 0, 1], shape=(size, size))


@pytest.mark.parametrize("way", ["found", "given", "differences", "own"])
@pytest.mark.parametrize("options", [{}, {"bounds": (-1.2, 0), "loss": "soft_l1"}])
def test_least_squares_agrees_with_scipy(way, options):
    start, function = (
        -np.ones(600),
        (lambda x: broyden(np.asarray(x))) if way == "differences" else broyden,
    )

    def derivative(x):
        return scipy.sparse.diags(
            [-1.0, 3 - 2 * np.array(x.tolist()), -2], [-1, 0, 1], shape=(600, 600)
        )

    own = {"found": {}, "own": {"jac": derivative}}.get(way, {"jac_sparsity": band(600)})
    fit = least_squares(function, start, memory_budget=2**20, **own, **options)
    expected = scipy.optimize.least_squares(broyden, start, derivative, **options)
    assert fit.success
    assert fit.cost <= expected.cost * (1 + 1e-6) + 1e-20
    assert_near(fit.jac, derivative(fit.x).toarray(), 1e-8)


def test_the_pattern_of_a_numpy_function_is_found_and_a_dense_one_has_none():
    fit = least_squares(lambda x: broyden(np.asarray(x)), -np.ones(5000), memory_budget=2**24)
    assert (fit.success, fit.jac.is_sparse, fit.cost < 1e-20) == (True, True, True)
    with pytest.raises(ValueError, match="No sparse pattern"):
        least_squares(lambda x: np.cumsum(x) - 1, np.zeros(5000), memory_budget=2**24)


def test_a_large_fit_has_a_sparse_result_and_a_dense_one_is_refused():
    fit = least_squares(broyden, -torch.ones(20_000))
    assert (fit.success, fit.jac.is_sparse, fit.cost < 1e-20) == (True, True, True)
    assert "not computed" in fit.message
    with pytest.raises(ValueError, match="No sparse pattern"):
        least_squares(lambda x: x.cumsum(0) - 1, torch.zeros(100_000))
    with pytest.raises(ValueError, match="leaves out entries"):
        least_squares(broyden, -torch.ones(30), jac_sparsity=np.eye(30))


@pytest.mark.parametrize(
    ("count", "height", "first"), [(300, 4, 0.01), (300, 400, 1), (40, 4e3, 1)]
)
def test_a_rate_is_not_thrown_to_where_it_has_no_effect(count, height, first):
    t, start = torch.linspace(0, 1, 10), torch.tensor([first, 1.0]).repeat(count, 1)
    y = height * (1 + torch.rand(count, 1)) * (-2 * t).exp()

    def residuals(p):
        return (p[:, :1] * (-p[:, 1:] * t).exp() - y).flatten()

    run(RGGN([p := start.clone().requires_grad_()]), lambda: residuals(p).square().sum(), 45)
    blocks = scipy.sparse.kron(scipy.sparse.eye(count), np.ones((10, 2)))
    fit = least_squares(lambda x: residuals(x.view(-1, 2)), start.flatten(), jac_sparsity=blocks)
    assert fit.success
    assert_near(torch.stack([p[:, 1], fit.x[1::2]]), torch.full((2, count), 2.0), 1e-8)


def test_a_linear_fit_is_not_held_back_by_a_tiny_start():
    y = torch.randn(600)
    fit = least_squares(lambda x: x - y, torch.full((600,), 1e-9))
    assert (fit.success, fit.nfev < 6) == (True, True)


def test_a_sparse_fit_names_a_parameter_that_has_lost_its_effect():
    goal = torch.full((600,), 0.5).index_fill(0, torch.tensor(7), 2.0)
    fit = least_squares(lambda x: x.clamp_max(1) - goal, torch.full((600,), 0.45), max_nfev=500)
    assert not fit.success
    assert "parameter 7 " in fit.message


def test_a_run_that_had_a_poor_start_still_fits_parameters_in_tiny_units():
    t, start = torch.linspace(0, 1, 10), torch.ones(600)
    y = 400 * (1 + torch.rand(200, 1)) * (-2 * t).exp() + 5 * t.square()

    def residuals(x):
        height, rate, bend = x.view(-1, 3).split(1, 1)
        return (height * (-rate * t).exp() + 1e-9 * bend * t.square() - y).flatten()

    fit = least_squares(residuals, start)
    run(RGGN([x := start.clone().requires_grad_()]), lambda: residuals(x).square().sum(), 100)
    assert_near(torch.stack([fit.x[2::3], x[2::3]]), torch.full((2, 200), 5e9), 1e-6)
