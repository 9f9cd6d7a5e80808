"""RGGN on losses that hold derivatives of their model."""

import copy
import math

import pytest
import torch
from torch import nn

from tests.helpers import assert_near, flat, gradient, jacobian, linearized, mlp, run
from torch_gn import RGGN
from torch_gn.objective.reweighted import Reweighted
from torch_gn.objective.subsampling import Subsampling


def slope(values, points):
    return torch.autograd.grad(values.sum(), points, create_graph=True)[0]


def oscillator(model, times, speed=12.0):
    """The residuals of u'' = -speed^2 u from u(0) = 1 at rest."""
    times, start = times.clone().requires_grad_(), torch.zeros(1, 1, requires_grad=True)
    u, first = model(times), model(start)
    return slope(slope(u, times), times) + speed**2 * u, first - 1, slope(first, start)


def total(residuals, coefficients=(1, 1, 1)):
    return sum(c * r.square().mean() for c, r in zip(coefficients, residuals, strict=False))


def error(model, speed=12.0):
    times = torch.linspace(0, 1, 101)[:, None]
    return float((model(times).detach() - (speed * times).cos()).abs().max())


def noisy_fit():
    """Linear in its weights, so that the minimiser is unique."""
    torch.manual_seed(0)
    model = mlp(1, 4, 1)
    model[0].requires_grad_(False).weight.mul_(4)
    times, seen = torch.rand(40, 1), torch.rand(12, 1)
    values = (2 * seen).cos() + 0.3 * torch.randn(12, 1)
    return model[2], lambda: (oscillator(model, times, 2.0)[0], model(seen) - values)


def test_weights_lead_away_from_the_trivial_solution(device):
    errors = {}
    for balance in (None, False):
        torch.manual_seed(0)
        model, times = mlp(1, 16, 16, 1), torch.linspace(0, 1, 80)[:, None]
        optimizer = RGGN(model.parameters(), balance=balance)
        for _ in range(70):
            before = total(oscillator(model, times)).item()
            returned = optimizer.step(lambda m=model, t=times: total(oscillator(m, t)))
            assert returned.item() == optimizer.last_step.loss == before
            after = total(oscillator(model, times)).item()
            assert optimizer.last_step.new_loss == pytest.approx(after, rel=1e-6)
        errors[balance] = error(model)
    assert errors[None] < 1e-3 < 0.3 < errors[False]


@pytest.mark.parametrize("solver", ["auto", "cg"])
@pytest.mark.parametrize("coefficients", [(1, 1), (0.3, 7)])
def test_the_weights_fade_and_the_run_ends_at_the_users_minimum(coefficients, solver):
    head, residuals = noisy_fit()
    optimizer = RGGN(head.parameters(), solver=solver)
    optimizer.step(closure := lambda: total(residuals(), coefficients))
    assert optimizer.last_step.term_weights[1] >= 100
    run(optimizer, closure, 200)
    assert optimizer.converged
    assert optimizer.last_step.term_weights is None
    assert gradient(closure(), list(head.parameters())).norm() < 1e-6


@pytest.mark.parametrize("coefficients", [(1, 1), (0.3, 7)])
def test_kept_weights_are_inverse_row_norms_on_top_of_the_users_coefficients(coefficients):
    head, residuals = noisy_fit()
    parameters, optimizer = list(head.parameters()), RGGN(head.parameters(), balance=True)
    run(optimizer, lambda: total(residuals(), coefficients), 100)
    inner, outer = (jacobian(r, parameters).square().sum(1).mean() for r in residuals())
    weights = optimizer.last_step.term_weights
    assert optimizer.converged
    assert_near(weights, [1, 100 * max(inner / outer, 1)], 1e-6)
    weighted = total(residuals(), [c * w for c, w in zip(coefficients, weights, strict=True)])
    assert gradient(weighted, parameters).norm() < 1e-6 * weights[1]


