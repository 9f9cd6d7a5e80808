import numpy as np
import pytest
import scipy.optimize
import torch

from benchmarks import nist
from tests.helpers import assert_near
from tests.zoo import OpaqueSine
from torch_gn import least_squares

TIGHT = {"ftol": None, "xtol": 1e-15, "gtol": 1e-15, "jac": "3-point"}


@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("name", nist.MODELS)
def test_nist(name, start, data):
    problem = nist.load(name)
    fit = least_squares(problem.residuals, problem.starts[start])
    assert fit.success
    assert nist.digits(fit.x, problem.parameters) >= 6
    # Lanczos1's residuals are 1e-13, of which double precision holds three digits.
    assert nist.digits(fit.standard_errors, problem.standard_errors) >= (
        2 if name == "Lanczos1" else 4
    )


def decay(fits=None, outliers=False):
    t = torch.linspace(0, 4, 30)
    truth = torch.tensor([2.0, 1.0, 0.5]) * (0.5 + torch.rand(fits or 1, 3))

    def curve(p):
        return p[..., :1] * torch.exp(-p[..., 1:2] * t) + p[..., 2:]

    y = curve(truth) + 0.05 * torch.randn(fits or 1, 30)
    y[:, 3::7] += 2.0 * outliers
    return curve, y if fits else y[0]


def by_scipy(curve, y, **options):
    def residuals(p):
        return (curve(torch.as_tensor(p)) - y).cpu().numpy()

    return scipy.optimize.least_squares(residuals, np.ones(3), **TIGHT, **options)


@pytest.mark.parametrize("loss", ["linear", "huber", "soft_l1", "cauchy"])
@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), ([0, 0.9, 0], [1.2, 1.1, 5]), (0.9, 1.5)])
def test_every_field_agrees_with_scipy(loss, bounds, device):
    curve, y = decay(outliers=True)
    options = {"bounds": bounds, "loss": loss, "f_scale": 0.2}
    fit, reference = (
        least_squares(lambda p: curve(p) - y, torch.ones(3), **options),
        by_scipy(curve, y, **options),
    )
    assert fit.success is True
    assert_near(fit.x, reference.x, 1e-6)
    assert_near(fit.cost, reference.cost, 1e-9)
    assert_near(fit.residuals, reference.fun, 1e-6)
    assert fit.grad.cpu().numpy() == pytest.approx(reference.grad, abs=1e-5)
    assert fit.active_mask.tolist() == reference.active_mask.tolist()
    assert fit.optimality < 1e-6
    assert fit.njev <= fit.nfev < 100
    r, s = reference.fun, (reference.fun / 0.2) ** 2
    slope, bend = {
        "linear": (r, np.ones_like(r)),
        "huber": (r.clip(-0.2, 0.2), 1.0 * (s <= 1)),
        "soft_l1": (r / np.sqrt(1 + s), (1 + s) ** -1.5),
        "cauchy": (r / (1 + s), (1 - s) / (1 + s) ** 2),
    }[loss]
    variance = slope @ slope / 27 * bend.clip(0).mean() / bend.mean() ** 2
    assert_near(fit.covariance, np.linalg.inv(reference.jac.T @ reference.jac) * variance, 1e-4)


@pytest.mark.parametrize("loss", ["huber", "soft_l1", "cauchy"])
def test_robust_standard_errors_match_the_scatter_of_repeated_fits(loss):
    t = torch.linspace(0, 4, 100)
    noise = torch.randn(1000, 100) * torch.where(torch.rand(1000, 100) < 0.05, 20, 0.02)
    fits = least_squares(
        lambda p: p[:, :1] + p[:, 1:] * t - noise,
        torch.zeros(1000, 2),
        batched=True,
        loss=loss,
        f_scale=0.02,
    )
    assert_near(fits.standard_errors.mean(0) / fits.x.std(0), torch.ones(2), 0.1)


