import functools

import pytest
import torch
import torch.nn.functional as F
from torch.utils.checkpoint import checkpoint

from tests.helpers import assert_near, flat, gradient, one_step, run
from torch_gn import GRLM, RGGN, ProxLinear, rollout

STEPS = 11


def dynamics(state, control, gain=1.0):
    push = torch.stack([state[1], control[0] - state[0].sin(), control[1] * state[0].cos()])
    return state + 0.2 * gain * push


def branching(state, control):
    return dynamics(state, control) if state[0].item() > 0 else dynamics(state, 2 * control)


def by_hand(function, state, controls):
    if state.ndim == 2 or controls.ndim == 3:
        pairs = zip(state.expand(len(controls), -1), controls, strict=True)
        return torch.stack([by_hand(function, *pair) for pair in pairs])
    return torch.stack([state := function(state, control) for control in controls])


def running(x, u):
    return (x - 1).square().sum() + 0.1 * u.square().sum()


def form(size):
    return torch.eye(size) + torch.ones(size, size).triu()


START = [0.3, -0.2, 0.1]
COSTS = {
    "running": running,
    "terminal": lambda x, u: F.mse_loss(x[-1], torch.ones(3)),
    "coupled with the state after": lambda x, u: (x[:, :2] * u.cos() - 1).square().sum(),
    "coupled with the state before": lambda x, u: (
        running(x, u) + (x[:-1, 0] * u[1:, 1]).square().sum()
    ),
    "smooth states": lambda x, u: running(x, u) + x.diff(dim=0).square().sum(),
    "in a loop": lambda x, u: sum((i * x[i, 0] - u[i, 0]) ** 2 for i in range(STEPS)),
    "einsum": lambda x, u: torch.einsum("ti,ij,tj->", x, form(3), x) + u.square().sum(),
    "quadratic form": lambda x, u: ((x @ form(3)) * x).sum() + sum(v @ form(2) @ v for v in u),
    "logistic": lambda x, u: F.cross_entropy(x, torch.arange(STEPS) % 3),
}
OTHER_COSTS = {
    "smooth controls": lambda x, u: running(x, u) + u.diff(dim=0).square().sum(),
    "periodic": lambda x, u: running(x, u) + (x[0] - x[-1]).square().sum(),
    "mean": lambda x, u: (x.mean(0) - 1).square().sum(),
}


def compare(shapes, loss, solver="riccati"):
    """``loss(simulate, *parameters)`` by rollout, against the dense step on a plain loop."""
    values, results = [0.3 * torch.randn(shape) for shape in shapes], []
    for simulate, name in ((rollout, "auto"), (by_hand, "primal")):
        parameters = [value.clone().requires_grad_() for value in values]
        closure = functools.partial(loss, simulate, *parameters)
        results.append(
            (*one_step(closure, parameters, solver=name), flat(p.grad for p in parameters))
        )
    (move, record, slope), (expected, dense, right) = results
    assert record.solver == solver
    assert record.damping == pytest.approx(dense.damping)
    assert_near(slope, right)
    assert_near(move, expected, 1e-8)


@pytest.mark.parametrize("name", [*COSTS, *OTHER_COSTS])
def test_the_step_is_the_dense_one_and_other_costs_fall_back(name, device):
    cost, start = (COSTS | OTHER_COSTS)[name], torch.tensor(START)
    solver = "riccati" if name in COSTS else "dual" if name == "mean" else "primal"
    compare([(STEPS, 2)], lambda simulate, u: cost(simulate(dynamics, start, u), u), solver)


