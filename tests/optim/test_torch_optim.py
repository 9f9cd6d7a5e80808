"""What people expect of any optimizer of ``torch.optim``."""

import copy
import functools
import threading

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.optim import lr_scheduler

from tests.contract.common import every_optimizer, regression
from tests.helpers import assert_near, flat, mlp, run
from tests.optim.test_kronecker_steps import both_loops, classes, held_out, step, train
from torch_gn import GRLM, RGGN, Kronecker, ProxLinear


@every_optimizer
@pytest.mark.parametrize("option", [{"maximize": True}, {"betas": (0.5, 0.9)}, {"eps": 1e-3}])
def test_an_option_that_would_be_ignored_is_refused(build, option):
    model, _, _, closure = regression()
    optimizer = build(model.parameters())
    optimizer.param_groups[0].update(name="body", maximize=False)
    optimizer.step(closure)
    optimizer.param_groups[0].update(option)
    with pytest.raises(ValueError, match=f"no option {next(iter(option))}"):
        optimizer.step(closure)


@pytest.mark.parametrize("options", [{"momentum": 0.5}, {"betas": (0.5, 0.999), "eps": 1e-8}])
def test_a_line_for_adam_or_sgd_keeps_its_momentum(options):
    weights = [torch.ones(3, requires_grad=True) for _ in range(3)]
    optimizers = [
        RGGN(weights[:1], lr=2e-4, fused=True, **options),
        Kronecker(weights[1:2], betas=(0.5, 0.999)),
        Kronecker(weights[2:]),
    ]
    for gradient in torch.randn(10, 3):
        for weight, optimizer in zip(weights, optimizers, strict=True):
            weight.grad = gradient.clone()
            optimizer.step()
    assert torch.equal(weights[0], weights[1])
    assert not torch.equal(weights[0], weights[2])


def test_a_line_for_lbfgs_is_told_what_to_do():
    with pytest.raises(TypeError, match=r"no option max_iter.*converged"):
        RGGN([torch.ones(3, requires_grad=True)], max_iter=500)


def test_a_groups_momentum_is_honoured():
    weights = [torch.zeros(3, requires_grad=True) for _ in "ab"]
    optimizer = RGGN([{"params": weights[:1], "momentum": 0.0}, {"params": weights[1:]}])
    for sign in [1.0] * 20 + [-1.0]:
        before = [w.clone() for w in weights]
        weights[0].grad, weights[1].grad = torch.full((2, 3), sign)
        optimizer.step()
    assert (weights[0] > before[0]).all()
    assert (weights[1] < before[1]).all()


@every_optimizer
def test_clearing_the_state_starts_a_new_run(build):
    model, _, _, closure = regression()
    run(optimizer := build(model.parameters()), closure, 4)
    twin, _, _, other = regression()
    twin.load_state_dict(model.state_dict())
    optimizer.state.clear()
    assert copy.deepcopy(optimizer).last_step is None
    run(optimizer, closure, 3), run(build(twin.parameters()), other, 3)
    assert torch.equal(flat(model.parameters()), flat(twin.parameters()))


@both_loops
def test_emptying_each_parameters_state_starts_a_new_run(closure):
    (x, y), model = classes(40), mlp(6, 24, 3)
    train(model, optimizer := RGGN(model.parameters()), x[:20], y[:20], closure)
    for state in optimizer.state.values():
        state.clear()
    twin = copy.deepcopy(model)
    expected = train(twin, RGGN(twin.parameters()), x[20:], y[20:], closure)
    assert torch.equal(train(model, optimizer, x[20:], y[20:], closure), expected)


@both_loops
@pytest.mark.parametrize("way", ["replaced", "in place", "new group"])
@pytest.mark.parametrize("batch", [None, 100])
def test_parameters_may_grow(way, batch, closure):
    tables, gain = [nn.Parameter(torch.randn(150, 2))], nn.Parameter(torch.ones(2))
    optimizer = RGGN([{"params": [gain]}, {"params": tables}])

    def loss(batch):
        table = torch.cat(tables)
        rows = table if batch is None else table[torch.randint(len(table), (batch,))]
        return ((rows - 0.5) * gain).square().mean() + (gain - 1).square().mean()

    for count in range(300):
        if count in (20, 40):
            grown = torch.cat([tables[0].detach(), extra := torch.randn(30, 2)])
            if way == "replaced":
                optimizer.param_groups[1]["params"][0] = tables[0] = nn.Parameter(grown)
            elif way == "in place":
                tables[0].data, tables[0].grad = grown, None
            else:
                tables.append(nn.Parameter(extra))
                optimizer.add_param_group({"params": tables[-1:]})
        step(optimizer, functools.partial(loss, batch), closure)
    assert loss(None) < 0.02
    RGGN([{"params": g["params"]} for g in optimizer.param_groups]).load_state_dict(
        optimizer.state_dict()
    )


