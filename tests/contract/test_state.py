import copy
import io
import pickle
import warnings

import pytest
import torch
import torch.distributed.checkpoint as dcp
import torch.nn.functional as F
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict

from tests.contract.common import every_optimizer, regression
from tests.helpers import flat, mlp
from torch_gn import GRLM, RGGN, MultipleShootingALM


def advance(model, optimizer, x, y, steps, minibatch):
    for step in steps:
        rows = slice(step % 3, None, 3) if minibatch else slice(None)
        optimizer.step(lambda rows=rows: F.mse_loss(model(x[rows]), y[rows]))
    return flat(model.parameters())


@every_optimizer
@pytest.mark.parametrize("minibatch", [False, True])
@pytest.mark.parametrize("samples", [12, 60])
@pytest.mark.own_precision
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
    assert stored["optimizer"]["torch_gn"]["format"] == 4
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
    newer["torch_gn"]["format"] += 1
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


def both_states(model, optimizer):
    weights, state = get_state_dict(model, optimizer)
    return {"model_state_dict": weights, "optim_state_dict": state}


@every_optimizer
@pytest.mark.parametrize("minibatch", [False, True])
def test_a_distributed_checkpoint_resumes_bit_for_bit(build, minibatch, tmp_path):
    model, x, y, _ = regression(model=mlp(3, 12, 8, 2))
    optimizer, twin = build(model.parameters()), mlp(3, 12, 8, 2)
    advance(model, optimizer, x, y, range(7), minibatch)
    fresh = build(twin.parameters())
    template = both_states(twin, fresh)
    assert fresh.param_groups[0]["lr"] == 1
    with warnings.catch_warnings(action="ignore"):
        dcp.save(both_states(model, optimizer), checkpoint_id=tmp_path)
        dcp.load(template, checkpoint_id=tmp_path)
    set_state_dict(twin, fresh, **template)
    expected = advance(model, optimizer, x, y, range(7, 11), minibatch)
    assert torch.equal(advance(twin, fresh, x, y, range(7, 11), minibatch), expected)


@every_optimizer
@pytest.mark.parametrize("minibatch", [False, True])
@pytest.mark.parametrize("dtypes", [(torch.float32, torch.float64), (torch.float64, torch.float32)])
@pytest.mark.own_precision
def test_a_state_follows_the_parameters_dtype(build, minibatch, dtypes):
    model, x, y, _ = regression(model=mlp(3, 12, 8, 2).to(dtypes[0]))
    untrained = F.mse_loss(model(x), y).item()
    advance(model, optimizer := build(model.parameters()), x, y, range(5), minibatch)
    state, before = optimizer.state_dict(), F.mse_loss(model(x), y).item()
    if isinstance(optimizer, MultipleShootingALM):  # Its network's loss may rise on the way.
        before = untrained
    model, x, y = model.to(dtypes[1]), x.to(dtypes[1]), y.to(dtypes[1])
    (optimizer := build(model.parameters())).load_state_dict(state)
    advance(model, optimizer, x, y, range(5, 14), minibatch)
    assert F.mse_loss(model(x), y) < before


@every_optimizer
def test_state_hooks_see_the_whole_state_in_pytorchs_order(build):
    model, _, _, closure = regression()
    optimizer, fresh, seen = build(model.parameters()), build(model.parameters()), []
    optimizer.step(closure)
    optimizer.register_state_dict_post_hook(lambda _, state: {"wrapped": state})
    fresh.register_load_state_dict_pre_hook(lambda _, state: state["wrapped"])
    fresh.register_load_state_dict_post_hook(lambda loaded: seen.append(loaded.last_step))
    state = optimizer.state_dict()
    fresh.load_state_dict(state)
    assert (list(state), seen) == (["wrapped"], [optimizer.last_step])
