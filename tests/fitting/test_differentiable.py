"""Gradients through a fit, against differences of whole fits."""

import numpy as np
import pytest
import torch

from tests.helpers import assert_near
from tests.zoo import OpaqueSine
from torch_gn import curve_fit, least_squares

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def decay(t, a, k, c):
    return a * torch.exp(-k * t) + c


def data(*shape):
    t = torch.linspace(0, 3, 8)
    y = decay(t, 2.0, 1.2, 0.3) + 0.1 * torch.randn(*shape, 8)
    return t.requires_grad_(), y.requires_grad_()


def check(function, *inputs):
    assert torch.autograd.gradcheck(function, inputs, fast_mode=True)


def cauchy(squares):
    s = squares.detach().cpu().numpy()
    return np.stack([np.log1p(s), 1 / (1 + s), -1 / (1 + s) ** 2])


@pytest.mark.parametrize("loss", ["linear", "huber", "soft_l1", "cauchy", "arctan", cauchy])
@pytest.mark.parametrize("high", [1.5, 9.0])
def test_gradients_reach_closures_arguments_and_bounds(loss, high, device):
    def solution(t, y, high):
        fit = least_squares(
            lambda p, y: decay(t, *p) - y,
            [1.0, 1, 0],
            bounds=(-1, [high, 9, 9]),
            args=(y,),
            loss=loss,
            f_scale=0.1,
            differentiable=True,
        )
        assert (fit.active_mask[0] == 1) == (high < 2)
        return fit.x, fit.fun, fit.cost

    check(solution, *data(), torch.tensor(high, requires_grad=True))


def test_large_residuals_need_the_whole_hessian():
    y = torch.tensor([3.0, -0.5], requires_grad=True)
    fit = least_squares(lambda p: torch.cat([p, p**2]) - y, [1.0], differentiable=True)
    x = fit.x.item()  # The root of x - y0 + 2 x (x^2 - y1)
    expected = torch.tensor([1, 2 * x]) / (1 + 6 * x**2 - 2 * y[1].item())
    assert_near(torch.autograd.grad(fit.x, y)[0], expected, 1e-7)


def test_a_minimum_with_a_singular_jacobian_has_a_gradient():
    shift = torch.tensor(0.3, requires_grad=True)
    fit = least_squares(lambda p: (p - shift) ** 2 + 1, [1.0], differentiable=True)
    assert_near(torch.autograd.grad(fit.x, shift)[0], 1.0, 1e-6)


def test_a_fixed_parameter_follows_its_bounds():
    def solution(y, offset):
        box = [-9, -9, offset], [9, 9, offset]
        return curve_fit(decay, t, y, [1, 1, offset.item()], bounds=box, differentiable=True)[0]

    t, y = data()
    check(solution, y, torch.tensor(0.2, requires_grad=True))


@pytest.mark.parametrize("matrix", [False, True])
@pytest.mark.parametrize("shape", [(), (3,)])
def test_curve_fit_passes_gradients_to_its_data_and_sigma(shape, matrix):
    def solution(t, y, spread, power):
        gaps = y.where(torch.arange(8) != 5, torch.nan)
        best, covariance = curve_fit(
            lambda t, a, k, c: decay(t, a, k**power, c),
            t,
            gaps,
            sigma=spread.outer(spread) * (1 + torch.eye(8)) if matrix else spread,
            nan_policy="omit",
            batched=bool(shape),
            differentiable=True,
        )
        assert not covariance.requires_grad
        return best

    extras = 1 + torch.rand(8), torch.tensor(1.0)
    check(solution, *data(*shape), *(extra.requires_grad_() for extra in extras))


