"""A user's functions have the meaning of the library that their data belong to."""

import copy
import math
import warnings

import numpy as np
import pytest
import scipy.optimize
import torch

from tests.fitting.test_like_scipy import TIGHT, T, Y, derivative, in_numpy, in_torch
from tests.helpers import assert_near
from torch_gn import curve_fit, least_squares

pytestmark = pytest.mark.filterwarnings("error")


def in_place(x, a, b):
    y = 2 ** (b * x)
    y *= a
    return y


MODELS = {
    "std of data": lambda x, a, b: a * x / x.std() + b,
    "var of values": lambda x, a, b: (a * x).var() * x + b,
    "repeat": lambda x, a, b: a * x[:15].repeat(2) + b,
    "math": lambda x, a, b: math.exp(a) * x + a + b,
    "ufunc of data": lambda x, a, b: a * np.sin(x) + b,
    "later branch": lambda x, a, b: a * x + (b if b < 1.5 else b * x.std()),
    "later ufunc": lambda x, a, b: a * x + (b if b < 1.5 else np.abs(b)),
    "in place": in_place,
}


@pytest.mark.parametrize("start", [[1.0, 1.0], [0.1, 0.0]])
@pytest.mark.parametrize("name", MODELS)
def test_a_model_of_arrays_has_numpys_meaning(name, start):
    model = MODELS[name]
    y = model(T, 0.5, 2.0) + 0.01 * np.sin(40 * T)
    expected = scipy.optimize.curve_fit(model, T, y, [0.5, 2.0], **TIGHT)
    found = curve_fit(model, T, y, start)
    assert_near(found[0], expected[0], 1e-6)
    assert_near(found[1], expected[1], 1e-4)
    both = (
        curve_fit(model, T, np.stack([y, y]), start, batched=True) if "ufunc" not in name else None
    )
    assert both is None or np.allclose(both[0], expected[0])
    for x0 in (start, torch.tensor(start)):
        fit = least_squares(lambda p, x: model(x, *p) - y, x0, args=(T,))
        assert_near(fit.x, expected[0], 1e-6)


def test_a_model_of_tensors_has_torchs_meaning():
    x = torch.arange(5.0)
    assert_near(curve_fit(MODELS["std of data"], x, 2 * x / x.std() + 1)[0], [2.0, 1.0])


def test_integers_are_divided_in_double_precision():
    counts = np.arange(1, 9)
    fit = least_squares(lambda p, n, y: p[0] * (n / 7) - y, [1], args=(counts, 3 * counts / 7))
    assert_near(fit.x, [3.0], 1e-13)


def test_a_difference_that_the_start_hides_does_not_reach_the_jacobian():
    fit = least_squares(lambda p, x: p[0] * x / x.std(), [0.0], args=(T,))
    assert_near(fit.jac[:, 0], T / T.std(), 1e-8)


@pytest.mark.parametrize(
    "hide", [copy.deepcopy, copy.copy, lambda p: p.tolist(), lambda p: [float(p[0])]]
)
def test_equal_values_do_not_excuse_a_cut_graph(hide):
    assert_near(least_squares(lambda p: hide(p)[0] * p - 4, np.ones(1)).jac, [[4.0]], 1e-8)


@pytest.mark.parametrize("mixes", [False, True])
def test_a_batch_of_arrays_takes_one_call_for_all_curves_unless_that_mixes_them(mixes):
    calls = []

    def model(x, a, b):
        calls.append(None)
        shape = np.exp(-b * x)
        return a * shape / (shape.mean() if mixes else 1)

    true = np.stack([np.linspace(1, 2, 100), np.linspace(0.5, 3, 100)], 1)
    curves = np.stack([model(T, *row) for row in true])
    calls.clear()
    assert_near(curve_fit(model, T, curves, batched=True)[0], true, 1e-7)
    assert (len(calls) < 1000) != mixes


def test_a_branch_written_with_torch_is_given_tensors():
    assert_near(least_squares(lambda p: (p if p[0] < 2 else p.abs()) - 3, [1.0]).x, [3.0])


def test_a_function_may_make_its_own_tensors_from_arrays():
    warnings.filterwarnings("ignore", "To copy construct")  # From the trial with tensors
    assert_near(least_squares(lambda p: torch.tensor(p) ** 2 - 4, np.ones(1)).x, [2.0])


def in_torch_derivative(t, a, k, c):
    return torch.stack([torch.exp(-k * t), -a * t * torch.exp(-k * t), torch.ones_like(t)], 1)


@pytest.mark.parametrize("jac", [derivative, in_torch_derivative])
@pytest.mark.parametrize("model", [in_numpy, in_torch])
def test_a_jacobian_finds_its_own_library(model, jac):
    expected = scipy.optimize.curve_fit(in_numpy, T, Y, **TIGHT)[0]
    assert_near(curve_fit(model, T, Y, jac=jac)[0], expected, 1e-7)
    assert_near(curve_fit(model, T, Y[None], jac=jac, batched=True)[0][0], expected, 1e-7)
    fit = least_squares(
        lambda p, t, y: model(t, *p) - y, np.ones(3), lambda p, t, y: jac(t, *p), args=(T, Y)
    )
    assert_near(fit.x, expected, 1e-7)


def test_with_a_jacobian_a_function_gets_only_arrays_and_nfev_counts_them():
    seen = []
    fit = least_squares(
        lambda p: seen.append(p) or p**2 - 2, [1.0], lambda p: np.diag(2 * p.copy())
    )
    assert {type(p) for p in seen} == {np.ndarray}
    assert fit.nfev == len(seen)


@pytest.mark.parametrize("start", [np.ones(2), torch.ones(2, dtype=torch.float64)])
def test_a_callback_and_a_loss_get_the_datas_form_or_the_one_they_need(start):
    def residuals(p):
        return p**2 - 2

    for take, kind in (
        (lambda x: x, type(start)),
        (lambda x: x.copy(), np.ndarray),
        (lambda x: x.clone(), torch.Tensor),
    ):
        seen = []
        least_squares(residuals, start, callback=lambda x, s=seen, t=take: s.append(t(x)))
        assert {type(x) for x in seen} == {kind}
    for loss in (
        lambda z: (z.copy(), z**0, 0 * z),
        lambda z: torch.stack([z, torch.ones_like(z), 0 * z]),
    ):
        assert_near(least_squares(residuals, start, loss=loss).x, [2**0.5] * 2)


def test_a_fault_is_reported_as_it_is_and_a_callbacks_error_is_not_retried():
    with pytest.raises(ValueError, match="broadcast"):
        least_squares(lambda p: p * np.ones(3), np.ones(2))
    with pytest.raises(RuntimeError, match="size of tensor"):
        least_squares(lambda p: torch.exp(p) * torch.ones(3), np.ones(2))
    seen = []
    with pytest.raises(KeyError):
        least_squares(lambda p: p - 2, [1.0], callback=lambda x: seen.append(x) or {}["key"])
    assert len(seen) == 1


def test_a_float32_array_starts_a_numpy_fit_in_double_precision():
    assert_near(least_squares(lambda p: np.exp(p) - 2, np.ones(1, "f4")).x, [math.log(2)], 1e-8)
    weight = torch.ones(2, 1, dtype=torch.float32)
    fit = least_squares(lambda p: (weight @ torch.from_numpy(p)).numpy() - 2, np.ones(1, "f4"))
    assert_near(fit.x, [2.0], 1e-5)