@pytest.mark.parametrize("loss", ["one term", "regulariser", "no derivative"])
def test_other_losses_get_no_weights(loss):
    def trained(balance):
        torch.manual_seed(0)
        model, x = mlp(1, 8, 1), torch.rand(30, 1, requires_grad=True)

        def closure():
            fit = (model(x) - x.detach().sin()).square().mean()
            return (
                {
                    "one term": (slope(model(x), x) - 1).square().mean(),
                    "regulariser": fit + 1e-4 * slope(model(x), x).square().mean(),
                }.get(loss)
                if loss != "no derivative"
                else fit + model(x[:2]).square().mean()
            )

        run(RGGN(model.parameters(), balance=balance), closure, 6)
        return flat(model.parameters())

    assert torch.equal(trained(None), trained(False))


def test_balance_needs_a_plain_sum_and_an_exact_solver():
    head, residuals = noisy_fit()
    with pytest.raises(ValueError, match="plain sum"):
        RGGN(head.parameters(), balance=True).step(lambda: total(residuals()).log())
    with pytest.raises(ValueError, match="exact solver"):
        RGGN(head.parameters(), solver="kronecker", balance=True)


def test_a_reweighted_problem_is_the_loss_with_those_coefficients():
    model, times = mlp(1, 5, 1), torch.rand(9, 1)
    parameters, factors = list(model.parameters()), (1.0, 30.0, 0.5)
    with linearized(lambda: total(oscillator(model, times), factors), parameters) as expected:
        with linearized(lambda: total(oscillator(model, times)), parameters) as plain:
            view, move = Reweighted(plain, factors), 0.1 * torch.randn(plain.size)
            assert_near(view.gradient, expected.gradient)
            assert_near(view.single.stored.matrix(), expected.single.stored.matrix())
            assert_near(view.loss, expected.loss)
            assert_near(view.evaluate(move).loss, expected.evaluate(move).loss)
            assert view.evaluate(move).plain == plain.evaluate(move).loss


@pytest.mark.parametrize("form", ["fresh", "batches"])
def test_fresh_points_and_batches_are_as_accurate_as_fixed_points(form):
    model = mlp(1, 16, 16, 1)
    optimizer, batches = RGGN(model.parameters()), torch.rand(2, 50, 1).unbind()
    for _ in range(100):
        if form == "fresh":
            optimizer.step(lambda: total(oscillator(model, torch.rand(100, 1), 6.0)))
        else:
            optimizer.step(lambda times: total(oscillator(model, times, 6.0)), batches=batches)
    assert error(model, 6.0) < 5e-5  # Fixed points give 4e-6.
    assert optimizer.last_step.stochastic == (form == "fresh")


def test_noisy_batches_of_derivatives_go_over_to_cheap_steps():
    model = mlp(2, 24, 24, 1)
    optimizer, x = RGGN(model.parameters()), torch.randn(500, 2, requires_grad=True)

    def closure():
        points = torch.randn(48, 2, requires_grad=True)
        return (slope(model(points), points) - points - 0.3 * torch.randn(48, 2)).square().mean()

    run(optimizer, closure, 200)
    assert optimizer.last_step.solver == "kronecker"
    assert (slope(model(x), x) - x).square().mean() < 0.05


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("size", [1e-9, 1e9])
def test_an_inverse_problem_finds_a_constant_of_any_size(size, dtype):
    torch.set_default_dtype(dtype)
    model, constant = mlp(1, 16, 16, 1), nn.Parameter(torch.ones(()))
    x, seen = torch.linspace(0, 1, 100)[:, None].requires_grad_(), torch.rand(40, 1)

    def closure():
        bend = constant / size * slope(slope(model(x), x), x)
        return total([bend + 9 * (3 * x.detach()).sin(), model(seen) - (3 * seen).sin()])

    run(RGGN([*model.parameters(), constant]), closure, 80)
    assert constant.item() == pytest.approx(size, rel=1e-2)


def test_many_points_are_sampled_and_the_run_resumes_bit_for_bit(device):
    model, times = mlp(1, 24, 24, 1), torch.rand(6000, 1)
    optimizer, rows = RGGN(model.parameters()), []
    model.register_forward_hook(lambda _, __, output: rows.append(len(output)))
    run(optimizer, lambda: total(oscillator(model, times, 6.0)), 2)
    assert "samples" in optimizer.last_step.method
    assert rows.count(optimizer.last_step.sample_size) > 5 * rows.count(6000)
    twin = copy.deepcopy(model)
    (resumed := RGGN(twin.parameters())).load_state_dict(optimizer.state_dict())
    run(optimizer, lambda: total(oscillator(model, times, 6.0)), 2)
    run(resumed, lambda: total(oscillator(twin, times, 6.0)), 2)
    assert torch.equal(flat(model.parameters()), flat(twin.parameters()))
    assert error(model, 6.0) < 1e-3


