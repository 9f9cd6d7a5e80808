"""Dense algebra. Of a symmetric matrix, only the lower triangle is ever computed or read."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

_BATCHED_ROWS = 256  # Of taller matrices, CUDA factors one at a time.
CENTRAL = 1 / 3
"""The power of the machine epsilon that is the best step of a central difference."""
_BAND = 256  # Rows of a product that runs at full speed
_UNREACHED = 1e-6  # Keeps a basis where it is in directions that no sample has reached
_THINNEST = 32  # Below this side oneDNN's setup is not repaid,
_SMALLEST = 2**22  # nor below this work.
_ALIASED = 128  # A row length that maps to few cache lines
_PADDING = 8  # One line more
_HAS_BOTH_LIBRARIES = torch.backends.mkldnn.is_available() and torch.backends.mkl.is_available()
_SAFE = 1e15  # Squares of numbers between this and its inverse fit into float32.


def product(left: Tensor, right: Tensor, shift: float = 0.0) -> Tensor:
    """``left @ right.T + shift``, outside autograd.

    Large float32 products on x86 go to oneDNN. It picks kernels by instruction set, while MKL,
    which serves ``torch.mm``, leaves AVX-512 unused on processors that are not Intel's.
    """
    # oneDNN wants rows, and transposing pays only if each entry then serves many products.
    rows, depth = left.shape
    columns = right.shape[0]
    in_rows = left.stride(1) == right.stride(1) == 1 and depth > 1
    if (
        left.dtype == torch.float32
        and left.is_cpu
        and (min(rows, columns) >= _THINNEST if in_rows else min(rows, columns, depth) >= _BAND)
        and rows * columns * max(depth, _THINNEST) >= _SMALLEST
        and torch.backends.mkldnn.enabled
        and _HAS_BOTH_LIBRARIES
    ):
        bias = left.new_full((columns,), shift) if shift else None
        return F.linear(left.contiguous().to_mkldnn(), right.contiguous(), bias).to_dense()
    return (left @ right.T).add_(shift) if shift else left @ right.T


def bands(size: int) -> Iterator[tuple[int, int]]:
    """Ranges of rows, narrow enough that skipping the upper triangle pays."""
    count = max(1, round(size / _BAND))
    height = max(1, -(-size // count))
    return ((start, min(start + height, size)) for start in range(0, size, height))


def add_gram(gram: Tensor, rows: Tensor) -> None:
    """Add ``rows @ rows.T`` to the lower triangle of ``gram``."""
    rows = rows.contiguous()
    for start, stop in bands(len(rows)):
        if rows.dtype == torch.float32:
            gram[start:stop, :stop].add_(product(rows[start:stop], rows[:stop]))
        else:
            gram[start:stop, :stop].addmm_(rows[start:stop], rows[:stop].T)


def symmetric(gram: Tensor) -> Tensor:
    """The full matrix that a lower triangle stands for."""
    full = gram.clone()
    for start, stop in bands(len(gram)):
        corner = gram[start:stop, start:stop]
        full[:start, start:stop] = gram[start:stop, :start].T
        full[start:stop, start:stop] = corner.tril() + corner.tril(-1).T
    return full


def cholesky(gram: Tensor, shift: Tensor | float, check: bool = True) -> Tensor | None:
    """A factor of ``gram + diag(shift)`` for `cholesky_solve`, or None if there is none.

    Without ``check``, nothing is read from the device, and a failure makes every solution NaN.
    """
    size = gram.shape[0]
    # Rows whose length is a multiple of a large power of two fight over the same cache lines,
    # which doubles the time. An identity block pads them.
    padded = size + _PADDING if size % _ALIASED == 0 and size and gram.is_cpu else size
    factor = gram.new_empty(padded, padded)
    own = factor[:size, :size] if padded > size else factor
    for start, stop in bands(size):
        own[start:stop, :stop] = gram[start:stop, :stop]
    own.diagonal().add_(shift)
    if padded > size:
        factor[size:] = 0
        factor.diagonal()[size:] = 1
    # The transpose is in LAPACK's order, so this works in place.
    failed = torch.empty((), dtype=torch.int32, device=gram.device)
    upper = factor.T
    torch.linalg.cholesky_ex(upper, upper=True, out=(upper, failed))
    if not check:
        factor.diagonal().masked_fill_(failed.bool(), torch.nan)
    return None if check and failed else factor


def factor_of_rows(shift: Tensor, parts: Iterable[Tensor]) -> Tensor:
    """The `cholesky` factor of ``A^T A + diag(shift)`` by QR, from parts of ``A``.

    It takes three times as long, and keeps the half of the digits that the product loses.
    """
    upper = shift.sqrt().diag()
    for rows in parts:
        upper = torch.linalg.qr(torch.cat([rows, upper]), mode="r").R
    return upper.T


def cholesky_solve(factor: Tensor, target: Tensor) -> Tensor:
    """Solve with a Cholesky factor. Two triangular solves beat ``torch.cholesky_solve``."""
    columns = target if target.ndim > 1 else target[:, None]
    padding = len(factor) - len(target)
    columns = F.pad(columns, (0, 0, 0, padding)) if padding else columns
    half = torch.linalg.solve_triangular(factor, columns, upper=False)
    solution: Tensor = torch.linalg.solve_triangular(factor.T, half, upper=True)
    return (solution[:-padding] if padding else solution).view_as(target)


def concatenated(parts: Sequence[Tensor], like: Tensor) -> Tensor:
    """Tensors joined along their last dimension. One is not copied, and none give an empty one."""
    if not parts:
        return like.new_zeros(*like.shape[:-1], 0)
    return parts[0] if len(parts) == 1 else torch.cat([*parts], -1)


def places_within(groups: Tensor) -> tuple[Tensor, Tensor]:
    """From each member's group: its place among that group's members, and the groups' sizes."""
    sizes = torch.bincount(groups)
    return groups.argsort(stable=True).argsort() - (sizes.cumsum(0) - sizes)[groups], sizes