FORMS = {
    "flat": ([(2 * STEPS,)], lambda u: u.view(-1, 2)),
    "transposed and squashed": ([(2, STEPS)], lambda u: u.T.tanh()),
    "saturated": ([(STEPS, 2)], lambda u: u.clamp(-0.2, 0.2)),
    "two tensors": ([(STEPS,), (STEPS,)], lambda *parts: torch.stack(parts, 1)),
    "batch": ([(3, STEPS, 2)], lambda u: u),
    "one step": ([(1, 2)], lambda u: u),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("function", [dynamics, branching])
def test_controls_may_be_any_stagewise_function_of_the_parameters(form, function):
    shapes, controls = FORMS[form]

    def loss(simulate, *parameters):
        states = simulate(function, torch.tensor(START), controls(*parameters))
        return running(states, torch.cat([p.flatten() for p in parameters]).sin())

    compare(shapes, loss)


def test_separate_calls_count_as_a_batch():
    def loss(simulate, u):
        starts = torch.eye(3)
        return sum(running(simulate(dynamics, starts[i], u[i]), u[i]) for i in range(3))

    compare([(3, STEPS, 2)], loss)


def test_parameters_of_the_dynamics_and_the_initial_state_get_right_steps():
    def loss(simulate, u, start, gain):
        return running(simulate(functools.partial(dynamics, gain=1 + gain), start, u), u)

    compare([(STEPS, 2), (3,), (3,)], loss, "primal")


def test_a_loss_may_differentiate_through_the_rollout():
    def loss(simulate, u):
        start = torch.tensor(START, requires_grad=True)
        (slope,) = torch.autograd.grad(
            simulate(dynamics, start, u)[-1, 0], start, create_graph=True
        )
        return (slope - 1).square().sum()

    compare([(STEPS, 2)], loss, "dual")


def test_it_is_an_ordinary_function_with_second_derivatives():
    inputs = torch.randn(2, 3, requires_grad=True), torch.randn(2, 4, 2, requires_grad=True)
    assert_near(rollout(dynamics, *inputs), by_hand(dynamics, *inputs))
    assert torch.autograd.gradgradcheck(functools.partial(rollout, dynamics), inputs)


@pytest.mark.parametrize("build", [RGGN, GRLM, ProxLinear])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_every_optimizer_finds_the_optimum(build, dtype):
    u = torch.zeros(STEPS, 2, dtype=dtype, requires_grad=True)
    start = torch.tensor(START, dtype=dtype)
    run(build([u]), lambda: running(rollout(dynamics, start, u), u), 60)
    assert gradient(running(by_hand(dynamics, start, u), u), [u]).norm() < 0.01


def test_a_long_unstable_horizon_needs_no_matrix_of_its_size():
    u, start = torch.zeros(1500, 1, requires_grad=True), torch.tensor([1.0, 0])
    matrix = torch.tensor([[1, 0.002], [0.002, 1]])
    optimizer = RGGN([u], memory_budget=2**20)

    def cost():
        states = rollout(lambda x, v: matrix @ x + 0.002 * F.pad(v, (1, 0)), start, u)
        return states.square().mean() + u.square().mean()

    run(optimizer, cost, 20)
    assert optimizer.converged
    assert gradient(cost(), [u]).norm() < 1e-8


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((dynamics, [0.0, 0, 0], torch.zeros(4, 2)), "initial_state is list"),
        ((dynamics, torch.zeros(3), torch.zeros(4)), "controls is"),
        ((dynamics, torch.zeros(2, 3), torch.zeros(3, 4, 2)), "2 initial states and 3"),
        ((lambda x, u: x[:2], torch.zeros(3), torch.zeros(4, 2)), "dynamics returned"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        rollout(*arguments)


def test_the_solver_needs_a_rollout():
    w = torch.ones(3, requires_grad=True)
    with pytest.raises(ValueError, match="rollout"):
        RGGN([w], solver="riccati").step(lambda: (2 * w).square().sum())


def test_predictive_control_keeps_whole_steps_and_holds_a_pendulum_up():
    def pendulum(state, torque):
        return state + 0.05 * torch.stack([state[1], torque[0] + 10 * state[0].sin()])

    plan, state = torch.zeros(15, 1, requires_grad=True), torch.tensor([0.5, 0.0])
    optimizer = RGGN([plan])
    for _ in range(50):
        optimizer.step(
            lambda x=state: rollout(pendulum, x, plan).square().sum() + 0.01 * plan.square().sum()
        )
        with torch.no_grad():
            state = pendulum(state, plan[0]) + 0.01 * torch.randn(2)
            plan.copy_(plan.roll(-1, 0))
    assert (optimizer.last_step.stochastic, state.norm() < 0.3) == (False, True)


@pytest.mark.parametrize("batch", [(), (2,)])
def test_dynamics_may_be_checkpointed(batch):
    def plain(state, control):
        return state + 0.1 * (control - state.sin())

    def moved(dynamics):
        controls = torch.zeros(*batch, 5, 1, requires_grad=True)
        closure = lambda: (rollout(dynamics, torch.zeros(1), controls) - 1).square().sum()  # noqa: E731
        closure().backward()
        gradient = controls.grad.clone()
        RGGN([controls]).step(closure)
        return torch.stack([gradient, controls.detach()])

    assert_near(moved(lambda x, u: checkpoint(plain, x, u, use_reentrant=False)), moved(plain))
