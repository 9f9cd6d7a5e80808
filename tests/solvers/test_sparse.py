import functools

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from benchmarks.sparse_problems import Bundle, PoseGraph, bratu
from tests.helpers import assert_near, flat, jacobian, linearized, mlp, one_step, run
from torch_gn import RGGN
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


def test_the_search_serves_a_derivative_that_loses_digits_on_large_tangents():
    turns = torch.randn(100, 2, 2, requires_grad=True)

    def residuals():
        rotations = torch.linalg.matrix_exp(turns)
        return rotations[1:].mT @ rotations[:-1] - 1

    expected = jacobian(residuals(), [turns])
    with linearized(lambda: residuals().square().sum() / 2, [turns]) as problem:
        assert_near(problem.sparse.to_tensor().to_dense(), expected, 1e-10)


def test_a_column_in_tiny_units_is_found_beside_huge_ones():
    x, t = torch.rand(100, 2, requires_grad=True), torch.linspace(1, 2, 4)
    expected = jacobian((residuals := lambda: 1e9 * x[:, :1] * t + 1e-4 * x[:, 1:])(), [x])
    with linearized(lambda: residuals().square().sum() / 2, [x]) as problem:
        assert torch.equal(problem.sparse.to_tensor().to_dense() != 0, expected != 0)
