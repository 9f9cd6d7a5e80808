"""MultipleShootingALM from given states."""

import copy
import pickle

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.helpers import assert_near, flat, mlp, run
from torch_gn import RGGN, MultipleShootingALM, rollout
from torch_gn.solvers.quadratic.bordered import cyclic_reduction


class Henon(nn.Module):
    def __init__(self, a=1.1, b=0.15):
        super().__init__()
        self.constants = nn.Parameter(torch.tensor([a, b]))

    def forward(self, state):
        (x, y), (a, b) = state.unbind(-1), self.constants
        return torch.stack([1 - a * x**2 + y, b * x], -1)


def looped(cell, state, stages):
    return torch.stack([state := cell(state) for _ in range(stages)], -2)


def henon_data(stages=16, noise=0.01):
    start = 0.3 * torch.rand(3, 2)
    path = looped(Henon(1.4, 0.3), start, stages).detach()
    return start, path, path + noise * torch.randn_like(path)


@pytest.mark.parametrize("stages", [1, 2, 3, 8, 13])
def test_cyclic_reduction_equals_a_dense_solve(stages, device):
    rows = torch.randn(stages, 3, stages, 2)
    lag = torch.arange(stages)[:, None] - torch.arange(stages)
    rows = (rows * ((lag == 0) | (lag == 1))[:, None, :, None]).flatten(0, 1).flatten(1)
    matrix, target, times = rows.T @ rows, torch.randn(2 * stages, 4), torch.arange(stages)
    blocks = matrix.view(stages, 2, stages, 2)
    own, lower = (blocks[times, :, times - lag][None] for lag in (0, 1))
    lower[:, 0] = 0
    found = cyclic_reduction(own, lower)(target.view(1, stages, 2, 4))
    assert_near(found.view(-1, 4), torch.linalg.solve(matrix, target), 1e-8)
    assert cyclic_reduction(-own, lower) is None


@pytest.mark.parametrize("form", ["rollout", "loop", "sequential", "last stage alone"])
def test_a_chaotic_map_is_found_from_noisy_observations(form, device):
    (start, path, seen), cell, read = henon_data(), Henon(), []
    chain = nn.Sequential(*[cell] * 16)
    cell.register_forward_hook(lambda _, __, output: read.append(output))

    def closure():
        read.clear()
        if form == "rollout":
            return F.mse_loss(rollout(lambda x, _: cell(x), start, torch.empty(16, 0)), seen)
        if form == "loop":
            return F.mse_loss(looped(lambda x: cell(state=x), start, 16), seen)
        end = chain(start)
        return (
            F.mse_loss(torch.stack(read, 1), seen)
            if form == "sequential"
            else F.mse_loss(end, path[:, -1])
        )

    model = cell if form in ("rollout", "loop") else chain
    optimizer = MultipleShootingALM(model, states=seen, tolerance=1e-6)
    run(optimizer, closure, 60)
    assert optimizer.converged
    assert_near(cell.constants, [1.4, 0.3], 1e-3)
    assert (optimizer.states - path).std() < (seen - path).std() / 2
    assert not cell._forward_pre_hooks


def test_the_unrolled_loss_does_not_lead_there():
    (start, _, seen), cell = henon_data(), Henon()
    run(RGGN(cell.parameters()), lambda: F.mse_loss(looped(cell, start, 16), seen), 100)
    assert abs(cell.constants[0] - 1.4) > 0.05


@pytest.mark.filterwarnings("ignore:weight_decay adds a penalty")
def test_it_ends_at_the_unrolled_minimum_with_controls_a_decoder_and_a_free_start():
    cell, decoder, first = nn.GRUCell(1, 2), nn.Linear(2, 1), nn.Parameter(torch.zeros(2))
    controls, seen = torch.randn(15, 1), torch.randn(15, 1)
    parameters = [*cell.parameters(), *decoder.parameters(), first]

    def closure():
        loss = F.mse_loss(decoder(rollout(lambda x, u: cell(u, x), first, controls)), seen)
        loss.backward()
        return loss

    optimizer = MultipleShootingALM(
        parameters, weight_decay=0.01, states=torch.randn(15, 2), tolerance=1e-6
    )
    run(optimizer, closure, 300)
    run(referee := RGGN(parameters, weight_decay=0.01, decoupled_weight_decay=False), closure, 30)
    assert optimizer.converged
    assert referee.last_step.loss == pytest.approx(optimizer.last_step.new_loss, rel=1e-4)


