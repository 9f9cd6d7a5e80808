import itertools

import numpy as np
import pytest
import scipy.optimize
import torch
import torch.nn.functional as F
from sklearn.linear_model import Lasso, LogisticRegression
from sklearn.svm import LinearSVC

from tests.helpers import assert_near, flat, jacobian, mlp, run
from tests.losses.test_functions import subset_oracle
from torch_gn import ProxLinear, composite, losses
from torch_gn.optim import checkpoint
from torch_gn.solvers.nonsmooth import model as subproblems


def linear_data(samples=60, features=5):
    x = torch.randn(samples, features)
    return x, x[:, 0] - 2 * x[:, 1] + torch.randn(samples) ** 3


def solved(closure, parameters, steps=100, **options):
    optimizer = ProxLinear(parameters, **options)
    run(optimizer, closure, steps)
    return optimizer


def quantile_program(x, y, level):
    n, p = x.shape
    costs = np.r_[np.zeros(p), np.full(n, level / n), np.full(n, (1 - level) / n)]
    limits = [(None, None)] * p + [(0, None)] * 2 * n
    return scipy.optimize.linprog(
        costs, A_eq=np.c_[x, np.eye(n), -np.eye(n)], b_eq=y.numpy(), bounds=limits
    )


@pytest.mark.parametrize(
    ("loss", "level"),
    [
        (lambda z, y: F.l1_loss(z, y) / 2, 0.5),
        (lambda z, y: (y - z).norm(1) / 120, 0.5),
        (lambda z, y: composite(lambda r: r.abs().mean() / 2, z - y), 0.5),
        (lambda z, y: (z - y)[:, None].square().sum(1).sqrt().mean() / 2, 0.5),
        (lambda z, y: losses.quantile_loss(z, y, 0.9), 0.9),
        (lambda z, y: (0.2 * (y - z).relu() + 0.8 * (z - y).clamp(min=0)).mean(), 0.2),
    ],
)
def test_absolute_deviations_and_quantiles_equal_a_linear_program(loss, level):
    (x, y), w = linear_data(), torch.zeros(5, requires_grad=True)
    assert solved(lambda: loss(x @ w, y), [w]).converged
    reference = quantile_program(x, y, level)
    assert_near(w, reference.x[:5], 1e-7)


@pytest.mark.parametrize("solver", ["svrg", "casimir", "reweighted"])
def test_inexact_solvers_fit_absolute_deviations(solver):
    (x, y), w = linear_data(500, 10), torch.zeros(10, requires_grad=True)
    solved(lambda: F.l1_loss(x @ w, y), [w], 40, solver=solver)
    assert F.l1_loss(x @ w, y) / 2 < 1.0005 * quantile_program(x, y, 0.5).fun


@pytest.mark.parametrize(
    "loss",
    [
        lambda r: r.abs().max(),
        lambda r: r.abs().amax(),
        lambda r: losses.max_loss(torch.cat([r, -r])),
        lambda r: torch.stack([r, -r], 1).view(1, -1).max(1).values.sum(),
    ],
)
def test_a_minimax_fit_equals_a_linear_program(loss):
    (x, y), w = linear_data(), torch.zeros(5, requires_grad=True)
    solved(lambda: loss(x @ w - y), [w])
    rows = np.c_[np.r_[x, -x], -np.ones(120)]
    reference = scipy.optimize.linprog(np.eye(6)[5], rows, np.r_[y, -y], bounds=(None, None))
    assert_near(w, reference.x[:5], 1e-7)


@pytest.mark.parametrize("solver", ["exact", "svrg", "casimir", "dual_gradient"])
@pytest.mark.parametrize("written", [False, True])
@pytest.mark.parametrize("samples", [15, 80])
def test_the_l1_regulariser_equals_lasso_zeros_included(solver, written, samples):
    (x, y), w = linear_data(samples, 20), torch.ones(20, requires_grad=True)

    def closure():
        return F.mse_loss(x @ w, y) / 2 + (0.4 * w.abs().sum() if written else 0)

    solved(closure, [w], 60, solver=solver, l1_penalty=0.0 if written else 0.4, inner_batch_size=8)
    reference = Lasso(0.4, fit_intercept=False, tol=1e-14, max_iter=10**5).fit(x, y).coef_
    assert_near(w, reference, 1e-4 if solver == "dual_gradient" else 1e-5)
    assert 0 < (reference == 0).sum() < 20
    assert (w == 0).tolist() == (reference == 0).tolist()


