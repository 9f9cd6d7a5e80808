"""Which method a problem gets, how its closure is run, and what the user is told."""

import functools
import re
import types

import pytest
import torch
import torch.nn.functional as F
import torch.utils.checkpoint
from torch import nn

from tests.contract.common import every_optimizer, regression
from tests.helpers import assert_near, flat, mlp, run
from torch_gn import RGGN, ProxLinear, explain, rollout


def solvers(optimizer, closures):
    found = []
    for closure in closures:
        optimizer.step(closure)
        found.append(optimizer.last_step.solver)
    return found


def test_a_network_on_fixed_data_gets_one_short_kronecker_step_and_then_exact_ones():
    model, _, _, closure = regression(100)
    optimizer, start = RGGN(model.parameters()), flat(model.parameters())
    assert solvers(optimizer, [closure]) == ["kronecker"]
    assert (flat(model.parameters()) - start).norm() < 0.01 * start.norm()
    assert solvers(optimizer, [closure] * 2) == ["primal"] * 2
    assert solvers(RGGN(model.parameters(), stochastic=False), [closure]) == ["primal"]


def test_on_batches_a_closure_gets_a_real_backward_pass_and_the_steps_of_a_plain_loop():
    x = torch.randn(30, 16, 6)

    def trained(with_closure):
        torch.manual_seed(0)
        model = nn.Sequential(mlp(6, 24, 24), nn.BatchNorm1d(24), nn.Dropout(), nn.Linear(24, 3))
        optimizer, passes = RGGN(model.parameters()), []
        model[3].weight.register_post_accumulate_grad_hook(passes.append)
        for batch in x:

            def closure(batch=batch):
                optimizer.zero_grad()
                F.cross_entropy(model(batch), batch[:, :3].argmax(1)).backward()

            if with_closure:
                optimizer.step(closure)
            else:
                closure()
                optimizer.step()
        assert len(passes) == len(x)
        return flat([*model.parameters(), *model.buffers(), torch.rand(1)])

    assert torch.equal(trained(True), trained(False))


def test_a_closure_that_takes_a_derivative_or_simulates_gets_an_exact_first_step():
    model, t = mlp(1, 8, 1), torch.rand(20, 1, requires_grad=True)

    def equation():
        (slope,) = torch.autograd.grad(model(t).sum(), t, create_graph=True)
        ((slope - 1).square().mean() + model(t[:1]).square().mean()).backward()

    pushes = nn.Parameter(torch.zeros(120, 1))

    def steering():
        return (rollout(lambda x, u: x + u.sin(), torch.zeros(1), pushes) - 1).square().sum()

    assert solvers(RGGN(model.parameters()), [equation]) == ["primal"]
    assert solvers(RGGN([pushes]), [steering]) == ["riccati"]


@pytest.mark.parametrize(("noise", "last"), [(0.3, "kronecker"), (0.0, "dual")])
def test_batches_get_exact_steps_only_while_the_loss_shows_no_floor(noise, last):
    model, x = mlp(2, 16, 16, 1), 2 * torch.rand(250, 64, 2) - 1
    y = torch.sin(3 * x[..., :1]) * x[..., 1:] + noise * torch.randn(250, 64, 1)
    closures = [lambda a=a, b=b: F.mse_loss(model(a), b) for a, b in zip(x, y, strict=True)]
    found = solvers(RGGN(model.parameters()), closures)
    assert set(found[:10]) == {"kronecker"}
    assert set(found[-50:]) == {last}


def test_a_failure_in_the_test_of_the_data_leaves_the_step_whole():
    model, x, y, _ = regression()
    twin, batches = regression()[0], [x]
    RGGN(model.parameters()).step(lambda: F.mse_loss(model(batches.pop()), y))
    RGGN(twin.parameters()).step(lambda: F.mse_loss(twin(x), y))
    assert torch.equal(flat(model.parameters()), flat(twin.parameters()))


@every_optimizer
def test_every_step_has_a_reason_that_the_explanation_repeats(build):
    model, _, _, closure = regression()
    optimizer, reasons = build(model.parameters()), set()
    assert "no step yet" in explain(optimizer)
    for _ in range(3):
        optimizer.step(closure)
        reasons.add(optimizer.last_step.reason)
    (resumed := build(model.parameters())).load_state_dict(optimizer.state_dict())
    assert explain(resumed) == explain(types.SimpleNamespace(optimizer=optimizer))
    assert all(" because " in reason and reason in explain(resumed) for reason in reasons)
    assert "Loss: squares." in explain(resumed)


def test_the_reason_states_the_fact_that_decided():
    model = mlp(6, 40, 3)
    optimizer = RGGN(model.parameters())
    for x in torch.randn(8, 32, 6):
        optimizer.step(lambda x=x: F.cross_entropy(model(x), x[:, :3].argmax(1)))
    assert optimizer.last_step.reason == "Kronecker steps, because the data changes."
    run(optimizer := RGGN(model.parameters()), lambda: model(x).square().mean(), 2)
    assert re.search(r"Exact steps, .* costs about \d+ gradient", optimizer.last_step.reason)
    optimizer.step()
    assert "no closure" in optimizer.last_step.reason
    with pytest.raises(TypeError, match="optimizer of torch_gn"):
        explain(torch.optim.SGD(model.parameters()))


