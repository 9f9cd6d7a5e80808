"""When RGGN takes sparse steps, and what a run of them reaches."""

import copy
import functools

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.helpers import run
from torch_gn import RGGN
from torch_gn.jacobian import sparse


def test_a_chain_that_starts_in_hubers_tails_takes_few_steps():
    x, gaps = torch.zeros(600, requires_grad=True), torch.randn(599)
    optimizer = RGGN([x])

    def closure():
        return torch.nn.functional.huber_loss((x[1:] - x[:-1]).sinh(), gaps, delta=0.01)

    losses = [optimizer.step(closure) for _ in range(10)]
    assert losses[-1] < 1e-6 * losses[0]


def factorisation():
    left, right = torch.randn(120, 3, requires_grad=True), torch.randn(3, 100, requires_grad=True)
    goal = torch.rand(120, 3) @ torch.rand(3, 100)
    return [left, right], lambda: F.mse_loss(left.sigmoid() @ right.sigmoid(), goal)


def all_pairs():
    places, goal = torch.randn(260, 2, requires_grad=True), torch.pdist(torch.randn(260, 2))
    return [places], lambda: F.mse_loss(torch.pdist(places), goal)


def linear_classifier():
    model, x = nn.Linear(400, 10), torch.randn(1000, 400)
    return list(model.parameters()), lambda: F.cross_entropy(model(x), x[:, :10].argmax(1))


@pytest.mark.parametrize("problem", [factorisation, all_pairs, linear_classifier])
def test_unknowns_that_meet_many_others_start_with_secant_steps(problem, monkeypatch):
    monkeypatch.setattr(sparse, "find_pattern", None)
    parameters, closure = problem()
    losses = run(optimizer := RGGN(parameters), closure, 4)  # About forty iterations
    assert optimizer.last_step.solver in ("secant", "cg")
    assert losses[-1] < losses[0] / 2


@pytest.mark.parametrize("at", [1, 3])
def test_a_resumed_run_keeps_its_pattern(at, monkeypatch):
    x, ends = torch.randn(600, requires_grad=True), torch.randint(600, (2, 1500))

    def closure(x):
        return (x[ends[0]] * x[ends[1]] - 1).square().sum()

    run(optimizer := RGGN([x]), functools.partial(closure, x), at)
    twin = copy.deepcopy(optimizer)
    (other,) = twin.param_groups[0]["params"]
    monkeypatch.setattr(sparse, "find_pattern", None)
    run(optimizer, functools.partial(closure, x), 2)
    run(twin, functools.partial(closure, other), 2)
    assert torch.equal(x, other)


def test_a_refusal_does_not_outlast_its_closure():
    x = torch.randn(600, requires_grad=True)
    optimizer = RGGN([x], solver="sparse")
    with pytest.raises(ValueError, match="no sparse pattern"):
        optimizer.step(lambda: (x - x.sum()).square().sum())
    optimizer.step(lambda: (x.sin() - 1).square().sum())
    assert optimizer.last_step.solver == "sparse"
    optimizer.step(lambda: (x - 1).square().sum())
    assert optimizer.last_step.accepted


@pytest.mark.parametrize("count", [10, 200])
def test_decays_with_offsets_are_fitted_from_small_starts(count):
    t, x = torch.linspace(0, 1, 16), torch.full((count, 3), 0.01, requires_grad=True)
    height, rate, offset = torch.rand(3, count, 1)
    y = 100 * (1 + height) * (-(1 + 5 * rate) * t).exp() + 20 * offset
    losses = run(RGGN([x]), lambda: F.mse_loss(x[:, :1] * (-x[:, 1:2] * t).exp() + x[:, 2:], y), 60)
    assert losses[-1] < 1e-15


def test_a_crowded_problem_that_stalls_secant_steps_soon_gets_exact_ones():
    x, columns = torch.zeros(1200, requires_grad=True), torch.randint(1200, (4800, 12))
    values = torch.randn(4800, 12) * torch.logspace(0, -4, 1200)[columns]
    goal = torch.randn(4800)
    optimizer, solvers = RGGN([x]), []
    while not optimizer.converged and len(solvers) < 300:
        optimizer.step(lambda: ((values * x[columns]).sum(1) - goal).square().sum())
        solvers.append(optimizer.last_step.solver)
    assert (solvers[1], solvers[-1], optimizer.converged) == ("secant", "sparse", True)


@pytest.mark.parametrize(
    ("penalty", "solver"),
    [(torch.abs, "secant"), (lambda d: (d**2 + 1e-2).sqrt(), "secant"), (torch.square, "sparse")],
    ids=["total variation", "smoothed", "squares"],
)
@pytest.mark.filterwarnings("ignore:RGGN knows no curvature")
def test_denoising_begins_with_factors_only_if_they_solve_it(penalty, solver):
    noisy = (torch.arange(64) > 30) + 0.2 * torch.randn(64, 64)
    image = noisy.clone().requires_grad_()
    seen = torch.rand(64, 64) > 0.3 if penalty is torch.abs else ...

    def loss():
        rough = penalty(image.diff(dim=0)).mean() + penalty(image.diff(dim=1)).mean()
        return (image - noisy)[seen].square().mean() + 0.2 * rough

    losses = run(optimizer := RGGN([image]), loss, 4)
    assert optimizer.last_step.solver == solver
    assert losses[-1] < 0.8 * losses[0]
