"""Nodes that only an accelerator records, from stand-in kernels for the processor."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.helpers import assert_near, jacobian, linearized, mlp
from torch_gn.autograd import attributes, graph

aten = torch.ops.aten


def lstm(inputs, hidden, cell, input_bias, hidden_bias):
    i, f, g, o = (inputs + hidden + input_bias + hidden_bias).chunk(4, 1)
    gates = i.sigmoid(), f.sigmoid(), g.tanh(), o.sigmoid()
    cell = gates[1] * cell + gates[0] * gates[2]
    return gates[3] * cell.tanh(), cell, torch.cat(gates, 1)


def lstm_backward(by_hidden, by_cell, before, after, gates, _):
    i, f, g, o = gates.chunk(4, 1)
    by_hidden, by_cell = (torch.zeros_like(after) if x is None else x for x in (by_hidden, by_cell))
    by_cell = by_cell + by_hidden * o * (1 - after.tanh() ** 2)
    slopes = g * i * (1 - i), before * f * (1 - f), i * (1 - g**2)
    parts = torch.cat([*(by_cell * s for s in slopes), by_hidden * after.tanh() * o * (1 - o)], 1)
    return parts, by_cell * f, parts.sum(0)


def gru(inputs, hidden, state, input_bias, hidden_bias):
    (r, z, n), (hr, hz, hn) = (inputs + input_bias).chunk(3, 1), (hidden + hidden_bias).chunk(3, 1)
    r, z = (r + hr).sigmoid(), (z + hz).sigmoid()
    n = (n + r * hn).tanh()
    return n + z * (state - n), torch.cat([r, z, n, state, hn], 1)


def gru_backward(slope, kept, _):
    r, z, n, state, hn = kept.chunk(5, 1)
    by_n = slope * (1 - z) * (1 - n**2)
    shared = by_n * hn * r * (1 - r), slope * (state - n) * z * (1 - z)
    inputs, hidden = torch.cat([*shared, by_n], 1), torch.cat([*shared, by_n * r], 1)
    return inputs, hidden, slope * z, inputs.sum(0), hidden.sum(0)


def rms(x, shape, weight, eps):
    inverse = (x.square().mean(-1, keepdim=True) + 1e-6).rsqrt()
    return x * inverse * weight, inverse


def rms_backward(slope, x, shape, inverse, weight, _):
    unit, pulled = x * inverse, slope * weight
    by_x = inverse * (pulled - unit * (pulled * unit).mean(-1, keepdim=True))
    return by_x, (slope * unit).sum_to_size(weight.shape)


KERNELS = {
    "_thnn_fused_lstm_cell": lstm,
    "_thnn_fused_lstm_cell_backward_impl": lstm_backward,
    "_thnn_fused_gru_cell": gru,
    "_thnn_fused_gru_cell_backward": gru_backward,
    "_fused_rms_norm": rms,
    "_fused_rms_norm_backward": rms_backward,
    "linear": lambda x, weight, bias: x @ weight.T + bias,
    "linear_backward": lambda x, slope, weight, _: (
        slope @ weight,
        slope.flatten(0, -2).T @ x.flatten(0, -2),
        slope.flatten(0, -2).sum(0),
    ),
}


def recurrent(cell, x):
    state = [x.new_zeros(len(x), 3)] * 2
    for step in x.unbind(1):
        gates, biases = (
            (step @ cell.weight_ih.T, state[0] @ cell.weight_hh.T),
            (cell.bias_ih, cell.bias_hh),
        )
        if isinstance(cell, nn.LSTMCell):
            state = aten._thnn_fused_lstm_cell(*gates, state[1], *biases)
        else:
            state = aten._thnn_fused_gru_cell(*gates, state[0], *biases)
    return state[0]


CASES = {
    "ThnnFusedLstmCell": (lambda: nn.LSTMCell(2, 3), recurrent),
    "ThnnFusedGruCell": (lambda: nn.GRUCell(2, 3), recurrent),
    "FusedRmsNorm": (
        lambda: nn.Sequential(nn.Linear(2, 3), nn.RMSNorm(3)),
        lambda m, x: aten._fused_rms_norm(m[0](x), [3], m[1].weight, 1e-6)[0],
    ),
    "Linear": (lambda: mlp(2, 3, 2), lambda model, x: model(x)),
}


def assert_right(model, outputs, path):
    parameters = list(model.parameters())
    with linearized(lambda: outputs().square().sum() / 2, parameters) as problem:
        name, matrix = problem.single.plan.name, problem.single.stored.matrix()
    assert name == path
    assert_near(matrix, jacobian(outputs(), parameters))


@pytest.mark.filterwarnings("ignore:.*(overrid|Warning only once)")
@pytest.mark.parametrize("name", CASES)
def test_a_fused_node_has_a_rule(name):
    (build, forward), x = CASES[name], torch.randn(7, 4, 2)
    with torch.library._scoped_library("aten", "IMPL") as library:
        for operation, kernel in KERNELS.items():
            library.impl(operation, kernel, "CPU")
        model = build()
        nodes = graph.Graph(forward(model, x), list(model.parameters())).order
        assert name in map(graph.kind, nodes)
        assert_right(model, lambda: forward(model, x), "factored")


def test_this_pytorch_saves_all_that_is_expected():
    for name, saved in attributes.EXPECTED.items():
        node = getattr(torch._C._functions, name)
        assert all(hasattr(node, f"_saved_{x}") for x in saved.split()), name


@pytest.mark.parametrize("name", ["EmbeddingBackward0", "NativeLayerNormBackward0"])
def test_a_node_that_lacks_an_expected_attribute_takes_the_general_path(name, monkeypatch):
    monkeypatch.setitem(attributes.EXPECTED, name, "renamed")
    monkeypatch.setattr(graph, "_kinds", {})
    model = nn.Sequential(nn.Embedding(5, 3, padding_idx=1), nn.LayerNorm(3), nn.Linear(3, 1))
    with pytest.warns(UserWarning, match=f"{name} is not what"):
        assert_right(model, lambda: F.tanh(model(torch.arange(8) % 5)), "mixed")
