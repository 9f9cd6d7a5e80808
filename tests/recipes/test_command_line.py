import csv
import json

import pytest
import torch
import yaml

from recipes.__main__ import CONFIGS, NAMES, _settings, main
from recipes.errors import RecipeError
from recipes.models import RewardNetwork
from recipes.runner import Config, Run


@pytest.fixture(autouse=True)
def _float32(_seeded_float64):
    torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize("name", NAMES)
def test_a_quick_run_leaves_a_csv_figures_and_a_report(name, tmp_path):
    assert main([name, "--quick", "--out", str(tmp_path), "--seed", "3"]) == 0
    with (tmp_path / "results.csv").open() as file:
        rows = list(csv.DictReader(file))
    report = (tmp_path / "report.md").read_text()
    assert len({row["method"] for row in rows}) >= 3
    assert list(tmp_path.glob("*.png"))
    assert yaml.safe_load(report.split("```yaml")[1].split("```")[0])["seed"] == 3
    synthetic = name in ("logistic_regression", "stochastic_equations")
    assert ("SYNTHETIC" in report) == ("SYNTHETIC" in rows[0].get("note", "")) == synthetic
    assert not (tmp_path / "tuned.yaml").exists()


@pytest.mark.parametrize("name", NAMES)
def test_no_tuned_value_is_at_the_edge_of_its_grid(name):
    config = yaml.safe_load((CONFIGS / f"{name}.yaml").read_bytes())
    for key, value in config.get("tuned", {}).items():
        grid = config["grids"][key.split(" / ")[0]]
        assert min(grid) < value < max(grid), key


def test_runs_repeat_and_tuned_values_can_be_fed_back(tmp_path):
    common = ["robust_regression", "--quick", "--snrs", "[50]", "--epochs", "2"]
    main([*common, "--out", str(tmp_path / "a")])
    main([*common, "--out", str(tmp_path / "b"), "--config", str(tmp_path / "a/tuned.yaml")])
    tables = [(tmp_path / run / "report.md").read_text().split("##")[0] for run in "ab"]
    assert tables[0] == tables[1]
    assert not (tmp_path / "b/tuned.yaml").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["nothing"], "NAME from"),
        (["control", "--car_stepz", "3"], "car_stepz"),
        (["control", "--car_steps", "-3"], "car_steps"),
        (["control", "--config", "{}/unknown.yaml"], "colour"),
        (["control", "--config", "{}/absent.yaml"], "absent.yaml"),
        (["control", "--config={}/empty.yaml"], "is empty"),
        (["control", "--config", "{}/a1a"], "holds no settings"),
        (["pinn", "--problems", "[heat]"], "Choose from"),
        (["logistic_regression", "--data", "{}"], "a1a is damaged"),
        (["stochastic_equations", "--data", "{}"], "is missing"),
        (["deep_learning", "--data", "{}"], "mnist_5k.csv.gz is missing"),
        (["path_planning", "--source", "tiles"], "--path"),
        (["path_planning", "--quick", "--transfer", "{}"], "test_maps.npy is missing"),
        (["path_planning", "--source", "tiles", "--path", "{}/a1a"], "image"),
        (["path_planning", "--source", "warcraft", "--path", "{}"], "train_maps.npy is missing"),
    ],
)
def test_a_mistake_gets_one_line(arguments, message, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "unknown.yaml").write_text("colour: red\n")
    (tmp_path / "empty.yaml").write_text("# nothing\n")
    (tmp_path / "a1a").write_text("<html>")
    assert main([argument.format(tmp_path) for argument in arguments]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]
)
def test_a_config_reads_alike_in_any_encoding(encoding, tmp_path):
    path = tmp_path / "settings.yaml"
    path.write_bytes("# Größe\r\nseed: 4\r\npath: données\r\n".encode(encoding))
    if encoding == "cp1252":
        with pytest.raises(RecipeError, match="Save it as UTF-8"):
            _settings(str(path))
        path.write_bytes("# Größe\r\nseed: 4\r\n".encode(encoding))
    expected = {"seed": 4} if encoding == "cp1252" else {"seed": 4, "path": "données"}
    assert json.loads(_settings(str(path))) == expected


def test_a_search_widens_its_grid_and_warns_if_that_is_not_enough(tmp_path):
    run = Run("name", Config(grids={"SGD": [1, 2, 4]}), tmp_path)
    assert run.setting("SGD", "near", lambda value: abs(value - 16)) == 16
    with pytest.warns(UserWarning, match="edge of its grid"):
        assert run.setting("SGD", "far", lambda value: -value) == 64


def test_the_resnet_can_prefer_a_short_path():
    rewards = RewardNetwork("resnet", 4)(torch.randint(256, (2, 32, 32, 3), dtype=torch.uint8))
    assert (rewards < 0).all()
