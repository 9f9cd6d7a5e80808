import bz2
import dataclasses
import hashlib
import http.client
import io
import json
import math

import numpy as np
import pytest
import torch
from PIL import Image
from sklearn.linear_model import LogisticRegression

from recipes.data import control, libsvm, maps, pdes, references
from recipes.data.paths import HammingOracle, best_paths
from recipes.errors import RecipeError
from recipes.experiments import logistic_regression
from recipes.models import RewardNetwork
from tests.helpers import assert_near, flat, gradient, run
from torch_gn import RGGN


def all_paths(height, width):
    if min(height, width) == 0:
        return []
    cell = (height - 1, width - 1)
    if cell == (0, 0):
        return [[cell]]
    moves = ((height - 1, width), (height, width - 1), (height - 1, width - 1))
    return [[*path, cell] for move in moves for path in all_paths(*move)]


@pytest.mark.parametrize("shape", [(4, 4), (3, 5), (2, 2), (1, 3)])
def test_the_top_paths_equal_enumeration(shape, device):
    masks = torch.zeros(len(all_paths(*shape)), *shape)
    for mask, path in zip(masks, all_paths(*shape), strict=True):
        mask[tuple(zip(*path, strict=True))] = 1
    rewards, count = torch.randn(7, *shape), min(6, len(masks))
    expected = torch.einsum("nij,kij->nk", rewards, masks).topk(count)
    found, totals = best_paths(rewards, 6)
    assert torch.equal(found[:, :count], masks[expected.indices])
    assert_near(totals[:, :count], expected.values)
    assert (totals[:, count:] < -1e29).all()

    target = masks[torch.randint(len(masks), (7,))]
    wrong = (masks - target[:, None]).abs().sum((2, 3)) / shape[1]
    augmented = torch.einsum("nij,kij->nk", rewards, masks) + wrong
    found, costs = HammingOracle(count)(rewards, target)
    assert_near((found * rewards[:, None]).sum((2, 3)) + costs, augmented.topk(count).values)


def test_drawn_terrain_is_coherent_and_its_mean_colour_is_not_enough():
    drawn = maps.drawn(40, 12)
    colours = drawn.images.double().view(40, 12, 8, 12, 8, 3).mean((2, 4)).view(-1, 3) / 255
    kinds = drawn.costs.unique(return_inverse=True)[1]
    assert LogisticRegression().fit(colours, kinds.flatten()).score(colours, kinds.flatten()) < 0.75
    assert (kinds[:, 1:] == kinds[:, :-1]).double().mean() > 0.5


def test_tiles_come_from_the_right_rows_of_a_sheet(tmp_path):
    rows = np.arange(138, dtype=np.uint8).repeat(32)
    Image.fromarray(np.tile(rows[:, None, None], (1, 512, 3))).save(tmp_path / "sheet.png")
    rendered = maps.rendered(5, 6, tmp_path / "sheet.png")
    pairs = zip(
        rendered.images[:, ::8, ::8, 0].flatten().tolist(),
        rendered.costs.flatten().tolist(),
        strict=True,
    )
    assert set(pairs) == {(130, 0.8), (128, 1.2), (126, 5.3), (133, 9.2)}


def test_the_public_maps_and_a_real_sheet(data, tmp_path):
    with np.load(data / "warcraft/train0_recovered.npz") as arrays:
        for part in range(2):
            np.save(tmp_path / f"train_maps_part{part}.npy", arrays["maps"])
        np.save(tmp_path / "train_vertex_weights.npy", arrays["vertex_weights"].repeat(2, 0))
    public = maps.public(5, tmp_path, "train")
    assert public.images.shape == (2, 96, 96, 3)
    assert 26.998 <= (public.costs[0] * public.paths[0]).sum() < 40
    assert maps.rendered(2, 12, data / "warcraft/tiles_forest.png").images.shape == (2, 96, 96, 3)


@pytest.mark.parametrize("kind", ["small", "resnet"])
def test_both_networks_give_a_reward_per_tile(kind):
    assert RewardNetwork(kind, 12).float()(maps.drawn(2, 12).images).shape == (2, 12, 12)


@pytest.mark.parametrize("labels", [("0", "1"), ("1", "2"), ("-1", "+1")])
@pytest.mark.parametrize(
    "encode",
    [
        str.encode,
        lambda text: bz2.compress(text.encode()),
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
    ],
)
def test_libsvm_files_in_many_forms(labels, encode, tmp_path):
    (tmp_path / "file").write_bytes(
        encode(f"{labels[1]} 1:0.5 3:2 \n{labels[0]}\n{labels[0]} 2:-1\n")
    )
    x, y = libsvm.read(tmp_path / "file", 4)
    assert x.tolist() == [[0.5, 0, 2, 0], [0, 0, 0, 0], [0, -1, 0, 0]]
    assert y.tolist() == [1, -1, -1]