FORMS = {
    "sum": (True, lambda r: r.square().sum()),
    "constants by length": (True, lambda r: (r + torch.ones(len(r), 1)).square().mean()),
    "neighbours interact": (False, lambda r: r.cumsum(0).square().mean()),
    "fixed shape": (False, lambda r: r.view(60, 1).square().mean()),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_sample_is_used_only_where_it_gives_the_same_residuals(form):
    model, times, (works, loss) = mlp(1, 5, 1), torch.rand(60, 1), FORMS[form]
    with linearized(lambda: loss(oscillator(model, times)[0]), model.parameters()) as problem:
        points = Subsampling(problem)
        sample = points.draw(10, seed=0)
        assert points.works(sample) == works
        if works:
            with points.sampled(sample, problem.start) as part:
                assert math.isclose(points.gains(part)[0], 6 if form == "sum" else 1)


def test_a_lack_of_memory_on_a_sample_is_not_taken_for_a_misfit():
    model, times, sizes = mlp(1, 24, 24, 1), torch.rand(6000, 1), []
    model.register_forward_hook(lambda _, __, output: sizes.append(len(output)))

    def closure():
        loss = total(oscillator(model, times, 6.0))
        if any(100 < size < 6000 for size in sizes):
            sizes.clear()
            raise torch.OutOfMemoryError
        return loss

    with pytest.raises(torch.OutOfMemoryError):
        RGGN(model.parameters()).step(closure)


def test_terms_and_points_may_be_added_during_a_run():
    model, times = mlp(1, 24, 24, 1), torch.rand(6000, 1)
    optimizer, weights = RGGN(model.parameters()), []
    for terms, points in ((2, 5000), (3, 5000), (3, 6000), (1, 50)):
        optimizer.step(lambda t=terms, n=points: total(oscillator(model, times[:n])[:t]))
        weights.append(len(optimizer.last_step.term_weights or ()))
    assert weights == [2, 3, 3, 0]


@pytest.mark.parametrize("load", [0.0, 1.0])
@pytest.mark.filterwarnings("ignore:RGGN knows no curvature")
def test_an_energy_with_a_load_is_not_taken_for_an_equation(load):
    model, x = mlp(1, 8, 1), torch.rand(30, 1, requires_grad=True)

    def energy():
        inside = slope(u := model(x), x).square().mean() / 2
        ends = (model(torch.tensor([[0.0], [1.0]])) - 1).square().mean()
        return inside + ends - load * u.mean() if load else inside + ends

    (optimizer := RGGN(model.parameters())).step(energy)
    assert (optimizer.last_step.term_weights is None) == bool(load)


def test_dear_derivatives_get_exact_steps_on_fixed_data_alone():
    """Forces: each sample has many outputs, so that the Jacobian takes many passes."""

    def solvers(fixed):
        model, clusters = mlp(1, 64, 64, 1), torch.randn(4, 32, 7, 3)
        optimizer, found = RGGN(model.parameters()), []
        for x in clusters[[0] * 4] if fixed else clusters:

            def closure(x=x):
                atoms = x.clone().requires_grad_()
                squares = (atoms[:, None] - atoms[:, :, None]).square().sum(3, keepdim=True)
                return (slope(model(squares), atoms) - x).square().mean()

            optimizer.step(closure)
            found.append(optimizer.last_step.solver)
        return set(found[2:])

    assert (solvers(fixed=True), solvers(fixed=False)) == ({"dual"}, {"kronecker"})


def test_samples_favour_large_residuals_and_differ_by_seed():
    w, x = torch.zeros(1, requires_grad=True), torch.ones(1000)
    x[[7, 500]] = 1e3
    with linearized(lambda: (w + x).square().mean(), [w]) as problem:
        samples = [set(Subsampling(problem).draw(100, seed)[0].tolist()) for seed in range(3)]
    assert all({7, 500} <= sample and len(sample) == 100 for sample in samples)
    assert len(set.union(*samples)) > 150


def test_fresh_points_are_sampled_and_weighed_too():
    """Batches are tested together with ranks."""
    model = mlp(1, 24, 24, 1)
    optimizer = RGGN(model.parameters())
    for _ in range(4):
        optimizer.step(lambda: total(oscillator(model, torch.rand(6000, 1), 6.0)))
        assert 512 <= optimizer.last_step.sample_size < 1000
        assert optimizer.last_step.term_weights[1] >= 100
    assert error(model, 6.0) < 1e-3


@pytest.mark.parametrize(("points", "too_few"), [(10, True), (100, False)])
def test_a_solution_holds_between_its_points_too(points, too_few, device):
    model, times = mlp(1, 16, 16, 1), torch.linspace(0, 1, points)[:, None]
    optimizer = RGGN(model.parameters())
    for _ in range(100):
        optimizer.step(lambda: total(oscillator(model, times)))
        if error(model) < 1e-3:
            break
    assert error(model) < 1e-3
    assert ("between the closure's" in optimizer.last_step.reason) == too_few


@pytest.mark.parametrize("edge", [28, 30, 40])
def test_that_holds_for_separate_coordinates_and_any_number_of_conditions(edge):
    model, (x, t) = mlp(2, 16, 16, 1), torch.rand(2, 30, 1).unbind()
    start = torch.rand(edge, 2) * torch.tensor([1.0, 0.0])

    def closure():
        first = model(start) - (9 * start[:, :1]).sin()
        place, time = x.clone().requires_grad_(), t.clone().requires_grad_()
        u = model(torch.cat([place, time], 1))
        return total([first, slope(u, time) + 3 * slope(u, place)])

    optimizer = RGGN(model.parameters())
    reasons = (run(optimizer, closure, 1) and optimizer.last_step.reason for _ in range(100))
    assert any("between the closure's" in reason for reason in reasons)


@pytest.mark.parametrize("fault", ["joined", "logged"])
def test_a_step_takes_all_points_when_a_later_sample_fails(fault):
    model, times, sizes = mlp(1, 24, 24, 1), torch.rand(6000, 1), []
    optimizer = RGGN(model.parameters())

    def closure():
        residuals = oscillator(model, times, 6.0)
        if len(sizes) == 1 and fault == "logged":
            residuals[0].view(60, 100)
        # From the second step on, the points interact.
        return total(
            [
                residuals[0].cumsum(0) if sizes and fault == "joined" else residuals[0],
                *residuals[1:],
            ]
        )

    for _ in range(3):
        optimizer.step(closure)
        sizes.append(optimizer.last_step.sample_size)
    assert [size is None for size in sizes] == [False, True, fault == "joined"]


@pytest.mark.parametrize("points", [14, 60])
def test_a_source_that_was_computed_before_raises_no_false_alarm(points):
    model, x = mlp(1, 16, 16, 1), torch.linspace(0, 1, points)[:, None].requires_grad_()
    source, ends = 36 * (6 * x.detach()).cos(), torch.tensor([[0.0], [1.0]])

    def closure():
        return total([slope(slope(model(x), x), x) + source, model(ends) - (6 * ends).cos()])

    run(RGGN(model.parameters()), closure, 60)  # A warning would be an error.
    assert error(model, 6.0) < (1e-4 if points == 60 else 1e-2)


@pytest.mark.parametrize("solver", ["primal", "dual"])
def test_steps_go_on_where_the_normal_equations_have_no_digits_left(solver, device):
    """A linear fit of the condition number 1e10, whose Gram matrix hides its last directions."""
    left, right = (torch.linalg.qr(torch.randn(size, 30))[0] for size in (40, 40))
    matrix, w = left * torch.logspace(0, -10, 30) @ right.T, torch.zeros(40, requires_grad=True)
    target, optimizer = matrix @ right.sum(1), RGGN([w], solver=solver)
    for _ in range(26):
        optimizer.step(lambda: (matrix @ w - target).square().sum())
        assert optimizer.last_step.solver == solver
    assert (w.detach() @ right - 1).abs().max() < 1e-2
