import dataclasses
import functools
import itertools

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from benchmarks.shooting import deep_task, paper_task
from tests.helpers import assert_near, flat, jacobian, linearized, mlp, run
from tests.zoo import OpaqueSine
from torch_gn import RGGN, MultipleShootingALM, rollout
from torch_gn.shooting.directions import eliminate, program_forward
from torch_gn.shooting.lifted import Lifted
from torch_gn.shooting.stages import Shooting, cut
from torch_gn.steps import augmented_lagrangian as outer


class Circle:
    """Minimise x + y on the circle x^2 + y^2 = 2: the KKT pair is (-1, -1) with multiplier 1/2."""

    def __init__(self):
        self.starts, self.tolerances = [], []

    def value(self, z, multipliers, penalty):
        constraint = (z @ z - 2)[None]
        return z.sum() + (multipliers + penalty / 2 * constraint) @ constraint

    def lagrangian(self, z, multipliers, penalty):
        return float(self.value(z, multipliers, penalty))

    def minimise(self, z, multipliers, penalty, tolerance):
        self.starts.append(z)
        self.tolerances.append(tolerance)
        while (slope := 1 + 2 * (multipliers + penalty * (z @ z - 2)) * z).abs().max() > tolerance:
            length = 1.0
            while self.value(z - length * slope, multipliers, penalty) > (
                self.value(z, multipliers, penalty) - length * slope @ slope / 2
            ):
                length /= 2
            z = z - length * slope
        constraint = (z @ z - 2)[None]
        return outer.Stationary(z, constraint, float(constraint.abs()), float(slope.abs().max()))


def test_the_outer_loop_finds_a_known_kkt_point():
    problem = Circle()
    states = [outer.begin(torch.tensor([1.0, -1.0]), 0.0, torch.zeros(1), penalty=0.1)]
    for _ in range(20):
        states.append(outer.update(problem, states[-1], 1e-6))
    assert_near(states[-1].point, -torch.ones(2), 1e-5)
    assert_near(states[-1].multipliers, [0.5], 1e-5)
    assert problem.tolerances == [max(1e-6, 0.1 / 2**k) for k in range(20)]
    for k, (before, after) in enumerate(zip(states, states[1:], strict=False)):  # noqa: RUF007
        kept = after.feasibility <= before.feasibility / 2
        assert after.penalty == (
            before.penalty if kept else max(2 * before.penalty, 0.1 * (k + 1) ** 2)
        )


def test_the_safeguard_falls_back_to_the_feasible_start():
    problem, start = Circle(), torch.tensor([1.0, -1.0])
    state = outer.begin(start, 0.0, torch.zeros(1), penalty=1.0)
    for point in (torch.tensor([5.0, 5.0]), torch.tensor([-1.0, -1.1])):
        outer.update(problem, dataclasses.replace(state, point=point), 1e-3)
    assert [z is start for z in problem.starts] == [True, False]


class Residual(nn.Module):
    def __init__(self, width):
        super().__init__()
        self.inner = mlp(width, 3, width)

    def forward(self, x):
        return x + self.inner(x)


class Opaque(nn.Module):
    def forward(self, x):
        return OpaqueSine.apply(x)


def convolutions():
    return nn.Sequential(
        *(nn.Unflatten(1, (1, 4)), nn.Conv1d(1, 2, 2), nn.Tanh()),
        *(nn.Conv1d(2, 2, 2), nn.Softplus(), nn.Flatten(), nn.Linear(4, 2)),
    )


MODELS = {
    "plain": lambda: mlp(4, 5, 3, 2),
    "no biases": lambda: mlp(4, 5, 3, 2, activation=nn.Softplus, bias=False),
    "nested": lambda: nn.Sequential(nn.Sequential(mlp(4, 5, 3), nn.Sigmoid()), mlp(3, 3, 2)),
    "residual": lambda: nn.Sequential(Residual(4), Residual(4), nn.Linear(4, 2)),
    "convolutions": convolutions,
    "opaque": lambda: nn.Sequential(nn.Linear(4, 3), Opaque(), mlp(3, 3, 3), nn.Tanh(), mlp(3, 2)),
}
LOSSES = {
    "mse": lambda z, y: F.mse_loss(z, y) / 2,
    "one output": lambda z, y: (z[:, 0] - y[:, 0]).square().mean(),
    "cross-entropy": lambda z, y: F.cross_entropy(z, y.argmax(1)),
    "two terms": lambda z, y: F.huber_loss(z[:, 0], y[:, 0]) + (z.sum(1) ** 2).mean(),
}