@pytest.mark.parametrize(
    "content",
    [
        b"",
        b"1 1:1\n",
        b"1 9:1\n0 1:1\n",
        b"1 1:nan\n0 1:1\n",
        b"\xff\x00\x01",
        bz2.compress(b"1 1:1\n" * 9)[:20],
    ],
)
def test_damaged_libsvm_files(content, tmp_path):
    (tmp_path / "file").write_bytes(content)
    with pytest.raises(RecipeError, match="damaged"):
        libsvm.read(tmp_path / "file", 4)


def test_a_download_is_kept_only_with_the_right_checksum(tmp_path):
    (tmp_path / "remote").write_bytes(b"1 1:1\n0 2:1\nmore\n")
    digest = hashlib.sha256(b"1 1:1\n0 2:1\n").hexdigest()
    source = libsvm.Source(("set",), 2, 2, (tmp_path / "remote").as_uri(), digest, lines=2)
    for change, message in (
        ({"sha256": "0"}, "checksum"),
        ({"url": source.url + "x"}, "downloaded"),
    ):
        with pytest.raises(RecipeError, match=message):
            libsvm.fetch(dataclasses.replace(source, **change), tmp_path / "data")
        assert not list((tmp_path / "data").iterdir())
    assert libsvm.fetch(source, tmp_path / "data").read_bytes() == b"1 1:1\n0 2:1\n"


@pytest.mark.parametrize("name", libsvm.SOURCES)
def test_the_real_sets_have_their_shapes_and_checksums(name, data):
    source = libsvm.SOURCES[name]
    assert libsvm.load(name, data / "libsvm", False)[0].shape == (source.rows, source.columns)
    digest = hashlib.sha256((data / "libsvm" / source.files[0]).read_bytes()).hexdigest()
    assert source.sha256 in ("", digest)


def test_the_car_reproduces_the_authors_costs(data):
    track = json.loads((data / "control/simple_track.json").read_text())
    points = np.stack([list(track[axis].values()) for axis in "XY"], 1)
    assert np.abs(control.track() - points).max() < 0.01
    car, controls = control.Car(points), torch.zeros(50, 3, 2, requires_grad=True)
    costs = run(RGGN([controls], step_control="authors"), lambda: car(controls), 6)
    published = [135.6377318, 35.13369998, 27.18680982, 22.48498372, 16.5839299]
    assert [costs[i] for i in (0, 1, 2, 3, 5)] == pytest.approx(published, rel=1e-7)


@pytest.mark.parametrize("name", [name for name in pdes.PROBLEMS if name != "Allen-Cahn"])
def test_a_reference_solves_its_equation_and_conditions(name):
    problem = pdes.PROBLEMS[name]()
    problem.inside = problem.inside[:200]
    problem.model = getattr(problem, "fields", lambda points: problem.solution(points)[:, None])
    inside, conditions = problem.residuals()
    assert flat(inside).abs().max() < 1e-6
    assert flat(conditions).abs().max() < 1e-8


def test_the_numerical_references_have_converged():
    points = torch.rand(100, 2) * torch.tensor([0.02, 1])
    assert_near(*(references.burgers(points, 0.01 / math.pi, n) for n in (401, 801)), 1e-12)
    assert_near(references.allen_cahn(128), references.allen_cahn(128, 32768, 2048), 1e-7)


def test_the_allen_cahn_reference_solves_its_equation():
    u = references.allen_cahn(512, steps=1024)[100:400, 99:102]
    diffusion = 1e-4 * u[:, 1].diff(n=2) * 256**2
    change, now = (u[1:-1, 2] - u[1:-1, 0]) * 256, u[1:-1, 1]
    assert_near(change - 5 * (now - now**3), diffusion, 0.02)


def test_the_logistic_residual_is_the_objectives_gradient():
    signed, x = torch.randn(9, 4), torch.randn(4, requires_grad=True)
    objective = (-signed @ x).exp().log1p().mean() + 0.3 * (x**2 / (1 + x**2)).sum()
    assert_near(logistic_regression.gradient(signed, 0.3, x), gradient(objective, [x]))


@pytest.mark.parametrize("missing", [15, 5000])
def test_a_truncated_file_is_noticed(missing, tmp_path):
    rows = "".join(f"{2 * (i % 2) - 1} 1:1 7:1 20:1 31:1 44:1\n" for i in range(1605))
    (tmp_path / "a1a").write_text(rows)
    assert len(libsvm.load("a1a", tmp_path, False)[1]) == 1605
    (tmp_path / "a1a").write_text(rows[:-missing].rsplit(" ", 1)[0])
    with pytest.raises(RecipeError, match="truncated"):
        libsvm.load("a1a", tmp_path, False)


def test_a_cut_connection_gets_an_error_and_leaves_nothing(tmp_path, monkeypatch):
    class Cut(io.BytesIO):
        def read(self):
            raise http.client.IncompleteRead(b"+1 3:1", 1000)

    monkeypatch.setattr(libsvm.urllib.request, "urlopen", lambda *_, **__: Cut())
    with pytest.raises(RecipeError, match="could not be downloaded"):
        libsvm.load("a1a", tmp_path, True)
    assert not list(tmp_path.iterdir())
