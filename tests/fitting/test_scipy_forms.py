"""SciPy's forms of arguments, its warnings and its results."""

import decimal
import inspect
import sys

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse.linalg

from tests.fitting.test_like_scipy import SPREAD, TIGHT, T, Y, derivative, in_numpy, misfit
from tests.helpers import assert_near
from torch_gn import curve_fit, least_squares

pytestmark = pytest.mark.filterwarnings("error")
BEST, COVARIANCE = scipy.optimize.curve_fit(in_numpy, T, Y, **TIGHT)


@pytest.mark.parametrize(
    "form",
    [
        lambda x: x.astype(">f8"),
        lambda x: x.astype(object),
        lambda x: x.astype(np.longdouble),
        lambda x: list(x.astype(np.longdouble)),
        lambda x: [decimal.Decimal(value) for value in x],
        lambda x: x[::-1].copy()[::-1],
    ],
    ids=["big-endian", "object", "long", "list of long", "decimal", "reversed"],
)
def test_numbers_of_any_type_serve_everywhere(form):
    t, y, start, spread, high = map(form, (T, Y, np.ones(3), np.ones(30), np.full(3, 9.0)))
    found = curve_fit(in_numpy, t, y, start, spread, bounds=(0, high))
    assert_near(found[0], BEST, 1e-7)
    assert_near(found[1], COVARIANCE, 1e-5)
    assert_near(least_squares(lambda p: form(misfit(p, T, Y)), start).x, BEST, 1e-7)


@pytest.mark.parametrize(
    ("x", "model"),
    [
        (range(3), lambda x, a: np.array([a * [1, 2, 3][i] for i in x])),
        (range(3), lambda x, a: a * (x + 1)),
        (np.array([1, 2, 3], object), lambda x, a: a * np.exp(np.log(x))),
        (np.array([1, 2, 3], "m8[D]"), lambda x, a: a * x),
        (np.array([1, 2, 3], "m8[D]"), lambda x, a: a * (x / np.timedelta64(1, "D"))),
        (np.array(["1", "22", "333"]), lambda x, a: a * np.char.str_len(x)),
        ({"x": np.arange(1, 4)}, lambda x, a: a * x["x"]),
    ],
)
def test_xdata_comes_in_a_form_that_the_model_takes(x, model):
    assert_near(curve_fit(model, x, [2, 4, 6])[0], [2.0])


@pytest.mark.parametrize(
    "options",
    [
        {"factor": 10, "diag": [1, 2, 1]},
        {"gtol": 0.0, "maxfev": 0, "epsfcn": 1e-30},
        {"jac": lambda t, *p: derivative(t, *p).T, "col_deriv": True},
        {"method": "trf", "maxfev": 1e4, "tr_options": {}, "workers": map},
        {"method": "trf", "max_nfev": np.inf, "verbose": np.int64(0)},
        {"method": "trf", "jac": lambda t, *p: scipy.sparse.csr_array(derivative(t, *p))},
        {"p0": [[1, 1, 1]], "check_finite": 0},
    ],
    ids=lambda options: "-".join(options),
)
def test_curve_fit_takes_the_options_of_scipys_solvers(options):
    found = curve_fit(in_numpy, T, Y, **options)
    assert_near(found[0], BEST, 1e-7)
    assert_near(found[1], COVARIANCE, 1e-5)


@pytest.mark.parametrize(
    ("rest", "options"),
    [
        ((True, (0, 2)), {}),
        ((None, (0, 2), "trf", derivative), {}),
        ((np.False_, scipy.optimize.Bounds(0, 2), None), {}),
        ((None,), {"bounds": (0, 2)}),
    ],
)
def test_curve_fit_takes_scipys_positional_order(rest, options):
    expected = scipy.optimize.curve_fit(in_numpy, T, Y, bounds=(0, 2), **TIGHT)[0]
    assert_near(curve_fit(in_numpy, T, Y, None, None, False, *rest, **options)[0], expected, 1e-6)


def test_bounds_in_the_place_of_another_argument_are_refused():
    with pytest.raises(TypeError, match="bounds by name"):
        curve_fit(in_numpy, T, Y, None, None, False, (0, 2))
    with pytest.raises(ValueError, match="jac="):
        least_squares(lambda p: p - 1, [3.0], (0, 5))


def test_least_squares_takes_all_of_scipys_arguments_by_position():
    signature = inspect.signature(scipy.optimize.least_squares)
    call = signature.bind(misfit, np.ones(3), args=(T, Y), max_nfev=2)
    call.apply_defaults()
    assert least_squares(*call.args).nfev == 2
    with pytest.raises(TypeError, match="multiple values"):
        least_squares(misfit, np.ones(3), "2-point", jac="3-point")