def dense_direction(stages, x, loss, parameters, states, multipliers, penalty, decay):
    """Problem III as one linear system in the weights and the states."""
    variables, states = [*parameters, states.clone().requires_grad_()], None
    value, gaps, used = x, [], 0
    for stage in stages:
        value = nn.Sequential(*stage)(value)
        if stage is not stages[-1]:
            state = variables[-1][used : used + value.numel()].view(value.shape)
            gaps.append((state - value).flatten())
            value, used = state, used + value.numel()
    gaps = torch.cat(gaps)
    constraints, outputs = jacobian(gaps, variables), jacobian(value, variables)
    hessian = torch.autograd.functional.hessian(loss, value.detach()).view(len(outputs), -1)
    slope = torch.autograd.functional.jacobian(loss, value.detach()).flatten()
    ridge = torch.cat([torch.full_like(flat(parameters), decay), torch.zeros(used)])
    matrix = outputs.T @ hessian @ outputs + penalty * constraints.T @ constraints + ridge.diag()
    gradient = (
        outputs.T @ slope + constraints.T @ (multipliers + penalty * gaps) + ridge * flat(variables)
    )
    return -torch.linalg.solve(matrix, gradient).detach(), gradient.abs().max().item()


@pytest.mark.parametrize("solver", ["elimination", "dynamic"])
@pytest.mark.parametrize(
    ("name", "loss_name", "samples"),
    [*((name, "mse", 5) for name in MODELS), *(("plain", name, 40) for name in LOSSES)],
)
def test_both_solvers_equal_a_dense_solve_of_problem_three(
    solver, name, loss_name, samples, device
):
    model, x, y = MODELS[name](), torch.randn(samples, 4), torch.randn(samples, 2)
    loss, parameters = functools.partial(LOSSES[loss_name], y=y), list(model.parameters())
    shooting = Shooting(model, None)
    with (
        linearized(lambda: loss(model(x)), parameters, weight_decay=0.1) as problem,
        shooting.installed(),
    ):
        lifted = Lifted(problem, shooting, None, 1)
        (weights, states), _ = lifted.feasible(problem.start)
        point, multipliers = (
            (weights, states + 0.2 * torch.randn_like(states)),
            torch.randn_like(states) / 50,
        )
        stationarity = lifted._stationary(point, multipliers, 0.3).stationarity
        quadratic = lifted.quadratic(point, multipliers, 0.3)
        if solver == "elimination":
            direction = eliminate(problem, quadratic)
        else:
            direction = program_forward(problem, quadratic, shooting.stages, 1e9)
        found = torch.cat([direction.weights, lifted.state_change(point, direction)])
        problem.parameters.write(weights)
    expected, largest = dense_direction(
        shooting.stages, x, loss, parameters, point[1], multipliers, 0.3, 0.1
    )
    assert_near(found, expected, 1e-5 if name == "opaque" else 1e-9)
    assert stationarity == pytest.approx(largest)


@pytest.mark.parametrize(
    ("name", "loss_name"), [*((name, "mse") for name in MODELS), ("plain", "cross-entropy")]
)
@pytest.mark.filterwarnings("ignore:weight_decay adds a penalty")
def test_it_converges_to_a_stationary_point_of_the_ordinary_objective(name, loss_name):
    model, x = MODELS[name](), torch.randn(30, 4)
    y = torch.stack([x[:, 0].sin(), x[:, 1] - x[:, 2]], 1)
    optimizer = MultipleShootingALM(model, weight_decay=0.02, tolerance=1e-4, inner_tolerance=3e-4)

    def closure():
        return LOSSES[loss_name](model(x), y)

    run(optimizer, closure, 40)
    record = optimizer.last_step
    assert optimizer.converged
    assert max(record.feasibility, record.stationarity) <= 3e-4
    referee = RGGN(model.parameters(), weight_decay=0.02, decoupled_weight_decay=False)
    referee.step(closure)
    assert referee.last_step.loss == pytest.approx(record.new_loss)
    assert referee.last_step.gradient_norm < 5e-3


