"""RGGN's Kronecker steps, with a closure and without."""

import copy
import statistics

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.checkpoint import checkpoint

from tests.contract.test_models import Counter
from tests.helpers import assert_near, flat, mlp, run
from tests.zoo import ZOO
from torch_gn import RGGN
from torch_gn.kronecker import update
from torch_gn.optim import choice

both_loops = pytest.mark.parametrize("closure", [True, False], ids=["closure", "no closure"])


@pytest.fixture(autouse=True)
def _float32(_seeded_float64):
    torch.set_default_dtype(torch.float32)


def step(optimizer, loss, closure):
    if closure:
        return optimizer.step(loss)
    optimizer.zero_grad()
    loss().backward()
    return optimizer.step()


def classes(steps, batch=32):
    x = torch.randn(steps, batch, 6)
    return x, (x[..., :3] * x[..., 3:4].sign()).argmax(-1)


def network():
    return nn.Sequential(
        nn.Linear(6, 24), nn.BatchNorm1d(24), nn.ReLU(), Counter(), nn.Linear(24, 3)
    )


def train(model, optimizer, x, y, closure=True):
    for inputs, labels in zip(x, y, strict=True):
        step(optimizer, lambda a=inputs, b=labels: F.cross_entropy(model(a), b), closure)
    return flat(model.parameters())


def held_out(model, dtype=torch.float32):
    x, y = classes(1, 2000)
    return F.cross_entropy(model.eval()(x[0].to(dtype)), y[0]).item()


@both_loops
def test_the_default_learns_a_classifier_as_well_as_the_best_adam(closure, device):
    x, y = classes(300)

    def result(build, closure):
        torch.manual_seed(1)
        model = network()
        train(model, optimizer := build(model.parameters()), x, y, closure)
        return held_out(model), optimizer

    loss, optimizer = result(RGGN, closure)
    peers = [result(lambda p, r=r: torch.optim.Adam(p, r), False)[0] for r in (3e-3, 0.01, 0.03)]
    assert loss < 1.1 * min(peers)
    record = optimizer.last_step
    assert (record.solver, record.stochastic, record.trials) == ("kronecker", True, 0)
    assert record.method.endswith("not Gauss-Newton")
    assert (record.loss is None) != closure


@both_loops
@pytest.mark.parametrize("name", ZOO)
def test_any_model_trains(name, closure, device):
    parameters, outputs = ZOO[name]()
    target, optimizer = 0.5 * outputs().detach() + 0.3, RGGN(parameters, solver="kronecker")

    def loss():
        torch.manual_seed(5)
        return F.mse_loss(outputs(), target)

    losses = [loss().item()]
    for index in range(100):
        step(optimizer, loss, closure)
        if index >= 80:
            losses.append(loss().item())
    # With no schedule a full batch's loss has spikes, and rounding decides when.
    assert statistics.median(losses[-20:]) < 0.6 * losses[0]


@both_loops
def test_lr_multiplies_the_step_by_group(closure):
    (x, y), model = classes(31), network().double()
    groups = [{"params": model[i].parameters()} for i in (0, 1, 4)]
    before = train(model, optimizer := RGGN(groups), x[:30].double(), y[:30], closure)
    twin, slower = copy.deepcopy((model, optimizer))
    slower.param_groups[2]["lr"] = 0.25
    moves = [
        train(*pair, x[30:].double(), y[30:], closure) - before
        for pair in ((model, optimizer), (twin, slower))
    ]
    assert_near(moves[1], torch.cat([moves[0][:-75], moves[0][-75:] / 4]))


@both_loops
def test_weight_decay_has_the_minimum_of_ridge_regression(closure):
    x, y, model = torch.randn(200, 12), torch.randn(200, 10), nn.Linear(12, 10, bias=False)
    optimizer = RGGN(
        model.parameters(), weight_decay=0.5, solver="kronecker", decoupled_weight_decay=False
    )
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda t: min(1, 5 - t / 200))
    for _ in range(1000):
        step(optimizer, lambda: (model(x) - y).square().sum() / 400, closure)
        schedule.step()
    expected = torch.linalg.solve(x.T @ x / 200 + 0.5 * torch.eye(12), x.T @ y / 200)
    assert_near(model.weight.T, expected, 0.01)