@both_loops
def test_float16_weights_train_with_their_state_in_float32(closure):
    (x, y), model = classes(300), mlp(6, 24, 3, activation=nn.ReLU).half()
    train(model, optimizer := RGGN(model.parameters()), x.half(), y, closure)
    assert {state["square"].dtype for state in optimizer.state.values()} == {torch.float32}
    assert held_out(model, torch.float16) < 0.3


HANDED_BACK = {
    "loss": lambda loss: loss,
    "detached": lambda loss: loss.detach(),
    "number": lambda loss: loss.item(),
    "scaled": lambda loss: loss / 4,
    "nothing": lambda loss: None,
}


@pytest.mark.parametrize("handed", HANDED_BACK.values(), ids=HANDED_BACK)
@pytest.mark.parametrize("real_closures_first", [0, 9])
def test_a_closure_that_hands_back_a_finished_loss_is_the_plain_loop(handed, real_closures_first):
    (x, y), model = classes(20), mlp(6, 24, 3)
    optimizer = RGGN(model.parameters())
    train(model, optimizer, x[:real_closures_first], y[:real_closures_first])
    twin, plain = copy.deepcopy((model, optimizer))
    for inputs, labels in zip(x, y, strict=True):
        optimizer.zero_grad()
        (loss := F.cross_entropy(model(inputs), labels)).backward()
        assert optimizer.step(functools.partial(handed, loss)) == handed(loss)
    assert torch.equal(flat(model.parameters()), train(twin, plain, x, y, closure=False))


@pytest.mark.parametrize("solver", ["auto", "kronecker"])
def test_a_finished_closure_may_edit_the_gradients_of_any_head(solver):
    heads, x = [nn.Linear(3, 2), nn.Linear(3, 2)], torch.randn(8, 3)
    optimizer = RGGN([head.weight for head in heads], solver=solver)
    for head in (heads[0], heads[1], heads[1]):
        before = head.weight.clone()
        head.zero_grad()
        head(x).square().mean().backward()
        optimizer.step(lambda head=head: head.weight.grad[0].zero_().sum())
        assert (head.weight != before).any(1).tolist() == [False, True]


def test_a_users_own_entries_in_the_state_stay():
    (x, y), model = classes(6), mlp(6, 6, 6, 3)
    optimizer = RGGN(model.parameters())
    optimizer.state[model[0].weight].update(average=torch.ones(6, 6), name="first")
    train(model, optimizer, x[:3], y[:3], closure=False)
    optimizer.load_state_dict(optimizer.state_dict())
    train(model, optimizer, x[3:], y[3:], closure=False)
    assert {"average", "name"} <= optimizer.state[model[0].weight].keys()


def test_a_step_that_cannot_move_says_so():
    model, _, _, closure = regression()
    with pytest.warns(UserWarning, match="has a gradient"):
        RGGN(model.parameters()).step()
    closure().backward()
    model.zero_grad(set_to_none=False)
    with pytest.warns(UserWarning, match="gradient is zero"):
        RGGN(model.parameters()).step()
    (loss := closure()).backward()
    with pytest.raises(TypeError, match="needs a closure that computes"):
        GRLM(model.parameters()).step(lambda: loss)
    (optimizer := RGGN(model.parameters())).step(closure)
    with pytest.raises(ValueError, match="returned None"):  # Those gradients are used up.
        optimizer.step(lambda: None)


@pytest.mark.filterwarnings("ignore:The closure or a hook changes")
@pytest.mark.parametrize("size", [8, 30_000])
@pytest.mark.parametrize("build", [RGGN, functools.partial(RGGN, solver="cg")], ids=["auto", "cg"])
@pytest.mark.parametrize("batches", [None, [0, 1]])
def test_a_closure_may_project_its_parameters(build, size, batches):
    wanted, w = torch.linspace(-0.3, 0.3, size), torch.zeros(size, requires_grad=True)

    def closure(*_):
        with torch.no_grad():
            w.div_(w.abs().max().clamp_min(1)).clamp_(-0.5, 0.5)
        return F.mse_loss(w.tan(), wanted)

    optimizer = build([w])
    for _ in range(15):
        optimizer.step(closure, batches=batches)
    assert_near(w, wanted.atan(), 1e-5)