def functions_of_torch():
    owners = torch.autograd, torch.utils.checkpoint, torch.utils.checkpoint.CheckpointFunction
    owners += (torch.nn.modules.module,)
    return [{k: v for k, v in vars(owner).items() if callable(v)} for owner in owners]


@pytest.mark.parametrize("solver", ["auto", "primal", "kronecker"])
@pytest.mark.parametrize("batches", [None, [0, 1]])
def test_an_ordinary_step_replaces_no_function_of_torch(solver, batches):
    model, seen = mlp(6, 24, 3), []
    optimizer, expected = RGGN(model.parameters(), solver=solver), functions_of_torch()

    def closure(*_):
        seen.append(functions_of_torch() == expected)
        F.cross_entropy(model(x), x[:, :3].argmax(1)).backward()

    for x in torch.randn(8, 16, 6):  # noqa: B007
        assert optimizer.step(closure, batches=batches) > 0
    assert set(seen) == {True}


@pytest.mark.filterwarnings("ignore:None of the inputs")
def test_a_reentrant_checkpoint_around_the_whole_model_is_noticed():
    model, x, y, plain = regression()
    expected, before = (
        run(RGGN(model.parameters(), stochastic=False), plain, 3),
        functions_of_torch(),
    )
    model = regression()[0]

    def closure():
        return F.mse_loss(torch.utils.checkpoint.checkpoint(model, x, use_reentrant=True), y)

    assert run(RGGN(model.parameters(), stochastic=False), closure, 3) == expected
    assert functions_of_torch() == before


@pytest.mark.parametrize("batches", [None, [0, 1]])
def test_a_reentrant_checkpoint_may_begin_in_the_middle_of_a_run(batches):
    def trained(begins):
        torch.manual_seed(0)
        model = mlp(6, 24, 3)
        optimizer = RGGN(model.parameters())
        for step, x in enumerate(torch.randn(20, 16, 6)):

            def closure(*_, x=x, saving=step >= begins):
                first = functools.partial(
                    torch.utils.checkpoint.checkpoint, model[0], use_reentrant=True
                )
                hidden = first(x.clone().requires_grad_()) if saving else model[0](x)
                return F.cross_entropy(model[1:](hidden), x[:, :3].argmax(1))

            optimizer.step(closure, batches=batches)
        return flat(model.parameters())

    assert_near(trained(10), trained(20))


def test_a_batch_without_a_gradient_is_a_step_that_rests():
    model, x = mlp(6, 24, 1), torch.randn(12, 16, 6)
    optimizer = ProxLinear(model.parameters())
    for step, inputs in enumerate(x):
        margin = 100 if step < 11 else -100
        optimizer.step(lambda _, a=inputs, m=margin: (m - model(a)).relu().mean(), batches=[0, 1])
    assert not optimizer.last_step.accepted
    assert "the gradient is zero" in optimizer.last_step.reason


@pytest.mark.parametrize("batches", [None, torch.arange(2000).chunk(2)], ids=["whole", "batches"])
@pytest.mark.parametrize("kind", ["tensors", "parameters", "embeddings"])
def test_tables_with_columns_of_unlike_units_keep_their_good_start(kind, batches):
    true_lenses = torch.tensor([400.0, 1e-6]) * (1 + 0.1 * torch.rand(60, 2))
    true_places = 1 + torch.rand(200, 2)
    which, where = torch.randint(60, (2000,)), torch.arange(2000) % 200

    def pictures(lenses, places):
        flat = lenses[:, :1] * places
        return flat * (1 + lenses[:, 1:] * flat.square().sum(1, keepdim=True))

    seen = pictures(true_lenses[which], true_places[where])
    starts = true_lenses * (1 + 0.01 * torch.randn(60, 2)), true_places
    tables = [nn.Embedding.from_pretrained(start.clone(), freeze=False) for start in starts]
    weights = [table.weight for table in tables]
    if kind == "tensors":
        weights = [weight.detach().requires_grad_() for weight in weights]
    lenses, places = tables if kind == "embeddings" else (w.__getitem__ for w in weights)

    def loss(rows=...):
        return F.mse_loss(pictures(lenses(which[rows]), places(where[rows])), seen[rows])

    optimizer = RGGN(weights)
    first = float(optimizer.step(loss, batches=batches))
    assert not optimizer.last_step.accepted
    assert torch.equal(weights[0], starts[0])
    losses = run(optimizer, loss, 12, batches=batches)
    assert max(losses) == losses[0]
    assert losses[-1] < (1e-2 if batches else 1e-6) * first  # Batches get no sparse solver.
