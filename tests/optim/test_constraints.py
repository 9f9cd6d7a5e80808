"""Bounds and constraints in RGGN, against known minima and SciPy."""

import copy
import io

import pytest
import scipy.optimize
import torch
import torch.nn.functional as F

from benchmarks import constraints
from benchmarks.hock_schittkowski import PROBLEMS
from tests.helpers import assert_near, flat, mlp, run
from torch_gn import GRLM, RGGN, ProxLinear, constraint, rollout


def solve(optimizer, closure, steps=60):
    for _ in range(steps):
        loss = optimizer.step(closure)
        if optimizer.converged:
            break
    return loss


@pytest.mark.parametrize("solver", ["auto", "primal", "dual", "cg", "sparse"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_bounded_least_squares_equals_scipys(solver, dtype):
    matrix = torch.randn(30, 12) * (torch.rand(30, 12) < 0.3)
    target, x = 2 * torch.randn(30), torch.full((12,), 3.0, dtype=dtype, requires_grad=True)
    expected = torch.tensor(scipy.optimize.lsq_linear(matrix, target, (-0.3, 0.5), "bvls").x)
    optimizer = RGGN([x], bounds=(-0.3, 0.5), solver=solver)
    seen = []
    optimizer.step(lambda: F.mse_loss(matrix.to(x) @ x, target.to(x)))
    solve(optimizer, lambda: seen.append(x.clone()) or F.mse_loss(matrix.to(x) @ x, target.to(x)))
    assert optimizer.converged
    assert_near(x.double(), expected, 10 * torch.finfo(dtype).eps ** 0.5)
    assert all(torch.equal(point.clamp(-0.3, 0.5), point) for point in seen)


@pytest.mark.parametrize("closure", [False, True])
def test_cheap_steps_keep_to_a_groups_bounds(closure):
    model = mlp(3, 40, 2)
    optimizer = RGGN(
        [{"params": [model[0].weight], "bounds": (0, None)}, {"params": [model[2].weight]}]
    )
    for x in torch.randn(30, 16, 3):
        optimizer.zero_grad()
        F.cross_entropy(model(x), x[:, :2].argmax(1)).backward()
        optimizer.step(
            (lambda x=x: F.cross_entropy(model(x), x[:, :2].argmax(1))) if closure else None
        )
        assert model[0].weight.min() == 0
    assert optimizer.last_step.solver == "kronecker"
    assert model[2].weight.min() < 0


def cart_cost(force):
    def cart(state, push):
        drag = 0.2 * state[1] * (state[1] ** 2 + 0.01).sqrt()
        return state + 0.2 * torch.stack([state[1], push[0] - drag])

    states = rollout(cart, torch.zeros(2), force)
    return (states[:, 0] - 3).square().mean() + 0.01 * force.square().mean()


def limited_cart(kind, **options):
    force = torch.zeros(30, 1, requires_grad=True)
    optimizer = kind([force], **options)
    solve(optimizer, lambda: cart_cost(force), 30)
    return force, optimizer


def test_both_optimizers_converge_to_the_same_limited_controls():
    (ours, first), (theirs, second) = (limited_cart(k, bounds=(-1, 1)) for k in (RGGN, ProxLinear))
    assert (first.converged, second.converged, first.last_step.solver) == (True, True, "riccati")
    assert_near(ours, theirs, 1e-5)
    assert ours.max() == 1


def test_a_clamp_after_each_step_is_learnt_and_forgotten():
    force = torch.zeros(30, 1, requires_grad=True)
    optimizer = RGGN([force])
    for _ in range(25):
        optimizer.step(lambda: cart_cost(force))
        force.data.clamp_(-1, 1)
    assert_near(force, limited_cart(RGGN, bounds=(-1, 1))[0], 1e-4)
    solve(optimizer, lambda: cart_cost(force))
    assert_near(force, limited_cart(RGGN)[0], 1e-4)


@pytest.mark.parametrize("number", [1, 5, 7, 15, 19, 29, 40, 64, 71])
def test_problems_of_hock_and_schittkowski(number):
    x, converged = constraints.with_rggn(PROBLEMS[number])
    assert converged
    assert constraints.is_solved(PROBLEMS[number], x)


@pytest.mark.parametrize("solver", ["auto", "primal", "dual", "sparse"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_multipliers_are_those_of_the_lagrangian(solver, dtype):
    x = torch.zeros(4, dtype=dtype, requires_grad=True)
    target, optimizer = torch.tensor([3, -3, 0.5, 2], dtype=dtype), RGGN([x], solver=solver)

    def closure():
        box = constraint(1e3 * x[:3].sinh().asinh(), -1e3, torch.tensor([1e3, 2e3, 3e3]))
        return (x.sinh().asinh() - target).square().sum() + box + constraint(x[3], 5, 5)

    loss = solve(optimizer, closure)
    tolerance = 30 * torch.finfo(dtype).eps ** 0.5
    assert optimizer.converged
    assert_near(x.double(), torch.tensor([1, -1, 0.5, 5]), tolerance)
    assert_near(optimizer.multipliers[0].double(), torch.tensor([4e-3, -4e-3, 0]), 10 * tolerance)
    assert optimizer.multipliers[1].item() == pytest.approx(-6, rel=10 * tolerance)
    assert loss.item() == pytest.approx(17, rel=tolerance) == closure().item()
    assert optimizer.last_step.feasibility < 1e3 * tolerance


def test_a_limit_on_the_states_keeps_riccati_steps_and_equals_slsqp():
    cost, violation = constraints.steered(40)
    assert violation < 1e-7
    assert cost == pytest.approx(constraints.steered_by_slsqp(40)[0], rel=1e-4)


def test_a_finer_grid_takes_no_more_simulations(monkeypatch):
    driven, horizons = constraints.cart.driven, []
    monkeypatch.setattr(constraints.cart, "driven", lambda u: horizons.append(len(u)) or driven(u))
    assert constraints.steered(100)[1] < 1e-7
    assert constraints.steered(600)[1] < 1e-7
    assert horizons.count(600) < 1.6 * horizons.count(100)


def test_a_network_meets_its_constraint_and_resumes_bit_for_bit():
    x, model = torch.linspace(-1, 1, 40)[:, None], mlp(1, 40, 1)

    def steps(model, optimizer, count):
        for _ in range(count):
            optimizer.step(lambda: F.mse_loss(model(x), x) + constraint(model(x), upper=0.5))
        return flat(model.parameters())

    steps(model, optimizer := RGGN(model.parameters()), 2)
    torch.save(optimizer.state_dict(), stream := io.BytesIO())
    fresh = RGGN((twin := copy.deepcopy(model)).parameters())
    fresh.load_state_dict(torch.load(io.BytesIO(stream.getvalue()), weights_only=True))
    assert torch.equal(steps(twin, fresh, 3), steps(model, optimizer, 3))
    assert_near(model(x), x.clamp(max=0.5), 0.05)
    assert model(x).max() < 0.5 + 1e-3


def test_an_infeasible_problem_says_so():
    x = torch.ones(2, requires_grad=True)
    optimizer = RGGN([x])

    def closure():
        return x[0] + constraint(x.square().sum(), upper=1) + constraint(x.sum(), lower=3)

    with pytest.warns(UserWarning, match="infeasible") as caught:
        solve(optimizer, closure, 25)
    assert (len(caught), optimizer.converged) == (1, False)
    assert "infeasible" in optimizer.last_step.reason
    assert optimizer.last_step.feasibility > 0.1


def test_a_constraint_is_never_ignored():
    x = torch.ones(2, requires_grad=True)

    def loss(*_):
        return x.square().sum() + constraint(x.sum(), lower=1)

    for step in (lambda: loss().backward(), lambda: GRLM([x]).step(loss)):
        with pytest.raises(ValueError, match="needs the exact steps of RGGN"):
            step()
    with pytest.raises(ValueError, match="batches="):
        RGGN([x]).step(loss, batches=[0, 1])
    assert x.tolist() == [1, 1]


def test_a_network_on_mini_batches_is_refused_under_constraints():
    model, batches = mlp(1, 3, 1), torch.randn(8, 5, 1)
    optimizer = RGGN(model.parameters())

    def loss(x):
        return F.mse_loss(model(x), x) + constraint(model(batches[0]), upper=0.5)

    with pytest.raises(ValueError, match="fit each batch alone"):
        [optimizer.step(lambda x=x: loss(x)) for x in batches]


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ({}, "no limit"),
        ({"lower": 2, "upper": 1}, "crossed"),
        ({"lower": torch.zeros(3)}, "broadcast"),
        ({"upper": torch.ones(2, requires_grad=True)}, "has a graph"),
    ],
)
def test_bad_limits_are_refused(limits, message):
    with pytest.raises(ValueError, match=message):
        constraint(torch.ones(2), **limits)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("volume", "start"), [(1e3, 1), (0.33, 1), (3.3e-4, 0.08), (6, 100), (6, 1e4)]
)
def test_a_tin_can_does_not_collapse_to_where_its_volume_has_no_slope(volume, start, dtype):
    x = torch.full((2,), start, dtype=dtype, requires_grad=True)
    optimizer = RGGN([x], bounds=(0, None))

    def closure():
        radius, height = x
        area = 2 * torch.pi * radius * (radius + height)
        return area + constraint(torch.pi * radius**2 * height, volume, volume)

    area = [optimizer.step(closure).item() for _ in range(25)][-1]
    multiplier = optimizer.multipliers[0].item()
    assert optimizer.converged
    assert multiplier == pytest.approx(-2 / 3 * area / volume, rel=0.05)
    assert area == pytest.approx(3 * (2 * torch.pi * volume**2) ** (1 / 3), rel=1e-3)


@pytest.mark.parametrize("kind", [RGGN, ProxLinear])
def test_a_step_keeps_off_a_bound_at_which_the_model_has_no_slope(kind):
    t, diffusion = torch.linspace(0.1, 10, 50), torch.ones(1, requires_grad=True)
    optimizer = kind([diffusion], bounds=(0, None))
    run(optimizer, lambda: (diffusion * t).sqrt().sub((0.01 * t).sqrt()).square().mean(), 40)
    assert diffusion.item() == pytest.approx(0.01)


def test_a_budget_is_shared_under_square_roots():
    x, worth = torch.full((3,), 0.3, requires_grad=True), torch.tensor([1.0, 2, 10])
    run(RGGN([x], bounds=(0, None)), lambda: constraint(x.sum(), upper=1) - worth @ x.sqrt(), 30)
    assert_near(x, worth**2 / (worth @ worth), 1e-6)


@pytest.mark.parametrize(
    "size",
    [
        lambda w: w.abs().max(),
        lambda w: w.abs().sum() - 1,
        lambda w: w.norm(1),
        lambda w: 1 - w.min(),
        lambda w: -2 * w.min(),
        lambda w: w[0].abs() + w[1].abs(),
        lambda w: torch.stack([w.sum(), w.abs().sum()]),
        lambda w: w.abs().sum() + w.square().sum(),
    ],
)
def test_a_constraint_with_corners_is_refused(size):
    w = torch.ones(3, requires_grad=True)
    with pytest.raises(ValueError, match="must be smooth"):
        RGGN([w]).step(lambda: w.square().sum() + constraint(size(w), upper=0.5))


def test_corners_that_no_limit_presses_on_are_allowed():
    w = torch.tensor([0.5, 0.1], requires_grad=True)
    widest = torch.ones((), requires_grad=True)

    def closure():
        spread = constraint((w[0] - torch.tensor([1.0, 2, 7])).abs() - widest, upper=0)
        both = torch.stack([-2 * w[1:].abs().sum(), w[1]])
        return widest + w[1].square() + spread + constraint(both, upper=torch.tensor([-2.0, 5]))

    run(RGGN([w, widest]), closure, 30)
    assert_near(w, [4, 1], 1e-6)


def test_the_remedy_for_an_l1_ball_projects_onto_it():
    w, s = torch.zeros(3, requires_grad=True), torch.zeros(3, requires_grad=True)

    def closure():
        covers = constraint(s - w, lower=0) + constraint(s + w, lower=0)
        distance = (w - torch.tensor([2, -1.5, 0.1])).square().sum()
        return distance + covers + constraint(s.sum(), upper=1)

    run(RGGN([w, s]), closure, 30)
    assert_near(w, [0.75, -0.25, 0], 1e-6)


def test_one_optimizer_solves_one_problem_after_another():
    x = torch.zeros(2, requires_grad=True)
    optimizer = RGGN([x])
    for target in 1.5 * torch.randn(12, 2):
        solve(optimizer, lambda t=target: (x - t).square().sum() + constraint(x @ x, upper=1), 15)
        assert optimizer.converged
        assert_near(x, target / target.norm().clamp(min=1), 1e-6)


def test_a_run_recovers_once_its_limits_can_hold():
    x, target = torch.zeros(2, requires_grad=True), torch.tensor([2.0, 1])
    optimizer = RGGN([x])

    def closure(least):
        limits = constraint(x @ x, upper=1) + constraint(x[1], lower=least)
        return (x - target).square().sum() + limits

    with pytest.warns(UserWarning, match="infeasible"):
        solve(optimizer, lambda: closure(2.1), 20)
    solve(optimizer, lambda: closure(0.1), 20)
    assert_near(x, target / target.norm(), 1e-6)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_start_at_the_costs_own_minimum_moves_to_the_limits(dtype):
    target = torch.tensor([3, 1], dtype=dtype)
    x = (target + 1e-6).requires_grad_()
    solve(RGGN([x]), lambda: (x - target).square().sum() + constraint(x.sum(), upper=1), 20)
    assert_near(x.double(), [1.5, -0.5], 1e-3)


def test_a_max_may_be_held_up():
    x, target = torch.tensor([0.2, 0.1], requires_grad=True), torch.tensor([0.5, 0])
    solve(RGGN([x]), lambda: (x - target).square().sum() + constraint(x.max(), lower=1))
    assert_near(x, [1.0, 0], 1e-6)


@pytest.mark.filterwarnings("ignore:RGGN knows no curvature")
def test_a_large_problem_without_the_costs_curvature_is_not_taken_for_infeasible():
    matrix, x = torch.randn(101, 101), torch.randn(101, requires_grad=True)
    matrix = matrix + matrix.T
    cost = solve(RGGN([x]), lambda: x @ matrix @ x + constraint(x @ x, 1, 1), 10)
    assert cost.item() == pytest.approx(torch.linalg.eigvalsh(matrix)[0].item(), rel=1e-3)


def test_a_new_cost_that_overwhelms_the_old_penalty_is_held_in_the_end():
    x = torch.zeros(1, requires_grad=True)
    optimizer = RGGN([x])
    for weight in (1, 1e8):
        solve(optimizer, lambda weight=weight: constraint(x, upper=1) - weight * x.sum())
        assert (optimizer.converged, x.item()) == (True, pytest.approx(1))
