"""What matters on an accelerator, as far as a processor can show it."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

from tests.contract.common import any_model, regression
from tests.helpers import mlp, run
from torch_gn import RGGN

aten = torch.ops.aten


class Watch(TorchDispatchMode):
    def __init__(self, *operations):
        super().__init__()
        self.operations, self.seen = operations, []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.overloadpacket in self.operations:
            self.seen.append(args[0].clone())
        return func(*args, **kwargs or {})


@pytest.mark.parametrize(("samples", "solver"), [(10, "dual"), (300, "primal")])
@pytest.mark.parametrize("depth", [1, 4])
def test_an_exact_step_reads_the_device_four_times_and_twice_a_trial(
    samples, solver, depth, monkeypatch
):
    model, _, _, closure = regression(samples, model=mlp(3, *[8] * depth, 2))
    run(optimizer := RGGN(model.parameters()), closure, 2)
    for _ in range(5):
        reads, tolist = (
            Watch(aten._local_scalar_dense, aten.equal, aten.nonzero),
            torch.Tensor.tolist,
        )
        with monkeypatch.context() as patch, reads:
            patch.setattr(
                torch.Tensor, "tolist", lambda t, r=reads, f=tolist: r.seen.append(t) or f(t)
            )
            optimizer.step(closure)
        assert optimizer.last_step.solver == solver
        assert 0 < len(reads.seen) <= 4 + 2 * optimizer.last_step.trials


@any_model
def test_no_probability_outside_its_range_reaches_the_kernel(build):
    layer, x = nn.Linear(1, 1), torch.linspace(-1, 1, 20)[:, None]
    layer.weight.data.zero_()
    layer.bias.data.fill_(0.5)
    tried = []

    def closure():
        tried.append(layer(x))
        return F.binary_cross_entropy(tried[-1], (x > 0).to(x))

    with Watch(aten.binary_cross_entropy) as kernel:
        losses = run(build(layer.parameters()), closure, 6)
    assert max(p.max() for p in tried) > 1
    assert all(p.min() >= 0 and p.max() <= 1 for p in kernel.seen)
    assert losses[-1] < 0.6 * losses[0]
