import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.helpers import assert_near, damped_step, gradient, jacobian, linearized, mlp, one_step
from tests.zoo import PATHS, ZOO
from torch_gn import RGGN
from torch_gn.jacobian import gram, plan
from torch_gn.jacobian.stored import StoredJacobian
from torch_gn.linalg import symmetric


def reference(name):
    parameters, outputs = ZOO[name]()
    torch.manual_seed(1)
    values = outputs()
    torch.manual_seed(1)
    return parameters, lambda: (outputs() - 1).square().sum() / 2, values


@pytest.mark.parametrize("name", ZOO)
def test_every_product_equals_the_dense_jacobian(name, device):
    parameters, closure, values = reference(name)
    expected = jacobian(values, parameters)
    with linearized(closure, parameters) as problem:
        assert problem.single.plan.name == PATHS[name]
        stored = problem.single.stored
    v, u = torch.randn(expected.shape[1]), torch.randn(len(expected))
    primal = torch.zeros(len(v), len(v))
    gram.add_primal_gram(primal, stored)
    assert_near(stored.matrix(), expected)
    assert_near(stored.jvp(v), expected @ v)
    assert_near(stored.vjp(u), u @ expected)
    assert_near(stored.column_squares(), expected.square().sum(0))
    assert_near(symmetric(primal), expected.T @ expected)
    assert_near(symmetric(gram.dual_gram(stored)), expected @ expected.T)
    assert_near(symmetric(gram.dual_gram(stored, v**2)), expected * v**2 @ expected.T)
    assert_near(StoredJacobian.unpack(stored.pack(), len(v), v).matrix(), expected)


@pytest.mark.parametrize("name", ZOO)
def test_the_gram_matrix_from_factors_equals_the_dense_one(name, monkeypatch):
    monkeypatch.setattr(gram, "dense_cost", lambda *_: float("inf"))
    parameters, closure, values = reference(name)
    expected = jacobian(values, parameters)
    with linearized(closure, parameters) as problem:
        assert_near(symmetric(gram.dual_gram(problem.single.stored)), expected @ expected.T)


@pytest.mark.parametrize("solver", ["primal", "dual", "cg"])
@pytest.mark.parametrize("name", ZOO)
def test_every_solver_gives_the_dense_step(name, solver, device):
    parameters, closure, values = reference(name)
    rows = jacobian(values, parameters)
    slope = gradient((values - 1).square().sum() / 2, parameters)
    move, record = one_step(closure, parameters, solver=solver, inner_tolerance=1e-12)
    assert record.solver == solver
    assert_near(move, damped_step(rows.T @ rows, slope, record.damping), 1e-7)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-12), (torch.float32, 1e-5)])
def test_gram_matrices_of_several_terms_span_many_bands_and_chunks(dtype, tolerance, monkeypatch):
    monkeypatch.setattr(gram, "_CHUNK_ENTRIES", 1)
    model = mlp(40, 130, 3).to(dtype)
    x, z = torch.randn(230, 40, dtype=dtype), torch.randn(90, 40, dtype=dtype)
    parameters = list(model.parameters())

    def parts():
        return model(x), model(z)[:, 0]

    expected = torch.cat([jacobian(part, parameters) for part in parts()])
    with linearized(lambda: sum(p.square().sum() / 2 for p in parts()), parameters) as problem:
        stored = problem.single.stored
    assert_near(symmetric(gram.dual_gram(stored)), expected @ expected.T, tolerance)
    primal = torch.zeros(stored.columns, stored.columns, dtype=dtype)
    gram.add_primal_gram(primal, stored)
    assert_near(primal[-600:].tril(stored.columns - 600),
                (expected.T[-600:] @ expected).tril(stored.columns - 600), tolerance)  # fmt: skip


@pytest.mark.parametrize("name", [name for name in ZOO if PATHS[name] == "factored"])
def test_no_fast_case_needs_a_pass_per_sample(name):
    parameters, closure, values = reference(name)
    with linearized(closure, parameters) as problem:
        samples = [row_group.samples for row_group in problem.single.stored.row_groups]
    assert min(samples) >= (1 if name in ("one_sample", "unbatched_input") else 6), values.shape


def test_mixing_that_a_zero_layer_hid_is_found_later():
    model = nn.Sequential(nn.Linear(2, 3), nn.BatchNorm1d(3, affine=False), nn.Linear(3, 1))
    nn.init.zeros_(model[2].weight)
    x, y = torch.randn(40, 2), torch.randn(40, 1)
    optimizer, paths = RGGN(model.parameters(), stochastic=False), []
    for _ in range(2):
        optimizer.step(lambda: F.mse_loss(model(x), y))
        paths.append(optimizer.last_step.jacobian)
    assert paths == ["factored", "mixed"]


@pytest.mark.parametrize(
    ("join", "checked"),
    [
        (lambda h: h + h.tanh() * h, False),
        (lambda h: h + h.T, True),
        (lambda h: h * h[:, 0], True),
        (lambda h: h.view(3, 12).flip(0).view(6, 6), True),
    ],
    ids=["residual", "transposed", "broadcast", "reordered"],
)
def test_only_a_plain_perceptron_is_spared_the_check_for_mixing(join, checked, monkeypatch):
    first, last, x, finders = nn.Linear(2, 6), nn.Linear(6, 1), torch.randn(6, 2), []
    finder = plan.SampleFinder
    monkeypatch.setattr(plan, "SampleFinder", lambda *a: finders.append(a) or finder(*a))
    parameters = [*first.parameters(), *last.parameters()]
    with linearized(lambda: last(join(first(x))).square().sum() / 2, parameters) as problem:
        found = problem.single.stored.matrix()
    assert_near(found, jacobian(last(join(first(x))), parameters))
    assert bool(finders) == checked
