import copy
import functools

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch
import torch.nn.functional as F
from torch import nn

from benchmarks.sparse_problems import Bundle, PoseGraph, bratu
from tests.helpers import assert_near, flat, jacobian, linearized, mlp, one_step, run
from torch_gn import RGGN, least_squares
from torch_gn.jacobian import pattern, sparse
from torch_gn.solvers.quadratic import normal


def graph(nodes=60):
    ends, goal = torch.randint(nodes, (2, 3 * nodes)), torch.randn(3 * nodes, 2)
    return [
        torch.zeros(nodes, 2)
    ], lambda x: x.sin()[ends[0]] * x[ends[1], :1].cos() - x[ends[1]] - goal


def curves(count=40):
    t, y = torch.linspace(0, 1, 6), torch.rand(count, 6)
    return [
        torch.ones(count, 2),
        torch.ones(1),
    ], lambda p, k: p[:, :1] * (-k * t).exp() + p[:, 1:] * t - y


def stencil():
    kernel = torch.randn(2, 1, 3, 3)
    return [torch.randn(1, 1, 12, 12)], lambda u: F.conv2d(u.tanh(), kernel, padding=1) - 1


def one_vector():
    index, goal = torch.randint(50, (200,)), torch.randn(200)
    return [
        torch.rand(161)
    ], lambda x: (x[:150].view(-1, 3)[index] * x[150:160].view(2, 5)[index % 2, :3]).sum(1) - goal


CASES = {
    "graph": graph,
    "curves": curves,
    "grid": lambda: ([torch.zeros(13, 13)], bratu),
    "stencil": stencil,
    "one vector": one_vector,
}


def case(name):
    values, residuals = CASES[name]()
    parameters = [value.requires_grad_() for value in values]
    return parameters, functools.partial(residuals, *parameters)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", CASES)
def test_the_jacobian_is_the_dense_one(name, dtype, device):
    torch.set_default_dtype(dtype)
    parameters, residuals = case(name)
    expected = jacobian(residuals(), parameters)
    with linearized(lambda: residuals().square().sum() / 2, parameters) as problem:
        assert_near(problem.sparse.to_tensor().to_dense(), expected, 1e-12)
        assert problem.sparse.pattern.columns.shape[1] <= (9 if dtype == torch.float64 else 11)


@pytest.mark.parametrize("way", ["chosen", "dense", "Factored", "Iterative", "in turn"])
@pytest.mark.parametrize("name", CASES)
def test_every_way_gives_the_dense_step(name, way, monkeypatch):
    monkeypatch.setattr(normal, "_TOLERANCE", 1e-13)
    monkeypatch.setattr(normal, "_BEFORE_FALLBACK", 2)

    def plan(found, budget):
        if way == "dense":
            return normal._schur(
                normal._arranged(found, found.columns.new_zeros(found.size), 0), budget
            )
        iterative = functools.partial(normal.Iterative, fallback=way == "in turn")
        return normal.Factored if way == "Factored" else iterative

    if way != "chosen":
        monkeypatch.setattr(normal, "_plan", plan)
    moves = []
    for solver in ("sparse", "primal"):
        torch.manual_seed(0)
        parameters, residuals = case(name)
        closure = lambda r=residuals: F.huber_loss(r(), 0 * r().detach())  # noqa: E731
        moves.append(one_step(closure, parameters, solver=solver, weight_decay=1e-3)[0])
    assert_near(*moves, 1e-8)


def test_independent_blocks_are_eliminated():
    parameters, residuals = case("curves")
    with linearized(lambda: residuals().square().sum(), parameters) as problem:
        blocks = normal._arranged(problem.sparse.pattern, *problem.sparse.pattern.blocks())
    assert (blocks.own.shape, blocks.rest.tolist()) == ((40, 2), [80])


def test_a_changed_pattern_is_noticed():
    x, index = torch.randn(150, requires_grad=True), torch.randperm(150)
    optimizer = RGGN([x], solver="sparse", step_control="paper")

    def closure(x):
        return (x * x[index].cos() - 1).square().sum()

    for _ in range(3):
        twin, before = x.detach().clone().requires_grad_(), flat([x])
        optimizer.step(functools.partial(closure, x))
        residuals = twin * twin[index].cos() - 1
        rows, damping = jacobian(residuals, [twin]), optimizer.last_step.damping
        matrix = 2 * rows.T @ rows + damping * torch.eye(150)
        assert_near(matrix @ (before - flat([x])), 2 * rows.T @ residuals)
        index = index.roll(1)


def test_auto_solves_a_grid_that_no_dense_matrix_would_hold():
    u = torch.zeros(50, 50, requires_grad=True)
    optimizer = RGGN([u], memory_budget=2**24)
    losses = run(optimizer, lambda: bratu(u).square().sum(), 10)
    assert min(losses) < 1e-25