def test_a_closure_gives_the_steps_of_the_plain_loop():
    (x, y), models = classes(40), [model := network(), copy.deepcopy(model)]
    pairs = [(m, RGGN(m.parameters(), solver="kronecker")) for m in models]
    assert torch.equal(train(*pairs[0], x, y), train(*pairs[1], x, y, closure=False))


@both_loops
def test_tied_unused_and_channels_last_weights(closure):
    results = []
    for layout in (torch.contiguous_format, torch.channels_last):
        torch.manual_seed(0)
        layer, unused = nn.Conv2d(4, 4, 3, padding=1).double(), nn.Parameter(torch.ones(3, 3))
        optimizer = RGGN([*layer.to(memory_format=layout).parameters(), unused], solver="kronecker")
        for x in torch.randn(20, 8, 4, 5, 5).double():
            step(optimizer, lambda m=layer, x=x: F.mse_loss(m(m(x).tanh()), x), closure)
        results.append(flat(layer.parameters()))
        assert (unused == 1).all()
    assert_near(*results, 1e-6)


@both_loops
def test_small_updates_of_bfloat16_parameters_add_up(closure):
    weight = torch.ones(160, dtype=torch.bfloat16, requires_grad=True)
    optimizer = RGGN([weight], step_scale=0.5)  # Each step is under half a unit in the last place.
    for _ in range(45):
        step(optimizer, lambda: (weight.float() - 2).square().mean(), closure)
    assert (weight > 1.04).all()


@pytest.mark.parametrize("setting", ["autocast", "medium precision"])
def test_the_factors_ignore_autocast_and_reduced_precision(setting):
    def result(reduced):
        torch.manual_seed(0)
        weight = torch.randn(64, 64, requires_grad=True)
        optimizer = RGGN([weight])
        torch.set_float32_matmul_precision("medium" if reduced == "medium precision" else "highest")
        try:
            for _ in range(4):
                weight.grad = torch.randn(64, 64)
                with torch.autocast("cpu", torch.bfloat16, enabled=reduced == "autocast"):
                    optimizer.step()
                    assert torch.is_autocast_enabled("cpu") == (reduced == "autocast")
        finally:
            torch.set_float32_matmul_precision("highest")
        return weight

    assert torch.equal(result(setting), result(None))


def test_a_model_trains_under_autocast_compilation_and_checkpointing():
    (x, y), model = classes(200), mlp(6, 24, 24, 3, activation=nn.ReLU)
    head = torch.compile(model[4], backend="aot_eager")

    def forward(inputs):
        with torch.autocast("cpu", torch.bfloat16):
            return head(checkpoint(model[1:4], model[0](inputs), use_reentrant=True)).float()

    optimizer = RGGN(model.parameters())
    for inputs, labels in zip(x, y, strict=True):
        optimizer.step(lambda a=inputs, b=labels: F.cross_entropy(forward(a), b))
    assert held_out(model) < 0.3


@both_loops
@pytest.mark.parametrize("trouble", ["wild start", "wild batch", "one sample", "dead", "zero"])
def test_awkward_runs_still_learn(trouble, closure):
    model = mlp(4, 24, 24, 1, activation=nn.ReLU)
    x = torch.randn(900, 1, 4) if trouble == "one sample" else torch.randn(300, 32, 4)
    y = x[..., :1].sin() + 0.1 * torch.randn_like(x[..., :1])
    if trouble.startswith("wild"):
        y[0 if trouble == "wild start" else 50] *= 1e6
    with torch.no_grad():
        model[0].bias[:12] -= 100 * (trouble == "dead")
        model[4].weight *= trouble != "zero"
    optimizer = RGGN(model.parameters())
    for inputs, target in zip(x, y, strict=True):
        step(optimizer, lambda a=inputs, b=target: F.mse_loss(model(a), b), closure)
    fresh = torch.randn(1000, 4)
    assert F.mse_loss(model(fresh), fresh[:, :1].sin()) < (
        0.05 if trouble == "one sample" else 0.03
    )


