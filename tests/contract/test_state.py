import copy
import io
import pickle

import pytest
import torch
import torch.nn.functional as F

from tests.contract.common import every_optimizer, regression
from tests.helpers import flat, mlp
from torch_gn import GRLM, RGGN


def advance(model, optimizer, x, y, steps, minibatch):
    for step in steps:
        rows = slice(step % 3, None, 3) if minibatch else slice(None)
        optimizer.step(lambda rows=rows: F.mse_loss(model(x[rows]), y[rows]))
    return flat(model.parameters())


@every_optimizer
@pytest.mark.parametrize("minibatch", [False, True])
@pytest.mark.parametrize("samples", [12, 60])
def test_resume_is_bit_for_bit(build, minibatch, samples, device):
    model, x, y, _ = regression(samples, model=mlp(3, 6, 5, 2).float())
    optimizer = build(model.parameters())
    advance(model, optimizer, x, y, range(4), minibatch)
    stream = io.BytesIO()
    torch.save({"model": model.state_dict(), "optimizer": optimizer.state_dict()}, stream)
    copies = [copy.deepcopy((model, optimizer)), pickle.loads(pickle.dumps((model, optimizer)))]
    record = optimizer.last_step
    expected = advance(model, optimizer, x, y, range(4, 9), minibatch)

    stream.seek(0)
    stored = torch.load(stream, weights_only=True)
    fresh = mlp(3, 6, 5, 2).float()
    copies.append((fresh, build(fresh.parameters())))
    fresh.load_state_dict(stored["model"])
    copies[-1][1].load_state_dict(stored["optimizer"])
    assert stored["optimizer"]["torch_gn"]["format"] == 2
    for twin, twin_optimizer in copies:
        assert twin_optimizer.last_step == record
        assert torch.equal(advance(twin, twin_optimizer, x, y, range(4, 9), minibatch), expected)


@every_optimizer
def test_a_state_dict_is_not_changed_by_later_steps(build):
    model, x, y, _ = regression()
    optimizer = build(model.parameters())
    advance(model, optimizer, x, y, range(2), False)
    state = optimizer.state_dict()
    before = copy.deepcopy(state)
    advance(model, optimizer, x, y, range(2), False)
    assert_same(state, before)


def assert_same(first, second):
    if isinstance(first, dict):
        assert first.keys() == second.keys()
        first, second = list(first.values()), list(second.values())
    if isinstance(first, list | tuple):
        for a, b in zip(first, second, strict=True):
            assert_same(a, b)
    else:
        assert torch.equal(first, second) if torch.is_tensor(first) else first == second


@every_optimizer
def test_a_foreign_state_is_refused_and_changes_nothing(build):
    model, _, _, closure = regression()
    optimizer = build(model.parameters())
    optimizer.step(closure)
    before, newer = optimizer.state_dict(), optimizer.state_dict()
    newer["torch_gn"]["format"] = 3
    other = GRLM if isinstance(optimizer, RGGN) else RGGN
    for state, message in [
        (newer, "Upgrade"),
        (build(mlp(3, 7, 5, 2).parameters()).state_dict(), "another model"),
        (build(mlp(3, 6, 5).parameters()).state_dict(), "another model"),
        (other(model.parameters()).state_dict(), "saved by"),
        (torch.optim.Adam(model.parameters()).state_dict(), "not the state_dict"),
    ]:
        with pytest.raises(ValueError, match=message):
            optimizer.load_state_dict(state)
    assert_same(optimizer.state_dict(), before)
