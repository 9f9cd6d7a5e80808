"""The benchmarks' own references and peers."""

import math

import pytest
import torch

from benchmarks.pinn.broyden import SelfScaledBroyden
from benchmarks.pinn.pinnacle import PINNACLE, Holes, Inverse
from benchmarks.problems import with_backward


@pytest.mark.parametrize("kind", PINNACLE.values())
def test_each_reference_solves_its_equation_and_conditions(kind):
    problem = kind(0)
    problem.inside = problem.inside[:200]

    def exact(points):
        return torch.stack([problem.solution(points), (math.pi * points).sin().prod(1)], 1)

    problem.model = exact
    equations, conditions = problem.residuals()
    if kind is Inverse:
        assert conditions.pop().std().item() == pytest.approx(0.1, rel=0.05)
    assert max(r.abs().max() for r in equations + conditions) < (1e-7 if kind is Holes else 1e-12)


def test_self_scaled_broyden_solves_rosenbrocks_function():
    x = torch.full((10,), -1.0, requires_grad=True)
    optimizer = SelfScaledBroyden([x])
    closure = with_backward(
        optimizer, lambda: (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()
    )
    assert any(optimizer.step(closure) < 1e-16 for _ in range(90))