def test_both_solvers_take_the_same_path_and_no_decay_works():
    results = []
    for solver in ("elimination", "dynamic"):
        torch.manual_seed(0)
        model, x = mlp(2, 6, 3, 1), torch.randn(10, 2)
        optimizer = MultipleShootingALM(model, weight_decay=0.0, solver=solver)
        losses = run(optimizer, lambda m=model, x=x: F.mse_loss(m(x), x[:, :1].sin()), 30)
        results.append(losses[1])
        assert optimizer.last_step.new_loss < 1e-3
    assert results[0] == pytest.approx(results[1], rel=1e-5)


def test_cuts():
    def lengths(model, cuts=None):
        return [len(stage) for stage in cut(model, cuts)]

    assert lengths(mlp(2, 3, 3, 1)) == [2, 2, 1]
    assert lengths(nn.Sequential(mlp(2, 3, 3), nn.LogSoftmax(1))) == [2, 2]
    assert lengths(MODELS["residual"]()) == [1, 1, 1]
    assert lengths(mlp(2, 3, 3, 1), [1, 4]) == [1, 3, 1]
    for cuts in ([0], [3, 2], [5]):
        with pytest.raises(ValueError, match="cuts"):
            MultipleShootingALM(mlp(2, 3, 3, 1), cuts=cuts)


def test_a_cut_before_an_in_place_layer():
    model, x = mlp(2, 8, 1, activation=lambda: nn.ELU(inplace=True)), torch.randn(20, 2)
    optimizer = MultipleShootingALM(model, weight_decay=1e-3, cuts=[1])
    losses = run(optimizer, lambda: F.mse_loss(model(x), x[:, :1].abs()), 30)
    assert optimizer.last_step.new_loss < losses[0] / 5


def test_models_and_closures_that_cannot_be_cut():
    x = torch.randn(9, 4)
    with pytest.raises(TypeError, match="Sequential"):
        MultipleShootingALM(Residual(4))
    with pytest.raises(ValueError, match="only one stage"):
        MultipleShootingALM(nn.Sequential(nn.Linear(4, 1)))
    plain, single = mlp(4, 3, 1), nn.Linear(4, 1)
    normed = nn.Sequential(mlp(4, 3, 3), nn.BatchNorm1d(3), nn.Tanh(), nn.Linear(3, 1))
    recurrent = nn.Sequential(nn.GRU(4, 3), nn.Identity(), nn.Linear(3, 1))
    recurrent[1].forward = lambda pair: pair[0]
    for model, outputs, options, message in [
        (plain, lambda: plain(x) + plain(2 * x), {}, "2 times"),
        (plain, lambda: plain[2](plain[0](x)), {}, "0 times"),
        (single.parameters(), lambda: single(x), {}, "no nn.Sequential"),
        (normed, lambda: normed(x), {}, "mixes samples"),
        (recurrent, lambda: recurrent(x), {"cuts": [1]}, "returns a tuple"),
    ]:
        with pytest.raises(ValueError, match=message):
            MultipleShootingALM(model, **options).step(lambda f=outputs: f().square().mean())


def test_states_follow_their_samples_through_a_reshuffle():
    results = []
    for shuffled in (False, True):
        torch.manual_seed(0)
        model, x = mlp(2, 6, 1), torch.randn(20, 2)
        optimizer = MultipleShootingALM(model, weight_decay=1e-3)
        for _ in range(5):
            x = x[torch.randperm(20)] if shuffled else x
            optimizer.step(lambda m=model, x=x: F.mse_loss(m(x), x[:, :1].sin()))
        results.append(flat(model.parameters()))
    assert_near(*results, 1e-7)


@pytest.mark.parametrize("solver", ["elimination", "dynamic"])
@pytest.mark.parametrize(
    ("last", "loss"),
    [
        (nn.Sigmoid(), F.binary_cross_entropy),
        (nn.LogSoftmax(1), lambda z, y: F.nll_loss(z, y.argmax(1))),
    ],
)
def test_a_model_that_ends_in_probabilities(solver, last, loss):
    model, x = nn.Sequential(mlp(2, 5, 2), last), torch.randn(20, 2)
    y, optimizer = (x > 0).double(), MultipleShootingALM(model, weight_decay=1e-3, solver=solver)
    first = run(optimizer, lambda: loss(model(x), y), 12)[0]
    assert loss(model(x), y) < 0.7 * first


