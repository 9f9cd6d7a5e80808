"""Random small graphs: whichever path is taken must give the dense Jacobian."""

import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.helpers import assert_near, jacobian, linearized
from torch_gn.jacobian.gram import dual_gram
from torch_gn.linalg import symmetric

# Each maps (samples, steps, 3) to the same shape, with a matrix w and a vector b.
OPERATIONS = {
    "linear": lambda h, w, b: F.linear(h, w, b),
    "matmul": lambda h, w, b: h @ w,
    "from the left": lambda h, w, b: (w @ h.reshape(-1, 3).T).T.reshape(h.shape),
    "time-major": lambda h, w, b: F.linear(h.transpose(0, 1), w.T).transpose(0, 1),
    "einsum": lambda h, w, b: torch.einsum("ntf,gf->ntg", h, w),
    "derived weight": lambda h, w, b: F.linear(h, w.tanh() @ w + b, b.exp()),
    "sliced weight": lambda h, w, b: h + F.linear(h[..., :2], w[:, 1:]),
    "scaled addmm": lambda h, w, b: torch.addmm(b, h.reshape(-1, 3), w, alpha=2).view(h.shape),
    "convolution": lambda h, w, b: F.conv1d(h.mT, w[:, None], b, padding=1, groups=3).mT,
    "gain": lambda h, w, b: h * b - w[0, 0],
    "layer norm": lambda h, w, b: F.layer_norm(h, (3,), b, w[0]),
    "activation": lambda h, w, b: h.tanh(),
    "skip": lambda h, w, b: h + (h @ w.T).sin(),
    "attention": lambda h, w, b: (h @ w @ h.mT).softmax(-1) @ h,
    "over time": lambda h, w, b: h.cumsum(1),
    "shuffle": lambda h, w, b: h.roll(1, 0),
    "centre": lambda h, w, b: h - h.mean(0) / 2,
    "neighbours": lambda h, w, b: h + h.roll(1, 0) / 3,
}
READOUTS = {
    "all": lambda h: [h],
    "last": lambda h: [h[:, -1]],
    "flat": lambda h: [h.reshape(-1)],
    "transposed": lambda h: [h.transpose(0, 2)],
    "two terms": lambda h: [h[:1, :, 0], h.sum(1)],
    "scalar": lambda h: [h.mean()],
}


@settings(max_examples=200, deadline=None, derandomize=True, database=None)
@given(
    layers=st.lists(st.tuples(st.sampled_from(list(OPERATIONS)), st.integers(0, 2)), max_size=5),
    readout=st.sampled_from(list(READOUTS)),
    samples=st.sampled_from([1, 2, 3, 7, 18]),
    steps=st.integers(1, 3),
)
def test_the_fast_path_equals_the_dense_one(layers, readout, samples, steps):
    torch.manual_seed(0)
    matrices = [(torch.randn(3, 3) / 2).requires_grad_() for _ in range(3)]
    vectors = [torch.randn(3, requires_grad=True) for _ in range(3)]
    x, parameters = torch.randn(samples, steps, 3), [*matrices, *vectors]

    def outputs():
        h = F.linear(x, matrices[0])
        for name, weights in layers:
            h = OPERATIONS[name](h, matrices[weights], vectors[weights])
        return READOUTS[readout](h)

    expected = torch.cat([jacobian(part, parameters) for part in outputs()])
    with linearized(lambda: sum(p.square().sum() / 2 for p in outputs()), parameters) as problem:
        stored = problem.single.stored
    assert_near(stored.matrix(), expected)
    assert_near(symmetric(dual_gram(stored)), expected @ expected.T)