def test_a_jacobian_may_be_a_linear_operator():
    def operator(p):
        return scipy.sparse.linalg.aslinearoperator(np.diag(2 * p))

    for size in (2, 501):
        assert_near(least_squares(lambda p: p**2 - 4, np.full(size, 2.1), operator).x, [2.0] * size)


def test_one_value_of_ydata_serves_all_points():
    found = curve_fit(lambda t, a, k, c: in_numpy(t, a, k, c) - Y, T, 0)
    assert_near(found[0], BEST, 1e-7)
    assert_near(found[1], COVARIANCE, 1e-5)
    with pytest.raises(TypeError, match="only 1 points"):
        curve_fit(lambda t, a, b: a * t + b, [1], [1])


def test_a_nan_policy_lets_infinity_pass():
    t, y = np.append(T, np.inf), np.append(Y, BEST[2])
    assert_near(curve_fit(in_numpy, t, y, nan_policy="raise")[0], BEST, 1e-6)
    with pytest.raises(ValueError, match="xdata has"):
        curve_fit(in_numpy, t, y)
    with pytest.raises(ValueError, match="ydata has"):
        curve_fit(in_numpy, T, Y * np.nan, nan_policy="raise", check_finite=False)


@pytest.mark.parametrize("absolute", [False, True])
@pytest.mark.parametrize("loss", ["huber", "soft_l1", "cauchy", "arctan"])
def test_a_robust_covariance_is_scipys(loss, absolute):
    y = Y + 3 * (np.arange(30) % 7 == 3)
    options = {"p0": BEST, "sigma": SPREAD, "absolute_sigma": absolute, "method": "trf"}
    options |= {"loss": loss, "f_scale": 2.0}
    expected = scipy.optimize.curve_fit(in_numpy, T, y, **options, **TIGHT)[1]
    assert_near(curve_fit(in_numpy, T, y, **options)[1], expected, 1e-4)
    options["sigma"], t, y = np.append(SPREAD, 1), np.append(T, 1), np.append(y, np.nan)
    assert_near(curve_fit(in_numpy, t, y[None], batched=True, **options)[1][0], expected, 1e-4)


def test_full_output_has_minpacks_factors():
    best, _, details, *_ = curve_fit(in_numpy, T, Y, full_output=True)
    root, jacobian = np.triu(details["fjac"].T[:3]), derivative(T, *best)[:, details["ipvt"]]
    assert_near(root.T @ root, jacobian.T @ jacobian, 1e-8)
    assert root.T @ details["qtf"] == pytest.approx(jacobian.T @ details["fvec"], abs=1e-9)
    assert curve_fit(in_numpy, T, Y, method="trf", full_output=True)[2].keys() == {"nfev", "fvec"}


def test_warnings_have_scipys_categories_and_point_at_the_caller(monkeypatch):
    with pytest.warns(scipy.optimize.OptimizeWarning, match="Covariance") as caught:
        curve_fit(in_numpy, T[:2], Y[:2], method="trf")
    with pytest.warns(UserWarning, match="xtol=0 is below") as more:
        least_squares(misfit, np.ones(3), args=(T, Y), xtol=0)
    assert caught[0].filename == more[0].filename == __file__
    monkeypatch.setitem(sys.modules, "scipy.optimize", None)
    with pytest.warns(UserWarning, match="Covariance") as caught:
        curve_fit(lambda t, a: a * t, [1], [1])
    assert caught[0].category is UserWarning


def test_the_result_is_a_mapping():
    fit = least_squares(misfit, np.ones(3), args=(T, Y))
    assert set(fit) >= set(scipy.optimize.least_squares(misfit, np.ones(3), args=(T, Y)))
    assert {**fit}["x"] is dict(fit.items())["x"] is fit.get("x") is fit.x
    other = fit.copy()
    other["label"], other.nfev = "decay", 0
    del other["jac"]
    assert (other.label, other["nfev"], "jac" in other, len(other)) == ("decay", 0, False, len(fit))
    assert (fit.get("label"), "jac" in fit) == (None, True)


@pytest.mark.parametrize(
    "options",
    [
        {"max_nfev": -1.0},
        {"max_nfev": np.nan},
        {"x_scale": 1 + 2j},
        {"verbose": 3},
        {"loss": lambda z: np.stack([z, z])},
    ],
)
def test_a_bad_option_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        least_squares(misfit, np.ones(3), args=(T, Y), **options)
