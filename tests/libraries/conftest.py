import os

import pytest
import torch

os.environ.setdefault("DDE_BACKEND", "pytorch")
os.environ.setdefault("WANDB_MODE", "disabled")


@pytest.fixture(autouse=True)
def _as_users_run(_seeded_float64, tmp_path, monkeypatch):
    torch.set_default_dtype(torch.float32)
    monkeypatch.chdir(tmp_path)