@pytest.mark.filterwarnings("ignore:Converting a tensor")
def test_a_parameter_that_autograd_cannot_follow_is_refused():
    t = torch.linspace(0, 1, 20)
    with pytest.raises(ValueError, match="change with parameter 1"):
        least_squares(lambda p: p[0] * (-t * p[1].item()).exp() - t, [1, 1])
    assert least_squares(lambda p: p[0] + p[1] ** 2 * t + p[2] ** 3 - 1, [1, 0, 0]).success


def test_batched_fits_equal_single_ones_and_a_bad_one_disturbs_none(device):
    curve, y = decay(40)
    low, high = torch.zeros(40, 3), 1 + 2 * torch.rand(40, 3)
    clean = least_squares(
        lambda p: curve(p) - y, torch.ones(40, 3), bounds=(low, high), batched=True
    )
    assert clean.success.all()
    assert clean.active_mask.any()
    assert len(set(clean.nfev.tolist())) > 1
    for i in range(0, 40, 4):
        assert_near(clean.x[i], by_scipy(curve, y[i], bounds=(0, high[i].cpu())).x, 1e-6)
    y[3, 5], start = torch.nan, torch.ones(40, 3)
    start[7] = torch.nan
    fit = least_squares(lambda p: curve(p) - y, start, bounds=(low, high), batched=True)
    assert (~fit.success).nonzero()[:, 0].tolist() == [3, 7]
    assert "not finite" in fit.message[3]
    assert_near(fit.x[fit.success], clean.x[fit.success], 1e-12)
    assert_near(fit.standard_errors[fit.success], clean.standard_errors[fit.success], 1e-10)


@pytest.mark.parametrize("loss", ["huber", "soft_l1"])
def test_robust_fits_of_tall_peaks_do_not_collapse(loss):
    t = torch.linspace(0, 10, 40)
    truth = torch.rand(300, 3) * torch.tensor([1e4, 6, 1]) + torch.tensor([100, 2, 0.4])

    def peak(p):
        return p[:, :1] * (-(((t - p[:, 1:2]) / p[:, 2:]) ** 2) / 2).exp()

    y = peak(truth) + 5 * torch.randn(300, 40)
    start = torch.stack([y.amax(1), t[y.argmax(1)], torch.ones(300)], 1)
    options = {"bounds": ([0, 0, 0.01], [1e5, 10, 5]), "loss": loss, "f_scale": 5, "batched": True}
    result = least_squares(lambda p: peak(p) - y, start, **options)
    assert result.success.all()
    assert ((result.x / truth - 1).abs() < 0.2).all()


def test_the_number_of_calls_does_not_grow_with_the_batch():
    (curve, y), calls = decay(500), []
    fit = least_squares(lambda p: calls.append(0) or curve(p) - y, torch.ones(500, 3), batched=True)
    assert len(calls) == fit.nfev.max() < 30
    for i in range(0, 500, 100):
        assert_near(fit.x[i], by_scipy(curve, y[i]).x, 1e-7)


@pytest.mark.parametrize(
    "start", [[1, 1, 1], (1.0, 1.0, 1.0), np.ones(3), np.ones(3, int), torch.ones(3).long()]
)
def test_many_types_serve_as_a_start(start):
    curve, y = decay()
    fit = least_squares(
        lambda p, data, *, gain: gain * (curve(p) - data), start, args=(y,), kwargs={"gain": 2}
    )
    assert fit.x.dtype == torch.float64
    assert_near(fit.x, by_scipy(curve, y).x, 1e-7)
    assert list(start) == [1, 1, 1]


def test_float32_and_a_meta_default_device():
    t = torch.linspace(0, 1, 20).float()
    y, start = 3 * torch.exp(-2 * t) + 0.01 * torch.randn(20).float(), torch.ones(2).float()
    with torch.device("meta"):
        fit = least_squares(lambda p: p[0] * torch.exp(-p[1] * t) - y, start, bounds=(0, 10))
    mixed = least_squares(lambda p: p[0] * torch.exp(-p[1] * t) - y, [1, 1])
    assert (fit.x.dtype, fit.success, mixed.success) == (torch.float32, True, True)
    assert_near(fit.x, mixed.x, 1e-4)


