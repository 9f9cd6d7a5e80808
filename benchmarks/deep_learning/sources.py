"""The data of the workloads: public files, and draws from seeded generators."""

from __future__ import annotations

import collections
import gzip
import math
import re

import torch
import torch.nn.functional as F
from torch import Tensor

from benchmarks.deep_learning.task import kept
from benchmarks.problems import Data, data_file, uci

SYMBOLS, CONTEXT = 128, 64
WORDS = 1009  # A prime, so that no block divides the table
PHONES, FEATURES = 20, 24
FIELDS = (2000, 1000, 500, 100, 30, 10)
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


def _plays() -> str:
    return data_file("text/tinyshakespeare.txt").read_text("utf-8")


def shakespeare() -> Data:
    """1.1 MB of plays."""
    return _characters(_plays())


def backwards() -> Data:
    """The same with each word spelt backwards: a related language to pretrain on."""
    return _characters(re.sub(r"[A-Za-z]{4,}", lambda word: word[0][::-1], _plays()))


def words() -> Data:
    """The plays as their commonest words. All others are spelt out."""
    pieces = re.findall(r"[a-z]+|\S|\n", _plays().lower())
    counts = collections.Counter(piece for piece in pieces if len(piece) > 1)
    common = [word for word, _ in counts.most_common(WORDS - SYMBOLS)]
    codes = {word: [SYMBOLS + place] for place, word in enumerate(common)}
    tokens = [code for piece in pieces for code in codes.get(piece, piece.encode())]
    return passages(torch.tensor(tokens), CONTEXT, 256)


def shakespeare_tokens() -> Data:
    """The plays in GPT-2's tokens."""
    from transformers import AutoTokenizer

    tokens = AutoTokenizer.from_pretrained(DISTILGPT2)(_plays(), verbose=False)["input_ids"]
    return passages(torch.tensor(tokens), CONTEXT, 64)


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


def halves() -> Data:
    """The same, to be matched by their upper and lower halves. The labels are not used."""
    data = small_pictures()
    return Data(data.x, data.y[:, :1], data.x_test, data.y_test[:, :1])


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


def frames(count: int = 24_000, length: int = 8) -> Data:
    """Noisy frames ``(utterances, FEATURES, 48)`` of phones of uneven length, and the phones."""
    generator = torch.Generator().manual_seed(0)
    sounds = torch.randn(PHONES, 3, FEATURES, generator=generator)  # Three voices for each phone
    phones = torch.randint(1, PHONES, (count, length), generator=generator)
    voices = torch.randint(3, (count, 1), generator=generator)
    ends = (0.5 + torch.rand(count, length, generator=generator)).cumsum(1)
    times = (torch.arange(48) + 0.5) / 48 * ends[:, -1:]
    spoken = sounds[phones.gather(1, torch.searchsorted(ends, times)), voices]
    heard = spoken + 2 * torch.randn(spoken.shape, generator=generator)
    return _split(heard.mT.contiguous() / 2, phones, 1000)


def clicks(count: int = 1_300_000) -> Data:
    """Categories with Zipf's frequencies, and clicks drawn from a factorisation machine."""
    generator = torch.Generator().manual_seed(0)
    columns, factors = [], []
    for size in FIELDS:
        weights = 1 / torch.arange(1, size + 1)
        columns.append(torch.multinomial(weights, count, True, generator=generator))
        factors.append(torch.randn(size, 5, generator=generator)[columns[-1]])
    total = torch.stack(factors).sum(0)
    squares = torch.stack(factors).square().sum(0)
    logits = 0.3 * total[:, 0] + 0.1 * (total.square() - squares)[:, 1:].sum(1) - 1
    clicked = torch.bernoulli(logits.sigmoid(), generator=generator)
    return _split(torch.stack(columns, 1), clicked, 50_000)


def _first(data: Data, samples: int, held_out: int) -> Data:
    return Data(data.x[:samples], data.y[:samples], data.x_test[:held_out], data.y_test[:held_out])


def few_pictures() -> Data:
    """A thousand of Fashion-MNIST."""
    return _first(fashion(), 1000, 1000)


def short_text() -> Data:
    """16,000 characters of the plays."""
    return _first(shakespeare(), 250, 128)


def noisy_table() -> Data:
    """A thousand districts of California, and the prices of their houses."""
    return _first(uci("california"), 1000, 4000)
