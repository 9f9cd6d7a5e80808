"""The data of the workloads. No run passes over its training samples more than a few times."""

from __future__ import annotations

import gzip
import math
import sysconfig
from pathlib import Path
from pydoc_data.topics import topics

import torch
import torch.nn.functional as F
from torch import Tensor

from benchmarks.deep_learning.task import kept
from benchmarks.problems import Data, data_file

SYMBOLS, CONTEXT = 128, 64
DISTILGPT2 = "distilbert/distilgpt2"


def _split(x: Tensor, y: Tensor, held_out: int) -> Data:
    order = torch.randperm(len(x), generator=torch.Generator().manual_seed(0))
    test, train = order[:held_out], order[held_out:]
    return Data(x[train], y[train], x[test], y[test])


def passages(tokens: Tensor, context: int, held_out: int) -> Data:
    """Passages that do not overlap, and the same shifted by one token."""
    windows = tokens.unfold(0, context + 1, context)
    return _split(windows[:, :-1], windows[:, 1:], held_out)


def _characters(text: str) -> Data:
    codes = torch.frombuffer(bytearray(text.encode("ascii", "ignore")), dtype=torch.uint8)
    return passages(codes.long(), CONTEXT, 512)


def source_code() -> Data:
    """The top-level modules of Python's standard library: over 4 MB."""
    paths = sorted(Path(sysconfig.get_path("stdlib")).glob("*.py"))
    return _characters("".join(p.read_text("utf-8") for p in paths if "sysconfig" not in p.name))


def shakespeare() -> Data:
    """1.1 MB of plays."""
    return _characters(data_file("text/tinyshakespeare.txt").read_text("utf-8"))


def shakespeare_tokens() -> Data:
    """The same in GPT-2's tokens."""
    from transformers import AutoTokenizer

    text = data_file("text/tinyshakespeare.txt").read_text("utf-8")
    tokens = AutoTokenizer.from_pretrained(DISTILGPT2)(text, verbose=False)["input_ids"]
    return passages(torch.tensor(tokens), CONTEXT, 64)


def manual() -> Data:
    """Python's language reference, as ``help()`` shows it. Topics repeat paragraphs."""
    return _characters("\n\n".join(dict.fromkeys("\n\n".join(topics.values()).split("\n\n"))))


def fashion(held_out: int = 4000) -> Data:
    """Fashion-MNIST, standardised: ``(pictures, 1, 28, 28)``."""

    def read(name: str, header: int) -> Tensor:
        content = gzip.decompress(data_file(f"fashion_mnist/train-{name}-ubyte.gz").read_bytes())
        return torch.frombuffer(bytearray(content[header:]), dtype=torch.uint8)

    pictures = read("images-idx3", 16).view(-1, 1, 28, 28).float()
    pictures = (pictures - pictures.mean()) / pictures.std()
    return _split(pictures, read("labels-idx1", 8).long(), held_out)


def small_pictures() -> Data:
    """The same at 14 x 14, flat. The model makes its own targets, so its output should be zero."""
    data = fashion()
    x, x_test = (F.avg_pool2d(part, 2).flatten(1) for part in (data.x, data.x_test))
    return Data(x, torch.zeros_like(x), x_test, torch.zeros_like(x_test))


def photograph() -> Data:
    """The colours of 273,280 pixels, by their place."""
    from sklearn.datasets import load_sample_image

    image = torch.tensor(load_sample_image("flower.jpg")) / 255
    places = torch.cartesian_prod(*(torch.arange(side) / 640 for side in image.shape[:2]))
    return _split(places, image.flatten(0, 1), 20_000)


def _solve_burgers(count: int = 16_000, points: int = 128, steps: int = 200) -> dict[str, Tensor]:
    """``u_t + u u_x = 0.01 u_xx`` on a ring until t = 0.4, by Heun's method. Diffusion is exact."""
    waves = 2 * math.pi * torch.arange(points // 2 + 1)
    spectrum = torch.randn(count, len(waves), dtype=torch.cfloat) / (1 + (waves / 10) ** 2)
    spectrum[:, 0] = 0
    start = torch.fft.irfft(spectrum)
    start *= 0.5 / start.std()
    step, spectrum = 0.4 / steps, torch.fft.rfft(start)
    diffusion = torch.exp(-0.01 * step * waves**2)

    def advection(spectrum: Tensor) -> Tensor:
        result: Tensor = torch.fft.rfft(torch.fft.irfft(spectrum).square())
        return result * (-0.5j * step * waves)

    for _ in range(steps):
        first = advection(spectrum)
        second = advection(diffusion * (spectrum + first))
        spectrum = diffusion * (spectrum + first / 2) + second / 2
    return {"x": start, "y": torch.fft.irfft(spectrum)}


def burgers() -> Data:
    """Random smooth states of Burgers' equation, and the states that they lead to."""
    return _split(**kept("burgers", _solve_burgers), held_out=1000)


def distances(positions: Tensor) -> Tensor:
    """From each atom to the others: ``(clusters, atoms, atoms - 1)``."""
    atoms = positions.shape[1]
    i, j = (~torch.eye(atoms, dtype=torch.bool)).nonzero().T
    result: Tensor = (positions[:, i] - positions[:, j]).norm(dim=2).view(-1, atoms, atoms - 1)
    return result


def clusters(count: int = 60_000) -> Data:
    """Shaken cubes of eight atoms, and their forces under an embedded-atom (Gupta) potential."""
    corners = torch.cartesian_prod(*[torch.tensor([0.0, 1.0])] * 3)
    shaking = torch.rand(count, 8, 3, generator=torch.Generator().manual_seed(0)) - 0.5
    positions = (corners + 0.5 * shaking).requires_grad_()
    stretch = distances(positions) - 1
    energy = 0.1 * (-6 * stretch).exp().sum() - (-4 * stretch).exp().sum(2).sqrt().sum()
    forces = -torch.autograd.grad(energy, positions)[0]
    return _split(positions.detach(), forces / forces.std(), 1000)
