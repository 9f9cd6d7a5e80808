import copy
import functools
import itertools

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.contract.common import every_optimizer, regression
from tests.contract.test_models import Counter
from tests.contract.test_state import assert_same
from tests.helpers import mlp
from torch_gn import GRLM, RGGN, MultipleShootingALM, ProxLinear

BAD_CLOSURES = {
    "return loss": lambda model, x: model(x).sum() and None,
    "without .item": lambda model, x: model(x).square().mean().item(),
    "must be a scalar": lambda model, x: model(x).square(),
    "detached": lambda model, x: model(x).square().mean().detach(),
    "composite": lambda model, x: model(x).sin().mean(),
    "loss is nan": lambda model, x: model(x * torch.nan).square().mean(),
    "loss is inf": lambda model, x: (model(x) + torch.inf).square().mean(),
    "gradient is nan": lambda model, x: ((0 * model(x)).sqrt() + 1).square().mean(),
    "does not depend": lambda model, x: mlp(3, 2)(x).square().mean(),
}


def snapshot(model, optimizer):
    gradients = [p.grad for p in model.parameters()]
    return copy.deepcopy([model.state_dict(), optimizer.state_dict(), gradients])


def counted_model():
    return nn.Sequential(nn.Linear(3, 6), nn.Tanh(), Counter(), nn.Linear(6, 2))


@every_optimizer
@pytest.mark.parametrize("message", BAD_CLOSURES)
def test_a_bad_closure_gets_an_error_and_changes_nothing(build, message):
    model, x, _, _ = regression(model=counted_model())
    optimizer = build(model.parameters())
    before = snapshot(model, optimizer)
    if message == "composite" and build is RGGN:
        optimizer = RGGN(model.parameters(), step_control="paper")  # The default takes any loss.
        before = snapshot(model, optimizer)
    if message == "composite" and build is ProxLinear:  # So do its Kronecker steps.
        optimizer = ProxLinear(model.parameters(), stochastic=False)
        before = snapshot(model, optimizer)
    with pytest.raises((ValueError, TypeError), match=message):
        optimizer.step(lambda: BAD_CLOSURES[message](model, x))
    assert_same(snapshot(model, optimizer), before)


@pytest.mark.parametrize("build", [GRLM, lambda p: RGGN(p, solver="primal")])
def test_outputs_from_outside_the_closure_are_refused_where_steps_must_be_exact(build):
    model, x, y, _ = regression()
    outputs = model(x)
    with pytest.raises(ValueError, match="Call the model inside"):
        build(model.parameters()).step(lambda: F.mse_loss(outputs, y))


@every_optimizer
def test_no_closure_shows_the_fix(build):
    if build is RGGN:  # The default needs none.
        build = functools.partial(RGGN, solver="primal")
    with pytest.raises(TypeError, match=r"optimizer.step\(closure\)"):
        build(mlp(3, 4, 2).parameters()).step()


@every_optimizer
@pytest.mark.parametrize("error", [KeyboardInterrupt, RuntimeError])
def test_an_exception_in_any_call_restores_everything(build, error):
    model, _, _, plain = regression(model=counted_model())
    optimizer = build(model.parameters())
    optimizer.step(plain)
    before = snapshot(model, optimizer)
    for failing in itertools.count():
        calls = itertools.count()

        def closure(calls=calls, failing=failing):
            optimizer.zero_grad()
            loss = plain()
            if next(calls) == failing:
                raise error("stop")
            return loss

        try:
            optimizer.step(closure)
        except error:
            assert_same(snapshot(model, optimizer), before)
        else:
            break
    assert failing >= 1
    assert "forward" not in vars(model)
    assert not nn.modules.module._global_forward_pre_hooks


@every_optimizer
@pytest.mark.parametrize(
    "options",
    [
        {"lr": -1.0},
        {"lr": float("nan")},
        {"weight_decay": -0.1},
        {"stochastic": "yes"},
        {"memory_budget": 0},
    ],
)
def test_an_invalid_option_is_named(build, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        build(mlp(3, 4, 2).parameters(), **options)


@pytest.mark.parametrize(
    ("build", "options"),
    [
        (RGGN, {"solver": "qr"}),
        (RGGN, {"step_control": "fast"}),
        (RGGN, {"damping": 0}),
        (RGGN, {"inner_iterations": 2.5}),
        (GRLM, {"refresh_every": 0}),
        (GRLM, {"c": -1}),
        (ProxLinear, {"solver": "cg"}),
        (ProxLinear, {"bounds": (1, 0)}),
        (ProxLinear, {"l1_penalty": -1}),
        (ProxLinear, {"variance_reduction": True}),
        (MultipleShootingALM, {"tolerance": 0}),
    ],
)
def test_an_invalid_option_of_one_optimizer_is_named(build, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        build(mlp(3, 4, 2).parameters(), **options)


@every_optimizer
def test_unsupported_parameters(build):
    for dtype in [torch.float16, torch.bfloat16, torch.complex64] * (build is not RGGN):
        with pytest.raises(ValueError, match="dtype"):
            build([torch.ones(2, dtype=dtype, requires_grad=True)])
    optimizer = build([torch.ones(2, requires_grad=True)])
    with pytest.raises(ValueError, match="several devices"):
        optimizer.add_param_group({"params": [torch.ones(2, device="meta", requires_grad=True)]})
    with pytest.raises(ValueError, match="one parameter group"):
        optimizer.add_param_group({"params": [torch.ones(2)], "stochastic": True})
    assert len(optimizer.param_groups) == 1


@pytest.mark.parametrize(
    ("build", "options"),
    [
        (RGGN, {"solver": "primal"}),
        (RGGN, {"solver": "dual"}),
        (GRLM, {}),
        (ProxLinear, {"solver": "exact"}),
        (MultipleShootingALM, {}),
        (MultipleShootingALM, {"solver": "dynamic"}),
    ],
)
def test_a_dense_solver_is_refused_before_it_allocates(build, options):
    # Either Gram matrix would take over 100 GB.
    model, x = mlp(1, 1, 2, 60_000), torch.randn(3, 1)
    with pytest.raises(ValueError, match="memory_budget"):
        build(model.parameters(), **options).step(lambda: model(x).square().mean())


@pytest.mark.parametrize(("build", "solver"), [(RGGN, "cg"), (ProxLinear, "casimir")])
def test_auto_keeps_to_the_budget(build, solver):
    model, _, _, closure = regression()
    optimizer = build(model.parameters(), memory_budget=1000, stochastic=False)
    before = optimizer.step(closure)
    assert (optimizer.last_step.solver, optimizer.last_step.jacobian) == (solver, "matrix-free")
    assert closure() < before


@every_optimizer
def test_batches_must_be_readable_again(build):
    model, x, y, _ = regression()
    optimizer = build(model.parameters())
    with pytest.raises(TypeError, match="DataLoader or a list"):
        optimizer.step(lambda i: F.mse_loss(model(x[i]), y[i]), batches=iter([slice(3)]))
    with pytest.raises(ValueError, match="empty"):
        optimizer.step(lambda i: F.mse_loss(model(x[i]), y[i]), batches=[])
