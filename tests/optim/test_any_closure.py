"""Default RGGN under closures, losses and parameters that were written for L-BFGS."""

import copy

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.helpers import assert_near, flat, gradient, linearized, mlp, run
from torch_gn import GRLM, RGGN


def linear_fit():
    x, model = torch.randn(50, 4), nn.Linear(4, 1, bias=False)
    y = x.sum(1, keepdim=True) + torch.randn(50, 1)
    return model, x, y, lambda: F.mse_loss(model(x), y)


def quadratic_form(w, x):
    return w @ (x.T @ x / len(x)) @ w / 2 - x[0] @ w


def gaussian_process(w, x):
    size, length, noise = F.softplus(w[:3])
    t, y = x[:, 0], x[:, 0].sin() + 0.2 * x[:, 1]
    kernel = size * torch.exp(-(((t[:, None] - t) / length) ** 2) / 2) + noise * torch.eye(len(x))
    return (y @ torch.linalg.solve(kernel, y) + kernel.logdet()) / len(x)


def probit(w, x):
    return -torch.special.log_ndtr(x[:, :3] @ w[:3] * (x[:, 0] + x[:, 3]).sign()).mean()


@pytest.mark.filterwarnings("ignore:RGGN knows no curvature")
@pytest.mark.parametrize("loss", [quadratic_form, gaussian_process, probit])
def test_an_unusual_loss_reaches_the_minimum_of_lbfgs(loss):
    x, (w, theirs) = torch.randn(60, 4), (torch.zeros(4, requires_grad=True) for _ in range(2))
    peer = torch.optim.LBFGS([theirs], max_iter=200, line_search_fn="strong_wolfe")
    peer.step(lambda: peer.zero_grad() or (value := loss(theirs, x)).backward() or value)
    optimizer = RGGN([w])
    optimizer.step(lambda: loss(w, x))
    known = loss is quadratic_form
    assert optimizer.last_step.method == ("Gauss-Newton" if known else "L-BFGS, not Gauss-Newton")
    run(optimizer, lambda: loss(w, x), 4)
    twin, resumed = copy.deepcopy((w, optimizer))
    for pair in ((w, optimizer), (twin, resumed)):
        run(pair[1], lambda w=pair[0]: loss(w, x), 80)
    assert optimizer.converged
    assert loss(w, x) < loss(theirs, x) + 1e-8
    assert torch.equal(w, twin)


def test_an_unknown_loss_trains_on_mini_batches():
    model, x = mlp(4, 24, 4), torch.randn(150, 32, 4)
    optimizer = RGGN(model.parameters())
    losses = [optimizer.step(lambda b=b: -F.cosine_similarity(model(b), b).mean()) for b in x]
    assert losses[-1] < -0.98
    assert optimizer.last_step.method == "preconditioned gradient, not Gauss-Newton"


def test_a_kink_trains_and_names_prox_linear_once():
    model, x, _, _ = linear_fit()
    with pytest.warns(UserWarning, match="ProxLinear") as caught:
        losses = run(RGGN(model.parameters()), lambda: F.l1_loss(model(x), x[:, :1]), 30)
    assert (len(caught), losses[-1] < 1e-2) == (1, True)


@pytest.mark.parametrize("use", ["read", "clip", "by hand", "observe", "discard", "other inputs"])
def test_a_closure_that_leaves_the_gradients_direction_keeps_exact_steps(use):
    model, x, y, plain = linear_fit()
    weight, seen, other = model.weight, [], torch.ones(1, requires_grad=True)
    if use == "observe":
        weight.register_post_accumulate_grad_hook(lambda p: seen.append(p.grad.clone()))

    def closure():
        if use == "discard":
            (model(x) - 9).square().mean().backward()
        model.zero_grad()
        loss = plain()
        if use == "by hand":
            (weight.grad,) = torch.autograd.grad(loss, weight)
        else:
            loss.backward()
        if use == "read":
            seen.append(weight.grad.clone())
        if use == "clip":
            nn.utils.clip_grad_norm_(weight, 1e-3)
        if use == "other inputs":
            (other * model(x)).square().mean().backward(inputs=[other])
        return loss

    optimizer, first = RGGN([weight]), gradient(plain(), [weight])
    optimizer.step(closure)
    assert (optimizer.last_step.solver, other.grad is None) == ("primal", use != "other inputs")
    if use in ("read", "observe"):
        assert_near(seen[0].flatten(), first)
    run(optimizer, closure)
    assert_near(weight.T, torch.linalg.lstsq(x, y).solution, 1e-6)


