"""Single precision, masks, kinks and large batches give what clean float64 arrays give."""

import numpy as np
import pandas
import pytest
import scipy.linalg
import torch
from torch import nn

from tests.helpers import assert_near
from torch_gn import curve_fit, least_squares, linalg


def decay(t, amplitude, rate, baseline):
    return amplitude * (torch if torch.is_tensor(t) else np).exp(-rate * t) + baseline


def decays(count, points=40):
    t = torch.linspace(0, 4, points)
    truth = torch.rand(count, 3) * torch.tensor([4, 1.5, 400]) + torch.tensor([1, 0.5, 10])
    return t, decay(t, *truth.T[..., None]) + 0.02 * torch.randn(count, points)


@pytest.mark.parametrize("form", ["single", "batched", "residuals", "list"])
def test_float32_gives_the_fit_of_float64(form):
    torch.set_default_dtype(torch.float32)
    t, y = decays(4)
    expected = torch.stack([curve_fit(decay, t.double(), row.double())[0] for row in y])
    if form == "batched":
        found = curve_fit(decay, t, y, batched=True)[0]
    elif form == "single":
        found = torch.stack([curve_fit(decay, t, row)[0] for row in y])
    else:
        start = torch.ones(3) if form == "residuals" else [1, 1, 1]
        found = torch.stack(
            [least_squares(lambda p, row=row: decay(t, *p) - row, start).x for row in y]
        )
    assert found.dtype == (torch.float64 if form == "list" else torch.float32)
    assert_near(found / expected, torch.ones(4, 3).double(), 1e-5)


def test_a_float32_network_and_a_float32_buffer_still_serve():
    torch.set_default_dtype(torch.float32)
    network, buffer, truth = nn.Linear(2, 9), torch.zeros(9), torch.tensor([0.3, -2.0])
    target = network(truth).detach()
    assert_near(least_squares(lambda p: network(p) - target, torch.ones(2)).x, truth, 1e-5)

    def buffered(p):
        buffer[:] = target
        return network(p) - buffer

    buffer.zero_()
    assert_near(least_squares(buffered, torch.ones(2)).x, truth, 1e-5)


def test_float32_readings_at_float64_times_give_a_float64_fit():
    times = 1.7e9 + 60 * torch.arange(200.0)
    readings = (3 + torch.arange(200) / 200 + 0.01 * torch.randn(200)).float()
    found, expected = (
        curve_fit(lambda t, a, b: a * t + b, times, y)[0] for y in (readings, readings.double())
    )
    assert_near(found, expected, 1e-9)
    assert found[0].item() == pytest.approx(1 / 12000, rel=0.02)


def test_columns_of_float32_give_the_fit_of_their_numbers():
    t, (y,) = decays(1)
    table = pandas.DataFrame({"t": t.float().numpy(), "y": y.float().numpy()})
    expected = curve_fit(decay, *table.to_numpy(float).T)[0]
    assert curve_fit(decay, table.t, table.y)[0] == pytest.approx(expected, rel=1e-7)
    assert curve_fit(lambda d, *p: decay(d.t, *p), table, table.y, [1, 1, 1])[0] == pytest.approx(
        expected, rel=1e-7
    )


@pytest.mark.parametrize("masked", [0, 1, 2], ids=["x", "y", "sigma"])
def test_masked_points_are_left_out(masked):
    t, (y,) = decays(1)
    data, gaps = [t.numpy(), y.numpy(), np.linspace(1, 2, 40)], np.arange(40) % 7 == 3
    expected = curve_fit(decay, data[0][~gaps], data[1][~gaps], sigma=data[2][~gaps])
    data[masked] = np.ma.masked_array(np.where(gaps, -999, data[masked]), gaps)
    for found, clean in zip(curve_fit(decay, *data[:2], sigma=data[2]), expected, strict=True):
        assert found == pytest.approx(clean, rel=1e-6)
    fit = least_squares(lambda p: (decay(data[0], *p) - data[1]) / data[2], expected[0] + 0.1)
    assert fit.covariance.numpy() == pytest.approx(expected[1], rel=1e-4)


