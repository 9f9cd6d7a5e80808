import random
import warnings

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.checkpoint import checkpoint

from tests.contract.common import OPTIMIZERS, any_model, every_optimizer, regression
from tests.helpers import assert_near, flat, gradient, mlp, run
from tests.zoo import ZOO
from torch_gn import StepRecord


@any_model
@pytest.mark.parametrize("name", ZOO)
def test_any_model_trains(build, name, device):
    parameters, outputs = ZOO[name]()
    target = 0.5 * outputs().detach() + 0.3

    def closure():
        torch.manual_seed(5)
        return F.mse_loss(outputs(), target)

    losses = run(build(parameters), closure, 6)
    assert closure() < 0.65 * losses[0]


@every_optimizer
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.own_precision
def test_both_precisions_train_and_report(build, dtype, device):
    model, _, _, closure = regression(model=mlp(3, 6, 5, 2).to(dtype))
    optimizer = build(model.parameters())
    assert isinstance(optimizer, torch.optim.Optimizer)
    assert (optimizer.last_step, optimizer.converged) == (None, False)
    before = closure().detach()
    returned = optimizer.step(closure)
    assert returned == before
    assert (returned.dtype, returned.requires_grad) == (dtype, False)
    assert isinstance(optimizer.last_step, StepRecord)
    run(optimizer, closure, 40)
    assert closure() < 0.4 * before


@every_optimizer
def test_no_tensor_is_made_on_the_default_device(build):
    model, x, y, closure = regression()
    optimizer = build(model.parameters())
    with torch.device("meta"):
        for _ in range(3):
            optimizer.step(closure)
        for rows in (slice(10), slice(10, None), slice(10)):
            optimizer.step(lambda rows=rows: F.cross_entropy(model(x[rows]), y[rows].argmax(1)))
    assert flat(model.parameters()).isfinite().all()


@every_optimizer
def test_closure_forms_agree_and_leave_the_gradient(build):
    results = []
    for form in ("plain", "backward", "split backward", "float", "in place"):
        model, _, _, plain = regression()
        optimizer = build(model.parameters())

        def closure(form=form, plain=plain, optimizer=optimizer):
            if form == "plain":
                return plain()
            optimizer.zero_grad(set_to_none=form != "in place")
            loss = plain()
            if form == "split backward":
                (loss / 2).backward(retain_graph=True)
                torch.autograd.backward(loss, torch.full_like(loss, 0.5))
            else:
                loss.backward()
            return loss.item() if form == "float" else loss

        for _ in range(2):
            expected = gradient(plain(), list(model.parameters()))
            optimizer.step(closure)
            assert_near(flat(p.grad for p in model.parameters()), expected)
        results.append(flat(model.parameters()))
    for result in results[1:]:
        assert_near(result, results[0], 1e-7)


@every_optimizer
def test_frozen_parameters_stay_and_may_thaw(build):
    model, _, _, closure = regression()
    model[0].requires_grad_(False)
    frozen, optimizer = flat(model[0].parameters()), build(model.parameters())
    run(optimizer, closure, 3)
    assert torch.equal(flat(model[0].parameters()), frozen)
    assert model[0].weight.grad is None
    model[0].requires_grad_(True)
    optimizer.step(closure)
    assert not torch.equal(flat(model[0].parameters()), frozen)


@any_model
def test_an_unused_parameter_stays_without_a_gradient(build):
    model, _, _, closure = regression()
    unused = torch.ones(3, requires_grad=True)
    run(build([*model.parameters(), unused]), closure, 3)
    assert unused.tolist() == [1, 1, 1]
    assert unused.grad is None


@every_optimizer
def test_another_optimizer_gets_the_gradient_of_its_share(build):
    model, _, _, plain = regression()
    ours, theirs = build(model[2:].parameters()), torch.optim.Adam(model[0].parameters(), 0.01)

    def closure():
        model.zero_grad()
        loss = plain()
        loss.backward()
        return loss

    first = float(plain().detach())
    for _ in range(30):
        expected = gradient(plain(), list(model[0].parameters()))
        ours.step(closure)
        assert_near(flat(p.grad for p in model[0].parameters()), expected)
        theirs.step()
    assert plain() < 0.7 * first


@every_optimizer
def test_add_param_group(build):
    model, _, _, closure = regression()
    optimizer, before = build(model[2:].parameters()), flat(model[0].parameters())
    run(optimizer, closure, 2)
    optimizer.add_param_group({"params": model[0].parameters(), "weight_decay": 1e-3})
    optimizer.step(closure)
    assert not torch.equal(flat(model[0].parameters()), before)


