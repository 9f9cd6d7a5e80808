"""Weights that stack several matrices, or are stored flat."""

import copy

import pytest
import torch
from torch import nn

from tests.helpers import assert_near, flat, mlp
from torch_gn import RGGN, Kronecker

both_kinds = pytest.mark.parametrize("kind", [Kronecker, RGGN])


def test_each_matrix_of_a_stack_has_its_own_basis():
    stack, mixing = nn.Parameter(torch.randn(3, 40, 32)), torch.randn(3, 32, 32)
    matrices = [nn.Parameter(matrix.clone()) for matrix in stack.detach()]
    together, apart = Kronecker([stack]), Kronecker(matrices)
    for _ in range(14):
        stack.grad = torch.randn(3, 40, 32) @ mixing
        for matrix, gradient in zip(matrices, stack.grad, strict=True):
            matrix.grad = gradient
        together.step()
        apart.step()
    expected = torch.stack([apart.state[matrix]["basis"] for matrix in matrices])
    assert_near(together.state[stack]["basis"], expected, 1e-2)  # The stack shares one memory.


@both_kinds
def test_a_flat_weight_with_its_shapes_moves_and_resumes_as_its_parts(kind):
    parts = list(mlp(12, 20, 3).parameters())
    vector = nn.Parameter(flat(parts))

    def built():
        return kind([{"params": [vector], "shapes": [list(p.shape) for p in parts]}])

    shaped, joined = kind(parts), built()
    for step in range(16):
        for part in parts:
            part.grad = torch.randn_like(part)
        vector.grad = flat([part.grad for part in parts])
        if step == 7:
            state = copy.deepcopy(joined.state_dict())
            (joined := built()).load_state_dict(state)
        shaped.step()
        joined.step()
    assert_near(vector, flat(parts))
    assert joined.rates() == shaped.rates()[:1]


@both_kinds
def test_flat_vectors_in_place_of_the_parameters_are_refused(kind):
    optimizer = kind(mlp(2, 3).parameters())
    optimizer.param_groups[0]["params"] = [vector := torch.ones(9, requires_grad=True)]
    vector.grad = torch.ones(9)
    with pytest.raises(ValueError, match="DeepSpeed"):
        optimizer.step()
    optimizer.param_groups[0]["shapes"] = [(3, 2)]
    with pytest.raises(ValueError, match="6 entries"):
        optimizer.step()
    assert vector.tolist() == [1] * 9


@both_kinds
def test_other_tensors_keep_their_state_when_one_thaws_joins_or_lacks_a_gradient(kind):
    steady, other, late = (nn.Parameter(torch.randn(12, 12)) for _ in range(3))
    optimizer = kind([steady, other.requires_grad_(False)])
    places = set()
    for step in range(8):
        other.requires_grad_(step > 1)
        if step == 5:
            optimizer.add_param_group({"params": [late]})
        for p in (steady, other, late):
            p.grad = torch.randn(12, 12) if p.requires_grad and (p is steady or step % 2) else None
        optimizer.step()
        places.add(optimizer.state[steady]["mean"].data_ptr())
    assert len(places) == 1
    assert [optimizer.state[p]["step"] for p in (steady, other, late)] == [8, 3, 2]
