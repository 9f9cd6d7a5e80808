import pytest
import torch


def pytest_generate_tests(metafunc):
    """Each test runs in both precisions, unless it chooses its own."""
    own = metafunc.definition.get_closest_marker("own_precision")
    names = ["float32"] if own else ["float64", "float32"]
    metafunc.parametrize("_precision", names, indirect=True)


@pytest.fixture(autouse=True)
def _precision(request, _seeded_float64):
    torch.set_default_dtype(getattr(torch, request.param))
