"""A step's later calls of the closure are watched only where the first needed that."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
import torch.nn.functional as F

from tests.helpers import flat, mlp
from torch_gn import RGGN, rollout
from torch_gn.autograd.private import innermost_mode


def _once(loss, model):
    model.zero_grad()
    loss.backward()


def _twice(loss, model):
    (3 * loss).backward(retain_graph=True)
    _once(loss, model)


def _reading(loss, model):
    _once(loss, model)
    assert all(p.grad is not None for p in model.parameters())


STYLES = {
    "no backward": (lambda loss, model: None, False),
    "backward": (_once, True),
    "a backward pass that is discarded": (_twice, True),
    "reads .grad": (_reading, True),
    "autograd.grad": (lambda loss, model: torch.autograd.grad(loss, [*model.parameters()]), True),
}


def _trained(style):
    torch.manual_seed(0)
    model, x, other = mlp(2, 6, 1), torch.randn(40, 2), torch.ones((), requires_grad=True)
    optimizer, watched = RGGN(model.parameters(), stochastic=False), []

    def closure():
        watched.append(innermost_mode() is not None)
        style(loss := F.mse_loss(other * model(x), x[:, :1].sin()), model)
        return loss

    for _ in range(3):
        watched.clear()
        optimizer.step(closure)
    return flat(model.parameters()), watched


@pytest.mark.parametrize("name", STYLES)
def test_the_steps_are_the_same_however_the_calls_are_watched(name):
    style, needs_watching = STYLES[name]
    found, (first, *later) = _trained(style)
    assert first
    assert set(later) == {needs_watching}
    assert torch.equal(found, _trained(STYLES["no backward"][0])[0])


@pytest.mark.parametrize("how", ["backward", "grad"])
@pytest.mark.parametrize("simulated", [False, True])
def test_a_closure_may_log_its_gradient_in_some_calls_only(how, simulated):
    pushes, calls, logged = torch.zeros(6, 1, requires_grad=True), [], []

    def closure():
        calls.append(None)
        start = torch.zeros(1)
        states = rollout(lambda x, u: x + u.sin(), start, pushes) if simulated else pushes.sin()
        loss = (states - 0.7).square().sum()
        if how == "backward":
            pushes.grad = None
            loss.backward()
        if len(calls) > 1 and not logged:
            found = pushes.grad if how == "backward" else torch.autograd.grad(loss, pushes)[0]
            logged.append(found.norm().item())
        return loss

    optimizer = RGGN([pushes])
    losses = [optimizer.step(closure) for _ in range(4)]
    assert logged[0] > 0
    assert losses[-1] < 0.01 * losses[0]


def test_a_rollout_of_constants_in_a_closure_is_a_constant():
    w = torch.ones(5, 1, requires_grad=True)

    def closure():
        reference = rollout(lambda x, u: x + u, torch.zeros(1), torch.ones(5, 1))
        assert not reference.requires_grad
        return (w - reference).square().sum()

    assert RGGN([w]).step(closure) == 30


@pytest.mark.parametrize("spare", [False, True])
def test_numpy_draws_that_begin_in_a_later_step_are_replayed(spare):
    np.random.seed(0)
    np.random.randn(1 + (not spare))  # Normal numbers come in pairs.
    w, draws = torch.ones(2, requires_grad=True), []
    optimizer = RGGN([w])
    optimizer.step(lambda: w.sin().square().sum())

    def noisy():
        draws.append(np.random.randn())
        return (w - draws[-1]).square().sum()

    optimizer.step(noisy)
    assert len(draws) > 1
    assert len(set(draws)) == 1
    assert np.random.randn() != draws[0]


@pytest.mark.parametrize("solver", ["auto", "kronecker"])
def test_another_threads_backward_pass_is_left_alone(solver):
    w, real = torch.ones(2, requires_grad=True), torch.autograd.backward
    optimizer, found = RGGN([w], solver=solver), []

    def elsewhere():
        other = torch.ones((), requires_grad=True)
        (100 * other).backward()
        return other.grad

    def closure():
        with ThreadPoolExecutor(1) as pool:
            found.append(pool.submit(elsewhere).result())
        (loss := w.sin().square().sum()).backward()
        return loss

    losses = [optimizer.step(closure) for _ in range(12)]
    assert max(losses) < 2
    assert found == [100] * len(found)
    assert torch.autograd.backward is real