@pytest.mark.parametrize("way", ["closure", "hook", "late hook"])
def test_a_masked_entry_stays_and_the_others_reach_their_minimum(way):
    model, x, y, plain = linear_fit()
    weight, mask = model.weight, torch.tensor([0.0, 1, 1, 1])
    frozen = weight[0, 0].item()

    def apply_mask(p):
        p.grad.mul_(mask)

    if way == "hook":
        weight.register_hook(lambda g: g * mask)
    if way == "late hook":
        weight.register_post_accumulate_grad_hook(apply_mask)

    def closure():
        model.zero_grad()
        plain().backward()
        if way == "closure":
            apply_mask(weight)

    run(RGGN([weight]), closure)
    assert weight[0, 0] == frozen
    assert_near(weight.T[1:], torch.linalg.lstsq(x[:, 1:], y - frozen * x[:, :1]).solution, 1e-6)
    with pytest.warns(UserWarning, match="cannot follow"):
        GRLM([weight]).step(lambda: closure() or weight.data.add_(1e-3))


def test_backward_inputs_leave_the_other_parameters():
    model, x = mlp(3, 4, 1), torch.randn(20, 3)
    first, last = flat(model[0].parameters()), list(model[2].parameters())
    losses = run(
        RGGN(model.parameters()), lambda: (model(x) - 1).square().mean().backward(inputs=last), 20
    )
    assert torch.equal(flat(model[0].parameters()), first)
    assert losses[-1] < 1e-3


def test_a_clamp_in_the_closure_is_no_convergence():
    model, _, _, plain = linear_fit()

    def closure():
        with torch.no_grad():
            model.weight.clamp_(-0.5, 0.9)
        return plain()

    optimizer = RGGN(model.parameters())
    losses = run(optimizer, closure, 40)
    assert (optimizer.converged, losses[-1] < losses[0] / 2) == (False, True)


@pytest.mark.parametrize("closure", [True, False])
def test_complex_weights(closure):
    x, true = torch.randn(40, 5, dtype=torch.cdouble), torch.randn(5, 2, dtype=torch.cdouble) / 4
    w = torch.zeros_like(true, requires_grad=True)
    optimizer = RGGN([w])
    for _ in range(25 if closure else 400):
        optimizer.zero_grad()
        if closure:
            optimizer.step(lambda: (x @ (w - true)).abs().square().mean())
        else:
            (x @ (w - true)).abs().square().mean().backward()
            optimizer.step()
    assert (w - true).abs().max() < (1e-6 if closure else 0.05)


def test_data_of_a_subclass_that_needs_its_attributes():
    class Labelled(torch.Tensor):
        def to(self, *arguments, **options):
            result = super().to(*arguments, **options)
            result.labels = self.labels
            return result

    x, model = torch.linspace(-1, 1, 50)[:, None].as_subclass(Labelled), mlp(1, 10, 1)
    x.labels = ["x"]
    assert run(RGGN(model.parameters()), lambda: F.mse_loss(model(x), x.sin()), 15)[-1] < 1e-4


