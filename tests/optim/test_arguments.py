"""What ``lr`` and ``weight_decay`` mean, in every optimizer."""

import functools

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.helpers import assert_near, flat, mlp
from torch_gn import GRLM, RGGN, Kronecker, MultipleShootingALM, ProxLinear

PAPERS = [RGGN, GRLM, ProxLinear, MultipleShootingALM]
every_kind = pytest.mark.parametrize("kind", [*PAPERS, Kronecker])


def path(kind, rates, **options):
    torch.manual_seed(0)
    model, x = mlp(2, 5, 1), torch.randn(30, 2)
    optimizer = kind(model.parameters(), **options)

    def closure():
        optimizer.zero_grad()
        (loss := F.mse_loss(model(x), 3 * x[:, :1].sin())).backward()
        return loss

    for optimizer.param_groups[0]["lr"] in rates:
        optimizer.step(closure)
    return flat(model.parameters())


@every_kind
def test_only_the_course_of_lr_counts(kind):
    expected = path(kind, [1, 1, 0.5, 0.25])
    assert torch.equal(path(kind, [2**-14, 2**-12, 2**-13, 2**-14], lr=0.1), expected)
    assert not torch.equal(path(kind, [1, 1, 1, 1]), expected)


def test_step_scale_multiplies_a_cheap_step():
    start = path(Kronecker, [])
    assert_near(path(Kronecker, [1], step_scale=0.25) - start, (path(Kronecker, [1]) - start) / 4)


@pytest.mark.parametrize("kind", [RGGN, Kronecker])
def test_groups_keep_their_ratios_to_the_highest_lr_of_any(kind):
    weights = [nn.Parameter(torch.arange(3.0)) for _ in range(3)]
    optimizer = kind([{"params": weights[:1], "lr": 1e-3}, {"params": weights[1:2], "lr": 1e-4}])
    optimizer.add_param_group({"params": weights[2:], "lr": 1e-4, "step_scale": 5})
    sum(weights).sum().backward()
    optimizer.step()
    moves = torch.stack([weight[0] for weight in weights])
    assert_near(moves / moves[0], torch.tensor([1, 0.1, 0.5]))


@pytest.mark.parametrize("kind", [RGGN, Kronecker])
def test_a_failed_step_sets_no_peak(kind):
    optimizer = kind([weight := nn.Parameter(torch.ones(1))], lr=10)
    weight.grad = torch.tensor([torch.nan])
    with pytest.raises(ValueError, match="gradient is nan"):
        optimizer.step()
    assert not optimizer.state
    optimizer.param_groups[0]["lr"], weight.grad = 1, torch.ones(1)
    fresh = kind([twin := nn.Parameter(torch.ones(1))])
    twin.grad = torch.ones(1)
    optimizer.step()
    fresh.step()
    assert weight == twin


@pytest.mark.parametrize("kind", PAPERS)
def test_a_second_argument_is_refused_with_both_spellings(kind):
    with pytest.raises(TypeError, match=r"lr=0\.001.*weight_decay=0\.001"):
        kind(mlp(2, 2, 1).parameters(), 1e-3)


def fit(steps, changing=False, **options):
    torch.manual_seed(0)
    model, x = mlp(1, 12, 12, 1), torch.randn(steps if changing else 1, 40, 1)
    optimizer, start = RGGN(model.parameters(), **options), flat(model.parameters())

    def loss(x):
        return F.mse_loss(model(x), 0.5 * torch.sin(3 * x))

    try:
        for step in range(steps):
            optimizer.step(functools.partial(loss, x[step % len(x)]))
    except ValueError:
        assert step < 3
        assert_near(flat(model.parameters()), start, 0.01)
        raise
    return loss(x[0]).item(), optimizer


@pytest.mark.parametrize("decay", [0.01, 0.1])
def test_a_decay_for_adamw_is_refused_where_it_would_flatten_the_network(decay):
    with pytest.raises(ValueError, match="decoupled_weight_decay=True"):
        fit(20, weight_decay=decay)
    assert fit(20, weight_decay=decay, decoupled_weight_decay=False)[0] > 0.08
    assert fit(200, weight_decay=decay, decoupled_weight_decay=True)[0] < 0.01


def test_a_lighter_decay_is_refused_once_it_has_kept_the_network_flat():
    x, model = torch.linspace(-1, 1, 100)[:, None], mlp(1, 20, 1)
    optimizer = RGGN(model.parameters(), weight_decay=0.01)

    def train(target):
        for _ in range(40):
            optimizer.step(lambda: F.mse_loss(model(x), target))

    train(x.sin())
    assert F.mse_loss(model(x), x.sin()) < 0.01
    with pytest.raises(ValueError, match="decoupled_weight_decay=True"):
        train(torch.sin(7 * x))


def test_a_light_decay_is_the_penalty_of_exact_steps():
    (found, optimizer), (expected, _) = (
        fit(150, weight_decay=1e-4, decoupled_weight_decay=kind) for kind in (None, False)
    )
    assert optimizer.last_step.method == "Gauss-Newton"
    assert optimizer.last_step.loss > 1.5 * found
    assert found == pytest.approx(expected, rel=0.5)


def test_on_changing_batches_a_closure_gets_adamws_decay_and_reports_no_penalty():
    loss, optimizer = fit(200, changing=True, weight_decay=0.1)
    assert max(loss, optimizer.last_step.loss) < 0.01
    first = fit(1, changing=True, weight_decay=0.1)[1].last_step
    assert first.loss < 0.5