def test_dense_problems_are_not_searched_and_are_refused_if_forced(monkeypatch):
    model, x = mlp(4, 30, 30, 1), torch.randn(800, 4)
    with pytest.raises(ValueError, match="no sparse pattern"):
        RGGN(model.parameters(), solver="sparse").step(lambda: model(x).square().mean())
    monkeypatch.setattr(sparse, "find_pattern", None)
    table, index = nn.Embedding(500, 8), torch.randint(500, (32,))
    RGGN(model.parameters()).step(lambda: model(x).square().mean())
    RGGN(table.parameters()).step(lambda: (table(index).sum(1) - 1).square().mean())


def test_the_manhattan_pose_graph(data):
    problem = PoseGraph.read()
    optimizer = RGGN([poses := problem.start.clone().requires_grad_()])
    losses = run(optimizer, lambda: problem.residuals(poses).square().sum() / 2, 15)
    assert losses[-1] == pytest.approx(68.9565, rel=1e-5)


def test_the_ladybug_bundle_is_solved_through_its_points(data):
    problem = Bundle.read()
    parameters = [problem.cameras.clone().requires_grad_(), problem.points.clone().requires_grad_()]
    with linearized(lambda: problem.residuals(*parameters).square().sum(), parameters) as found:
        pattern = found.sparse.pattern
        assert normal._arranged(pattern, *pattern.blocks()).own.shape == (7776, 3)


def broyden(x):
    pad = F.pad if torch.is_tensor(x) else np.pad
    return (3 - x) * x + 1 - pad(x, (1, 0))[:-1] - 2 * pad(x, (0, 1))[1:]


def band(size):
    return scipy.sparse.diags([1.0, 1, 1], [-1, 0, 1], shape=(size, size))


@pytest.mark.parametrize("way", ["found", "given", "differences", "own"])
@pytest.mark.parametrize("options", [{}, {"bounds": (-1.2, 0), "loss": "soft_l1"}])
def test_least_squares_agrees_with_scipy(way, options):
    start, function = (
        -np.ones(600),
        (lambda x: broyden(np.asarray(x))) if way == "differences" else broyden,
    )

    def derivative(x):
        return scipy.sparse.diags(
            [-1.0, 3 - 2 * np.array(x.tolist()), -2], [-1, 0, 1], shape=(600, 600)
        )

    own = {"found": {}, "own": {"jac": derivative}}.get(way, {"jac_sparsity": band(600)})
    fit = least_squares(function, start, memory_budget=2**20, **own, **options)
    expected = scipy.optimize.least_squares(broyden, start, derivative, **options)
    assert fit.success
    assert fit.cost <= expected.cost * (1 + 1e-6) + 1e-20
    assert_near(fit.jac, derivative(fit.x).toarray(), 1e-8)


def test_the_pattern_of_a_numpy_function_is_found_and_a_dense_one_has_none():
    fit = least_squares(lambda x: broyden(np.asarray(x)), -np.ones(5000), memory_budget=2**24)
    assert (fit.success, fit.jac.is_sparse, fit.cost < 1e-20) == (True, True, True)
    with pytest.raises(ValueError, match="No sparse pattern"):
        least_squares(lambda x: np.cumsum(x) - 1, np.zeros(5000), memory_budget=2**24)


def test_a_large_fit_has_a_sparse_result_and_a_dense_one_is_refused():
    fit = least_squares(broyden, -torch.ones(20_000))
    assert (fit.success, fit.jac.is_sparse, fit.cost < 1e-20) == (True, True, True)
    assert "not computed" in fit.message
    with pytest.raises(ValueError, match="No sparse pattern"):
        least_squares(lambda x: x.cumsum(0) - 1, torch.zeros(100_000))
    with pytest.raises(ValueError, match="leaves out entries"):
        least_squares(broyden, -torch.ones(30), jac_sparsity=np.eye(30))


def test_a_chain_that_starts_in_hubers_tails_takes_few_steps():
    x, gaps = torch.zeros(600, requires_grad=True), torch.randn(599)
    optimizer = RGGN([x])

    def closure():
        return torch.nn.functional.huber_loss((x[1:] - x[:-1]).sinh(), gaps, delta=0.01)

    losses = [optimizer.step(closure) for _ in range(10)]
    assert losses[-1] < 1e-6 * losses[0]


@pytest.mark.parametrize(("entries", "most_products"), [(2, 35), (3, 150), (7, 400)])
def test_entries_of_very_different_sizes_are_named_in_few_products(entries, most_products):
    columns = torch.randint(5000, (8000, entries))
    values = torch.randn(8000, entries).double().sign() * 1000 ** torch.rand(8000, entries)
    taken = []

    def products(vectors):
        taken.append(len(vectors))
        return (vectors[:, columns] * values).sum(-1)

    labels = torch.zeros(5000, dtype=torch.long)
    found = pattern.find_pattern(products, labels, values.new_zeros(()), 2.2e-16)
    rows = torch.arange(8000).repeat_interleave(entries)
    assert torch.equal(
        found.columns, pattern.Pattern.of(rows, columns.flatten(), (8000, 5000)).columns
    )
    assert sum(taken) <= most_products