@every_optimizer
def test_step_scale_multiplies_the_step_by_group_and_schedulers_work(build):
    moves = []
    for rate in (1.0, 0.25):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(3, 4).requires_grad_(False), nn.Tanh(), nn.Linear(4, 2))
        closure = regression(model=model)[3]
        moving = {"params": [model[2].weight], "step_scale": rate}
        optimizer = build([moving, {"params": [model[2].bias], "lr": 0.0}])
        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda _: 1e-3)
        before = flat(model[2].parameters())
        optimizer.step(closure)
        scheduler.step()
        moves.append(flat(model[2].parameters()) - before)
    assert not moves[0][-2:].any()
    assert moves[0].any()
    assert_near(moves[1], moves[0] / 4)


class Counter(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("replaced", torch.zeros(()))
        self.register_buffer("updated", torch.zeros(()))

    def forward(self, x):
        self.replaced = self.replaced + 1
        self.updated += 1
        return x


@every_optimizer
def test_draws_repeat_within_a_step_and_buffers_advance_once(build):
    model = nn.Sequential(nn.Linear(3, 6), nn.Tanh(), Counter(), nn.Dropout(0.1), nn.Linear(6, 2))
    _, x, y, _ = regression(model=model)
    optimizer, generator, seen = build(model.parameters()), torch.Generator(), []

    def closure():
        draws = (
            torch.rand(()),
            torch.rand((), generator=generator),
            random.random(),
            np.random.rand(),
        )
        seen[-1].add((*map(float, draws), float(model[2].replaced), float(model[2].updated)))
        return F.mse_loss(model(x), y)

    for step in range(1, 4):
        seen.append(set())
        optimizer.step(closure)
        assert len(seen[-1]) == 1
        assert model[2].replaced == model[2].updated == step
    assert all(len(set(column)) == 3 for column in zip(*(s.pop() for s in seen), strict=True))


@any_model
def test_batch_norm_statistics_are_those_of_one_forward_pass(build):
    def network():
        torch.manual_seed(0)
        return nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Tanh(), nn.Linear(4, 2))

    model, x, _, closure = regression(model=network())
    twin = network()
    twin(x)
    build(model.parameters()).step(closure)
    assert torch.equal(flat(model.buffers()), flat(twin.buffers()))


@every_optimizer
def test_a_compiled_model_steps_like_the_plain_one(build):
    results = []
    for compiled in (False, True):
        model, x, y, _ = regression()
        forward = torch.compile(model, backend="aot_eager") if compiled else model
        optimizer = build(forward.parameters())
        run(optimizer, lambda f=forward, x=x, y=y: F.mse_loss(f(x), y), 2)
        results.append(flat(model.parameters()))
    assert torch.equal(*results)


@any_model
@pytest.mark.parametrize("reentrant", [False, True])
def test_checkpointing_steps_like_the_plain_model(build, reentrant):
    plain, x, y, closure = regression()
    run(build(plain.parameters()), closure, 2)
    model = regression()[0]

    def saved_memory():
        return F.mse_loss(checkpoint(model[1:], model[0](x), use_reentrant=reentrant), y)

    run(build(model.parameters()), saved_memory, 2)
    assert_near(flat(model.parameters()), flat(plain.parameters()), 1e-6)


@every_optimizer
@pytest.mark.parametrize("around_step", [False, True])
@pytest.mark.own_precision
def test_bfloat16_autocast(build, around_step, device):
    model, x, y, plain = regression(model=mlp(3, 6, 5, 2).float())
    optimizer, first, dtypes = build(model.parameters()), float(plain().detach()), set()

    def closure():
        with (
            torch.autocast(device.type, torch.bfloat16) if not around_step else torch.enable_grad()
        ):
            output = model(x)
            dtypes.add(output.dtype)
            return F.mse_loss(output, y)

    with torch.autocast(device.type, torch.bfloat16, enabled=around_step):
        run(optimizer, closure, 40)
    assert dtypes == {torch.bfloat16}
    assert plain() < 0.5 * first


@every_optimizer
def test_complex_residuals(build):
    model, x, y, _ = regression()
    target = torch.view_as_complex(y)

    def closure():
        return (torch.view_as_complex(model(x)) * 1j - target).abs().square().mean()

    assert run(build(model.parameters()), closure, 40)[0] > 2 * closure()