def test_a_parameter_with_its_own_addition_stays_on_its_manifold():
    class Direction(nn.Parameter):
        def add_(self, other):
            return self.copy_(F.normalize(self + other, dim=0))

    w, goal = Direction(torch.tensor([1.0, 0, 0])), torch.tensor([0, 0.6, 0.8])
    optimizer = RGGN([w])
    for _ in range(30):
        optimizer.step(lambda: (w / w.norm() - goal).square().sum())
        assert w.norm().item() == pytest.approx(1)
    assert_near(w, goal, 1e-6)


def test_such_a_parameter_comes_back_from_a_linearisation_elsewhere():
    class Direction(nn.Parameter):
        def add_(self, other):
            return self.copy_(F.normalize(self + other - (self @ other) * self, dim=0))

    w = Direction(torch.tensor([1.0, 0, 0]))
    with linearized(lambda: (w - 1).square().sum(), [w]) as problem:
        with problem.elsewhere(problem.start + torch.tensor([0, 0.5, 0])):
            assert w[1] > 0.4
    assert w.tolist() == [1, 0, 0]


def test_few_parameters_under_a_function_with_no_second_derivative_take_few_passes():
    t, passes = torch.linspace(0, 1, 500), []

    class Solve(torch.autograd.Function):
        @staticmethod
        def forward(ctx, p):
            ctx.save_for_backward(p)
            return p[0] * (-p[1] * t).exp()

        @staticmethod
        def backward(ctx, weights):
            passes.append(None)
            size, rate = ctx.saved_tensors[0].tolist()
            terms = weights.detach() * (-rate * t).exp()
            return torch.tensor([terms.sum().item(), -(size * t * terms).sum().item()])

    p = torch.ones(2, requires_grad=True)
    losses = run(RGGN([p]), lambda: F.mse_loss(Solve.apply(p), 2 * (-3 * t).exp()))
    assert_near(p, [2, 3], 1e-8)
    assert len(passes) < 20 * len(losses)


@pytest.mark.parametrize(("seed", "rate"), [(0, 1e-3), (2, 1e-2)])
def test_a_head_beside_gradient_descent_on_the_body_is_stable(seed, rate):
    torch.manual_seed(seed)
    x, model, losses = torch.linspace(-1, 1, 100)[:, None], mlp(1, 16, 1), []
    head, body = RGGN(model[2].parameters()), torch.optim.SGD(model[0].parameters(), rate)

    def closure():
        model.zero_grad()
        loss = F.mse_loss(model(x), (4 * x).sin())
        loss.backward()
        return loss

    for _ in range(200):
        losses.append(head.step(closure).item())
        body.step()
    assert max(losses) < 10 * losses[0]
    assert losses[-1] < 0.1 * losses[0]


def test_a_backward_pass_that_cannot_be_vectorised_is_not_run_for_each_row():
    t, calls = torch.linspace(0, 1, 40), []

    class Decay(torch.autograd.Function):
        @staticmethod
        def forward(context, rate):
            context.result = (-rate * t).exp()
            return context.result.clone()

        @staticmethod
        def backward(context, slope):
            calls.append(0)
            return torch.tensor([-(slope * t * context.result).sum().item()])

    rate = torch.ones(1, requires_grad=True)
    losses = run(RGGN([rate]), lambda: F.mse_loss(Decay.apply(rate), (-3 * t).exp()), 20)
    assert rate.item() == pytest.approx(3)
    assert len(calls) < 10 * len(losses)


@pytest.mark.filterwarnings("ignore:RGGN knows no curvature")
def test_without_a_closure_lone_numbers_get_far_in_a_short_loop():
    x, numbers = torch.randn(60, 4), [torch.zeros(1, requires_grad=True) for _ in range(3)]
    optimizer, best = RGGN(numbers), torch.zeros(3, requires_grad=True)
    run(RGGN([best]), lambda: gaussian_process(best, x))
    for _ in range(80):
        optimizer.zero_grad()
        gaussian_process(torch.cat(numbers), x).backward()
        optimizer.step()
    assert gaussian_process(torch.cat(numbers), x) < gaussian_process(best, x) + 0.1