@both_loops
def test_rare_labels_keep_their_share(closure):
    x, model = torch.randn(1200, 16, 4), mlp(4, 24, 1)
    y, optimizer = torch.bernoulli((x[..., :1] - 5).sigmoid()), RGGN(model.parameters())
    for a, b in zip(x, y, strict=True):
        step(optimizer, lambda a=a, b=b: F.binary_cross_entropy_with_logits(model(a), b), closure)
    assert 0.6 < model(x).sigmoid().mean() / y.mean() < 1.5


def test_a_dear_full_batch_starts_cheap_and_still_converges(monkeypatch):
    monkeypatch.setattr(choice, "SMALL_COST", 0)
    monkeypatch.setattr(choice, "_AFFORDABLE", 0)
    x, y, model = torch.randn(300, 120), torch.randn(300, 1), nn.Linear(120, 1, bias=False)
    optimizer, solvers = RGGN(model.parameters()), []
    while not optimizer.converged and len(solvers) < 1000:
        optimizer.step(lambda: F.mse_loss(model(x), y))
        solvers.append(optimizer.last_step.solver)
    assert (solvers[1], solvers[-1], optimizer.converged) == ("secant", "primal", True)
    assert_near(model.weight.T, torch.linalg.lstsq(x, y).solution, 1e-3)


@pytest.mark.parametrize(
    ("budget", "lr", "solver"),
    [(2**31, 1, "secant"), (2**19, 1, "kronecker"), (2**31, 0.1, "kronecker")],
)
def test_a_networks_dear_full_batch_gets_lbfgs_where_that_suits(budget, lr, solver, monkeypatch):
    monkeypatch.setattr(choice, "SMALL_COST", 0)
    x, model, empty = torch.randn(1000, 4), mlp(4, 48, 48, 8), nn.Parameter(torch.zeros(0, 8))
    groups = [
        {"params": model[0].parameters(), "lr": lr},
        {"params": [*model[1:].parameters(), empty]},
    ]
    optimizer = RGGN(groups, memory_budget=budget)
    losses = run(optimizer, lambda: (model(x) - x.repeat(1, 2).sin()).square().mean(), 8)
    assert optimizer.last_step.solver == solver
    assert losses[-1] < losses[0]


def test_a_run_that_moves_to_the_full_batch_gets_exact_steps_again():
    (x, y), model = classes(30), mlp(6, 24, 3)
    train(
        model,
        optimizer := RGGN(model.parameters(), weight_decay=1e-3, decoupled_weight_decay=False),
        x,
        y,
    )
    run(optimizer, lambda: F.cross_entropy(model(x[0]), y[0]), 45)
    assert (optimizer.last_step.method, optimizer.last_step.stochastic) == ("Gauss-Newton", False)


def test_batches_give_the_step_of_the_joined_batch():
    (x, y), results = classes(12), []
    for parts in (None, [slice(5), slice(5, None)]):
        torch.manual_seed(0)
        model = mlp(6, 8, 3).double()
        optimizer = RGGN(model.parameters(), solver="kronecker", stochastic=True)
        for a, b in zip(x.double(), y, strict=True):
            optimizer.step(
                lambda i=slice(None), m=model, a=a, b=b: F.cross_entropy(m(a[i]), b[i]),
                batches=parts,
            )
        results.append(flat(model.parameters()))
    assert_near(*results, 1e-6)


def test_a_run_moves_between_the_two_loops():
    (x, y), model = classes(300), network()
    optimizer = RGGN(model.parameters())
    for part in range(6):
        train(model, optimizer, x[part::6], y[part::6], closure=part % 2)
    assert held_out(model) < 0.3


