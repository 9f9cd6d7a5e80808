"""The state of Kronecker steps: its size, resuming, and steps that fail or are interrupted."""

import copy
import io
import pickle
import signal

import pytest
import torch
import torch.nn.functional as F

from tests.contract.test_errors import snapshot
from tests.contract.test_state import assert_same
from tests.helpers import flat
from tests.optim.test_kronecker_steps import both_loops, classes, held_out, network, train
from torch_gn import RGGN
from torch_gn.kronecker import batches


@pytest.fixture(autouse=True)
def _float32(_seeded_float64):
    torch.set_default_dtype(torch.float32)


@both_loops
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
@pytest.mark.parametrize("cut", [1, 3, 30, 48])
def test_resuming_is_bit_for_bit(closure, dtype, cut, device):
    (x, y), model = classes(60), network().to(dtype)
    x, optimizer = (
        x.to(dtype),
        RGGN(model.parameters(), weight_decay=1e-4, decoupled_weight_decay=False),
    )
    train(model, optimizer, x[:cut], y[:cut], closure)
    stream = io.BytesIO()
    torch.save((model.state_dict(), optimizer.state_dict()), stream)
    twins = [pickle.loads(pickle.dumps((model, optimizer)))]
    expected = train(model, optimizer, x[cut:], y[cut:], closure)
    assert {s["mean"].dtype for s in optimizer.state.values()} == {
        torch.promote_types(dtype, torch.float32)
    }
    stream.seek(0)
    twins.append((fresh := network().to(dtype), RGGN(fresh.parameters())))
    for holder, stored in zip(twins[1], torch.load(stream, weights_only=True), strict=True):
        holder.load_state_dict(stored)
    for twin in twins:
        assert torch.equal(train(*twin, x[cut:], y[cut:], closure), expected)


@pytest.mark.parametrize("fault", ["nan", "inf", "exception"])
@pytest.mark.parametrize("steps", [0, 2, 6, 12])
def test_a_bad_batch_is_reported_and_changes_nothing(fault, steps):
    (x, y), model = classes(13), network()
    optimizer = RGGN(model.parameters(), solver="kronecker")
    train(model, optimizer, x[:steps], y[:steps])
    before = snapshot(model, optimizer)

    def closure():
        loss = F.cross_entropy(model(x[-1] * (1 if fault == "exception" else float(fault))), y[-1])
        loss.backward()
        if fault == "exception":
            raise KeyboardInterrupt
        return loss

    with pytest.raises(KeyboardInterrupt if fault == "exception" else ValueError):
        optimizer.step(closure)
    assert_same(snapshot(model, optimizer), before)


def test_a_non_finite_gradient_is_reported_without_a_closure():
    (x, y), model = classes(5), network()
    train(model, optimizer := RGGN(model.parameters()), x, y, closure=False)
    model[0].bias.grad[0] = torch.inf
    before = snapshot(model, optimizer)
    with pytest.raises(ValueError, match="gradient is inf"):
        optimizer.step()
    assert_same(snapshot(model, optimizer), before)


@pytest.fixture
def _ctrl_c():
    """A process that was started in the background ignores the signal."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("_ctrl_c")
def test_ctrl_c_during_the_update_waits_for_its_end(monkeypatch):
    (x, y), model = classes(10), network()
    twin, advance = copy.deepcopy(model), batches.advance
    expected = train(twin, RGGN(twin.parameters()), x, y)
    train(model, optimizer := RGGN(model.parameters()), x[:9], y[:9])
    monkeypatch.setattr(
        batches, "advance", lambda *a: signal.raise_signal(signal.SIGINT) or advance(*a)
    )
    with pytest.raises(KeyboardInterrupt):
        train(model, optimizer, x[9:], y[9:])
    assert torch.equal(flat(model.parameters()), expected)


def test_the_model_may_change_its_dtype_and_drop_a_buffer():
    (x, y), model = classes(200), network()
    model[0].register_buffer("hidden", torch.ones(3))
    model[0].register_buffer("expanded", torch.arange(4).expand(2, -1))
    train(model, optimizer := RGGN(model.parameters()), x[:12], y[:12])
    model.double()[0].hidden = None
    train(model, optimizer, x[12:].double(), y[12:])
    with pytest.raises(ValueError, match="loss is nan"):
        train(model, optimizer, x[:1].double() * torch.nan, y[:1])
    assert held_out(model, torch.float64) < 0.4


@pytest.mark.parametrize("batched", [False, True], ids=["one batch", "batches"])
@pytest.mark.usefixtures("_ctrl_c")
def test_ctrl_c_in_the_update_of_a_closures_step_leaves_the_whole_step(batched, monkeypatch):
    model, (x, y) = network(), classes(9)
    pairs = [(model, RGGN(model.parameters(), solver="kronecker", stochastic=True))]

    def take(model, optimizer, i):
        def loss(j=i):
            return F.cross_entropy(model(x[j]), y[j])

        optimizer.step(loss, batches=[i, 0] if batched else None)

    pairs.append(copy.deepcopy(pairs[0]))
    for i in range(8):
        take(*pairs[0], i), take(*pairs[1], i)
    take(*pairs[0], 8)
    advance = batches.advance
    monkeypatch.setattr(
        batches, "advance", lambda *a: signal.raise_signal(signal.SIGINT) or advance(*a)
    )
    with pytest.raises(KeyboardInterrupt):
        take(*pairs[1], 8)
    assert_same(*([part.state_dict() for part in pair] for pair in pairs))