@pytest.mark.parametrize("solver", ["exact", "svrg"])
def test_a_box_equals_bounded_least_squares(solver):
    (x, y), w = linear_data(), torch.full((5,), 7.0, requires_grad=True)
    solved(lambda: F.mse_loss(x @ w, y), [w], solver=solver, bounds=(-0.3, 0.1))
    reference = scipy.optimize.lsq_linear(x, y, (-0.3, 0.1), method="bvls").x
    assert_near(w, reference, 1e-6)
    assert (w.min(), w.max()) == (-0.3, 0.1)


def test_hinges_equal_support_vector_machines():
    x = torch.randn(50, 4)
    labels = (x[:, :3] + 0.5 * torch.randn(50, 3)).argmax(1)
    signs, settings = (
        2.0 * (labels > 0) - 1,
        {"fit_intercept": False, "tol": 1e-10, "max_iter": 10**6},
    )
    w = torch.zeros(4, requires_grad=True)
    solved(lambda: losses.hinge_loss(x @ w, signs, reduction="sum"), [w], weight_decay=1.0)
    assert_near(w, LinearSVC(loss="hinge", **settings).fit(x, signs).coef_[0], 1e-6)
    v = torch.zeros(3, 4, requires_grad=True)
    solved(
        lambda: losses.multiclass_hinge_loss(x @ v.T, labels, reduction="sum"),
        [v],
        weight_decay=1.0,
    )
    assert_near(v, LinearSVC(multi_class="crammer_singer", **settings).fit(x, labels).coef_, 1e-5)


def test_a_smooth_loss_is_kept_exact_in_the_subproblem():
    x = torch.randn(50, 4)
    y, w = (x[:, 0] + torch.randn(50) > 0).double(), torch.zeros(4, requires_grad=True)

    def closure():
        return F.binary_cross_entropy_with_logits(x @ w, y, reduction="sum")

    solved(closure, [w], 1, proximal_weight=1.0, inner_tolerance=1e-7)
    reference = LogisticRegression(fit_intercept=False, solver="newton-cg", tol=1e-12).fit(x, y)
    assert_near(w, reference.coef_[0], 1e-6)


STEP_LOSSES = {
    "absolute": lambda z, y: F.l1_loss(z, y),
    "norm": lambda z, y: losses.norm_loss(z, y),
    "huber": lambda z, y: F.huber_loss(z, y, delta=0.3),
    "multiclass": lambda z, y: losses.multiclass_hinge_loss(z, y.argmax(1)),
    "two terms": lambda z, y: F.l1_loss(z[:, 0], y[:, 0]) + F.mse_loss(z[:10, 1:], y[:10, 1:]),
    "structural": lambda z, y: losses.structural_hinge_loss(
        z, y > 0, subset_oracle(8), smoothing=0.3
    ),
}


def first_move(name, samples=40, batches=None, **options):
    torch.manual_seed(0)
    model, x, y = mlp(3, 5, 3), torch.randn(samples, 3), torch.randn(samples, 3)
    before = flat(model.parameters())
    settings = {"proximal_weight": 0.5, "inner_tolerance": 1e-6, "weight_decay": 0.01, **options}
    optimizer = ProxLinear(model.parameters(), **settings)

    def closure(rows=slice(None)):
        return STEP_LOSSES[name](model(x[rows]), y[rows])

    optimizer.step(closure, batches=batches)
    return flat(model.parameters()) - before, optimizer.last_step


