"""Error bars, against the closed forms of linear models."""

import pytest
import torch
import torch.nn.functional as F

from recipes.data.sensors import EQUATIONS, Inverse
from tests.helpers import assert_near, flat, mlp, run
from torch_gn import RGGN, constraint, curve_fit, least_squares


def ordinary(design, y):
    residuals = y - design @ torch.linalg.lstsq(design, y).solution
    return residuals.square().sum() / (len(y) - design.shape[1]) * (design.T @ design).inverse()


def parabola():
    x = torch.linspace(-1, 1, 50)
    y = 2 * x**2 + 0.7 * x + x**3 + 0.1 * torch.randn(50)
    return x, y, ordinary(torch.stack([x**2, x, x**3], 1), y)


def test_a_determined_parameter_has_its_error_beside_redundant_ones():
    x, y, expected = parabola()
    pair, rest = torch.ones(2, requires_grad=True), torch.ones(2, requires_grad=True)
    optimizer = RGGN([pair, rest])

    def closure():
        return 7 * F.mse_loss(pair.prod() * x**2 + rest[0] * x + rest[1] * x**3, y)

    run(optimizer, closure, 30)
    before = flat([pair, rest]), pair.grad
    assert_near(optimizer.covariance(closure, [rest]), expected[1:, 1:], 1e-6)
    assert optimizer.covariance(closure).diagonal().isnan().tolist() == [True, True, False, False]
    assert torch.equal(flat([pair, rest]), before[0])
    assert pair.grad is before[1]


@pytest.mark.parametrize("limits", [(3, 3), (None, 3), (5, None)])
@pytest.mark.parametrize("unit", [1, 1e4])
def test_parameters_vary_only_along_a_constraint_that_binds(limits, unit):
    x, y, _ = parabola()
    design, w = torch.stack([x**2, x, x**3], 1), torch.ones(3, requires_grad=True)
    lower, upper = (limit and unit * limit for limit in limits)
    optimizer = RGGN([w])

    def closure():
        total = unit * w.sum()
        return F.mse_loss(design @ w, y) + constraint(total, lower, upper) + constraint(w, -9, 9)

    run(optimizer, closure, 60)
    along = torch.tensor([[1.0, 0], [0, 1], [-1, -1]])  # The last weight is eliminated.
    expected = ordinary(design @ along, y - (limits[0] or limits[1]) * design[:, 2])
    assert_near(optimizer.covariance(closure), along @ expected @ along.T, 1e-5)


def test_an_equality_determines_a_parameter_that_no_data_sees():
    x, y, expected = parabola()
    w, total = torch.ones(3, requires_grad=True), torch.zeros((), requires_grad=True)
    optimizer = RGGN([w, total])

    def closure():
        loss = F.mse_loss(torch.stack([x**2, x, x**3], 1) @ w, y)
        return loss + constraint(w.sum() - total, 0, 0)

    with pytest.raises(ValueError, match="constraints that were fitted"):
        optimizer.covariance(closure)
    run(optimizer, closure, 60)
    assert_near(optimizer.covariance(closure, total), expected.sum().view(1, 1), 1e-5)


@pytest.mark.parametrize("loss", [F.mse_loss, lambda a, b: (a - b).square().sum()])
def test_the_means_of_groups_have_their_standard_errors(loss):
    groups, w = torch.arange(60) % 3, torch.zeros(3, requires_grad=True)
    y, optimizer = groups + torch.randn(60), RGGN([w])
    run(optimizer, lambda: loss(w[groups], y), 5)
    expected = ordinary(F.one_hot(groups).double(), y)
    assert_near(optimizer.covariance(lambda: loss(w[groups], y)), expected, 1e-6)


