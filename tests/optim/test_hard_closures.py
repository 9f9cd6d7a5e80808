"""Closures that raise at trial points, cannot be repeated, or hold rare labels."""

import random

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.helpers import assert_near, mlp, run
from tests.optim.test_kronecker_scale import Calls
from torch_gn import GRLM, RGGN, MultipleShootingALM, ProxLinear, least_squares, losses


class BlowUpError(Exception):
    pass


def guarded(x, error, refused):
    if x.abs().max() > 3:
        refused.append(x)
        raise error("The solver has failed.")
    return x.atan() - 0.5


@pytest.mark.parametrize("error", [AssertionError, RuntimeError, BlowUpError])
@pytest.mark.parametrize("kind", [RGGN, GRLM, least_squares])
def test_an_error_is_a_failed_step_at_a_trial_point_and_the_users_at_the_start(kind, error):
    def fitted(start):
        x = torch.tensor([start], requires_grad=True)
        if kind is least_squares:
            return least_squares(lambda x: guarded(x + 30, error, refused), x - 30).x + 30
        run(kind([x]), lambda: guarded(x, error, refused).square().sum(), 40)
        return x

    refused = []
    assert_near(fitted(2.9), torch.tensor([0.5]).tan(), 1e-6)
    assert refused
    with pytest.raises(error, match="solver has failed"):
        fitted(4.0)


def test_an_error_that_any_second_call_raises_is_the_users():
    x, batches = torch.ones(1, requires_grad=True), [3.0]
    with pytest.raises(IndexError):
        RGGN([x]).step(lambda: (x.exp() - batches.pop()).square().sum())
    assert x == 1


@pytest.mark.parametrize("kind", [np.random.default_rng, np.random.RandomState, random.Random])
def test_a_closures_own_generator_repeats_within_a_step(kind):
    source = kind(0)
    w, drawn = torch.ones(2, requires_grad=True), []
    optimizer = RGGN([w])

    def closure():
        x = torch.tensor([source.random() for _ in range(20)])
        drawn.append(x[0].item())
        return F.mse_loss(w[0] * (w[1] * x).exp(), 2 * (-x).exp())

    run(optimizer, closure, 4)
    firsts = []
    for _ in range(2):
        drawn.clear()
        optimizer.step(closure)
        assert len(drawn) > len(set(drawn)) == 1
        firsts.append(drawn[0])
    assert firsts[0] != firsts[1]
    run(optimizer, closure, 150)
    assert_near(w, torch.tensor([2.0, -1.0]), 1e-4)


def test_a_closure_that_takes_its_own_batch_gets_cheap_steps_or_a_refusal():
    w, batches = torch.ones(3, requires_grad=True), iter(torch.randn(5000, 20, 3))

    def closure():
        return F.mse_loss((x := next(batches)) @ w, x[:, 0])

    with pytest.raises(ValueError, match="Draw the batch outside"):
        run(GRLM([w]), closure, 5)
    run(optimizer := RGGN([w]), closure, 200)
    assert "cannot be repeated" in optimizer.last_step.reason
    assert_near(w, torch.eye(3)[0], 0.02)


def test_a_graph_from_outside_the_closure_is_trained_too():
    scale, w, x = (
        torch.zeros(1, requires_grad=True),
        torch.ones(1, requires_grad=True),
        torch.randn(9),
    )
    optimizer = RGGN([scale, w])
    for _ in range(300):
        scaled = scale.exp() * x
        optimizer.step(lambda scaled=scaled: F.mse_loss(scaled + w, 2 * x))
    assert_near(torch.cat([scale.exp(), w]), torch.tensor([2.0, 0.0]), 0.01)


@pytest.mark.parametrize("kind", [RGGN, GRLM, ProxLinear])
def test_rare_counts_keep_their_mean(kind):
    w = torch.tensor([0.5, 0.0], requires_grad=True)
    optimizer = kind([w])
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, 700)
    for x, y in zip(torch.randn(700, 8), torch.poisson(torch.full((700, 8), 0.03)), strict=True):
        optimizer.step(lambda x=x, y=y: F.poisson_nll_loss(F.softplus(w[0] + w[1] * x), y, False))
        schedule.step()
    assert F.softplus(w[0]).item() == pytest.approx(0.03, rel=0.35)


def test_rare_counts_keep_their_mean_under_a_log_rate():
    w = torch.tensor([0.5, 0.0], requires_grad=True)
    optimizer, rates = RGGN([w]), []
    counts = torch.poisson(torch.full((1200, 8), 0.02))
    for x, y in zip(torch.randn(1200, 8), counts, strict=True):
        optimizer.step(lambda x=x, y=y: F.poisson_nll_loss(w[0] + w[1] * x, y))
        rates.append((w[0] + w[1] * x).exp().mean().item())
    assert sum(rates[400:]) / 800 == pytest.approx(counts[400:].mean().item(), rel=0.2)


def test_an_extreme_quantile_is_found_on_small_batches():
    level = torch.zeros(1, requires_grad=True)
    optimizer = ProxLinear([level])
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, 800)
    for y in torch.randn(800, 8):
        optimizer.step(lambda y=y: losses.quantile_loss(level.expand(8), y, 0.99))
        schedule.step()
    assert level.item() == pytest.approx(2.326, abs=0.2)


def test_multiple_shooting_fits_with_no_options():
    x, model = torch.randn(60, 3), mlp(3, 8, 8, 8, 1)
    run(MultipleShootingALM(model), lambda: F.mse_loss(model(x), x[:, :1].sin()), 12)
    assert F.mse_loss(model(x), x[:, :1].sin()) < 0.01


def test_first_steps_leave_attention_fused():
    model = nn.Sequential(
        nn.Linear(2, 8), nn.TransformerEncoderLayer(8, 2, 8, 0.0, batch_first=True)
    )
    optimizer = RGGN(model.parameters())
    with Calls() as mode:
        for x in torch.randn(4, 1, 200, 2):
            optimizer.step(lambda x=x: F.mse_loss(model(x)[..., :2], x))
    assert mode.largest < 200**2