@pytest.mark.parametrize("samples", [4, 15])
def test_the_exact_step_equals_a_quadratic_program(samples, device):
    move, record = first_move("absolute", samples)
    torch.manual_seed(0)
    model, x, y = mlp(3, 5, 3), torch.randn(samples, 3), torch.randn(samples, 3)
    rows, start = jacobian(model(x), list(model.parameters())), flat(model.parameters())
    shift = (model(x) - y).detach().flatten() - rows @ start * 0.01 / 0.51

    def negative_dual(u):
        u = torch.as_tensor(u)
        pull = rows.T @ u / 0.51
        return float(0.51 * pull @ pull / 2 - u @ shift), (rows @ pull - shift).cpu().numpy()

    limit, settings = 1 / len(rows), {"ftol": 0, "gtol": 1e-13}
    dual = scipy.optimize.minimize(
        negative_dual,
        np.zeros(len(rows)),
        jac=True,
        bounds=[(-limit, limit)] * len(rows),
        options=settings,
    ).x
    assert_near(move, -(rows.T @ torch.as_tensor(dual) + 0.01 * start) / 0.51, 1e-5)
    assert record.duality_gap < 1e-11


@pytest.mark.parametrize("loss", [F.l1_loss, losses.norm_loss])
def test_float32_factors_of_a_large_dual_system_leave_the_step_exact(loss, monkeypatch):
    def move():
        torch.manual_seed(0)
        model, x, y = mlp(8, 200, 4), torch.randn(130, 8), torch.randn(130, 4)
        before = flat(model.parameters())
        optimizer = ProxLinear(model.parameters(), proximal_weight=1.0, inner_tolerance=1e-6)
        optimizer.step(lambda: loss(model(x), y))
        return flat(model.parameters()) - before

    mixed = move()
    monkeypatch.setattr("torch_gn.solvers.nonsmooth.newton._ROUGH_ROWS", 10**6)
    plain = move()
    assert_near(mixed, plain, 1e-5)
    assert not torch.equal(mixed, plain)


@pytest.mark.parametrize("solver", ["svrg", "casimir"])
@pytest.mark.parametrize("name", STEP_LOSSES)
def test_svrg_and_casimir_converge_to_the_exact_step(name, solver, device):
    move, record = first_move(name, solver=solver, inner_iterations=300, inner_batch_size=8)
    assert record.solver == solver
    assert_near(move, first_move(name, solver="exact")[0], 2e-3)


@pytest.mark.parametrize("name", ["absolute", "norm", "huber", "multiclass", "two terms"])
def test_dual_gradient_converges_to_the_exact_step(name):
    move, _ = first_move(name, solver="dual_gradient", inner_iterations=2000)
    assert_near(move, first_move(name, solver="exact")[0], 1e-4)


@pytest.mark.parametrize("solver", ["svrg", "casimir"])
@pytest.mark.parametrize(("name", "tolerance"), [("norm", 1e-2), ("structural", 1e-3)])
def test_svrg_over_batches_converges_to_the_exact_step(name, tolerance, solver):
    batches = [slice(0, 15), slice(15, 30), slice(30, 40)]
    move, record = first_move(name, batches=batches, solver=solver, inner_iterations=40)
    assert record.jacobian == "matrix-free"
    assert_near(move, first_move(name, solver="exact")[0], tolerance)


def test_stored_mini_batches_need_no_closure_call():
    model, x, calls = mlp(3, 5, 1), torch.randn(500, 3), []
    optimizer = ProxLinear(model.parameters(), solver="svrg", proximal_weight=1.0)
    optimizer.step(lambda: model(x).abs().mean())  # A first step also tests that it repeats.
    optimizer.step(lambda: calls.append(0) or model(x).abs().mean())
    assert optimizer.last_step.inner_iterations > 1
    assert len(calls) == 2


def test_an_unsmoothed_structural_hinge_equals_the_absolute_value_it_decomposes_into():
    x, y = torch.randn(20, 4), (torch.randn(20, 3) > 0).double()
    results = []
    for loss in (
        lambda z: losses.structural_hinge_loss(z, y, subset_oracle(8)),
        lambda z: 3 * losses.hinge_loss(z, 2 * y - 1),
    ):
        w = torch.zeros(4, 3, requires_grad=True)
        solved(lambda w=w, loss=loss: loss(x @ w), [w], 8, weight_decay=0.1, inner_iterations=60)
        results.append(w)
    assert_near(*results, 1e-3)


