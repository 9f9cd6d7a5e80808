"""How far RGGN's Kronecker steps move each kind of tensor."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.helpers import flat, mlp
from tests.optim.test_kronecker_steps import both_loops, classes, held_out, step, train
from torch_gn import RGGN


@pytest.fixture(autouse=True)
def _float32(_seeded_float64):
    torch.set_default_dtype(torch.float32)


def test_weights_that_have_far_to_go_get_there():
    x, model = torch.randn(400, 64, 120), nn.Linear(120, 1)
    y, optimizer = x @ (100 * torch.randn(120, 1)) + 500, RGGN(model.parameters())
    for inputs, target in zip(x, y, strict=True):
        optimizer.step(lambda a=inputs, b=target: F.mse_loss(model(a), b))
    assert F.mse_loss(model(x), y) < 1


def test_a_bias_reaches_an_unscaled_target_without_a_closure():
    bias, target = nn.Parameter(torch.zeros(3)), torch.tensor([500.0, 300, -400])
    assert error_after(RGGN([bias]), lambda: bias, target, 600, 1.0) < 1


@both_loops
@pytest.mark.parametrize("hold", ["low rate", "clamp"])
def test_weights_that_are_held_back_do_not_get_longer_steps(hold, closure):
    (x, y), model = classes(300), mlp(6, 24, 24, 3, activation=nn.ReLU)
    optimizer, first = RGGN(model.parameters()), held_out(model)
    for i in range(300):
        optimizer.param_groups[0]["step_scale"] = 1e-3 if hold == "low rate" and i < 200 else 1.0
        train(model, optimizer, x[i : i + 1], y[i : i + 1], closure)
        if hold == "clamp":
            model[2].weight.data.clamp_(-0.05, 0.05)
        assert i < 2 or optimizer.last_step.step_norm < 0.05 * len(flat(model.parameters())) ** 0.5
    assert held_out(model) < first / 2


@both_loops
@pytest.mark.parametrize("shape", [(1, 2, 64, 64), (1, 200, 32)], ids=["grid", "positions"])
def test_a_table_with_a_leading_one_moves_like_a_table(shape, closure):
    table, wanted = nn.Parameter(1e-4 * torch.randn(shape)), 0.2 * torch.randn(shape)
    optimizer = RGGN([table], solver="kronecker")
    for _ in range(150):
        step(optimizer, lambda: F.mse_loss(table, wanted), closure)
    assert F.mse_loss(table, wanted) < 0.05 * wanted.square().mean()


def embeddings(steps, batch=64, width=512):
    """Rows of norm 1, whose entries are far smaller than a wide layer's scale expects."""
    teacher = torch.randn(width, 4, generator=torch.Generator().manual_seed(1))
    x = F.normalize(torch.randn(steps, batch, width), dim=-1)
    return x, (x @ teacher).argmax(-1)


@both_loops
def test_a_wide_layer_on_small_inputs_keeps_up_with_adam(closure):
    x, y = embeddings(340)

    def result(build, closure):
        torch.manual_seed(0)
        train(model := nn.Linear(512, 4), build(model.parameters()), x[40:], y[40:], closure)
        return F.cross_entropy(model(x[:40]).flatten(0, 1), y[:40].flatten()).item()

    assert result(RGGN, closure) < result(lambda p: torch.optim.Adam(p, 3e-3), False)


def test_a_low_rate_is_not_undone_by_longer_steps():
    def travelled(rate):
        torch.manual_seed(0)
        before = flat((model := nn.Linear(512, 4)).parameters())
        after = train(
            model, RGGN(model.parameters(), step_scale=rate), *embeddings(150), closure=False
        )
        return (after - before).norm()

    assert travelled(0.1) < 0.25 * travelled(1.0)


@both_loops
def test_the_frequent_rows_of_a_table_keep_learning(closure):
    words = (torch.rand(700, 64) ** 8 * 2000).long()

    def result(build, closure):
        torch.manual_seed(0)
        model = nn.Embedding(2000, 16)
        train(model, build(model.parameters()), words[20:], words[20:] % 16, closure)
        return F.cross_entropy(model(words[:20].flatten()), words[:20].flatten() % 16).item()

    assert result(RGGN, closure) < result(lambda p: torch.optim.Adam(p, 0.03), False)


def error_after(optimizer, weight, target, steps, noise, rate=lambda step: 1.0):
    """A noisy quadratic. Returns the last mean squared error."""
    first = optimizer.param_groups[0]["lr"]
    for count in range(steps):
        optimizer.param_groups[0]["lr"] = first * rate(count)
        step(
            optimizer,
            lambda: F.mse_loss(weight(), target + noise * torch.randn_like(target)),
            False,
        )
    return F.mse_loss(weight(), target).item()


@pytest.mark.parametrize("warm_up", [1, 100])
def test_weights_that_start_near_their_minimum_are_not_thrown_off_it(warm_up):
    """As in fine-tuning. Steps at the ceiling would leave them many times farther away."""
    target = 0.1 * torch.randn(96, 96)
    weight = nn.Parameter(target + 0.002 * torch.randn(96, 96))
    optimizer, rate = RGGN([weight]), lambda count: min((count + 1) / warm_up, 1)
    assert error_after(optimizer, lambda: weight, target, 110, 0.005, rate) < 0.002**2


def test_one_row_of_a_wide_table_is_learnt_as_by_adam():
    def error(build):
        torch.manual_seed(0)
        table, target = nn.Parameter(0.02 * torch.randn(600, 256)), 0.1 * torch.randn(256)
        before = table.clone()
        found = error_after(build([table]), lambda: table[3], target, 200, 0.05)
        assert torch.equal(table[4:], before[4:])
        return found

    assert error(RGGN) < 4 * error(lambda p: torch.optim.Adam(p, 5e-3))


def test_steps_settle_on_noise_and_lengthen_again_when_the_target_moves():
    weight, target = nn.Parameter(torch.zeros(8, 8)), 0.3 * torch.randn(8, 8)
    optimizer = RGGN([weight])
    early = error_after(optimizer, lambda: weight, target, 100, 0.1)
    assert error_after(optimizer, lambda: weight, target, 1000, 0.1) < early / 2
    assert error_after(optimizer, lambda: weight, -target, 400, 0.1) < 2 * early