@pytest.mark.filterwarnings("ignore:RGGN knows no curvature")
def test_secant_steps_call_the_closure_about_once_for_each_iteration():
    x, calls = torch.randn(400, 200) * torch.logspace(0, -2, 200), []

    def closure(w):
        calls.append((value := (x @ w - 1).cosh().mean()).item())
        return value

    w, theirs = (torch.zeros(200, requires_grad=True) for _ in range(2))
    peer = torch.optim.LBFGS([theirs], max_iter=150, line_search_fn="strong_wolfe")
    peer.step(lambda: peer.zero_grad() or (value := closure(theirs)).backward() or value)
    goal, allowed, optimizer = min(calls), 1.3 * len(calls), RGGN([w])
    calls.clear()
    while len(calls) < allowed:
        optimizer.step(lambda: closure(w))
    assert min(calls) < goal * (1 + 1e-6)


def unknown_loss_of_a_network():
    torch.manual_seed(0)
    x, model = torch.randn(200, 4) * torch.logspace(0, -1, 4), mlp(4, 24, 24, 2)
    return model, lambda: ((model(x) - (x[:, :2] + 5 * x[:, 2:]).sin()).cosh() - 1).mean()


def test_a_networks_secant_steps_are_far_ahead_of_plain_lbfgs():
    model, loss = unknown_loss_of_a_network()
    peer = torch.optim.LBFGS(model.parameters(), 1, 1000, 300, 0, 0, line_search_fn="strong_wolfe")
    peer.step(lambda: peer.zero_grad() or (value := loss()).backward() or value)
    (model, own), calls = unknown_loss_of_a_network(), []
    optimizer = RGGN(model.parameters())
    while len(calls) < 280:
        optimizer.step(lambda: calls.append(0) or own())
    assert optimizer.last_step.solver == "secant"
    assert own() < loss() / 5


@pytest.mark.parametrize("rate", [0.5, 1e-3])
def test_lr_multiplies_all_iterations_of_a_secant_step_together(rate):
    moves = []
    for lr in (1.0, rate):
        model, loss = unknown_loss_of_a_network()
        run(optimizer := RGGN(model.parameters(), stochastic=False), loss, 4)
        before, optimizer.param_groups[0]["lr"] = flat(model.parameters()), lr
        optimizer.step(loss)
        moves.append((flat(model.parameters()) - before) / lr)
    assert optimizer.last_step.trials > 5
    assert_near(*moves)


@pytest.mark.filterwarnings("ignore:RGGN knows no curvature")
def test_a_mixture_density_starts_with_secant_steps():
    model, x = mlp(1, 32, 15), torch.rand(600, 1)
    y, optimizer = x + 0.3 * torch.randn(600, 1).sign(), RGGN(model.parameters())

    def closure():
        logits, mean, log_scale = model(x).chunk(3, 1)
        density = torch.distributions.Normal(mean, log_scale.exp()).log_prob(y)
        return -(logits.log_softmax(1) + density).logsumexp(1).mean()

    losses = run(optimizer, closure, 20)
    assert (optimizer.last_step.solver, losses[-1] < losses[0] - 0.3) == ("secant", True)


def test_lbfgs_iterations_run_a_recurrent_layer_fused():
    cell, x, fused = nn.LSTM(2, 4).float(), torch.randn(5, 3, 2).float(), []

    def loss():
        fused.append("Rnn" in type((outputs := cell(x)[0]).grad_fn).__name__)
        return -F.cosine_similarity(outputs[..., :2], x, dim=2).mean()

    loss()
    if not fused.pop():
        pytest.skip("this build has no fused LSTM")
    optimizer = RGGN(cell.parameters(), stochastic=False)
    losses = run(optimizer, loss, 1)  # A first step also tests that the closure repeats.
    fused.clear()
    losses += run(optimizer, loss, 5)
    assert optimizer.last_step.solver == "secant"
    assert fused.count(False) <= 5 < fused.count(True)
    assert losses[-1] < losses[0] - 0.3