@pytest.mark.parametrize("options", [{}, {"proximal_weight": 0.05}])
def test_convergence_is_quadratic_on_a_sharp_interpolation_problem(options):
    model, x, y = mlp(8, 40, 2), torch.randn(6, 8), torch.randn(6, 2)
    values = run(
        ProxLinear(model.parameters(), **options), lambda: losses.norm_loss(model(x), y), 40
    )
    tail = [value for value in values if 1e-13 < value < 0.1]
    assert min(values) < 1e-13
    assert len(tail) >= 2
    assert all(after < 2 * before**2 for before, after in itertools.pairwise(tail))


def test_the_first_weight_is_levenbergs_and_backtracking_keeps_its_promise():
    def first_step(**options):
        w = torch.tensor([3.0], requires_grad=True)
        return solved(lambda: w.atan().abs().sum(), [w], 1, **options).last_step

    record = first_step(backtracking="step")
    assert record.damping == pytest.approx(0.1**2 / np.arctan(3))
    fixed = first_step(proximal_weight=1e-3)
    assert (fixed.trials, fixed.damping) == (1, 1e-3)
    assert fixed.new_loss > fixed.loss
    shortened = first_step(proximal_weight=1e-3, backtracking="step")
    assert shortened.damping == 1e-3
    assert shortened.new_loss < shortened.loss
    w = torch.tensor([300.0], requires_grad=True)
    options = {"proximal_weight": 1e-12, "backtracking": "weight"}
    raised = solved(lambda: w.atan().abs().sum(), [w], 1, **options).last_step
    assert raised.damping > 1e-12
    assert raised.new_loss < raised.loss


def test_component_weights_solve_the_quadratic_model():
    # With each component's own curvature as its weight, the model is the function itself.
    centres, weights = torch.randn(5, 3), torch.tensor([1.0, 2.0, 0.5, 4.0, 8.0])
    w = torch.full((3,), 2.0, requires_grad=True)

    def components(point):
        return weights / 2 * (point - centres).square().sum(1)

    solved(
        lambda: losses.max_loss(components(w)),
        [w],
        1,
        proximal_weight=1.0,
        component_weights=weights,
    )
    constraint = {
        "type": "ineq",
        "fun": lambda v: v[3] - components(torch.from_numpy(v[:3])).numpy(),
    }
    reference = scipy.optimize.minimize(
        lambda v: v[3], [0, 0, 0, 99], constraints=constraint, tol=1e-12
    )
    assert_near(w, reference.x[:3], 1e-4)
    with pytest.raises(ValueError, match="max_loss"):
        solved(lambda: components(w).abs().sum(), [w], 1, component_weights=weights)


def equations():
    x = torch.randn(400, 6)

    def means(w, rows):
        values = torch.stack([(x[rows] @ w).tanh() ** 2, x[rows, 0] * (x[rows] @ w).sigmoid()], 1)
        return values.mean(0) - torch.tensor([0.3, 0.1])

    return means


@pytest.mark.parametrize("solver", ["exact", "dual_gradient"])
def test_an_outer_function_of_a_mean_in_full_batch(solver):
    means, w = equations(), torch.full((6,), 0.2, requires_grad=True)
    solved(lambda: means(w, slice(None)).abs().sum(), [w], 200, solver=solver)
    assert means(w, slice(None)).abs().max() < 1e-8


def test_sarah_follows_its_recursion_and_beats_plain_mini_batches():
    means = equations()

    def train(variance_reduction):
        w, errors = torch.full((6,), 0.2, requires_grad=True), []
        optimizer = ProxLinear(
            [w], solver="dual_gradient", proximal_weight=0.5, variance_reduction=variance_reduction
        )
        for step in range(60):
            rows = slice(None) if step % 10 == 0 else torch.randint(400, (20,))
            if step % 10 == 0:
                optimizer.restart()
                estimate = means(w, rows).detach()
            else:
                estimate = estimate + (means(w, rows) - means(previous, rows)).detach()  # noqa: F821
            previous = w.detach().clone()  # noqa: F841
            optimizer.step(lambda rows=rows: F.huber_loss(means(w, rows), torch.zeros(2)))
            if variance_reduction:
                stored = checkpoint.shared_part(optimizer.state_dict())["progress"]["exact"][
                    "estimate"
                ]
                assert_near(stored["outputs"], estimate)
            errors.append(means(w, slice(None))[0].abs().item())
        return np.mean(errors[-20:])

    assert train(True) < train(False) / 2


