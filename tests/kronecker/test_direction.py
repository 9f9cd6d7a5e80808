"""The cheap step's algebra, against plain dense formulas."""

import copy

import pytest
import torch

from tests.helpers import assert_near
from torch_gn import Kronecker
from torch_gn.kronecker import bases, batches, polar
from torch_gn.kronecker.rate import Rule
from torch_gn.linalg import orthonormalised


@pytest.mark.parametrize(
    ("columns", "size"), [(100, 100), (768, 64), (196, 49), (131, None), (50304, None), (1, None)]
)
def test_blocks_divide_their_side(columns, size):
    assert bases.block_size(100, columns) == size


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("kind", ["random", "graded", "rank one", "triangular", "zero"])
def test_the_batched_q_is_that_of_qr(kind, dtype, device):
    full = torch.randn(3, 64, 64, dtype=dtype)
    matrices = {
        "random": full,
        "graded": full * torch.logspace(0, -12, 64, dtype=dtype),
        "rank one": full[:, :, :1] * full[:, :1],
        "triangular": full.triu(),
        "zero": 0 * full,
    }[kind]
    found, tolerance = orthonormalised(matrices), 100 * torch.finfo(dtype).eps
    assert_near(found.mT @ found, torch.eye(64, dtype=dtype).expand(3, -1, -1), tolerance)
    assert (found.mT @ matrices).tril(-1).norm() <= tolerance * matrices.norm()


def evened(strip):
    """By the singular values."""
    left, values, right = torch.linalg.svd(strip, full_matrices=False)
    values = values / values.pow(8).sum().pow(1 / 8)
    for _ in range(polar.ROUNDS):
        values = 3.4445 * values - 4.775 * values**3 + 2.0315 * values**5
    return left * (values * strip.norm() / values.norm()) @ right


@pytest.mark.parametrize("shape", [(12, 40), (40, 12)])
def test_strips_keep_their_norm_and_their_singular_values_even_out(shape, device):
    left, _, right = torch.linalg.svd(torch.randn(3, *shape), full_matrices=False)
    strips = 5 * left * torch.logspace(0, -1, 12) @ right
    found = polar.evened(strips.clone())
    assert_near(found, torch.stack([evened(strip) for strip in strips]), 1e-5)
    assert (torch.linalg.cond(found) < 2).all()
    assert not polar.evened(0 * strips).any()


def stepped(weight, gradients, optimizer=None):
    optimizer = optimizer or Kronecker([weight])
    for weight.grad in gradients:
        optimizer.step()
    return optimizer


def test_a_step_equals_the_dense_formula(device):
    weight = torch.randn(131, 160, requires_grad=True)  # Two strips, and three rows left over
    optimizer = stepped(weight, 0.3 + torch.randn(25, 131, 160))
    Rule(*optimizer.state[weight]["rule"].unbind()).clock.fill_(100)
    state = copy.deepcopy(optimizer.state[weight])
    rule, basis = Rule(*state["rule"]), torch.block_diag(*state["basis"])
    before, gradient = weight.clone(), torch.randn(131, 160)
    stepped(weight, [gradient], optimizer)
    rotated = gradient @ basis
    mean = state["mean"].lerp(rotated, 1 - 0.85 ** (1 + 26 / 1000 + 100 / 20) ** -0.5)
    root = state["square"].lerp(rotated**2, 1 / (8 + rule.memory)).sqrt()
    *strips, rest = ((0.8 * mean + 0.2 * rotated) / root).split(64)
    step = torch.cat([*map(evened, strips), rest]) / (1 + 100 / 20 * root / rule.usual)
    sizes = (basis.T @ torch.block_diag(*state["factor"]) @ basis).diag().sqrt().view(4, 40)
    tilt = (sizes / sizes.mean(1, keepdim=True) + 0.1) ** -0.25
    step *= (tilt / tilt.square().mean(1, keepdim=True).sqrt()).flatten()
    direction = rule.stretch / (1 + 100 / 20) * before - step @ basis.T
    assert_near(weight - before, optimizer.rates()[0] * direction, 1e-5)