@pytest.mark.parametrize(
    ("size", "links", "scipy", "way"),
    [
        (800, "chain", True, "Factored"),
        (800, "chain", False, "Schur"),
        (4000, "chain", False, "Iterative"),
        (800, "random", True, "Schur"),
        (4000, "random", True, "Iterative"),
    ],
)
def test_a_factor_that_would_fill_in_is_avoided(size, links, scipy, way, monkeypatch):
    monkeypatch.setattr(normal, "has_factorisation", lambda _: scipy)
    chain = torch.arange(size - 1)[:, None] + torch.arange(2)
    ends = chain if links == "chain" else torch.randint(size, (20 * size, 2))
    rows = torch.arange(len(ends)).repeat_interleave(2)
    found = pattern.Pattern.of(rows, ends.flatten(), (len(ends), size))
    matrix = sparse.SparseJacobian(found, torch.ones(found.columns.shape))
    assert type(normal.normal_equations(matrix, 2**31)).__name__ == way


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


@pytest.mark.parametrize(
    ("count", "height", "first"), [(300, 4, 0.01), (300, 400, 1), (40, 4e3, 1)]
)
def test_a_rate_is_not_thrown_to_where_it_has_no_effect(count, height, first):
    t, start = torch.linspace(0, 1, 10), torch.tensor([first, 1.0]).repeat(count, 1)
    y = height * (1 + torch.rand(count, 1)) * (-2 * t).exp()

    def residuals(p):
        return (p[:, :1] * (-p[:, 1:] * t).exp() - y).flatten()

    run(RGGN([p := start.clone().requires_grad_()]), lambda: residuals(p).square().sum(), 45)
    blocks = scipy.sparse.kron(scipy.sparse.eye(count), np.ones((10, 2)))
    fit = least_squares(lambda x: residuals(x.view(-1, 2)), start.flatten(), jac_sparsity=blocks)
    assert fit.success
    assert_near(torch.stack([p[:, 1], fit.x[1::2]]), torch.full((2, count), 2.0), 1e-8)


def test_the_search_serves_a_derivative_that_loses_digits_on_large_tangents():
    turns = torch.randn(100, 2, 2, requires_grad=True)

    def residuals():
        rotations = torch.linalg.matrix_exp(turns)
        return rotations[1:].mT @ rotations[:-1] - 1

    expected = jacobian(residuals(), [turns])
    with linearized(lambda: residuals().square().sum() / 2, [turns]) as problem:
        assert_near(problem.sparse.to_tensor().to_dense(), expected, 1e-10)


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


def test_a_linear_fit_is_not_held_back_by_a_tiny_start():
    y = torch.randn(600)
    fit = least_squares(lambda x: x - y, torch.full((600,), 1e-9))
    assert (fit.success, fit.nfev < 6) == (True, True)


def test_a_sparse_fit_names_a_parameter_that_has_lost_its_effect():
    goal = torch.full((600,), 0.5).index_fill(0, torch.tensor(7), 2.0)
    fit = least_squares(lambda x: x.clamp_max(1) - goal, torch.full((600,), 0.45), max_nfev=500)
    assert not fit.success
    assert "parameter 7 " in fit.message


def test_a_column_in_tiny_units_is_found_beside_huge_ones():
    x, t = torch.rand(100, 2, requires_grad=True), torch.linspace(1, 2, 4)
    expected = jacobian((residuals := lambda: 1e9 * x[:, :1] * t + 1e-4 * x[:, 1:])(), [x])
    with linearized(lambda: residuals().square().sum() / 2, [x]) as problem:
        assert torch.equal(problem.sparse.to_tensor().to_dense() != 0, expected != 0)


def test_a_crowded_problem_that_stalls_secant_steps_soon_gets_exact_ones():
    x, columns = torch.zeros(1200, requires_grad=True), torch.randint(1200, (4800, 12))
    values = torch.randn(4800, 12) * torch.logspace(0, -4, 1200)[columns]
    goal = torch.randn(4800)
    optimizer, solvers = RGGN([x]), []
    while not optimizer.converged and len(solvers) < 300:
        optimizer.step(lambda: ((values * x[columns]).sum(1) - goal).square().sum())
        solvers.append(optimizer.last_step.solver)
    assert (solvers[1], solvers[-1], optimizer.converged) == ("secant", "sparse", True)


def test_a_run_that_had_a_poor_start_still_fits_parameters_in_tiny_units():
    t, start = torch.linspace(0, 1, 10), torch.ones(600)
    y = 400 * (1 + torch.rand(200, 1)) * (-2 * t).exp() + 5 * t.square()

    def residuals(x):
        height, rate, bend = x.view(-1, 3).split(1, 1)
        return (height * (-rate * t).exp() + 1e-9 * bend * t.square() - y).flatten()

    fit = least_squares(residuals, start)
    run(RGGN([x := start.clone().requires_grad_()]), lambda: residuals(x).square().sum(), 100)
    assert_near(torch.stack([fit.x[2::3], x[2::3]]), torch.full((2, 200), 5e9), 1e-6)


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
