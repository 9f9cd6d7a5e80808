import gc
import os
from pathlib import Path

import pytest
import torch

DEVICES = ["cpu", *(["cuda"] if torch.cuda.is_available() else [])]

# The tests run in parallel processes, and their matrices are too small to gain from threads.
torch.set_num_threads(1)


def pytest_collection_finish():
    gc.freeze()  # Otherwise each full collection walks all libraries and all tests.


@pytest.fixture(autouse=True)
def _seeded_float64():
    torch.manual_seed(0)
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


@pytest.fixture(params=DEVICES)
def device(request):
    """Makes the device the default for the test."""
    if request.param == "cpu":
        yield torch.device("cpu")
    else:
        with torch.device(request.param):
            yield torch.device(request.param)


@pytest.fixture
def data():
    folder = os.environ.get("TORCH_GN_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip(
            "set TORCH_GN_DATA to the folder of public data sets (see docs/contributing.md)"
        )
    return Path(folder)
