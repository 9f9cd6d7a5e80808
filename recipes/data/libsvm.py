"""Binary classification sets of the LIBSVM collection: read, downloaded, or stood in for."""

from __future__ import annotations

import bz2
import hashlib
import http.client
import io
import os
import tempfile
import urllib.request
import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from sklearn.datasets import fetch_covtype, load_svmlight_file
from torch import Tensor

from recipes.errors import RecipeError
from recipes.text import decode

_MIRROR = "https://raw.githubusercontent.com/"


@dataclass(frozen=True)
class Source:
    """A data set. A download is saved under the first of ``files``.

    Attributes:
        columns: Its features. The largest index in a file may be smaller.
        url: A copy that is pinned to a commit, and so has a fixed checksum.
        lines: How many of that copy's lines belong to the set, if not all.
        whole: The rows of the files after the first, if that is only a sample of them.
    """

    files: tuple[str, ...]
    rows: int
    columns: int
    url: str = ""
    sha256: str = ""
    lines: int | None = None
    whole: int = 0


_TICK = f"{_MIRROR}X-DataInitiative/tick-datasets/9d959b6e53e17145e93e9849ff1f9f6d2de8ae51/binary"
SOURCES = {
    "a1a": Source(
        ("a1a",),
        1605,
        123,
        f"{_MIRROR}jjiantong/FastPGM/b86d704ab68e7eb2cd57bebc4181f9241372b440/data/a1a.txt",
        "eb54c45f1bdb51286f803dd092eb8202b44637a858fc6c4e533a2d64a0d94b4e",
    ),
    "w1a": Source(
        ("w1a",),
        2477,
        300,
        f"{_MIRROR}seonho-park/Stochastic-Adaptive-cubic-regularization-with-Negative-Curvature/"
        "b008a98f1a0b9a5cd46d23ff56f37beab4365102/data/w1a.txt",
        "8ea705e158cf6f52b6d753f627348e9a7877bdb3669c9c2e0c06e4dc1461861c",
    ),
    "splice": Source(
        ("splice",),
        1000,
        60,
        f"{_MIRROR}aquemy/HCBR/bc61cf0ca0629119c8d29b146890873f92a46835/data/splice.txt",
        "5eee48697657a500cf014322130fafc46706beb8d8ae6837cdbee6672b213897",
        lines=1000,
    ),
    "ijcnn1": Source(
        ("ijcnn1.trn.bz2", "ijcnn1"),
        49990,
        22,
        f"{_TICK}/ijcnn1/ijcnn1.trn.bz2",
        "b38a4198ce142d43e96fb86d17b87211feec1f909ac344fa057455c69de29de3",
    ),
    "ijcnn1.t": Source(
        ("ijcnn1.tst.bz2", "ijcnn1.t"),
        91701,
        22,
        f"{_TICK}/ijcnn1/ijcnn1.tst.bz2",
        "acd1db430684fdd3f0c768ecc49aa8e749d0004fc117611220c2aa576a7b6a24",
    ),
    "covtype": Source(
        ("covtype_50k.npz", "covtype.libsvm.binary.scale", "covtype.libsvm.binary"),
        50000,
        54,
        whole=581012,
    ),
}


def _decode(content: bytes) -> bytes:
    content = bz2.decompress(content) if content.startswith(b"BZh") else content
    lines = decode(content).splitlines()
    return "\n".join(" ".join(line.split()) for line in lines).encode()


def read(path: Path, columns: int) -> tuple[Tensor, Tensor]:
    """Features, and labels of -1 and 1. The larger of the file's two labels becomes 1."""
    try:
        if path.suffix == ".npz":
            with np.load(path) as arrays:
                x, y = arrays["X"].astype(float), (arrays["cover_type"] == 2).astype(float)
        else:
            stream = io.BytesIO(_decode(path.read_bytes()))
            sparse, y = load_svmlight_file(stream, n_features=columns, zero_based=False)
            x = sparse.toarray()
    except (OSError, ValueError, EOFError, KeyError, zipfile.BadZipFile) as error:
        raise RecipeError(f"{path} is damaged ({error}). Delete it and fetch it again.") from None
    labels = np.unique(y)
    if len(labels) != 2 or not np.isfinite(x).all() or not np.isfinite(labels).all():
        raise RecipeError(
            f"{path} is damaged: it needs finite values and two labels, and has labels "
            f"{labels[:5].tolist()}. Delete it and fetch it again."
        )
    return torch.from_numpy(x), torch.from_numpy(np.where(y == labels[1], 1.0, -1.0))


