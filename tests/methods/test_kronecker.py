"""The cheap step's algebra, against plain dense formulas."""

import copy

import pytest
import torch

from tests.helpers import assert_near
from torch_gn import RGGN
from torch_gn import kronecker as bases


def dense(basis, side):
    return torch.eye(side) if basis is None else torch.block_diag(*basis)


@pytest.mark.parametrize("left", [None, (1, 6), (3, 2)])
@pytest.mark.parametrize("right", [None, (1, 4), (2, 2)])
def test_rotations_are_block_diagonal_products(left, right, device):
    matrices = torch.randn(3, 6, 4)
    sides = [s and torch.linalg.qr(torch.randn(3, s[0], s[1], s[1]))[0] for s in (left, right)]
    rotated = bases.rotated(matrices, *sides)
    for i, matrix in enumerate(matrices):
        a, b = (dense(s if s is None else s[i], n) for s, n in zip(sides, (6, 4), strict=True))
        assert_near(bases.joined(rotated)[i], a.T @ matrix @ b)
    assert_near(bases.rotated_back(rotated, *sides), matrices)


@pytest.mark.parametrize(
    ("side", "other", "size"),
    [(100, 2, 100), (768, 3072, 64), (196, 256, 49), (768, 8, 1), (131, 131, 1), (50304, 768, 1)],
)
def test_blocks_divide_their_side(side, other, size):
    assert bases.block_size(side, other) == size


def stepped(weight, gradients, optimizer=None):
    optimizer = optimizer or RGGN([weight])
    for weight.grad in gradients:
        optimizer.step()
    return optimizer


def test_a_step_equals_the_dense_formula(device):
    weight = torch.randn(40, 160, requires_grad=True)
    optimizer = stepped(weight, 0.3 + torch.randn(24, 40, 160))
    state = {name: x.clone() for name, x in optimizer.state[weight].items()}
    state["clock"] = optimizer.state[weight]["clock"].fill_(50).clone()
    left, right = dense(state["left_basis"], 40), dense(state["right_basis"], 160)
    mean, square = (bases.joined(state[name][None])[0] for name in ("mean", "square"))
    before, gradient = weight.clone(), torch.randn(40, 160)
    stepped(weight, [gradient], optimizer)
    rotated = left.T @ gradient @ right
    mean, root = mean.lerp(rotated, 0.1), square.lerp(rotated**2, 1 / 20.5).sqrt()
    divisor = root * (1 + 50 / 25 * root * root.sum() / root.square().sum())
    rate = state["rate"] / (1 + 25 / 1000 + 50 / 25) ** 0.5
    expected = -rate * left @ ((0.8 * mean + 0.2 * rotated) / divisor) @ right.T
    assert_near(weight - before, expected, 1e-3)


def test_the_bases_find_the_eigenvectors_and_a_renewal_keeps_the_momentum(device):
    vectors = torch.linalg.qr(torch.randn(5, 5))[0]
    gradients = torch.randn(48, 100, 5) @ (vectors * torch.tensor([9, 3, 1, 0.3, 0.1])).T
    weight, mean = torch.zeros(100, 5, requires_grad=True), 0
    state = stepped(weight, gradients).state[weight]
    assert_near((state["right_basis"][0].T @ vectors).abs(), torch.eye(5), 0.05)
    for count, gradient in enumerate(gradients, 1):
        mean += max(1 / count, 0.1) * (gradient - mean)
    sides = (state[f"{side}_basis"][None] for side in ("left", "right"))
    assert_near(bases.rotated_back(state["mean"][None], *sides)[0], mean)


@pytest.mark.filterwarnings("ignore:The first gradient is zero")
@pytest.mark.parametrize("size", [0.0, 1e-30, 1e-23, 1e-12, 1e15])
def test_extreme_gradients_leave_orthogonal_bases_and_short_steps(size):
    weight = torch.zeros(4, 6, dtype=torch.float32, requires_grad=True)
    state = stepped(weight, torch.full((13, 4, 6), size, dtype=torch.float32)).state[weight]
    for basis in (state["left_basis"][0], state["right_basis"][0]):
        assert_near(basis.T @ basis, torch.eye(len(basis)), 1e-5)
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
    together = [torch.randn(shape).to(dtype).requires_grad_() for shape in shapes]
    gradients = [(torch.randn(26, *shape) + 0.5).to(dtype) for shape in shapes]
    alone, options = copy.deepcopy(together), {"weight_decay": 0.1, "decoupled_weight_decay": True}
    optimizer = RGGN(together, **options)
    for step in range(26):
        for weight, own in zip(together, gradients, strict=True):
            weight.grad = own[step]
        optimizer.step()
    for weight, own, expected in zip(alone, gradients, together, strict=True):
        stepped(weight, own, RGGN([weight], **options))
        assert (weight - expected).norm() <= (
            1e-2 if dtype == torch.bfloat16 else 1e-6
        ) * weight.norm()


def test_a_tensor_steps_alike_alone_and_in_a_stack():
    weights, gradients = torch.randn(3, 6, 4), torch.randn(30, 3, 6, 4) + torch.randn(3, 1, 1)
    alone, together = ([w.clone().requires_grad_() for w in weights] for _ in "ab")
    optimizer = RGGN(together)
    for step, batch in enumerate(gradients):
        for weight, gradient in zip(together, batch, strict=True):
            weight.grad = gradient
        if step % 7 == 3:
            together[0].grad = None
        optimizer.step()
    stepped(alone[1], gradients[:, 1])
    assert_near(together[1], alone[1])