class VanDerPol(nn.Module):
    """It calls `rollout` itself."""

    def __init__(self, constants, unit, step):
        super().__init__()
        self.constants, self.unit, self.step = nn.Parameter(torch.tensor(constants)), unit, step

    def advanced(self, state, _):
        (x, v), (friction, spring) = state / self.unit, self.constants
        return state + self.step * self.unit * torch.stack(
            [v, friction * (1 - x**2) * v - spring * x]
        )

    def forward(self):
        return rollout(self.advanced, self.unit * torch.tensor([1.5, 1.0]), torch.empty(200, 0))


@pytest.mark.parametrize(
    ("unit", "step", "noise", "dtype", "lr", "root"),
    [
        (1, 1e-4, 0, torch.float64, 1, 1),
        (1e-3, 0.05, 0.02, torch.float64, 1, 1),
        (1e4, 0.05, 0.02, torch.float32, 1, 1),
        (1, 0.05, 0.02, torch.float64, 0.2, 1),
        (1, 0.05, 0.02, torch.float64, 1, 0.5),
    ],
)
def test_convergence_depends_on_no_unit_step_or_rate(unit, step, noise, dtype, lr, root):
    torch.set_default_dtype(dtype)
    seen = VanDerPol([1.5, 1.0], unit, step)().detach() + noise * unit * torch.randn(200, 2)
    model = VanDerPol([0.3, 2.0], unit, step)
    optimizer = MultipleShootingALM(model, states=seen, step_scale=lr)
    run(optimizer, lambda: F.mse_loss(model(), seen) ** root, 70)
    assert optimizer.converged
    assert (model.constants - torch.tensor([1.5, 1.0])).abs().max() < 0.01
    assert optimizer.last_step.penalty < 1e4


def test_a_run_resumes_bit_for_bit_and_a_failed_step_changes_nothing():
    (start, _, seen), cell = henon_data(), Henon()
    optimizer = MultipleShootingALM(cell, states=seen)
    run(optimizer, lambda: F.mse_loss(looped(cell, start, 16), seen), 2)
    calls = iter(range(3))
    with pytest.raises(StopIteration):
        optimizer.step(lambda: F.mse_loss(looped(cell, start, 16), seen) + 0 * next(calls))
    (loaded := MultipleShootingALM(twin := copy.deepcopy(cell), states=0 * seen)).load_state_dict(
        optimizer.state_dict()
    )
    pairs = [(cell, optimizer), (twin, loaded), pickle.loads(pickle.dumps((cell, optimizer)))]
    for model, own in pairs:
        run(own, lambda model=model: F.mse_loss(looped(model, start, 16), seen), 2)
        assert torch.equal(
            flat([model.constants, own.states]), flat([cell.constants, optimizer.states])
        )


def test_states_that_do_not_fit_the_closure_are_refused():
    (start, _, seen), cell = henon_data(), Henon()
    for params, simulate, message in [
        (cell, lambda: looped(cell, start, 15), "has run 15 stages"),
        (cell, lambda: looped(cell, start, 17), "more stages"),
        (cell, lambda: looped(lambda x: x + cell(x), start, 16), "something else"),
        (cell.parameters(), lambda: looped(cell, start, 16), "not its parameters"),
        (cell, lambda: rollout(lambda x, _: cell(x), start, torch.empty(9, 0)), "a rollout of"),
    ]:
        with pytest.raises(ValueError, match=message):
            MultipleShootingALM(params, states=seen).step(lambda f=simulate: f().square().mean())
    with pytest.raises(ValueError, match="one batch"):
        MultipleShootingALM(cell, states=seen).step(lambda x: cell(x).sum(), batches=[start])
    with pytest.raises(ValueError, match="NaN"):
        MultipleShootingALM(cell, states=seen / 0)
    with pytest.raises(TypeError, match="no real tensor"):
        MultipleShootingALM(cell, states=[1.0])
    with pytest.raises(ValueError, match="does not go with"):
        MultipleShootingALM(mlp(2, 3, 2), states=seen, step_control="paper")