@pytest.mark.parametrize(
    "loss",
    [
        lambda r: torch.maximum(0.8 * (z := r()), -0.2 * z),
        lambda r: torch.max((0.8 - 1) * r(), r() * 0.8),
        lambda r: torch.maximum(torch.zeros(()), z := r()) - 0.2 * z,
    ],
)
def test_a_quantile_loss_may_be_written_with_a_maximum(loss):
    y, level = torch.arange(11.0) ** 2, torch.zeros(1, requires_grad=True)
    run(ProxLinear([level]), lambda: loss(lambda: y - level).mean())
    assert level.item() == pytest.approx(64)


def test_a_network_on_mini_batches_gets_cheap_steps_unless_it_has_bounds():
    solvers, x = [], torch.randn(2000, 3)
    for options in ({"bounds": (-9, 9)}, {}):
        model = mlp(3, 12, 12, 1)
        optimizer = ProxLinear(model.parameters(), **options)

        def closure(model=model):
            batch = torch.randn(64, 3)
            return losses.quantile_loss(model(batch), batch[:, :1] + torch.randn(64, 1), 0.9)

        run(optimizer, closure, 3 if options else 400)
        solvers.append(optimizer.last_step.solver)
    assert solvers == ["exact", "kronecker"]
    assert (x[:, :1] + torch.randn(2000, 1) <= model(x)).double().mean() == pytest.approx(
        0.9, abs=0.03
    )


@pytest.mark.parametrize(
    ("before", "after", "expected"),
    [
        ({"l1_penalty": 100.0}, {"l1_penalty": 1.0}, 2.5),
        ({"bounds": (-1, 1)}, {"bounds": (-1, 2)}, 2.0),
        ({"bounds": (-9, 9)}, {"bounds": (-1, 2)}, 2.0),
    ],
)
def test_a_converged_run_follows_a_new_penalty_or_bound(before, after, expected):
    w = torch.zeros(1, requires_grad=True)
    optimizer = ProxLinear([w], **before)
    for _ in range(2):
        for _ in range(25):
            optimizer.step(lambda: (w - 3).square().sum())
        assert optimizer.converged
        optimizer.param_groups[0].update(after)
    assert w.item() == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("loss", [losses.norm_loss, F.l1_loss])
def test_many_outputs_are_interpolated_with_one_row_for_each_sample(loss, monkeypatch, device):
    monkeypatch.setattr(subproblems, "_LARGEST_EXACT", 1e7)
    x, y, model = torch.randn(30, 6), torch.randn(30, 12), mlp(6, 100, 12)
    optimizer = solved(lambda: loss(model(x), y), model.parameters(), 45, stochastic=False)
    assert loss(model(x), y) < 1e-8
    assert optimizer.last_step.solver in ("reweighted", "scaled")


@pytest.mark.parametrize("decay", [0.0, 0.1])
def test_reweighting_converges_to_the_exact_minimum(decay, device):
    x, y, ends = torch.randn(60, 4), torch.randn(60, 3), []
    for solver in ("exact", "reweighted"):
        w = torch.ones(4, 3, requires_grad=True)
        closure = lambda w=w: losses.norm_loss(x @ w, y)  # noqa: E731
        assert solved(closure, [w], solver=solver, weight_decay=decay).converged
        ends.append((closure() + decay / 2 * w.square().sum()).item())
    assert ends[0] <= ends[1] < ends[0] * (1 + 1e-4)


@pytest.mark.parametrize(
    ("loss", "options"),
    [(torch.amax, {}), (torch.norm, {"l1_penalty": 0.1}), (torch.norm, {"memory_budget": 10})],
)
def test_reweighting_refuses_what_it_cannot_solve(loss, options):
    (x, y), w = linear_data(), torch.zeros(5, requires_grad=True)
    with pytest.raises(ValueError, match='solver="reweighted" needs'):
        solved(lambda: loss(x @ w - y), [w], solver="reweighted", **options)
