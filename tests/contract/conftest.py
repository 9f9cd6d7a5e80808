import pytest
import torch


@pytest.fixture(autouse=True, params=[torch.float64, torch.float32], ids=["float64", "float32"])
def _both_precisions(request, _seeded_float64):
    torch.set_default_dtype(request.param)
