"""The compiled passes that CUDA runs, compiled for the CPU."""

import copy
import shutil

import pytest
import torch

from benchmarks.deep_learning import traffic
from tests.helpers import assert_near
from tests.kronecker.test_direction import stepped
from torch_gn import Kronecker
from torch_gn.kronecker import direction, fusion


@pytest.fixture(autouse=True)
def _everywhere(monkeypatch):
    for name in ("_normalised", "_settled", "_applied"):
        monkeypatch.setattr(direction, name, fusion.Fusable(getattr(direction, name).plain))
    monkeypatch.setattr(fusion, "_SMALLEST", 1)


def moves(monkeypatch, dtype):
    """Of a few steps, fused and plain."""
    start = torch.randn(96, 192).to(dtype).requires_grad_()
    gradients, found = (torch.randn(3, 96, 192) + 0.3).to(dtype), []
    for devices in (("cpu", "cuda"), ()):
        monkeypatch.setattr(fusion, "DEVICES", devices)
        weight = copy.deepcopy(start)
        state = stepped(weight, gradients, Kronecker([weight], weight_decay=0.1)).state[weight]
        found.append(weight.double() - start.double() + state.get("remainder", 0))
    return found


@pytest.mark.skipif(not shutil.which("g++"), reason="torch.compile needs a C++ compiler")
@pytest.mark.filterwarnings("error:The compiled form")
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_fused_steps_are_the_plain_ones_up_to_16_bit_rounding(dtype, device, monkeypatch):
    fused, plain = moves(monkeypatch, dtype)
    assert_near(fused, plain, 0.05)
    assert not torch.equal(fused, plain)


def miscompiled(function):
    def wrong(*arguments):
        arguments[0].mul_(2)
        return function(*arguments)

    return wrong


def failing(function):
    def broken(*arguments):
        arguments[0].zero_()
        raise RuntimeError("no compiler")

    return broken


@pytest.mark.parametrize("compiler", [miscompiled, failing])
def test_a_compiled_form_that_differs_is_not_used(compiler, monkeypatch):
    monkeypatch.setattr(fusion, "compiled", compiler)
    with pytest.warns(UserWarning, match="the plain form is used") as caught:
        assert torch.equal(*moves(monkeypatch, torch.float64))
    assert len(caught) == 3


def test_a_renewal_factors_all_blocks_of_one_size_in_one_call():
    shapes = [(256, 768), (768, 256), (256, 768), (64, 100), (768,)]
    counts = traffic.count([torch.empty(shape, device="meta") for shape in shapes])
    assert counts["batched factorisations in a renewal"] == 2
    assert counts["matrices factored one by one"] == 0