def test_direct_measurements_of_a_parameter_bring_their_noise_along():
    x, y, _ = parabola()
    direct = 0.7 + 0.01 * torch.randn(20)

    def covariance(slopes):
        w = torch.ones(3, requires_grad=True)

        def closure():
            misfit = F.mse_loss(torch.stack([x**2, x, x**3], 1) @ w, y)
            return misfit + 100 * F.mse_loss(slopes(w), direct) + 1e-3 * w.square().sum()

        run(optimizer := RGGN([w]), closure, 20)
        return optimizer.covariance(closure)

    through_a_matrix = covariance(lambda w: torch.eye(3)[[1] * 20] @ w)
    assert_near(covariance(lambda w: w[[1] * 20]) / through_a_matrix, torch.ones(3, 3), 1e-4)


def test_the_constraints_that_bind_count_towards_the_memory_budget():
    w = torch.zeros(200, requires_grad=True)
    optimizer = RGGN([w], memory_budget=2**20)

    def closure():
        return (w[:5] - torch.arange(5)).square().sum() + constraint(w.diff(), 0, 0)

    run(optimizer, closure, 2)
    with pytest.raises(ValueError, match="204 outputs and 200 parameters"):
        optimizer.covariance(closure)


def test_a_fit_too_has_errors_beside_redundant_parameters():
    x, y, expected = parabola()

    def model(x, a, b, c, d):
        return a * b * x**2 + c * x + d * x**3

    fit = least_squares(lambda p: model(x, *p) - y, [1, 1, 1, 1])
    assert_near(fit.covariance[2:, 2:], expected[1:, 1:], 1e-6)
    assert fit.standard_errors[:2].isnan().all()
    with pytest.warns(Warning, match="redundant"):
        covariance = curve_fit(model, x, y)[1]
    assert_near(covariance[2:, 2:], expected[1:, 1:], 1e-6)
    assert covariance[:2].isinf().all()


def test_terms_may_have_wrong_weights_and_their_own_noise():
    mean, (fine, coarse) = torch.zeros(1, requires_grad=True), torch.randn(2, 4000)
    optimizer = RGGN([mean])

    def closure():
        return (mean.sinh() - 0.1 * fine).square().mean() + 3 * (
            mean.sinh() - coarse
        ).square().mean()

    run(optimizer, closure, 10)
    expected = (0.25**2 * 0.1**2 + 0.75**2) / 4000
    assert optimizer.covariance(closure, mean).item() == pytest.approx(expected, rel=0.1)


def test_a_parameter_on_its_bound_has_no_error():
    x, y, _ = parabola()
    w, design = torch.zeros(2, requires_grad=True), torch.stack([x**2, x], 1)
    optimizer = RGGN([w], bounds=(None, torch.tensor([1.0, 9.0])))
    run(optimizer, lambda: F.mse_loss(design @ w, y), 20)
    covariance = optimizer.covariance(lambda: F.mse_loss(design @ w, y))
    assert_near(
        covariance, torch.block_diag(torch.zeros(1, 1), ordinary(x[:, None], y - x**2)), 1e-6
    )


def test_other_tensors_and_losses_are_refused():
    model, x = mlp(2, 3), torch.randn(9, 2)
    optimizer = RGGN(model.parameters())
    with pytest.raises(ValueError, match="does not train"):
        optimizer.covariance(lambda: model(x).square().mean(), [model[0].bias[0]])
    with pytest.raises(ValueError, match="needs a loss of squares"):
        optimizer.covariance(lambda: F.cross_entropy(model(x), x.argmax(1)))


@pytest.mark.parametrize("name", EQUATIONS)
def test_each_known_solution_solves_its_equation(name, monkeypatch):
    problem = Inverse(EQUATIONS[name], seed=0, noise=0)
    problem.constant.data.fill_(problem.equation.constant)
    monkeypatch.setattr(problem, "forward", problem.truth)
    assert problem.loss() < 1e-20


def test_a_noisy_pinn_keeps_its_constant_and_its_equation():
    problem = Inverse(EQUATIONS["heat"], seed=2)
    run(optimizer := RGGN(problem.parameters()), problem.loss, 50)
    error = optimizer.covariance(problem.loss, problem.constant).sqrt().item()
    assert 0.002 < error < 0.006
    assert problem.constant.item() == pytest.approx(0.1, abs=3 * error)
    assert problem.field_error() < 0.04
    fitted, problem.points = problem.loss(weight=0), problem.tests
    assert problem.loss(weight=0) < 10 * fitted