def test_the_basis_finds_the_eigenvectors_and_a_renewal_keeps_the_momentum(device):
    vectors = torch.linalg.qr(torch.randn(5, 5))[0]
    gradients = torch.randn(49, 1000, 5) @ (vectors * torch.tensor([9, 3, 1, 0.3, 0.1])).T
    weight, mean = torch.zeros(1000, 5, requires_grad=True), 0
    optimizer, clock = Kronecker([weight]), 0
    for count, gradient in enumerate(gradients, 1):
        state = stepped(weight, [gradient], optimizer).state[weight]
        momentum = 0.85 ** (1 + count / 1000 + clock / 20) ** -0.5
        mean += max(1 / count, 1 - momentum) * (gradient - mean)
        clock = Rule(*state["rule"]).clock.item()
    assert_near((state["basis"][0].T @ vectors).abs(), torch.eye(5), 0.05)
    assert_near(state["mean"] @ state["basis"][0].T, mean)


@pytest.mark.parametrize("shape", [(331, 192), (3, 40, 160), (5000,)])
def test_a_tensor_steps_alike_whole_and_in_pieces(shape, monkeypatch):
    whole, gradients = torch.randn(shape, requires_grad=True), torch.randn(14, *shape) + 0.2
    pieces = copy.deepcopy(whole)
    stepped(whole, gradients)
    monkeypatch.setattr(batches, "_CACHED", 1000)
    stepped(pieces, gradients)
    assert_near(pieces, whole)


def test_the_matrices_of_a_stack_are_evened_out_one_by_one():
    stack, gradient = torch.randn(3, 40, 48, requires_grad=True), torch.randn(3, 40, 48)
    before, optimizer = stack.clone(), stepped(stack, [gradient])
    expected = torch.stack([evened(matrix.sign()) for matrix in gradient])
    assert_near(before - stack, optimizer.rates()[0] * expected, 1e-3)


@pytest.mark.filterwarnings("ignore:The first gradient is zero")
@pytest.mark.parametrize("size", [0.0, 1e-30, 1e-23, 1e-12, 1e15])
def test_extreme_gradients_leave_orthogonal_bases_and_short_steps(size):
    weight = torch.zeros(4, 6, dtype=torch.float32, requires_grad=True)
    state = stepped(weight, torch.full((13, 4, 6), size, dtype=torch.float32)).state[weight]
    assert_near(state["basis"][0].T @ state["basis"][0], torch.eye(6), 1e-5)
    assert -0.3 < weight.min() <= weight.max() <= 0.3


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_steps_do_not_depend_on_the_unit_of_the_loss(unit):
    weights, gradients = (
        [torch.zeros(4, 6, requires_grad=True) for _ in "ab"],
        torch.randn(40, 4, 6),
    )
    stepped(weights[0], gradients + 1)
    stepped(weights[1], unit * (gradients + 1))
    assert_near(*weights, 1e-6)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128, torch.bfloat16])
def test_tensors_of_many_shapes_step_together_as_they_do_alone(dtype, device):
    shapes = [(), (5,), (70,), (5, 7), (3, 2, 3), (5, 7), (1, 9), (131, 3), (40, 192), (192, 40)]
    together = [torch.zeros(shape, dtype=dtype, requires_grad=True) for shape in shapes]
    gradients = [(torch.randn(26, *shape) + 0.5).to(dtype) for shape in shapes]
    alone, options = copy.deepcopy(together), {"weight_decay": 0.1}
    optimizer = Kronecker(together, **options)
    for step in range(26):
        for weight, own in zip(together, gradients, strict=True):
            weight.grad = own[step]
        optimizer.step()
    for weight, own, expected in zip(alone, gradients, together, strict=True):
        stepped(weight, own, Kronecker([weight], **options))
        assert (weight - expected).norm() <= (
            1e-2 if dtype == torch.bfloat16 else 1e-6
        ) * weight.norm()


def test_a_tensor_steps_alike_alone_and_in_a_stack():
    weights, gradients = torch.randn(3, 6, 4), torch.randn(30, 3, 6, 4) + torch.randn(3, 1, 1)
    weights /= weights.std((1, 2), keepdim=True)  # The model's unit is then each one's own.
    alone, together = ([w.clone().requires_grad_() for w in weights] for _ in "ab")
    optimizer = Kronecker(together)
    for step, batch in enumerate(gradients):
        for weight, gradient in zip(together, batch, strict=True):
            weight.grad = gradient
        if step % 7 == 3:
            together[0].grad = None
        optimizer.step()
    stepped(alone[1], gradients[:, 1])
    assert_near(together[1], alone[1])
