"""A release of PyTorch whose nodes differ costs speed and one warning, and never the result."""

import pytest
import torch
import torch.nn.functional as F

from tests.helpers import assert_near, damped_step, gauss_newton, gradient, mlp, one_step, run
from torch_gn import RGGN
from torch_gn.autograd import graph, private


@pytest.fixture(autouse=True)
def _fresh_kinds(monkeypatch):
    monkeypatch.setattr(graph, "_kinds", {})


def change(monkeypatch, node_name, attribute, how):
    real = private.saved_value

    def saved_value(node, name):
        value = real(node, name)
        return how(value) if (type(node).__name__, name) == (node_name, attribute) else value

    monkeypatch.setattr(private, "saved_value", saved_value)


@pytest.mark.parametrize("fault", ["renamed", "changed"])
def test_a_loss_still_reaches_its_minimum(fault, monkeypatch):
    if fault == "renamed":
        monkeypatch.setitem(graph.EXPECTED, "MseLossBackward0", "reduction self goal")
    else:
        change(monkeypatch, "MseLossBackward0", "reduction", lambda code: code + 1)
    x, y, w = torch.randn(50, 4), torch.randn(50), torch.zeros(4, requires_grad=True)
    with pytest.warns(UserWarning, match="MseLossBackward0 is not what") as caught:
        run(RGGN([w]), lambda: F.mse_loss(x @ w, y))
    assert len(caught) == 1
    assert_near(w, torch.linalg.lstsq(x, y).solution, 1e-6)


def test_a_layer_still_gives_the_exact_step(monkeypatch):
    change(monkeypatch, "AddmmBackward0", "mat1", lambda inputs: inputs.flip(1))
    model, x, y = mlp(3, 5, 2), torch.randn(40, 3), torch.randn(40, 2)
    parameters = list(model.parameters())
    matrix = gauss_newton(lambda z: F.mse_loss(z, y), model(x), parameters)
    slope = gradient(F.mse_loss(model(x), y), parameters)
    with pytest.warns(UserWarning, match="node of a layer is not what") as caught:
        move, record = one_step(lambda: F.mse_loss(model(x), y), parameters)
    assert (len(caught), record.jacobian) == (1, "dense")
    assert_near(move, damped_step(matrix, slope, record.damping))
