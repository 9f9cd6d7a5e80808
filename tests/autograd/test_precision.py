"""TF32 is off within a step, and the user's switches are afterwards as they were."""

import pytest
import torch

from torch_gn.autograd.kernels import without_tf32

backends = torch.backends
OWNERS = backends.cuda.matmul, backends.mkldnn.matmul, backends.cudnn.conv, backends.cudnn.rnn
WAYS = {
    "default": lambda: None,
    "precision": lambda: torch.set_float32_matmul_precision("high"),
    "allow": lambda: setattr(backends.cuda.matmul, "allow_tf32", True),
    "one backend": lambda: setattr(backends.cuda.matmul, "fp32_precision", "tf32"),
    "all backends": lambda: setattr(backends, "fp32_precision", "tf32"),
}


def precisions():
    return [owner.fp32_precision for owner in OWNERS]


@pytest.fixture(autouse=True)
def _restored():
    yield
    backends.fp32_precision = "none"
    torch.set_float32_matmul_precision("highest")
    backends.cudnn.allow_tf32 = True
    for owner in OWNERS[:2]:
        owner.fp32_precision = "none"


@pytest.mark.parametrize("way", WAYS)
def test_products_and_cudnn_are_exact_meanwhile(way):
    WAYS[way]()
    before = precisions()
    with without_tf32(torch.device("cuda")):
        assert set(precisions()) <= {"ieee", "none"}
    assert precisions() == before


def test_an_inherited_setting_stays_inherited():
    WAYS["all backends"]()
    with without_tf32(torch.device("cuda")):
        pass
    backends.fp32_precision = "ieee"
    assert precisions()[:2] == ["ieee", "ieee"]