def widest(device: torch.device) -> torch.dtype:
    """The most precise real dtype of a device."""
    return torch.float32 if device.type == "mps" else torch.float64


def read(*numbers: Tensor | float) -> list[float]:
    """Numbers from the device, in one transfer."""
    tensors = [x.reshape(()) if x.ndim else x for x in numbers if isinstance(x, Tensor)]
    values = iter(torch.stack(tensors).tolist() if tensors else ())
    return [float(next(values) if isinstance(x, Tensor) else x) for x in numbers]


def norm(vector: Tensor, plain: float | None = None) -> float:
    """The Euclidean norm, safe from overflow and underflow. ``plain`` is the unsafe one."""
    value = float(torch.linalg.vector_norm(vector)) if plain is None else plain
    if 1 / _SAFE < value < _SAFE or not vector.numel():
        return value
    largest = float(vector.abs().max())
    if not 0 < largest < float("inf"):
        return largest
    return largest * float(torch.linalg.vector_norm(vector / largest))


def working_dtype(parameter: Tensor) -> torch.dtype:
    """The dtype of a parameter's state and of the arithmetic on it: real, and at least float32."""
    return torch.float64 if parameter.dtype.to_real() == torch.float64 else torch.float32


def real(tensor: Tensor) -> Tensor:
    """The tensor itself, or a view of a complex one with its two parts as a last dimension."""
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


