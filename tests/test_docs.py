"""Every Python example of the manual runs. The examples of one page share their variables."""

import re
import socket
import sys
import types
from pathlib import Path

import pytest
import torch

from benchmarks import gpu_check
from benchmarks.deep_learning.large import Large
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
    monkeypatch.setattr(demo, "_LOOKS", 2)
    demo.main()
    assert "L-BFGS" in capsys.readouterr().out
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(("test", "verdict"), [("pass", "passed"), ("assert 0", "failed")])
def test_the_report_for_a_gpu_tells_how_the_tests_ended(test, verdict, tmp_path):
    (path := tmp_path / "test_one.py").write_text(f"def test_one(): {test}")
    plan = gpu_check.Plan({}, tests=[str(path), "--rootdir", str(tmp_path)])
    assert [*gpu_check.tests(plan, torch.device("cpu"))][-1] == f"The tests have {verdict}."


def test_the_report_for_a_gpu_holds_the_costs_and_the_race():
    torch.set_default_dtype(torch.float32)
    tiny = Large(lambda: torch.nn.Linear(4, 4), lambda model: model(torch.ones(4)).sum())
    plan = gpu_check.Plan(
        {"tiny": tiny}, 2, 8, 1, search_seconds=0.1, tests=["--version"], pinn_width=4, fits=3
    )
    text = "\n".join(gpu_check.report(plan, torch.device("cpu")))
    rows = ["| tiny | fused AdamW |", "| tiny | Kronecker |", "| RGGN |", "| AdamW |", "| Muon |"]
    assert [text.count(row) for row in rows] == [1, 1, 1, 2, 1]
    assert "| 3 fits |" in text
    assert "Traceback" not in text
