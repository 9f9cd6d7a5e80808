"""Every Python example of the manual runs. The examples of one page share their variables."""

import re
import socket
import sys
import types
from pathlib import Path

import pytest
import torch

from benchmarks import gpu_check
from torch_gn.jacobian.layers import rules
from torch_gn.objective.heads import matchers
from torch_gn.solvers.quadratic import choice

ROOT = Path(__file__).parents[1]
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")))
    if "```python" in page.read_text()
]


@pytest.fixture
def _registries():
    tables = [matchers.SMOOTH, rules.RULES, choice.SOLVERS]
    before = [dict(table) for table in tables]
    yield
    for table, content in zip(tables, before, strict=True):
        table.clear()
        table.update(content)


@pytest.fixture
def _one_rank(monkeypatch):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    variables = {"RANK": 0, "WORLD_SIZE": 1, "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port}
    variables["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    for name, value in variables.items():
        monkeypatch.setenv(name, str(value))


@pytest.mark.usefixtures("_registries", "_one_rank")
@pytest.mark.filterwarnings("ignore:::lightning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    torch.set_default_dtype(torch.float32)
    monkeypatch.chdir(tmp_path)
    module = types.ModuleType("example")
    monkeypatch.setitem(sys.modules, "example", module)
    for code in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
        exec(compile(code, page.name, "exec"), vars(module))


def test_the_demo_runs(tmp_path, monkeypatch, capsys):
    from examples import demo

    monkeypatch.setattr(
        sys, "argv", ["demo", "--seconds", "0.1", "--plot", str(tmp_path / "a.png")]
    )
    demo.main()
    assert "L-BFGS" in capsys.readouterr().out
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_the_report_for_a_gpu_holds_the_tests_and_the_race(device):
    torch.set_default_dtype(torch.float32)
    text = gpu_check.report(device, [str(ROOT / "tests/steps/test_turns.py")], 3, 8, 2)
    assert " passed" in text
    assert (text.count("| RGGN |"), text.count("| AdamW, ")) == (1, 4)