def norms(tensors: Sequence[Tensor]) -> Tensor:
    """That of each tensor, in at least float32, with one call for each dtype."""
    tensors = [t.coalesce().values() if t.is_sparse else t for t in tensors]
    # The norm of complex numbers is many times slower than that of their parts.
    tensors = [torch.view_as_real(t.resolve_conj()) if t.is_complex() else t for t in tensors]
    found: dict[int, Tensor] = {}
    for dtype in {t.dtype for t in tensors}:
        alike = [t for t in tensors if t.dtype == dtype]
        values = torch._foreach_norm(alike, 2, torch.promote_types(dtype, torch.float32))
        found.update(zip(map(id, alike), values, strict=True))
    return torch.stack([found[id(t)] for t in tensors])


def power_step(matrices: Tensor, bases: Tensor) -> Tensor:
    """Orthonormal bases that are closer to the eigenvectors, for eigenvalues of mean about 1.

    A QR factorisation, unlike ``eigh``, has a result for every finite matrix.
    """
    image = (matrices @ bases).add_(bases, alpha=_UNREACHED)
    order = (image * bases).sum(-2, keepdim=True).argsort(dim=-1, descending=True, stable=True)
    return orthonormalised(image.gather(-1, order.expand_as(image)))


def is_held(x: Tensor, gradient: Tensor, box: tuple[Tensor, Tensor]) -> Tensor:
    """The parameters that a bound keeps from going downhill."""
    return ((x <= box[0]) & (gradient >= 0)) | ((x >= box[1]) & (gradient <= 0))


def triangular(matrices: Tensor) -> Tensor:
    """The R of QR factorisations. Many tall ones go in chunks, which CUDA runs as a batch."""
    rows, columns = matrices.shape[-2:]
    if matrices.shape[:-2].numel() > 1 and 2 * columns <= _BATCHED_ROWS < rows:
        count = (rows - 1) // _BATCHED_ROWS + 1
        padded = F.pad(matrices, (0, 0, 0, -rows % count))
        return triangular(triangular(padded.unflatten(-2, (count, -1))).flatten(-3, -2))
    factor: Tensor = torch.linalg.qr(matrices, mode="r").R
    return factor


def reflectors(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """``geqrf`` of square matrices, also on the meta device, for which PyTorch lacks it."""
    if matrices.is_meta:
        return torch.empty_like(matrices), torch.empty_like(matrices[..., 0])
    return torch.geqrf(matrices)


def orthonormalised(matrices: Tensor) -> Tensor:
    """The Q of square matrices' QR factorisations, by calls that CUDA runs on a whole batch.

    With Householder's reflectors ``V``, it is ``I - V T^-1 V^T`` for
    ``T = triu(V^T V, 1) + diag(1 / tau)`` (Puglisi's form of the compact WY representation).
    """
    packed, tau = reflectors(matrices)
    reflects = tau != 0
    vectors = packed.tril(-1)
    vectors.diagonal(dim1=-2, dim2=-1).copy_(reflects)
    triangle = vectors.mT @ vectors
    triangle.diagonal(dim1=-2, dim2=-1).copy_(1 / tau.where(reflects, 1))
    result: Tensor = -vectors @ torch.linalg.solve_triangular(triangle, vectors.mT, upper=True)
    result.diagonal(dim1=-2, dim2=-1).add_(1)
    return result


def seeded(seed: int = 0) -> torch.Generator:
    """A private generator, so that the user's random stream stays as it was."""
    return torch.Generator(device="cpu").manual_seed(seed)


def random_signs(size: int, like: Tensor, seed: int = 0) -> Tensor:
    """A repeatable vector of 1 and -1, with the dtype and device of ``like``."""
    bits = torch.randint(2, (size,), generator=seeded(seed), device="cpu")
    return (2 * bits - 1).to(like)


def random_weights(size: int, like: Tensor, seed: int = 0) -> Tensor:
    """The same between 1 and 2, so that no sum of them cancels by design."""
    return (1 + torch.rand(size, generator=seeded(seed), dtype=like.dtype, device="cpu")).to(like)


def random_offsets(size: int, like: Tensor, seed: int = 0) -> Tensor:
    """The same, centred on zero."""
    return random_weights(size, like, seed) - 1.5
