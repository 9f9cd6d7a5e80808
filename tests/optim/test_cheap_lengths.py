"""How far RGGN's Kronecker steps move each kind of tensor."""

import copy

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.helpers import mlp
from tests.optim.test_cheap_steps import both_loops, classes, held_out, step, train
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


@both_loops
@pytest.mark.parametrize("hold", ["low rate", "clamp"])
def test_weights_that_are_held_back_do_not_get_longer_steps(hold, closure):
    (x, y), model = classes(300), mlp(6, 24, 24, 3, activation=nn.ReLU)
    optimizer, first = RGGN(model.parameters()), held_out(model)
    for i in range(300):
        optimizer.param_groups[0]["lr"] = 1e-3 if hold == "low rate" and i < 200 else 1.0
        train(model, optimizer, x[i : i + 1], y[i : i + 1], closure)
        if hold == "clamp":
            model[2].weight.data.clamp_(-0.05, 0.05)
    assert max(state["boost"] for state in optimizer.state.values()) < 4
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


@pytest.mark.parametrize(("rate", "relieved"), [(1.0, True), (0.1, False)])
def test_a_low_rate_is_not_undone_by_longer_steps(rate, relieved):
    model = nn.Linear(512, 4)
    train(model, optimizer := RGGN(model.parameters(), lr=rate), *embeddings(150), closure=False)
    assert (optimizer.state[model.weight].get("relief", 1.0) > 1) == relieved


def test_a_run_resumes_bit_for_bit_while_it_tests_for_longer_steps():
    (x, y), model = embeddings(120), nn.Linear(512, 4)
    optimizer, batches = RGGN(model.parameters()), zip(x, y, strict=True)
    while optimizer.state[model.weight].get("streak", 0) < 3:
        train(model, optimizer, *([t] for t in next(batches)), closure=False)
    twin = copy.deepcopy(model)
    (resumed := RGGN(twin.parameters())).load_state_dict(optimizer.state_dict())
    assert torch.equal(train(model, optimizer, x, y, False), train(twin, resumed, x, y, False))


def test_the_frequent_rows_of_a_table_keep_learning():
    words = (torch.rand(700, 64) ** 8 * 2000).long()

    def result(closure):
        torch.manual_seed(0)
        model = nn.Embedding(2000, 16)
        train(model, RGGN(model.parameters()), words[20:], words[20:] % 16, closure)
        return F.cross_entropy(model(words[:20].flatten()), words[:20].flatten() % 16).item()

    assert result(closure=True) < 0.9 * result(closure=False)
