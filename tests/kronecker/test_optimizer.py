"""`Kronecker` in the place of AdamW."""

import copy
import inspect
import io
import pickle

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.helpers import assert_near, flat, mlp
from torch_gn import RGGN, Kronecker


def trained(build, steps=range(30), dtype=torch.float64, run=None, sign=1):
    torch.manual_seed(0)
    model, optimizer = run or (model := mlp(5, 12, 12, 1).to(dtype), build(model.parameters()))
    data = torch.randn(60, 16, 5, dtype=dtype)
    for step in steps:
        optimizer.zero_grad()
        (sign * F.mse_loss(model(data[step]), data[step, :, :1].sin())).backward()
        optimizer.step()
    return model, optimizer


def weights(build, **options):
    return flat(trained(build, **options)[0].parameters())


def test_it_takes_every_argument_of_adamw_in_its_place():
    theirs, ours = (inspect.signature(kind).parameters for kind in (torch.optim.AdamW, Kronecker))
    assert [(p.name, p.kind) for p in theirs.values()] == [
        (p.name, p.kind) for p in ours.values() if p.name != "step_scale"
    ]


@pytest.mark.parametrize("lr", [3e-4, 50.0, torch.tensor(1e-3)])
def test_a_line_for_adamw_gives_the_default_steps(lr, device):
    def build(parameters):
        return Kronecker(parameters, lr, (0.85, 0.95), 1e-6, 0, fused=True, foreach=False)

    assert torch.equal(weights(build), weights(Kronecker))


@pytest.mark.parametrize("decay", [0, 0.1])
def test_rggn_takes_the_same_steps_at_the_same_rates(decay):
    runs = [trained(lambda p, k=k: k(p, weight_decay=decay)) for k in (RGGN, Kronecker)]
    assert torch.equal(*(flat(model.parameters()) for model, _ in runs))
    assert runs[0][1].rates() == runs[1][1].rates()


def test_maximize_climbs():
    assert torch.equal(weights(lambda p: Kronecker(p, maximize=True), sign=-1), weights(Kronecker))


def test_a_first_beta_of_zero_forgets_earlier_gradients():
    weight = nn.Parameter(torch.randn(20))
    optimizer = Kronecker([weight], betas=(0.0, 0.9))
    for gradient in torch.randn(8, 20):
        before, weight.grad = weight.clone(), gradient
        optimizer.step()
        assert torch.equal((before - weight).sign(), gradient.sign())


@pytest.mark.parametrize("kind", [Kronecker, RGGN])
def test_weights_shrink_at_the_rate_in_use(kind):
    model, plain = trained(kind)
    twin, decaying = copy.deepcopy((model, plain))
    decaying.param_groups[0]["weight_decay"] = 0.5
    before = copy.deepcopy([*model.parameters()])
    for run in (model, plain), (twin, decaying):
        run[1].param_groups[0]["lr"] = 0.25
        trained(None, [30], run=run)
    for old, one, other, rate in zip(
        before, model.parameters(), twin.parameters(), decaying.rates(), strict=True
    ):
        assert rate > 0
        assert_near(one - other, 0.5 * rate * old)


@pytest.mark.parametrize("kind", [Kronecker, RGGN])
def test_rates_are_in_order_and_zero_without_a_step(kind):
    used, unused, slow = (nn.Parameter(torch.arange(3.0)) for _ in range(3))
    optimizer = kind([{"params": [used, unused]}, {"params": [slow], "lr": 0.1}], lr=1.0)
    assert optimizer.rates() == [0, 0, 0]
    (used + slow).sum().backward()
    optimizer.step()
    move = -used[0].item()
    assert optimizer.rates() == pytest.approx([move, 0, move / 10])


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("cut", [0, 3, 24])
def test_resuming_is_bit_for_bit(dtype, cut, device):
    run = trained(Kronecker, range(cut), dtype)
    run[1].param_groups[0]["lr"] = 0.5
    torch.save([part.state_dict() for part in run], stream := io.BytesIO())
    stream.seek(0)
    twins = [pickle.loads(pickle.dumps(run)), trained(Kronecker, [], dtype)]
    for part, stored in zip(twins[1], torch.load(stream, weights_only=True), strict=True):
        part.load_state_dict(stored)
    expected = weights(None, steps=range(cut, 40), dtype=dtype, run=run)
    for twin in twins:
        assert torch.equal(weights(None, steps=range(cut, 40), dtype=dtype, run=twin), expected)


@pytest.mark.parametrize("kind", [Kronecker, RGGN])
def test_the_state_is_never_copied(kind):
    model, optimizer = trained(kind)
    places = [state["mean"].data_ptr() for state in optimizer.state.values()]
    model[0].requires_grad_(False)
    trained(None, [30], run=(model, optimizer))
    stored = torch.utils._pytree.tree_leaves(optimizer.state_dict()["state"])
    assert set(places) <= {x.data_ptr() for x in stored if torch.is_tensor(x)}


def test_foreign_states_are_refused_and_change_nothing():
    _, optimizer = trained(Kronecker)
    rates = optimizer.rates()
    for other in (torch.optim.AdamW, RGGN):
        with pytest.raises(ValueError, match="not the state_dict of a Kronecker"):
            optimizer.load_state_dict(trained(other)[1].state_dict())
    assert optimizer.rates() == rates
    with pytest.raises(ValueError, match="belongs to another model"):
        Kronecker(mlp(5, 12, 9, 1).parameters()).load_state_dict(optimizer.state_dict())


@pytest.mark.parametrize(
    "options",
    [{"lr": -1}, {"betas": (1, 0.9)}, {"weight_decay": -1}, {"differentiable": True}],
    ids=str,
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        Kronecker(mlp(2, 2).parameters(), **options)


def test_a_closure_is_called_once_and_its_loss_returned():
    weight, calls = nn.Parameter(torch.ones(2)), []

    def closure():
        calls.append(weight.square().sum())
        calls[-1].backward()
        return calls[-1]

    with torch.no_grad():
        assert [Kronecker([weight]).step(closure)] == calls
    assert (weight < 1).all()


def test_one_cycle_schedules_its_rate_and_momentum():
    model, optimizer = run = trained(Kronecker, [])
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 3e-4, 60)
    for step in range(60):
        trained(None, [step], run=run)
        schedule.step()
    x = torch.randn(500, 5)
    assert F.mse_loss(model(x), x[:, :1].sin()) < 0.02
    assert max(optimizer.rates()) < 1e-5


def test_an_lr_that_is_left_out_relates_to_later_ones_as_adamws_does():
    def build(parameters):
        first, *others = parameters
        return Kronecker([{"params": [first], "lr": 1e-3}, {"params": others}])

    assert torch.equal(weights(build), weights(Kronecker))