@pytest.mark.parametrize("build", [RGGN, GRLM, ProxLinear])
def test_a_step_leaves_alone_the_modules_of_another_thread(build):
    (model, x, _, plain), other, calls = regression(), nn.BatchNorm1d(3), []

    def closure():
        thread = threading.Thread(target=lambda: calls.append(other(x)))
        thread.start(), thread.join()
        return plain()

    run(build(model.parameters()), closure, 3)
    assert other.num_batches_tracked == len(calls) > 3


@every_optimizer
@pytest.mark.parametrize("minibatch", [False, True])
def test_the_record_tells_how_far_a_step_went(build, minibatch):
    model, x, y, _ = regression(model=mlp(3, 12, 8, 2))
    optimizer = build(model.parameters())
    for count in range(9):
        before, rows = flat(model.parameters()), slice(count % 3, None, 3) if minibatch else ...
        optimizer.step(lambda rows=rows: F.mse_loss(model(x[rows]), y[rows]))
        moved = (flat(model.parameters()) - before).norm().item()
        assert type(optimizer.last_step.step_norm) is float
        assert optimizer.last_step.step_norm == pytest.approx(moved, rel=1e-4)


SCHEDULERS = {
    "LambdaLR": [lambda t: 1 - t / 200],
    "MultiplicativeLR": [lambda t: 0.998],
    "StepLR": [120],
    "MultiStepLR": [[120]],
    "ConstantLR": [],
    "LinearLR": [],
    "ExponentialLR": [0.998],
    "PolynomialLR": [200],
    "CosineAnnealingLR": [200],
    "CosineAnnealingWarmRestarts": [50],
    "ReduceLROnPlateau": [],
    "CyclicLR": [0.5, 1.0],
    "OneCycleLR": [1.0, 201],
}


@pytest.mark.parametrize("name", SCHEDULERS)
def test_every_scheduler_works(name):
    (x, y), model = classes(200), mlp(6, 24, 3, activation=nn.ReLU)
    optimizer = RGGN(model.parameters())
    scheduler = getattr(lr_scheduler, name)(optimizer, *SCHEDULERS[name])
    for i in range(200):
        train(model, optimizer, x[i : i + 1], y[i : i + 1], closure=False)
        scheduler.step(*[1 / (1 + i)] * (name == "ReduceLROnPlateau"))
    assert held_out(model, torch.float64) < 0.35
    (resumed := RGGN(model.parameters())).load_state_dict(optimizer.state_dict())
    assert resumed.param_groups == optimizer.param_groups


@both_loops
def test_decoupled_decay_shrinks_the_weights_by_the_rate_in_its_group_alone(closure):
    weights = [torch.ones(4, requires_grad=True) for _ in range(3)]
    groups = [{"params": [w], "weight_decay": d} for w, d in zip(weights, (0.5, 0, 0), strict=True)]
    optimizer = RGGN(groups, decoupled_weight_decay=True)
    step(optimizer, lambda: sum(weights).sum(), closure)
    rate = 1 - weights[1]  # A steady gradient moves each entry by the rate.
    assert_near(weights[0], 1 - 0.5 * rate - rate, 1e-7)
    assert optimizer.last_step.loss == (12 if closure else None)
    with pytest.raises(ValueError, match="needs Kronecker steps"):
        RGGN(weights, weight_decay=0.1, solver="primal", decoupled_weight_decay=True)


@pytest.mark.parametrize("loop", ["plain", "closure", "batches"])
def test_a_lazy_module_trains_like_one_that_has_been_called(loop):
    x = torch.randn(20, 3)

    def trained(called):
        torch.manual_seed(0)
        model = nn.Sequential(nn.LazyLinear(6), nn.Tanh(), nn.LazyLinear(1))
        if called:
            model(x)
        optimizer = RGGN(model.parameters())

        def loss(rows=x):
            return F.mse_loss(model(rows), rows[:, :1].sin())

        for _ in range(3):
            if loop == "plain":
                optimizer.zero_grad()
                loss().backward()
                optimizer.step()
            else:
                optimizer.step(loss, batches=x.split(10) if loop == "batches" else None)
        return flat(model.parameters())

    assert torch.equal(trained(called=False), trained(called=True))
