"""The benchmarks' own references and peers."""

import math
import shutil
import subprocess

import pytest
import torch

from benchmarks.pinn.broyden import SelfScaledBroyden
from benchmarks.pinn.natural_gradient import NaturalGradient, jacobian
from benchmarks.pinn.pinnacle import PINNACLE, Holes, Inverse
from benchmarks.problems import with_backward
from benchmarks.report import Table, searched
from benchmarks.stale import stale
from recipes.data.pdes import Convection, Kovasznay, Poisson, Wave
from recipes.provenance import ROOT, STAMP, stamp


@pytest.mark.parametrize("kind", PINNACLE.values())
def test_each_reference_solves_its_equation_and_conditions(kind):
    problem = kind(0)
    problem.inside = problem.inside[:200]

    def exact(points):
        return torch.stack([problem.solution(points), (math.pi * points).sin().prod(1)], 1)

    problem.model = exact
    equations, conditions = problem.residuals()
    if kind is Inverse:
        assert conditions.pop().std().item() == pytest.approx(0.1, rel=0.05)
    assert max(r.abs().max() for r in equations + conditions) < (1e-7 if kind is Holes else 1e-12)


def test_self_scaled_broyden_solves_rosenbrocks_function():
    x = torch.full((10,), -1.0, requires_grad=True)
    optimizer = SelfScaledBroyden([x])
    closure = with_backward(
        optimizer, lambda: (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()
    )
    assert any(optimizer.step(closure) < 1e-16 for _ in range(90))


@pytest.mark.parametrize("kind", [Wave, Convection, Kovasznay, Inverse])
def test_the_natural_gradients_rows_give_the_loss_and_its_gradient(kind):
    problem = kind(0)
    problem.inside = problem.inside[:20]
    residuals, matrix = jacobian(problem, 10.0)
    loss = problem.loss(10.0)
    slopes = torch.autograd.grad(loss, list(problem.model.parameters()))
    torch.testing.assert_close(residuals @ residuals, loss)
    torch.testing.assert_close(2 * residuals @ matrix, torch.cat([s.flatten() for s in slopes]))


def test_the_natural_gradient_solves_poissons_equation():
    problem = Poisson(0)
    problem.inside = problem.inside[:200]
    optimizer = NaturalGradient(problem, 10.0)
    for _ in range(40):
        optimizer.step()
    assert problem.error() < 1e-3


@pytest.mark.parametrize("best", [1e-5, 0.01, 30.0])
def test_a_search_goes_on_until_the_best_setting_has_worse_ones_on_both_sides(best):
    assert 1 / 3**0.5 < searched(lambda rate: abs(math.log(rate / best)), 0.01) / best < 3**0.5


@pytest.mark.skipif(not shutil.which("git"), reason="git is not installed")
def test_a_result_goes_stale_when_the_code_that_it_measures_changes(tmp_path):
    files = [tmp_path / name for name in ("torch_gn/a.py", "benchmarks/size.py", "docs/a.md")]
    files.append(cache := tmp_path / "benchmarks/size/peers.csv")
    for file in files:
        file.parent.mkdir()
        file.write_text("<!-- samples -->\n<!-- end -->")
    git = ["git", "-c", "user.name=test", "-c", "user.email=test", "-c", "commit.gpgsign=false"]
    for command in (["init"], ["add", "."], ["commit", "-m", "first"]):
        subprocess.run([*git, *command], cwd=tmp_path, check=True, capture_output=True)
    Table("samples", ["a"]).write_into(files[2].parent, stamp("benchmarks", "size", tmp_path))
    cache.write_text("another run")
    assert stale(tmp_path) == []
    for file in files[:2]:
        before = file.read_text()
        file.write_text("changed")
        assert stale(tmp_path) == ["python -m benchmarks size"]
        assert "uncommitted" in stamp("benchmarks", "size", tmp_path)
        file.write_text(before)


def test_every_published_result_names_its_commit():
    text = "".join((ROOT / f"docs/{name}.md").read_text() for name in ("performance", "costs"))
    tables = [part for part in text.split("<!-- end -->")[:-1] if "<!-- machine -->" not in part]
    pages = [page.read_text() for page in ROOT.glob("docs/recipes/*.md") if page.stem != "index"]
    assert all(STAMP.search(text) for text in tables + pages)