@pytest.mark.parametrize("coupling", [0.0, 0.3])
@pytest.mark.parametrize("options", [{}, {"loss": "soft_l1", "f_scale": 0.3}])
def test_sparse_gradients_are_the_dense_ones(coupling, options):
    y, high = torch.randn(2, 40).requires_grad_(), torch.tensor(0.4, requires_grad=True)

    def residuals(x):
        return torch.cat([x.sinh() - y[0], x + coupling * x.roll(1) ** 2 - y[1]])

    gradients, weights, start = [], torch.randn(40), torch.zeros(40)
    pattern = torch.func.jacrev(residuals)(start + 1).detach()
    for way in ({"jac_sparsity": pattern}, {"x_scale": 1}):
        fit = least_squares(
            residuals, start, bounds=(-9, high), differentiable=True, **way, **options
        )
        assert fit.active_mask.any()
        parts = torch.autograd.grad(fit.x @ weights, (y, high))
        gradients.append(torch.cat([part.flatten() for part in parts]))
    assert_near(*gradients, 1e-6)


def test_float32_gradients_are_close():
    (t, y), gradients = data(), []
    for dtype in (torch.float32, torch.float64):
        best, _ = curve_fit(decay, t.to(dtype), y.to(dtype), differentiable=True)
        gradients.append(torch.autograd.grad(best[1], y)[0])
    assert_near(*gradients, 1e-3)


def test_the_graph_does_not_grow_with_the_iterations():
    def nodes(start):
        fit = least_squares(lambda p: decay(t, *p) - y, start, differentiable=True)
        seen, stack = set(), [fit.x.grad_fn]
        while stack:
            seen.add(node := stack.pop())
            stack += [n for n, _ in node.next_functions if n is not None and n not in seen]
        return len(seen), fit.njev

    t, y = data()
    near, far = nodes([2, 1.2, 0.3]), nodes([1e-3, 9, 50])
    assert (near[0], near[1] < far[1]) == (far[0], True)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("sparse", [False, True])
def test_a_fit_without_an_isolated_minimum_says_so(sparse, dtype):
    t, y = (part.to(dtype) for part in data())
    options = {"differentiable": True, "jac_sparsity": torch.ones(8, 3) if sparse else None}
    for residuals, limit, cause in (
        (lambda p: decay(t, *p) - y, 2, "did not converge"),
        (lambda p: decay(t, p[0] * p[1], p[2], 0) - y, None, "no isolated"),
        (lambda p: decay(t, p[0], p[1], 0 * p[2]) - y, None, "no isolated"),
    ):
        fit = least_squares(residuals, torch.ones(3, dtype=dtype), max_nfev=limit, **options)
        with pytest.raises(RuntimeError, match=cause):
            fit.x.sum().backward()


def test_a_failure_in_a_batch_passes_no_gradient_and_spoils_no_other():
    (t, y), gap = data(3), torch.tensor([[0], [torch.nan], [0]])

    def fit(y):
        start = torch.ones(len(y), 3)
        return least_squares(
            lambda p: decay(t, *p.T[..., None]) - y, start, batched=True, differentiable=True
        )

    expected, fits = torch.autograd.grad(fit(y[::2]).x.sum(), (t, y)), fit(y + gap)
    masked = torch.autograd.grad(fits.x[fits.success].sum(), (t, y), retain_graph=True)
    with pytest.warns(UserWarning, match="1 of 3 fits pass no gradient. The first, fit 1"):
        whole = torch.autograd.grad(fits.x.sum(), (t, y))
    for found in (masked, whole):
        assert_near(found[0], expected[0])
        assert_near(found[1], expected[1])


def test_what_cannot_be_differentiated_is_refused():
    t, y = data()
    with pytest.raises(ValueError, match="autograd can follow"):
        least_squares(lambda p: np.exp(p) - 2, [1.0], differentiable=True)
    with pytest.raises(ValueError, match="second derivatives"):
        least_squares(lambda p: OpaqueSine.apply(p * t) - y, [0.3], differentiable=True)
    best, _ = curve_fit(decay, t, y, differentiable=True)
    with pytest.raises(RuntimeError, match="only first derivatives"):
        torch.autograd.grad(best[0], y, create_graph=True)


def test_no_graph_is_made_unless_it_is_asked_for():
    t, y = data()
    assert not curve_fit(decay, t, y)[0].requires_grad
    with torch.no_grad():
        assert not curve_fit(decay, t, y, differentiable=True)[0].requires_grad