def _write(path: Path, content: bytes) -> None:
    """All of it or nothing."""
    with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        (partial := Path(scratch, path.name)).write_bytes(content)
        os.replace(partial, path)


def fetch(source: Source, folder: Path) -> Path:
    """Download a set into a folder. Nothing is written unless the checksum is right."""
    path = folder / source.files[0]
    folder.mkdir(parents=True, exist_ok=True)
    try:
        if not source.url:
            x, y = fetch_covtype(data_home=folder, return_X_y=True)  # It has a checksum of its own.
            rows = np.random.default_rng(0).permutation(len(x))[: source.rows]
            np.savez_compressed(stream := io.BytesIO(), X=x[rows], cover_type=y[rows])
            _write(path, stream.getvalue())
            return path
        with urllib.request.urlopen(source.url, timeout=60) as response:
            content = response.read()
    except (OSError, EOFError, http.client.HTTPException) as error:
        raise RecipeError(
            f"{path.name} could not be downloaded ({error!r}). Put it into {folder} by hand, or "
            "leave out --data to use a synthetic stand-in."
        ) from None
    if source.lines is not None:
        content = b"".join(content.splitlines(keepends=True)[: source.lines])
    if hashlib.sha256(content).hexdigest() != source.sha256:
        raise RecipeError(f"{source.url} has the wrong checksum. Put {path.name} there by hand.")
    _write(path, content)
    return path


def stand_in(source: Source) -> tuple[Tensor, Tensor]:
    """Sparse random features in the set's shape, with labels from a noisy linear rule."""
    rule = torch.randn(source.columns, generator=torch.Generator().manual_seed(source.columns))
    generator = torch.Generator().manual_seed(source.rows)
    x = torch.rand(source.rows, source.columns, generator=generator)
    x = x * (torch.rand(x.shape, generator=generator) < 0.2)
    scores = x @ rule + torch.randn(source.rows, generator=generator) / 2
    return x.double(), torch.where(scores > 0, 1.0, -1.0).double()


def load(name: str, folder: str | None, download: bool) -> tuple[Tensor, Tensor]:
    """A set from a folder, or its stand-in if there is no folder."""
    source = SOURCES[name]
    if folder is None:
        if download:
            raise RecipeError("--download needs a folder to download into. Add --data DIR.")
        return stand_in(source)
    paths = (Path(folder, file + end) for file in source.files for end in ("", ".bz2", ".txt"))
    path = next((path for path in paths if path.is_file()), None)
    if path is None and not download:
        raise RecipeError(f"{Path(folder, source.files[0])} is missing. Add --download true.")
    path = path or fetch(source, Path(folder))
    x, y = read(path, source.columns)
    whole = source.whole if path.name.startswith(source.files[1:]) and source.whole else source.rows
    if len(y) < whole or _is_cut_short(path):
        raise RecipeError(
            f"{path} is truncated: it ends within row {len(y):,} of {whole:,}. Delete it and fetch "
            "it again."
        )
    return x, y


def _is_cut_short(path: Path) -> bool:
    """Whether the last row lacks its line end, and is shorter than any other."""
    content = path.read_bytes()
    if path.suffix == ".npz" or content.startswith(b"BZh") or content.rstrip(b"\0")[-1:] in b"\r\n":
        return False
    rows = [line.split() for line in decode(content).splitlines() if line.strip()]
    return len(rows[-1]) < min(map(len, rows[:-1]), default=0)