def test_hooks_run_and_new_targets_are_followed():
    model, x = nn.Sequential(mlp(2, 4, 4), nn.Tanh(), nn.Linear(4, 1)), torch.randn(20, 2)
    model[0].register_forward_hook(lambda module, inputs, output: -2 * output)
    optimizer = MultipleShootingALM(model, weight_decay=1e-3, stochastic=False)
    for y in (x[:, :1], -x[:, 1:]):
        optimizer.step(lambda y=y: F.mse_loss(model(x), y))
        run(optimizer, lambda y=y: F.mse_loss(model(x), y), 40)
        assert F.mse_loss(model(x), y) < 0.02


def test_the_penalty_stops_growing_once_the_constraints_are_met():
    model, x = mlp(2, 4, 1), torch.randn(20, 2)
    optimizer, records = (
        MultipleShootingALM(model, weight_decay=1e-3, tolerance=0.1, inner_tolerance=1e-30),
        [],
    )
    for _ in range(25):
        optimizer.step(lambda: F.mse_loss(model(x), x[:, :1].sin()))
        records.append(optimizer.last_step)
    pairs = itertools.pairwise(records)
    slow = [(a, b) for a, b in pairs if a.feasibility / 2 < b.feasibility <= 0.1]
    assert len(slow) > 3
    assert all(a.penalty == b.penalty for a, b in slow)


def test_a_deep_chain_does_not_decay_to_a_constant():
    task = deep_task(20, False, 1e-5, 0)
    losses = run(
        MultipleShootingALM(task.model, weight_decay=task.decay, inner_iterations=15), task.loss, 5
    )
    assert task.loss() < 0.1 * min(losses[0], task.y.var() / 2)


def test_a_deep_chain_takes_rggns_steps_and_says_so_unless_it_is_given_a_penalty():
    tasks = [deep_task(12, False, 1e-5, 0) for _ in range(3)]
    (optimizer := MultipleShootingALM(tasks[0].model, weight_decay=1e-5, inner_iterations=8)).step(
        tasks[0].loss
    )
    run(
        RGGN(tasks[1].model.parameters(), weight_decay=1e-5, solver="primal"),
        tasks[1].loss,
        8,
    )
    assert_near(*(flat(task.model.parameters()) for task in tasks[:2]), 1e-6)
    assert "single shooting" in optimizer.last_step.reason
    (optimizer := MultipleShootingALM(tasks[2].model, weight_decay=1e-5, penalty=1.0)).step(
        tasks[2].loss
    )
    assert optimizer.last_step.feasibility > 0


def test_the_inner_iterations_do_not_follow_the_samples():
    def iterations(samples):
        total = 0
        for seed in range(2):
            task = paper_task(seed, samples)
            optimizer = MultipleShootingALM(task.model, weight_decay=task.decay)
            while not optimizer.converged:
                optimizer.step(task.loss)
                total += optimizer.last_step.inner_iterations
        return total

    assert iterations(4000) < 2 * iterations(250)


def test_states_are_fitted_although_one_stage_hides_the_parameters_from_the_loss():
    def euler(x, c):
        return x + 0.05 * torch.stack([x[1], -c[0] * x[0].sin() - c[1] * x[1]])

    def path(c):
        return rollout(lambda x, _: euler(x, c), torch.tensor([1.0, 0]), torch.empty(50, 0))

    truth, c = path((4.0, 0.5)), torch.tensor([3.0, 1], requires_grad=True)
    optimizer = MultipleShootingALM([c], states=truth)
    run(optimizer, lambda: F.mse_loss(path(c)[:, 0], truth[:, 0]), 12)
    assert_near(c, [4, 0.5], 1e-3)


def test_states_that_have_blown_up_do_not_count_as_converged():
    def lorenz(x, c):
        change = [c[0] * (x[1] - x[0]), x[0] * (c[1] - x[2]) - x[1], x[0] * x[1] - c[2] * x[2]]
        return x + 0.01 * torch.stack(change)

    def path(c):
        return rollout(lambda x, _: lorenz(x, c), torch.tensor([1.0, 1, 20]), torch.empty(400, 0))

    seen = path((10, 28, 2.667))[:, 0] + 0.15 * torch.randn(400, dtype=torch.float32)
    c = torch.tensor([9, 27, 2.5], requires_grad=True)
    optimizer = MultipleShootingALM([c], states=F.pad(seen[:, None], (0, 2)))
    for _ in range(3):
        optimizer.step(lambda: F.mse_loss(path(c)[:, 0], seen))
        assert not optimizer.converged or optimizer.last_step.feasibility < 0.01
