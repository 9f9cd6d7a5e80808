"""The rule for the rate, on the kinds of problem that make such rules fail silently."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.helpers import assert_near, flat, mlp
from torch_gn import Kronecker


@pytest.fixture(autouse=True)
def _float32(_seeded_float64):
    torch.set_default_dtype(torch.float32)


def train(optimizer, loss, steps, lr=lambda step: 1.0):
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = lr(step)
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()


@pytest.mark.parametrize("unit", [2.0**-20, 2.0**20])
def test_the_unit_of_the_weights_changes_nothing(unit):
    def path(unit):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(6, 16), nn.LayerNorm(16), nn.GELU(), nn.Linear(16, 2))
        nn.init.zeros_(model[3].weight)
        stored = {
            n: (unit * p.detach().double()).requires_grad_() for n, p in model.named_parameters()
        }

        def loss():
            x = torch.randn(32, 6).double()
            outputs = torch.func.functional_call(model, {n: p / unit for n, p in stored.items()}, x)
            return F.mse_loss(outputs, 5 * x[:, :2].sin())

        train(Kronecker(stored.values()), loss, 40)
        return flat(stored.values()) / unit

    assert_near(path(unit), path(1.0), 1e-6)


def test_a_tilted_matrix_has_a_higher_rate_unless_its_rows_are_long():
    shapes = (4, 64), (64, 64), (64, 2048)
    weights = [nn.Parameter(torch.randn(shape).sign()) for shape in shapes]
    optimizer = Kronecker(weights)
    train(optimizer, lambda: sum(weight.sum() for weight in weights), 1)
    thin, square, wide = optimizer.rates()
    assert (square / thin, wide / thin) == pytest.approx((1.6, 0.8), rel=1e-3)


def test_a_network_with_tiny_weights_before_steep_sines_learns():
    layers = nn.ModuleList(
        [nn.Linear(1, 64), nn.Linear(64, 64), nn.Linear(64, 64), nn.Linear(64, 1)]
    )
    for layer in layers[1:]:
        nn.init.normal_(layer.weight, std=0.006)

    def loss():
        x = hidden = 2 * torch.rand(128, 1) - 1
        for layer in layers[:-1]:
            hidden = torch.sin(30 * layer(hidden))
        return F.mse_loss(layers[-1](hidden), torch.sin(25 * x * x))

    train(Kronecker(layers.parameters()), loss, 250)
    assert loss() < 0.02


def test_a_factor_that_is_scaled_down_grows_as_large_as_it_must():
    down, up = nn.Linear(32, 32, bias=False), nn.Linear(32, 32, bias=False)
    nn.init.zeros_(up.weight)
    wanted = torch.randn(32, 32) / 32**0.5

    def loss():
        x = torch.randn(32, 32)
        return F.mse_loss(up(down(x)) / 200, x @ wanted)

    train(Kronecker([down.weight, up.weight]), loss, 200, lambda step: 1 - step / 200)
    assert loss() < 0.01


def test_faint_entries_learn_beside_loud_ones():
    sizes, gains = torch.tensor([1e-3, 1, 1e4]), torch.zeros(3, requires_grad=True)

    def loss():
        x = sizes * torch.randn(16, 3)
        return F.mse_loss(gains * x, 2 * x)

    train(Kronecker([gains]), loss, 300, lambda step: 1 - step / 300)
    assert gains.tolist() == pytest.approx([2, 2, 2], rel=0.02)


def test_events_that_recur_are_no_outliers():
    model, steps = mlp(3, 8, 1), iter(range(1, 1801))

    def loss():
        labels = torch.zeros(20, 1)
        labels[0] = next(steps) % 90 == 0
        return F.binary_cross_entropy_with_logits(model(torch.randn(20, 3)), labels)

    train(Kronecker(model.parameters()), loss, 1800, lambda step: 1 - step / 1800)
    assert 0.5 < model(torch.randn(2000, 3)).sigmoid().mean() * 90 * 20 < 2


def noisy_fit(model, target):
    x = torch.randn(16, 6)
    return F.mse_loss(model(x), x @ target + 0.2 * torch.randn(16, 2))


def test_a_new_task_is_learnt_soon_after_a_long_one():
    model, targets = nn.Linear(6, 2, bias=False), torch.randn(2, 6, 2)
    optimizer = Kronecker(model.parameters())
    train(optimizer, lambda: noisy_fit(model, targets[0]), 1500)
    train(optimizer, lambda: noisy_fit(model, targets[1]), 150)
    assert F.mse_loss(model.weight.T, targets[1]) < 0.01


def test_a_large_table_does_not_outrun_layers_that_overshoot():
    """As a tied vocabulary would in fine-tuning, whose unseen words are always pushed one way."""
    table, head, *layers = (nn.Parameter(torch.randn(n, 16)) for n in (20_000, 1, 32, 32, 32))
    optimizer = Kronecker([table, head, *layers])
    for step in range(20):
        table.grad, head.grad = torch.ones(20_000, 16), torch.ones(1, 16)
        for layer in layers:
            layer.grad = (-1) ** step * torch.ones(32, 16)
        optimizer.step()
    of_table, of_head, of_layer, *_ = optimizer.rates()
    assert of_table < 2 * of_layer < of_head / 4


@pytest.mark.parametrize("share", [0.9, 0.5, 0.1])
def test_a_lower_lr_does_not_lengthen_the_steps(share):
    model, target = nn.Linear(6, 2, bias=False), torch.randn(6, 2)
    optimizer, points = Kronecker(model.parameters()), []

    def loss():
        points.append(flat(model.parameters()))
        return noisy_fit(model, target)

    train(optimizer, loss, 900, lambda step: 1.0 if step < 500 else share)
    lengths = torch.stack(points).diff(dim=0).norm(dim=1)
    assert lengths[-200:].mean() < lengths[400:499].mean()


def test_a_layer_that_is_thawed_under_a_low_lr_has_its_own_warm_up():
    def rate(thawed_at, lr):
        torch.manual_seed(0)
        frozen, other = nn.Parameter(torch.randn(4, 4)), nn.Parameter(torch.ones(1))
        optimizer = Kronecker([frozen, other])
        train(optimizer, other.sum, thawed_at)
        train(optimizer, lambda: (frozen + 100).square().sum(), 10, lambda step: lr)
        return optimizer.rates()[0]

    assert rate(20, 0.1) == pytest.approx(rate(0, 1.0) / 10, rel=0.05)


@pytest.mark.parametrize("drop", [1, 3])
def test_an_lr_that_drops_at_once_only_scales_the_warm_up(drop):
    def rate(lr):
        torch.manual_seed(0)
        weight = nn.Parameter(torch.randn(4, 4))
        optimizer = Kronecker([weight])
        train(optimizer, lambda: (weight + 100).square().sum(), 12, lr)
        return optimizer.rates()[0]

    dropped = rate(lambda step: 1.0 if step < drop else 0.1)
    assert dropped == pytest.approx(rate(lambda step: 1.0) / 10, rel=0.05)
