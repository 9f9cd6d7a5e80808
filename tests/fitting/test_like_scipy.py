"""Programs that were written for SciPy, side by side with it."""

import math

import numpy as np
import pytest
import scipy.optimize
import torch

from tests.helpers import assert_near
from torch_gn import curve_fit, least_squares
from torch_gn.fitting.calling import UserFunction

RANDOM = np.random.default_rng(0)
T = np.linspace(0.1, 4, 30)
Y = 2.5 * np.exp(-1.3 * T) + 0.5 + 0.05 * RANDOM.normal(size=30)
SPREAD = 0.02 + 0.1 * RANDOM.random(30)
MATRIX = np.outer(SPREAD, SPREAD) * 0.6 ** np.abs(np.arange(30)[:, None] - np.arange(30))
TIGHT = {"ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-14}


def in_numpy(t, a, k, c):
    return a * np.exp(-k * t) + c


def in_torch(t, a, k, c):
    return a * torch.exp(-k * t) + c


def with_math(t, a, k, c):
    return a * math.sqrt(a) / a**0.5 * math.e ** (-k * t) + c


def derivative(t, a, k, c):
    return np.stack([np.exp(-k * t), -a * t * np.exp(-k * t), np.ones_like(t)], 1)


class Column:
    """Like a pandas column, it is no array but gives one."""

    def __init__(self, values):
        self.values = values

    def __array__(self, dtype=None, copy=None):
        return self.values


@pytest.mark.filterwarnings("ignore:Converting a tensor")
@pytest.mark.parametrize("model", [in_numpy, in_torch, with_math])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"p0": [2, 1, 0], "maxfev": 500},
        {"sigma": SPREAD},
        {"sigma": 0.05, "absolute_sigma": True},
        {"sigma": MATRIX},
        {"sigma": MATRIX, "absolute_sigma": True},
        {"bounds": (0, [2.3, 5, np.inf])},
        {"sigma": SPREAD, "jac": derivative},
    ],
    ids=lambda options: "-".join(options),
)
def test_curve_fit_gives_scipys_answer(model, options):
    found = curve_fit(model, T, Y, **options)
    expected = scipy.optimize.curve_fit(in_numpy, T, Y, **options, **TIGHT)
    assert all(isinstance(part, np.ndarray) for part in found)
    assert_near(found[0], expected[0], 1e-6)
    assert_near(found[1], expected[1], 1e-4)


@pytest.mark.parametrize("form", [list, Column, torch.tensor])
def test_data_may_come_in_any_container(form):
    best, _, details, message, status = curve_fit(in_torch, form(T), form(Y), full_output=True)
    assert isinstance(best, torch.Tensor) == (form is torch.tensor)
    assert_near(details["fvec"], in_numpy(T, *best.tolist()) - Y)
    assert (message[:9], status > 0, details["nfev"] > 1) == ("Converged", True, True)


def test_several_variables_and_omitted_points():
    x, y = np.stack([T, np.cos(T)]), Y.copy()
    x[1, 4] = y[9] = np.nan
    options = {"sigma": MATRIX, "nan_policy": "omit"}
    found, expected = (
        fit(lambda x, a, b, c: a / (1 + b * x[0]) + c * x[1], x, y, **options)
        for fit in (curve_fit, scipy.optimize.curve_fit)
    )
    assert_near(found[0], expected[0], 1e-4)
    assert_near(found[1], expected[1], 1e-3)


@pytest.mark.parametrize("model", [in_numpy, in_torch])
@pytest.mark.parametrize("own_x", [False, True])
@pytest.mark.parametrize(
    "options", [{}, {"sigma": MATRIX}, {"sigma": SPREAD, "absolute_sigma": True}]
)
def test_a_batch_with_gaps_equals_single_fits(model, own_x, options):
    y, x = Y * np.arange(1, 6)[:, None], T * np.linspace(1, 2, 5)[:, None] if own_x else T
    y[1, 3] = y[3, :8] = np.nan
    if own_x:
        x[2, 5] = np.nan
    best, covariance = curve_fit(model, x, y, batched=True, **options)
    for i in range(5):
        data = x[i] if own_x else x, y[i]
        expected = scipy.optimize.curve_fit(in_numpy, *data, nan_policy="omit", **options, **TIGHT)
        assert_near(best[i], expected[0], 1e-6)
        assert_near(covariance[i], expected[1], 1e-4)