def test_the_condition_number_is_not_squared():
    design = torch.linalg.vander(torch.linspace(0, 1, 50), N=14) * torch.logspace(-8, 8, 14)
    truth = torch.logspace(8, -8, 14)
    fit = least_squares(lambda p: design @ p - design @ truth, torch.zeros(14))
    assert (fit.x / truth - 1).abs().max() < 1e-5


def test_a_rank_deficient_problem_converges_and_says_so():
    t = torch.linspace(0, 1, 20)
    y = 2 * t + 0.1 * torch.randn(20)
    fit = least_squares(lambda p: p[0] * p[1] * t + 0 * p[2] - y, [1, 3, 5])
    assert fit.success
    assert_near(fit.x[0] * fit.x[1], t @ y / (t @ t), 1e-8)
    assert fit.covariance.isnan().all()
    assert "covariance is undefined" in fit.message
    wide = least_squares(lambda p: p.square().sum() - 1, [1, 2])
    assert wide.cost < 1e-20
    assert "covariance is undefined" in wide.message


def test_awkward_functions():
    t = torch.linspace(0, 1, 30)
    assert_near(least_squares(lambda p: OpaqueSine.apply(p * t) - (0.7 * t).sin(), [1.0]).x, [0.7])
    assert_near(least_squares(lambda p: (1j * p * t).exp() - (2j * t).exp(), 1.5).x, [2.0])
    assert_near(least_squares(lambda p: [p[0] - 1, p[0] * p[1] - 2], [3, 3]).x, [1.0, 2.0])
    assert_near(least_squares(lambda p: p.log() + 5, [10.0]).x, [np.exp(-5)])
    assert_near(least_squares(lambda p: p.sqrt() - 0.01, [4.0], bounds=(0, 9)).x, [1e-4])
    fixed = least_squares(lambda p: p[0] + p[1] * t - 2 * t, [1, 1], bounds=([1, -9], [1, 9]))
    assert fixed.x[0] == 1
    assert_near(fixed.x[1], t @ (2 * t - 1) / (t @ t))


@pytest.mark.parametrize(
    ("curve", "end", "truth", "start"),
    [
        (lambda p, t: (-((t / p[0]) ** p[1])).exp(), 5, [2.0, 0.7], [1, 1]),
        (lambda p, t: p[0] * (p[1] * t).exp(), 50, [2.0, 0.05], [1, 1]),
        (lambda p, t: p[0] * (-p[1] * t).exp() + p[2], 5, [2.0, 0.7, 0.3], [1e-15, 1, 0]),
        (lambda p, t: p[0] * (-p[1] * t).exp() + p[2], 5, [2.0, 0.7, 0.3], [1e-6, 1, 0]),
    ],
)
def test_hard_starts_and_powers_of_zero(curve, end, truth, start):
    t, truth = torch.linspace(0, end, 40), torch.tensor(truth)
    fit = least_squares(lambda p: curve(p, t) - curve(truth, t), start)
    assert fit.success
    assert_near(fit.x, truth, 1e-7)


def test_a_fit_that_is_stuck_on_a_slope_is_no_success():
    fit = least_squares(lambda p: torch.where(p > 1, p, 10 + p), [3.0])
    assert (fit.success, fit.status) == (False, -3)


def test_a_fixed_parameter_has_no_uncertainty_and_adds_none():
    curve, y = decay()
    fixed = least_squares(lambda p: curve(p) - y, [1, 1, 0.5], bounds=([0, 0, 0.5], [9, 9, 0.5]))
    without = least_squares(lambda p: curve(torch.cat([p, p.new_tensor([0.5])])) - y, [1, 1])
    assert_near(fixed.standard_errors, [*without.standard_errors, 0], 1e-7)