def test_accumulation_clipping_and_a_gradient_scaler():
    (x, y), results = classes(8), []
    for scaler in (torch.amp.GradScaler("cpu", enabled=False), torch.amp.GradScaler("cpu")):
        torch.manual_seed(0)
        model = mlp(6, 8, 3)
        optimizer, before = RGGN(model.parameters()), flat(model.parameters())
        for a, b in zip(x, y, strict=True):
            optimizer.zero_grad()
            for rows in (slice(16), slice(16, None)):
                scaler.scale(F.cross_entropy(model(a[rows]), b[rows])).backward()
            scaler.unscale_(optimizer)
            nn.utils.clip_grad_norm_(model.parameters(), 0.1)
            scaler.step(optimizer)
            scaler.update()
        results.append(flat(model.parameters()) - before)
        assert optimizer.last_step.gradient_norm == pytest.approx(0.1, rel=1e-3)
    assert_near(*results, 1e-4)


def test_a_cheap_step_runs_the_closure_once_and_reads_the_device_once(monkeypatch):
    (x, y), model, calls, reads = classes(13), network(), [], []
    train(model, optimizer := RGGN(model.parameters()), x[:12], y[:12])
    monkeypatch.setattr(update, "reads_are_free", lambda device: False)
    tolist = torch.Tensor.tolist
    monkeypatch.setattr(torch.Tensor, "tolist", lambda t: reads.append(t) or tolist(t))

    class Reads(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            if func in (torch.ops.aten._local_scalar_dense.default, torch.ops.aten.equal.default):
                reads.append(func)
            return func(*args, **kwargs or {})

    with Reads():
        optimizer.step(lambda: calls.append(0) or F.cross_entropy(model(x[-1]), y[-1]))
    assert (len(calls), len(reads)) == (1, 1)


@both_loops
def test_entries_without_a_gradient_stay_where_they_are(closure):
    model = nn.Sequential(nn.Embedding(50, 8, padding_idx=0), nn.Linear(8, 6))
    mask, weight = torch.rand(6, 8) < 0.5, model[1].weight
    weight.register_hook(lambda gradient: gradient * mask)
    before, x = weight.clone(), torch.randint(50, (40, 64))
    train(model, RGGN(model.parameters()), x, x % 6, closure)
    assert not model[0].weight[0].any()
    assert torch.equal(weight != before, mask)


def test_a_derivative_through_fused_attention():
    layer = nn.MultiheadAttention(8, 2, batch_first=True)
    optimizer = RGGN(layer.parameters(), solver="kronecker")

    def loss(x):
        output = layer(x.requires_grad_(), x, x, need_weights=False)[0]
        (slope,) = torch.autograd.grad(output.sum(), x, create_graph=True)
        return (slope - 1).square().mean()

    losses = [optimizer.step(lambda x=x: loss(x)) for x in torch.randn(40, 4, 5, 8)]
    assert losses[-1] < losses[0] / 2


def test_the_papers_rules_take_no_kronecker_steps():
    with pytest.raises(ValueError, match="needs an exact solver"):
        RGGN(network().parameters(), solver="kronecker", step_control="paper")


def test_a_parameter_that_is_frozen_in_a_run_stays_where_it_is():
    model, (x, y) = network(), classes(16)
    optimizer = RGGN(model.parameters())
    for i in range(16):
        if i == 8:
            frozen = model[0].weight.requires_grad_(False).clone()
        optimizer.step(lambda i=i: F.cross_entropy(model(x[i]), y[i]))
    assert torch.equal(model[0].weight, frozen)


@pytest.mark.parametrize(("widths", "solver"), [((4, 8, 3), "kronecker"), ((4, 3), "primal")])
def test_a_tiny_network_on_changing_batches_gets_cheap_steps_unlike_a_linear_model(widths, solver):
    model = mlp(*widths)
    optimizer = RGGN(model.parameters())
    for x in torch.randn(6, 16, 4):
        optimizer.step(lambda x=x: F.cross_entropy(model(x), x[:, :3].argmax(1)))
    assert optimizer.last_step.solver == solver
