"""The system of weights and a chain's states, of which each meets only its neighbours in time."""

from __future__ import annotations

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_gn.autograd.graph import map_rows
from torch_gn.jacobian.scans import COLOURS, earlier, later
from torch_gn.linalg import cholesky, cholesky_solve, widest
from torch_gn.objective.problem import Problem
from torch_gn.solvers.quadratic.choice import refuse
from torch_gn.solvers.quadratic.system import Settings, System

_ENTRIES = 2**16  # Rows of the products that run at once, whose activations stay in the cache
_COPIES = 6  # Of the border, in a solve


def cyclic_reduction(diagonal: Tensor, lower: Tensor) -> Callable[[Tensor], Tensor] | None:
    """A solver for a block-tridiagonal matrix, or None unless that is positive definite.

    Blocks are ``(samples, stages, n, n)``, and ``lower`` links each stage to the one before.
    """
    stages, size = diagonal.shape[1:3]
    padding = (0, 0, 0, 0, 0, stages % 2)
    if stages > 1 and stages % 2:
        diagonal = F.pad(diagonal, padding)
        lower = F.pad(lower, padding)
        diagonal[:, -1] = torch.eye(size, dtype=lower.dtype, device=lower.device)
    root, failed = torch.linalg.cholesky_ex(diagonal[:, int(stages > 1) :: 2])
    if failed.any():
        return None
    inverse = torch.cholesky_inverse(root)
    if stages == 1:
        return inverse.matmul
    left = lower[:, 1::2]
    right = later(lower[:, ::2]).mT
    by_left = inverse @ left
    by_right = inverse @ right
    kept = diagonal[:, ::2] - left.mT @ by_left - earlier(right.mT @ by_right)
    if (inner := cyclic_reduction(kept, -earlier(right.mT @ by_left))) is None:
        return None

    def solve(target: Tensor) -> Tensor:
        target = F.pad(target, padding)
        odd = inverse @ target[:, 1::2]
        even = inner(target[:, ::2] - left.mT @ odd - earlier(right.mT @ odd))
        odd = odd - by_left @ even - by_right @ later(even)
        return torch.stack([even, odd], 2).flatten(1, 2)[:, :stages]

    return solve


class Bordered(System):
    """Eliminates the states, which are the last parameter, in time linear in their number.

    The matrix comes from products: one for each weight, and three for each entry of a state.
    """

    name = "banded"
    jacobian = "matrix-free"
    direct = False

    def __init__(self, problem: Problem, settings: Settings, shape: torch.Size) -> None:
        super().__init__(problem, settings)
        assert problem.single is not None
        self._shape = shape
        self._weights = problem.size - shape.numel()
        _, stages, n = shape
        weights = self._weights
        wide = widest(problem.start.device)
        memory = _COPIES * problem.size * (weights + COLOURS * n) * wide.itemsize
        if memory > settings.budget:
            remedy = "Use a smaller model or a shorter chain"
            raise refuse(problem, "MultipleShootingALM", memory, settings.budget, remedy)
        probes = problem.parameters.zeros(weights + COLOURS * n, problem.size)
        probes.diagonal()[:weights] = 1
        for colour, part in enumerate(probes[weights:, weights:].view(COLOURS, n, *shape)):
            part[:, :, colour::COLOURS].diagonal(dim1=0, dim2=3).fill_(1)
        jacobian = problem.single.whitened
        chunks = probes.split(max(_ENTRIES // jacobian.rows, 1))
        images = torch.cat([map_rows(jacobian.vjp, jacobian.jvps(x)) for x in chunks]).to(wide)
        self._corner = images[:weights, :weights]
        self._border = images[:weights, weights:]
        blocks = images[weights:, weights:].view(COLOURS, n, *shape).permute(2, 0, 3, 4, 1)
        times = torch.arange(stages, device=images.device)
        self._own, self._lower = (blocks[:, (times - lag) % COLOURS, times] for lag in (0, 1))
        self._lower[:, 0] = 0
        self.trace = self.column_squares().sum()
        # States and constants each have their own unit. A network's weights share one.
        self.scale_by_diagonal()
        assert isinstance(self.metric, Tensor)
        if any(p.ndim > 1 for p in problem.parameters.tensors[:-1]):
            self.metric[:weights] = self.metric[:weights].mean()

    def column_squares(self) -> Tensor:
        parts = self._corner.diagonal(), self._own.diagonal(dim1=2, dim2=3).flatten()
        return torch.cat(parts).to(self.problem.start.dtype)

    def factor(self, shift: Tensor | float) -> bool:
        shift = self._border.new_zeros(self.problem.size) + shift
        weights = self._weights
        own = self._own + shift[weights:].view(self._shape).diag_embed()
        if (solve := cyclic_reduction(own, self._lower)) is None:
            return False
        self._states = lambda columns: solve(columns.reshape(*self._shape, -1)).flatten(0, 2)
        self._follows = self._states(self._border.T)
        self._factor = cholesky(self._corner - self._border @ self._follows, shift[:weights])
        return self._factor is not None

    def minimiser(self, gradient: Tensor) -> Tensor:
        assert self._factor is not None
        own, states = (-gradient).to(self._border.dtype).tensor_split([self._weights])
        weights = cholesky_solve(self._factor, own - states @ self._follows)
        states = self._states(states)[:, 0] - self._follows @ weights
        return torch.cat([weights, states]).to(gradient)