def test_tolerances_and_the_evaluation_limit():
    curve, y = decay()
    fits = [
        least_squares(lambda p: curve(p) - y, [1, 1, 1], **options)
        for options in ({}, {"max_nfev": 3}, {"gtol": 1e-2}, {"ftol": 1e-2}, {"xtol": 1e-2})
    ]
    assert [fit.status for fit in fits[1:]] == [0, 1, 2, 3]
    assert (fits[1].nfev, fits[1].success) == (3, False)
    assert all(fit.nfev < fits[0].nfev for fit in fits[1:])


@pytest.mark.parametrize(
    ("function", "start", "options", "message"),
    [
        (lambda p: p, [[1.0]], {}, "batched=True"),
        (lambda p: p, [1.0], {"batched": True}, "fits, parameters"),
        (lambda p: p, [], {}, "shape"),
        (lambda p: p, "one", {}, "array of numbers"),
        (lambda p: p, [np.nan], {}, "not finite"),
        (lambda p: p[:, None], [1.0, 2.0], {}, "vector of residuals"),
        (lambda p: p[0], [[1.0], [2.0]], {"batched": True}, "fits, residuals"),
        (lambda p: p, [2.0], {"bounds": (0, 1)}, "outside the bounds"),
        (lambda p: p, [2.0], {"bounds": (3, 1)}, "crossed"),
        (lambda p: p, [2.0], {"bounds": ([0, 0], 5)}, "broadcast"),
        (lambda p: p, [2.0], {"bounds": 1}, "pair"),
        (lambda p: p.log(), [-1.0], {}, "residuals are not finite"),
        (lambda p: p.sqrt() + (-p).sqrt(), [0.0], {}, "Jacobian is not finite"),
        (lambda p: p.detach(), [1.0], {}, "autograd"),
        (lambda p: np.ones(2), [1.0], {}, "torch operations"),
        (lambda p: p, [1.0], {"loss": "l1"}, "loss"),
        (lambda p: p, [1.0], {"max_nfev": 0}, "max_nfev"),
    ],
)
def test_bad_input(function, start, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        least_squares(function, start, **options)


@pytest.mark.parametrize("size", [100, 510])
def test_many_bounds_are_met_in_few_steps(size):
    identity, y = torch.eye(size), torch.arange(size).sin()
    start = torch.full((size,), 0.2)
    fit = least_squares(lambda p: torch.cat([p - y, 3 * p.diff()]), start, bounds=(0, 0.3))
    matrix = torch.cat([identity, 3 * identity.diff(dim=0)])
    expected = scipy.optimize.lsq_linear(matrix, torch.cat([y, 0 * y[1:]]), (0, 0.3), "bvls")
    assert (fit.success, fit.nfev < 10) == (True, True)
    assert_near(fit.x, expected.x, 1e-4)


@pytest.mark.parametrize("loss", ["linear", "soft_l1"])
@pytest.mark.parametrize("fits", [5, 200])
def test_a_float32_batch_ignores_the_default_dtype(fits, loss):
    t, truth = torch.linspace(0, 1, 12).float(), (1 + 4 * torch.rand(fits, 2)).float()

    def curve(p):
        return p[:, :1] * (-p[:, 1:] * t).exp()

    fit = least_squares(lambda p: curve(p) - curve(truth), truth**0, batched=True, loss=loss)
    assert fit.x.dtype == torch.float32
    assert_near(fit.x, truth, 1e-4)


def test_a_rejected_first_step_is_no_iteration_for_the_callback():
    start, seen = torch.tensor([-1.2, 1.0]), []
    fit = least_squares(
        lambda x: torch.stack([10 * (x[1] - x[0] ** 2), 1 - x[0]]), start, callback=seen.append
    )
    assert fit.nfev > fit.njev == len(seen) + 1
    assert not torch.equal(seen[0], start)
