import functools
import itertools

import torch

from tests.helpers import assert_near
from torch_gn.solvers.quadratic.stretches import cost_to_go, joined


def _definite(size):
    root = torch.randn(size, size, dtype=torch.float64)
    return root @ root.T + torch.eye(size)


def test_both_orders_give_the_dense_least_cost_of_a_chain_of_unequal_states():
    sizes = [2, 4, 3, 5]
    stages = [
        (torch.randn(after, size, dtype=torch.float64), _definite(after), _definite(size))
        for size, after in itertools.pairwise(sizes)
    ]
    end = _definite(sizes[-1])

    def cost(states):
        x = states.split(sizes)
        total = x[-1] @ end @ x[-1]
        for (a, c, j), state, following in zip(stages, x, x[1:], strict=False):
            gap = following - a @ state
            total = total + state @ j @ state + gap @ torch.linalg.solve(c, gap)
        return total / 2

    whole = torch.autograd.functional.hessian(cost, end.new_zeros(sum(sizes)))
    expected = whole.inverse()[:2, :2].inverse()
    backward = functools.reduce(lambda later, stage: cost_to_go(stage, later), stages[::-1], end)
    assert_near(backward, expected, 1e-10)
    assert_near(cost_to_go(functools.reduce(joined, stages), end), expected, 1e-10)
