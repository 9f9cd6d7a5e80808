"""The scripts in examples/, as users start them."""

import sys

import pytest

from benchmarks.libraries import EXAMPLES, result

GOALS = {  # An untrained model has 1.9, 2.3, 22, 5.5 and 4.
    "Hugging Face Trainer, LoRA": lambda loss: loss < 1.2,
    "LightningCLI": lambda loss: loss < 0.15,
    "stable-baselines3": lambda reward: reward > 150,
    "FSDP2 on two ranks": lambda loss: loss < 2.3,
    "DeepXDE": lambda error: error < 0.02,
}


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_learns_its_task(name, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    example = EXAMPLES[name]
    assert GOALS[name](result(example, example.ours).value)