def test_a_failure_is_an_error_alone_and_nan_in_a_batch(capsys):
    with pytest.raises(RuntimeError, match="Optimal parameters not found"):
        curve_fit(in_torch, T, Y, maxfev=3)
    with pytest.warns(UserWarning, match="1 of 2 fits failed"):
        best, _ = curve_fit(in_torch, T, np.stack([Y, Y * np.inf]), batched=True, verbose=1)
    assert np.isnan(best).all(1).tolist() == [False, True]
    assert "2 of 2 fits have ended" in capsys.readouterr().err
    with pytest.warns(UserWarning, match="could not be estimated"):
        assert np.isinf(curve_fit(lambda t, a, b: a * b * t, T, Y)[1]).all()


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((lambda t, *p: p[0], T, Y), {}, "Pass p0"),
        ((in_numpy, T, np.append(Y[1:], np.nan)), {}, "nan_policy"),
        (
            (in_numpy, T, np.append(Y[1:], np.nan)[None]),
            {"batched": True, "nan_policy": "raise"},
            "NaN",
        ),
        ((in_numpy, T[1:], Y), {}, "one value for each"),
        ((in_numpy, T[:2], Y[:2]), {}, "only 2 points"),
        ((in_numpy, T, []), {}, "ydata has shape"),
        ((in_numpy, T, ["a"] * 30), {}, "not an array of numbers"),
        ((in_numpy, T, Y), {"sigma": SPREAD[1:]}, "sigma has shape"),
        ((in_numpy, T, Y), {"sigma": 0 * SPREAD}, "zero"),
        ((in_numpy, T, Y), {"sigma": -MATRIX}, "positive definite"),
        ((in_numpy, T, Y), {"args": (1,)}, "partial"),
    ],
)
def test_bad_input(arguments, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        curve_fit(*arguments, **options)


def misfit(p, t, y):
    return in_numpy(t, *p) - y


@pytest.mark.parametrize(
    "options",
    [
        {"method": "lm", "x_scale": "jac"},
        {"jac": "3-point", "diff_step": 1e-6, "x_scale": [1, 10, 1]},
        {
            "jac": lambda p, t, y: derivative(t, *p),
            "bounds": scipy.optimize.Bounds([0] * 3, [2] * 3),
        },
        {"loss": "arctan", "f_scale": 0.3},
        {"loss": lambda s: np.stack([np.log1p(s), 1 / (1 + s), -1 / (1 + s) ** 2])},
    ],
    ids=lambda options: "-".join(options),
)
def test_least_squares_takes_scipys_arguments(options):
    found = least_squares(fun=misfit, x0=np.ones(3), args=(T, Y), **options)
    expected = scipy.optimize.least_squares(misfit, np.ones(3), args=(T, Y), **options, **TIGHT)
    assert found["success"]
    assert_near(found["x"], expected["x"], 1e-6)
    assert_near(found.cost, expected.cost, 1e-9)


def test_a_jacobian_may_come_third_and_residuals_in_blocks_or_as_numbers():
    assert_near(least_squares(lambda p: p**2 - 2, [1.0], lambda p: 2 * p, (0, 5)).x, [2**0.5])
    assert_near(least_squares(lambda p: [math.exp(p[0]) - 2, p[1]], [1, 1]).x, [math.log(2), 0])
    blocks = least_squares(lambda p: (p - torch.tensor([0.0, 3]), p.diff(), p[0] - p[0]), [0, 0])
    assert_near(blocks.x, [1.0, 2.0])


@pytest.mark.parametrize("form", [np.asarray, list, Column])
@pytest.mark.parametrize("captured", [False, True])
def test_a_torch_function_may_meet_other_data(form, captured):
    t, y = form(T), form(Y)
    function = (lambda p: in_torch(t, *p) - y) if captured else lambda p, t, y: in_torch(t, *p) - y
    fit = least_squares(function, [1, 1, 1], args=() if captured else (t, y))
    assert_near(fit.jac, derivative(T, *fit.x.tolist()), 1e-14)
    assert_near(fit.x, scipy.optimize.curve_fit(in_numpy, T, Y, **TIGHT)[0], 1e-7)


def test_callbacks_see_each_iteration_and_may_stop_the_fit(capsys):
    points, costs = [], []

    def stop(intermediate_result):
        costs.append(intermediate_result.cost)
        if intermediate_result["nit"] == 2:
            raise StopIteration

    whole = least_squares(misfit, np.ones(3), args=(T, Y), callback=points.append, verbose=2)
    assert isinstance(points[-1], np.ndarray)
    assert_near(points[-1], whole.x)
    assert capsys.readouterr().out.count("Iteration") == len(points)
    stopped = least_squares(misfit, np.ones(3), args=(T, Y), callback=stop)
    assert (stopped.status, stopped.success) == (-2, False)
    assert costs[0] > costs[1] == stopped.cost


def test_the_device_of_captured_data_is_noticed():
    data = torch.ones(3, device="meta")
    function = UserFunction(lambda p: p[0] * data)
    function.settle(torch.ones(1, requires_grad=True))
    assert function.device == data.device


@pytest.mark.parametrize("offset", [6e4, 2.46e6, 1.7e9])
def test_a_numpy_peak_at_a_date_is_fitted_as_at_zero(offset):
    def peak(t, height, centre, width):
        return height * np.exp(-(((t - centre) / width) ** 2))

    y = peak(T, 2, 2.1, 0.6) + SPREAD - 0.07
    near, far = (curve_fit(peak, T + shift, y, [1, shift + 1.8, 1]) for shift in (0, offset))
    assert_near(far[0] - [0, offset, 0], near[0], 1e-5)
    assert_near(far[1], near[1], 1e-2)


@pytest.mark.filterwarnings("ignore:(Covariance|Converting)")
@pytest.mark.parametrize(
    "model",
    [
        lambda t, a, b, k, c: a * b * np.exp(-k * t) + c,
        lambda t, a, b, k, c: np.array([a * math.exp(b - k * x) + c for x in t]),
        lambda t, a, b, k, c: np.piecewise(t, [t < 0], [b, lambda t: in_numpy(t, a, k, c)]),
    ],
    ids=["product", "math", "piecewise"],
)
def test_a_redundant_numpy_model_is_fitted(model):
    best, covariance = curve_fit(model, T, Y)
    assert_near(model(T, *best), in_numpy(T, *curve_fit(in_numpy, T, Y)[0]), 1e-6)
    assert np.isinf(covariance[1]).all()
    assert covariance[2:, 2:] == pytest.approx(curve_fit(in_numpy, T, Y)[1][1:, 1:], rel=1e-3)


def test_a_table_is_passed_on_and_an_empty_curve_fails():
    class Table(Column):
        columns = ("time",)

        def __getitem__(self, name):
            return self.values[:, self.columns.index(name)]

    best, _ = curve_fit(lambda d, a, k, c: in_numpy(d["time"], a, k, c), Table(T[:, None]), Y)
    with pytest.warns(UserWarning, match="fewer points"):
        both, _ = curve_fit(in_torch, T, np.stack([Y, Y * np.nan]), batched=True)
    assert_near(both[0], best, 1e-7)
    assert np.isnan(both[1]).all()


@pytest.mark.filterwarnings("ignore:Converting a tensor")
def test_a_partly_hidden_parameter_gets_differences_and_an_overflow_is_a_failed_step():
    assert_near(least_squares(lambda p: torch.tensor([p[0] - 1]) - 0.5 * p, [0.0]).x, [2.0])
    steep = least_squares(lambda p: [math.exp(p[0] - 9) - 5, math.log(20 - p[0]) * 0], [1e-9])
    assert_near(steep.x, [9 + math.log(5)])
    flat = least_squares(lambda p: p**2 + 1, [1.0])
    assert (flat.success, flat.x.abs() < 1e-6) == (True, True)
