"""Facts about PyTorch that the package relies on. Node names are tested through their losses."""

import pytest
import torch
from torch import nn
from torch.autograd.graph import get_gradient_edge

from tests.helpers import assert_near, jacobian, linearized, mlp
from tests.zoo import OpaqueSine
from torch_gn.autograd import graph, runtime
from torch_gn.autograd.replacements import readable_checkpoints
from torch_gn.linalg import cholesky, cholesky_solve, product
from torch_gn.objective import tangents


def test_nodes_give_their_kind_shape_and_saved_arguments():
    x = torch.randn(2, 3, 4, requires_grad=True)
    result = x.float().amax((-1, 0))
    edge = get_gradient_edge(result)
    assert (graph.kind(edge.node), graph.saved_dims(edge.node, 3)) == ("Amax", (0, 2))
    assert (graph.shape_of(edge), graph.dtype_of(edge)) == ((3,), torch.float32)
    assert torch.equal(graph.saved(edge.node, "result"), result)


def test_a_node_called_directly_does_not_sum_over_a_broadcast():
    weight, data = torch.ones(3, requires_grad=True), torch.randn(5, 3)
    assert torch.equal((weight * data).grad_fn(torch.ones(5, 3))[0], data)


def test_the_walk_tells_own_leaves_from_foreign_ones_and_survives_depth():
    own, foreign = torch.ones(1, requires_grad=True), torch.ones(1, requires_grad=True)
    value = own
    for _ in range(3000):
        value = value + foreign
    walked = graph.Graph(value, [own])
    assert (list(walked.leaves.values()), len(walked.order)) == ([0], 3001)
    assert walked.foreign[0] is foreign


def test_unfused_kernels_show_their_products_and_are_switched_back():
    cell, x = nn.LSTM(2, 3).float(), torch.randn(4, 5, 2).float()
    with runtime.UNFUSED[torch.lstm]():
        output = cell(x)[0]
    kinds = {graph.kind(node) for node in graph.Graph(output, list(cell.parameters())).order}
    assert "Addmm" in kinds
    assert torch.backends.mkldnn.enabled


def test_the_patch_on_reentrant_checkpoints_is_removed():
    function = torch.utils.checkpoint.CheckpointFunction
    with readable_checkpoints(False), readable_checkpoints(False):
        assert function.apply(torch.neg, True, torch.ones(())) == -1
    assert "apply" not in vars(function)


@pytest.mark.parametrize("shape", [(3, 4, 5), (300, 200, 100)])
def test_the_fast_product(shape, device):
    left, right = torch.randn(shape[2], shape[0]).float().T, torch.randn(shape[1:]).float()
    assert_near(product(left, right), left @ right.T, 1e-6)


@pytest.mark.parametrize("size", [5, 128])
def test_cholesky_reads_only_the_lower_triangle(size, device):
    root, vector = torch.randn(size, size), torch.randn(size)
    gram = root @ root.T
    spoilt = gram + torch.full_like(gram, torch.nan).triu(1)
    expected = torch.linalg.solve(gram + torch.eye(size), vector)
    assert_near(cholesky_solve(cholesky(spoilt, 1.0), vector), expected)
    assert cholesky(gram, -1e3) is None


class ForwardOnlySine(OpaqueSine):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_forward(x)
        return OpaqueSine.forward(ctx, x)

    @staticmethod
    def jvp(ctx, tangent):
        return ctx.saved_tensors[0].cos() * tangent


@pytest.mark.parametrize(
    ("function", "tolerance", "exact"), [(ForwardOnlySine, 1e-12, True), (OpaqueSine, 1e-8, False)]
)
def test_products_fall_back_to_forward_mode_and_then_to_differences(
    function, tolerance, exact, monkeypatch
):
    if exact:
        monkeypatch.setattr(tangents, "central_difference", lambda *_: pytest.fail("not exact"))
    model, x = mlp(2, 3, 2), torch.randn(5, 2)
    parameters = list(model.parameters())

    def outputs():
        return model[2](function.apply(model[0](x)))

    expected = jacobian(outputs(), parameters)
    vector = torch.randn(expected.shape[1])
    with linearized(lambda: outputs().square().sum() / 2, parameters) as problem:
        assert_near(problem.single.jacobian.jvp(vector), expected @ vector, tolerance)