@pytest.mark.parametrize("library", [np, torch])
def test_a_minimum_at_a_kink_is_a_success(library):
    x = np.arange(12.0)
    y = np.maximum(x - 6, 0) - 0.8 * (x == 6) + 0.02 * np.sin(5 * x)

    def bent(x, knee, height, before, after):
        return height + library.where(x < knee, before, after) * (x - knee)

    design = np.stack([x * 0 + 1, np.minimum(x - 6, 0), np.maximum(x - 6, 0)], 1)
    expected = [6, *scipy.linalg.lstsq(design, y)[0]]
    best = curve_fit(bent, library.asarray(x), library.asarray(y), [5.3, 0, 0.1, 1])[0]
    assert best.tolist() == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize("logarithm", [False, True])
def test_a_dose_of_zero_has_a_gradient(logarithm):
    dose, top = torch.linspace(0, 4, 20), torch.tensor(2.0)
    response = 2 / (1 + (dose / 1.5) ** 1.3) + 0.05 * torch.randn(20)

    def half_dose(y, top, **options):
        def hill(dose, half, slope):
            power = (slope * (dose / half).log()).exp() if logarithm else (dose / half) ** slope
            return top / (1 + power)

        return curve_fit(hill, dose, y, **options)[0][0]

    move = torch.randn(20)
    ends = (half_dose(response + h * move, top + h) for h in (1e-3, -1e-3))
    expected = (next(ends) - next(ends)) / 2e-3
    half_dose(response.requires_grad_(), top.requires_grad_(), differentiable=True).backward()
    assert (response.grad @ move + top.grad).item() == pytest.approx(expected.item(), rel=1e-3)


def test_a_large_batch_runs_in_parts_or_is_refused():
    t, y = decays(7)
    y[3, :4], sizes = torch.nan, []
    given = {"sigma": 1 + torch.rand(7, 40), "bounds": (0, 1e3 + torch.rand(7, 3)), "batched": True}
    start = torch.stack([torch.ones(7), torch.ones(7), y[:, -1]], 1)
    whole = curve_fit(decay, t.expand(7, -1), y, start, **given)
    parts = curve_fit(
        decay,
        t.expand(7, -1),
        y,
        start,
        memory_budget=50_000,
        callback=lambda x: sizes.append(len(x)),
        **given,
    )
    assert set(sizes) == {3, 1}
    for found, expected in zip(parts, whole, strict=True):
        assert_near(found, expected, 1e-6)
    with pytest.raises(ValueError, match="Fit them in parts"):
        least_squares(lambda p: p[:, :1] * t, start, batched=True, memory_budget=1000)


def test_an_allocators_error_is_not_taken_for_another():
    calls = []

    def greedy(t, a):
        calls.append(None)
        return a * t + torch.empty(2**60, dtype=torch.uint8).sum()

    with pytest.raises(RuntimeError, match="allocate"):
        curve_fit(greedy, torch.ones(5), torch.ones(9, 5), batched=True)
    assert len(calls) == 1


@pytest.mark.parametrize("rows", [256, 257, 70_001])
def test_tall_matrices_are_reduced_in_chunks_that_cuda_batches(rows, monkeypatch):
    matrices, seen, qr = torch.randn(2, rows, 3), [], torch.linalg.qr
    monkeypatch.setattr(torch.linalg, "qr", lambda x, mode: seen.append(x.shape[-2]) or qr(x, mode))
    factor = linalg.triangular(matrices)
    assert_near(factor.mT @ factor, matrices.mT @ matrices)
    assert max(seen) <= 256


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize("exp", [np.exp, torch.exp])
@pytest.mark.parametrize("point", [0, 7])
@pytest.mark.parametrize("tiny", [1e-9, 1e-12, 1e-14])
def test_a_tiny_sigma_pins_the_curve_to_its_point(exp, point, tiny):
    x = np.linspace(0, 4, 40)
    y = 2.5 * np.exp(-1.3 * x) + 0.5 + 0.05 * np.random.default_rng(0).normal(size=40)
    sigma = np.full(40, 0.05)
    sigma[point] = tiny

    def pinned(x_all, a, k):
        return a * (np.exp(-k * x_all) - np.exp(-k * x[point])) + y[point]

    expected, covariance = curve_fit(pinned, x, y, [1.0, 1.0])
    found, errors = curve_fit(lambda x, a, k, c: a * exp(-k * x) + c, x, y, [1.0, 1.0, 0.0], sigma)
    assert found[:2] == pytest.approx(expected, rel=1e-4)
    assert errors[:2, :2] == pytest.approx(covariance, rel=0.1)
