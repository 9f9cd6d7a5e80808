"""Each way of writing a loss must give its true curvature."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.helpers import (
    assert_near,
    damped_step,
    flat,
    gauss_newton,
    gradient,
    linearized,
    mlp,
    one_step,
)
from torch_gn import GRLM, RGGN, composite, losses

_random = torch.Generator().manual_seed(0)
Y, W, U = (torch.rand(7, 3, generator=_random, dtype=torch.float64) for _ in range(3))
LABELS = torch.tensor([0, 2, 1, 1, 0, 2, 2])
MASK, COUNTS, BITS = W > 0.4, (4 * Y).floor(), (Y > 0.5).double()


def _product(r):
    return (r * r).mean()


EXACT = {
    "mse": lambda z: F.mse_loss(z, Y),
    "mse module, sum": lambda z: nn.MSELoss(reduction="sum")(z, Y),
    "mse, swapped": lambda z: F.mse_loss(Y, z),
    "mse, both sides": lambda z: F.mse_loss(z[:, 0], z[:, 1]),
    "mse, weighted": lambda z: (F.mse_loss(z, Y, reduction="none") * W).sum() / W.sum(),
    "mse, weight argument": lambda z: F.mse_loss(z, Y, weight=W),
    "mse, masked": lambda z: F.mse_loss(z[MASK], Y[MASK]),
    "mask after squaring": lambda z: ((z - Y) ** 2)[MASK].mean(),
    "where": lambda z: torch.where(MASK, (z - Y) ** 2, 0).sum(),
    "huber": lambda z: F.huber_loss(z, Y, delta=0.5),
    "huber module": lambda z: nn.HuberLoss("sum", 0.4)(z, Y),
    "smooth l1": lambda z: nn.SmoothL1Loss(beta=0.6)(z, Y),
    "power": lambda z: ((z - Y) ** 2).mean(),
    "pow": lambda z: torch.pow(Y - z, 2.0).sum(1).mean() / 2,
    "tensor exponent": lambda z: (z - Y).pow(torch.tensor(2.0)).sum(),
    "square": lambda z: (z - Y).square().mul(W).sum(),
    "r * r": lambda z: _product(z - Y),
    "r * r, written twice": lambda z: ((z - Y) * (z - Y)).sum(),
    "w * r * r": lambda z: (lambda r: (0.5 * W * r * r).sum())(z - Y),
    "w * r * r, written twice": lambda z: (W[0] * (z - Y) * (z - Y)).sum(),
    "dot": lambda z: (lambda r: r @ r)((z - Y).flatten()),
    "weighted dot": lambda z: (lambda r: r @ (W[:, 0] * r))(z[:, 0]),
    "r.T @ r": lambda z: (lambda r: r.T @ r)((z - Y)[:, :1]),
    "einsum": lambda z: (lambda r: torch.einsum("ij,ij->i", r, r).mean())(z - Y),
    "squared norm": lambda z: (z - Y).norm() ** 2,
    "squared row norms": lambda z: (torch.linalg.norm(z - Y, dim=-1) ** 2 * W[:, 0]).sum(),
    "squared column norms": lambda z: (z - Y).norm(dim=0, keepdim=True).square().mean(),
    "squared abs": lambda z: (z - Y).abs().pow(2).mean(),
    "complex": lambda z: (torch.complex(z[:, 0], z[:, 1]) * (1 + 2j) - 1j).abs().square().sum(),
    "complex norm": lambda z: (torch.fft.fft(z) - Y).norm() ** 2,
    "times conjugate": lambda z: (lambda r: (r * r.conj()).real.sum())(torch.fft.fft(z) - Y),
    "cross-entropy": lambda z: F.cross_entropy(z, LABELS),
    "class weights": lambda z: nn.CrossEntropyLoss(W[0])(z, LABELS),
    "ignore_index": lambda z: F.cross_entropy(z, LABELS, ignore_index=1),
    "label smoothing": lambda z: F.cross_entropy(z, LABELS, W[0], label_smoothing=0.2),
    "soft targets": lambda z: F.cross_entropy(z, Y.softmax(1), reduction="sum"),
    "classes in the middle": lambda z: F.cross_entropy(z.T[None], LABELS[None]),
    "nll": lambda z: F.nll_loss(z.log_softmax(-1), LABELS),
    "kl": lambda z: F.kl_div(z.log_softmax(1), Y.softmax(1), reduction="batchmean"),
    "logsumexp": lambda z: (z.logsumexp(1) - z[range(7), LABELS]).mean(),
    "bce with logits": lambda z: F.binary_cross_entropy_with_logits(z, Y),
    "pos_weight": lambda z: nn.BCEWithLogitsLoss(W, pos_weight=3 * U[0])(z, BITS),
    "bce after sigmoid": lambda z: nn.BCELoss(W[:, 0])(z[:, :1].sigmoid().squeeze(), BITS[:, 0]),
    "bce": lambda z: F.binary_cross_entropy(0.5 + z / 4, Y, reduction="sum"),
    "bce by hand": lambda z: (lambda p: -(Y * p.log() + (1 - Y) * (1 - p).log()).mean())(
        z.sigmoid()
    ),
    "bce by hand, guarded": lambda z: (
        -(W * (1 - z.sigmoid().clamp(1e-9, 1 - 1e-9) + 1e-14).log()).sum()
    ),
    "log of softmax": lambda z: F.nll_loss((z.softmax(1) + 1e-14).log(), LABELS),
    "log of a picked probability": lambda z: -z.softmax(1)[range(7), LABELS].log().mean(),
    "log of a gathered one": lambda z: -z.T.softmax(0).gather(0, LABELS[None]).log().sum(),
    "soft margin": lambda z: F.soft_margin_loss(z, 2 * BITS - 1),
    "softplus": lambda z: (F.softplus(z) - BITS * z).mean(),
    "logsigmoid": lambda z: -F.logsigmoid((2 * BITS - 1) * z).mean(),
    "poisson": lambda z: F.poisson_nll_loss(z, COUNTS),
    "poisson, full": lambda z: nn.PoissonNLLLoss(full=True, reduction="sum")(z, COUNTS),
    "poisson of a rate": lambda z: F.poisson_nll_loss(z + 3, COUNTS, log_input=False),
    "poisson distribution": lambda z: -torch.distributions.Poisson(z + 3).log_prob(COUNTS).mean(),
    "huber by hand": lambda z: torch.where(
        (z - Y).abs() < 0.5, (z - Y) ** 2, (z - Y).abs() - 0.25
    ).mean(),
    "several terms": lambda z: F.cross_entropy(z, LABELS) + 0.3 * F.mse_loss(z[:, 0], Y[:, 0]),
}
CONVEX = {
    "entrywise": lambda z: (z - Y).cosh().log().mean(),
    "by sample": lambda z: (1 + (z - Y).square().sum(1)).sqrt().sum(),
    "coupled": lambda z: (z - Y).flatten().logsumexp(0) + z.sum() ** 2,
}


def check(outer, closure_outer, solver):
    model, x = mlp(2, 4, 3), torch.randn(7, 2)
    parameters = list(model.parameters())
    matrix, slope = (
        gauss_newton(outer, model(x), parameters),
        gradient(closure_outer(model(x)), parameters),
    )
    move, record = one_step(
        lambda: closure_outer(model(x)), parameters, solver=solver, inner_tolerance=1e-12
    )
    assert_near(move, damped_step(matrix, slope, record.damping), 1e-8)


@pytest.mark.parametrize("solver", ["primal", "dual", "cg"])
@pytest.mark.parametrize("name", EXACT)
def test_a_recognised_loss_has_its_true_curvature(name, solver):
    check(EXACT[name], EXACT[name], solver)


@pytest.mark.parametrize("solver", ["primal", "dual"])
@pytest.mark.parametrize("name", CONVEX)
def test_composite_has_the_curvature_of_any_convex_function(name, solver):
    check(CONVEX[name], lambda z: 2 * composite(lambda v: CONVEX[name](v) / 2, z), solver)


@pytest.mark.parametrize(
    "loss",
    [
        lambda z: F.mse_loss(z, Y).sqrt(),
        lambda z: (z - Y).norm() / Y.norm(),
        lambda z: F.mse_loss(z, Y).log(),
        lambda z: losses.cauchy_loss(z, Y, scale=0.5),
        lambda z: losses.soft_l1_loss(z, Y),
    ],
)
def test_a_function_of_squares_reweights_them(loss):
    torch.manual_seed(3)
    start = mlp(2, 4, 3)(torch.randn(7, 2)).detach().requires_grad_()
    weights = torch.autograd.grad(loss(start), start)[0] / (start - Y).detach() / 2
    torch.manual_seed(3)
    check(lambda z: (weights * (z - Y) ** 2).sum(), loss, "dual")


@pytest.mark.parametrize("solver", ["primal", "dual", "cg"])
@pytest.mark.parametrize(
    "penalty",
    [
        lambda ps: sum((p**2).sum() for p in ps),
        lambda ps: sum(p.norm() ** 2 for p in ps),
        lambda ps: nn.utils.parameters_to_vector(ps).square().sum(),
        lambda ps: sum((0.3 - p).square().sum() for p in ps),
    ],
)
def test_a_penalty_written_by_hand_adds_no_rows(penalty, solver):
    model, x = mlp(2, 4, 3), torch.randn(7, 2)
    parameters = list(model.parameters())

    def closure():
        return F.mse_loss(model(x), Y) + 0.05 * penalty(parameters[:3])

    matrix = gauss_newton(lambda z: F.mse_loss(z, Y), model(x), parameters)
    matrix.diagonal()[: len(flat(parameters[:3]))] += 0.1
    slope = gradient(closure(), parameters)
    move, record = one_step(closure, parameters, solver=solver, inner_tolerance=1e-12)
    assert record.jacobian in ("factored", "matrix-free")
    assert_near(move, damped_step(matrix, slope, record.damping), 1e-8)


@pytest.mark.parametrize(("term", "name"), [(torch.sin, "Sin"), (torch.abs, "Abs.*ProxLinear")])
@pytest.mark.parametrize("solver", ["primal", "dual"])
def test_an_unknown_term_keeps_its_gradient_and_warns(term, name, solver):
    with pytest.warns(UserWarning, match=name):
        check(EXACT["mse"], lambda z: F.mse_loss(z, Y) + 0.1 * term(z).mean(), solver)


def test_the_warning_comes_once():
    model, x = mlp(2, 4, 3), torch.randn(7, 2)
    optimizer = RGGN(model.parameters())
    with pytest.warns(UserWarning, match="Sin") as caught:  # noqa: PT031
        for _ in range(3):
            optimizer.step(lambda: F.mse_loss(model(x), Y) + model(x).sin().mean())
    assert len(caught) == 1


def test_a_concave_term_keeps_its_gradient():
    check(EXACT["mse"], lambda z: F.mse_loss(z, Y) - 0.1 * F.mse_loss(z, U), "dual")


@pytest.mark.parametrize(
    "loss",
    [
        lambda z: F.l1_loss(z, Y),
        lambda z: (z - Y).norm(dim=1).mean(),
        lambda z: losses.quantile_loss(z, Y, 0.9),
        lambda z: (1 - z).relu().mean(),
        lambda z: composite(lambda r: r.abs().sum(), z - Y),
    ],
)
def test_a_non_smooth_loss_points_to_prox_linear(loss):
    model = mlp(2, 4, 3)
    with pytest.raises(ValueError, match="ProxLinear"):
        GRLM(model.parameters()).step(lambda: loss(model(torch.randn(7, 2))))
    with pytest.warns(UserWarning, match="ProxLinear"):
        RGGN(model.parameters(), stochastic=False).step(lambda: loss(model(torch.randn(7, 2))))


def test_composite_is_an_ordinary_loss_elsewhere():
    z = torch.randn(7, 3, requires_grad=True)
    assert_near(gradient(composite(CONVEX["coupled"], z), [z]), gradient(CONVEX["coupled"](z), [z]))
    with torch.no_grad():
        assert composite(torch.sum, z) == z.sum()
    with pytest.raises(ValueError, match="scalar"):
        composite(torch.cosh, z)


@pytest.mark.parametrize(
    "product",
    [
        lambda z, q: ((z @ q) * z).mean(),
        lambda z, q: (v := z[0]) @ (q @ v),
        lambda z, q: sum(v[None] @ q @ v[:, None] for v in z).sum(),
        lambda z, q: (z.T * (q @ z.T)).sum(),
        lambda z, q: (((z - 1) @ q) * (z - 1)).sum(),
        lambda z, q: (z[:, None] @ q @ z[..., None]).sum(),
        lambda z, q: torch.einsum("ti,ij,tj->", z, q, z),
        lambda z, q: (z.T @ z * q).sum(),  # The order that opt_einsum gives that sum
        lambda z, q: torch.einsum("ti,ij,tj->t", z, q, z) @ torch.arange(5.0),
        lambda z, q: torch.einsum("ti,tij,tj->", z, q + torch.arange(5.0)[:, None, None], z),
    ],
)
def test_a_quadratic_form_has_its_curvature(product):
    model, x, matrix = mlp(2, 4, 3), torch.randn(5, 2), torch.eye(3) + torch.ones(3, 3).triu()
    parameters = list(model.parameters())
    expected = gauss_newton(lambda z: product(z, matrix), model(x), parameters)
    with linearized(lambda: product(model(x), matrix), parameters) as problem:
        rows = problem.single.stored.matrix()
    assert_near(rows.T @ rows, expected)


@pytest.mark.parametrize(
    "product",
    [
        lambda z, q: ((z.sin() @ q) * (2 * z).sin()).sum(),
        lambda z, q: torch.einsum("ti,ij,tj->", z, q - 2 * torch.eye(3), z),
        lambda z, q: (z[:3] * (q @ z[:3])).sum(),
    ],
    ids=["two vectors", "indefinite", "across units"],
)
def test_other_products_are_not_taken_for_quadratic_forms(product):
    z, matrix = torch.randn(5, 3, requires_grad=True), torch.eye(3) + torch.ones(3, 3)
    with pytest.raises(ValueError, match="recognises no loss"):
        RGGN([z], solver="primal").step(lambda: product(z, matrix))


def test_a_quadratic_form_of_no_rows_is_nothing():
    z, matrix = torch.randn(5, 3, requires_grad=True), torch.eye(3) + 1
    optimizer = RGGN([z])
    for _ in range(10):
        optimizer.step(lambda: (((s := z[:0]) @ matrix) * s).sum() + (z - 1).square().sum())
    assert_near(z, torch.ones(5, 3), 1e-6)


def test_a_gram_matrix_under_an_indefinite_weight_is_no_head():
    z = torch.randn(5, 2, requires_grad=True)
    weight = torch.tensor([[1.0, 3.0], [3.0, 1.0]])
    with pytest.raises(ValueError, match="recognises no loss"):
        RGGN([z], solver="primal").step(lambda: (z.tanh().T @ z.tanh() * weight).sum())