@pytest.mark.parametrize(
    "loss",
    [
        F.binary_cross_entropy_with_logits,
        lambda z, y: F.binary_cross_entropy(z.sigmoid(), y, reduction="sum"),
        lambda z, y: F.soft_margin_loss(z, 2 * y - 1),
    ],
)
def test_a_logistic_regression_has_the_errors_of_its_fisher_information(loss):
    x, w = torch.randn(4000, 2), torch.zeros(2, requires_grad=True)
    y = torch.bernoulli((x @ torch.tensor([1.0, -0.7])).sigmoid())
    run(optimizer := RGGN([w]), lambda: loss(x @ w, y), 15)
    chance = (x @ w).detach().sigmoid()
    expected = (x.T * chance * (1 - chance) @ x).inverse()
    found = optimizer.covariance(lambda: loss(x @ w, y))
    assert_near((found.diag() / expected.diag()).sqrt(), torch.ones(2), 0.05)


def test_a_loss_with_a_linear_part_is_refused():
    x, y, _ = parabola()
    w = torch.ones(1, requires_grad=True)
    with pytest.raises(ValueError, match="needs a loss of squares"):
        RGGN([w]).covariance(lambda: F.mse_loss(w * x, y) + (w * x.square()).mean())


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("rows", [3, 400], ids=["no residual is left", "a weak redundancy"])
def test_what_the_data_leave_open_has_no_error_bar(rows, dtype):
    a, b, c, y = torch.randn(4, rows, dtype=dtype)
    design = torch.stack([a, b, c if rows == 3 else a + 0.03 * b], 1)
    w = torch.ones(3, dtype=dtype, requires_grad=True)
    run(optimizer := RGGN([w]), lambda: F.mse_loss(design @ w, y), 15)
    assert optimizer.covariance(lambda: F.mse_loss(design @ w, y)).isnan().all()


def test_each_output_has_its_own_noise():
    x, w = torch.randn(60, 3), torch.zeros(2, 3, requires_grad=True)
    y = x[:, :2] + torch.tensor([0.01, 1]) * torch.randn(60, 2)
    run(optimizer := RGGN([w]), lambda: F.mse_loss(x @ w.T, y), 10)
    found = optimizer.covariance(lambda: F.mse_loss(x @ w.T, y))
    assert_near(found[:3, :3], ordinary(x, y[:, 0]), 1e-5)
    assert_near(found[3:, 3:], ordinary(x, y[:, 1]), 1e-5)


def test_a_single_measurement_takes_its_noise_from_its_weight():
    x, w = torch.randn(400), torch.zeros((), requires_grad=True)
    y = 2 * x + torch.randn(400)

    def closure():
        return (w * x - y).square().sum() + ((w - 2) / 0.01).square()

    run(optimizer := RGGN([w]), closure, 10)
    assert optimizer.covariance(closure).sqrt().item() == pytest.approx(0.01, rel=0.1)


def test_correlated_noise_is_whitened_by_its_quadratic_form():
    x, root, w = torch.randn(30, 2), torch.randn(30, 30), torch.zeros(2, requires_grad=True)
    y = x.sum(1) + torch.linalg.solve(root, torch.randn(30))

    def closure():
        residuals = x @ w - y
        return residuals @ (root.T @ root) @ residuals

    run(optimizer := RGGN([w]), closure, 10)
    assert_near(optimizer.covariance(closure), ordinary(root @ x, root @ y), 1e-5)


def test_a_robust_loss_is_refused():
    x, y, _ = parabola()
    w = torch.ones(1, requires_grad=True)
    with pytest.raises(ValueError, match="needs a loss of squares"):
        RGGN([w]).covariance(lambda: (w * x - y).square().log1p().sum())