@every_optimizer
def test_stepping_on_at_a_solution_costs_one_closure_call(build):
    model = nn.Sequential(nn.Linear(3, 4).requires_grad_(False), nn.Tanh(), nn.Linear(4, 2))
    _, x, y, closure = regression(model=model)
    optimizer, calls = build(model.parameters()), []
    run(optimizer, closure, 2000)
    assert optimizer.converged
    optimizer.step(closure)
    solution = flat(model.parameters())
    optimizer.step(lambda: calls.append(0) or closure())
    assert (len(calls), optimizer.converged, optimizer.last_step.accepted) == (1, True, False)
    assert torch.equal(flat(model.parameters()), solution)
    optimizer.step(lambda: F.mse_loss(model(x), y + 1))
    assert not optimizer.converged


@pytest.mark.parametrize("name", ["rggn", "grlm", "prox-linear"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_badly_scaled_fit_is_not_given_up(name, dtype):
    t = torch.linspace(0, 1000, 50, dtype=torch.float32)
    p = torch.tensor([1000, 0.001], dtype=dtype, requires_grad=True)
    y = 5000 * (-0.003 * t).exp()
    run(OPTIMIZERS[name]([p]), lambda: F.mse_loss(p[0] * (-p[1] * t).exp(), y), 200)
    assert_near(p, [5000, 0.003], 1e-4)


@every_optimizer
@pytest.mark.parametrize("rate", [{"lr": 0.0}, {"step_scale": 1e-8}], ids=["zero", "tiny"])
@pytest.mark.own_precision
def test_a_warm_up_from_a_tiny_rate_is_no_convergence(build, rate):
    model, _, _, closure = regression(model=mlp(3, 6, 5, 2).float())
    optimizer = build(model.parameters(), **rate)
    assert len(run(optimizer, closure, 3)) == 3
    assert not optimizer.converged


@any_model
def test_the_tip_of_a_root_mean_square_is_a_solution(build):
    w = torch.ones(3, requires_grad=True)
    optimizer = build([w])
    optimizer.step(lambda: (2 * w - 2).square().mean().sqrt())
    assert optimizer.converged
    assert w.tolist() == [1, 1, 1]


@any_model
def test_the_buffers_of_a_scripted_module_advance_once(build):
    inner = nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Tanh(), nn.Linear(4, 2))
    model, _, _, closure = regression(model=torch.jit.script(inner))
    run(build(model.parameters()), closure, 3)
    assert dict(model.named_buffers())["1.num_batches_tracked"] == 3


@any_model
def test_a_step_leaves_the_warning_filters_and_once_only_warnings_alone(build):
    model, _, _, plain = regression(model=nn.Sequential(nn.Linear(3, 2), nn.BatchNorm1d(2)))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        filters = list(warnings.filters)
        run(build(model.parameters()), lambda: warnings.warn("once", stacklevel=1) or plain(), 3)
        assert warnings.filters == filters
    assert [str(warning.message) for warning in caught] == ["once"]


@every_optimizer
def test_exact_steps_switch_reduced_precision_off_and_back(build):
    model, _, _, plain = regression(model=mlp(3, 6, 5, 2).float())
    seen, setting = set(), torch.get_float32_matmul_precision
    torch.set_float32_matmul_precision("high")
    try:
        optimizer = build(model.parameters(), stochastic=False)
        run(optimizer, lambda: seen.add(setting()) or plain(), 2)
        assert (seen, setting()) == ({"highest"}, "high")
    finally:
        torch.set_float32_matmul_precision("highest")


@any_model
@pytest.mark.parametrize("layer", ["attention", "LSTM"])
@pytest.mark.own_precision
def test_a_checkpoint_around_a_fused_kernel_steps_like_the_plain_model(build, layer):
    results = []
    for call in (lambda f, x: f(x), lambda f, x: checkpoint(f, x, use_reentrant=False)):
        torch.manual_seed(0)
        x = torch.randn(5, 3, 4, dtype=torch.float32)
        attention = nn.TransformerEncoderLayer(4, 2, 4, dropout=0, batch_first=True)
        model = (attention if layer == "attention" else nn.LSTM(4, 4, batch_first=True)).float()
        forward = model if layer == "attention" else lambda x, model=model: model(x)[0]
        run(
            build(model.parameters()),
            lambda c=call, f=forward, x=x: F.mse_loss(c(f, x), x.sin()),
            1,
        )
        results.append(flat(model.parameters()))
    assert_near(*results, 1e-4)


@every_optimizer
def test_a_compiled_step_is_the_plain_one(build):
    results = []
    for wrap in (lambda step: step, lambda step: torch.compile(step, backend="eager")):
        model, _, _, closure = regression()
        step = wrap(build(model.parameters()).step)
        for _ in range(2):
            step(closure)
        results.append(flat(model.parameters()))
    assert torch.equal(*results)
