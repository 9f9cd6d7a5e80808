"""A matrix-free solve by preconditioned conjugate gradients."""

from __future__ import annotations

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from torch_gn.linalg import norm, random_signs
from torch_gn.objective.batch import Batch
from torch_gn.objective.problem import Problem
from torch_gn.solvers.quadratic.preconditioner import KroneckerFactors
from torch_gn.solvers.quadratic.system import CG_TOLERANCE, Settings, System

_PROBES = 3  # Of Ruiz's scaling, which only has to find orders of magnitude
_ROUNDS = 4
_UNEVEN = 2.0  # The spread of the diagonal's logarithms from which scaling pays
_PATIENCE = 0.5  # Nash and Sofer's value
_FEW_WEIGHTS = 500  # Up to here, plain iterations get far enough.


def _gram_times(batch: Batch, vector: Tensor) -> Tensor:
    return batch.jacobian.vjp(batch.jacobian.jvp(vector))


def conjugate_gradients(
    multiply: Callable[[Tensor], Tensor],
    target: Tensor,
    precondition: Callable[[Tensor], Tensor],
    guess: Tensor | None,
    tolerance: float,
    limit: int,
    patience: float = 0.0,
) -> tuple[Tensor, int]:
    """Solve a positive definite system. Returns the solution and the number of products.

    It also stops once an iteration lowers the quadratic by less than ``patience`` times the average
    one (Nash and Sofer: Assessing a search direction within a truncated-Newton method).
    """
    scale = norm(target)
    solution = torch.zeros_like(target)
    products = 0
    gained = 0.0
    if scale == 0:
        return solution, products
    residual = target / scale
    if guess is not None and norm(guess) > 0:
        # The best multiple of the guess is never a worse start than zero.
        guess = guess / norm(guess)
        image = multiply(guess)
        products = 1
        length = (guess @ residual) / (guess @ image)
        if length.isfinite():
            solution = length * guess
            residual = residual - length * image
    direction = precondition(residual)
    alignment = residual @ direction
    for iteration in range(1, limit + 1):
        if float(residual.norm()) <= tolerance:
            break
        image = multiply(direction)
        products += 1
        length = alignment / (direction @ image)
        if not 0 < float(length) < torch.inf:
            break
        solution.addcmul_(direction, length)
        if patience:
            gain = float(length * alignment)
            gained += gain
            if iteration * gain < patience * gained:
                break
        residual.addcmul_(image, length, value=-1)
        scaled = precondition(residual)
        previous = alignment
        alignment = residual @ scaled
        direction = torch.addcmul(scaled, direction, alignment / previous)
    return solution.mul_(scale), products


class ConjugateGradients(System):
    """Keeps only vectors. Each iteration costs one ``J v`` and one ``J^T u`` on every batch."""

    name = "cg"
    direct = False
    factorises = False
    corrections = 0
    jacobian = "matrix-free"

    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__(problem, settings)
        matrices = sum(p.numel() for p in problem.parameters.tensors if p.ndim > 1)
        suited = problem.rows and matrices > max(_FEW_WEIGHTS, problem.size / 2)
        usable = suited and settings.adaptive and not settings.scaled and problem.box is None
        factors = KroneckerFactors.renewed(settings.factors, problem) if usable else None
        self.settings = settings.replace(factors=factors)
        self.trace, self._rough = self._equilibrate(torch.ones_like(problem.start), seed=0)

    def _equilibrate(self, scale: Tensor, seed: int) -> tuple[float, Tensor]:
        """One round of Ruiz's scaling of ``J^T J``, and the scaled trace, from random products.

        The probes lie in parameter space, so the result does not depend on how the data is
        divided into batches and ranks.
        """
        probes = torch.stack([random_signs(len(scale), scale, seed + i) for i in range(_PROBES)])
        root = scale.rsqrt()

        def products(batch: Batch) -> Tensor:
            return torch.stack([_gram_times(batch, root * probe) for probe in probes])

        images = self.problem.total(products).mul_(root)
        lengths = images.square().mean(0).sqrt_()
        return float((images * probes).sum()) / _PROBES, scale * lengths

    @functools.cached_property
    def _squares(self) -> Tensor:
        estimate = self._rough
        for round_ in range(1, _ROUNDS):
            estimate = self._equilibrate(estimate.where(estimate > 0, 1), round_ * _PROBES)[1]
        return estimate * (float(self.trace) / (float(estimate.sum()) or 1.0))

    def column_squares(self) -> Tensor:
        return self._squares

    def factor(self, shift: Tensor | float) -> bool:
        self._shift = shift
        # A network's curvature is a few large eigenvalues over a flat rest. Conjugate gradients
        # profit from that, and scaling would spread it out. So only coordinates whose scales
        # differ by orders of magnitude are scaled.
        uneven = float((self._rough + self._shift).log().std(correction=0)) > _UNEVEN
        self._scaled = uneven and self.problem.rows >= self.problem.size
        return True

    def _multiply(self, vector: Tensor) -> Tensor:
        image = self.problem.total(lambda batch: _gram_times(batch, vector))
        return image.add_(self._shift * vector)

    @property
    def _usable_factors(self) -> KroneckerFactors | None:
        return None if isinstance(self.metric, Tensor) else self.settings.factors

    def _precondition(self, vector: Tensor) -> Tensor:
        if (factors := self._usable_factors) is not None:
            return factors.solve(self.problem.parameters, self._shift, vector)
        diagonal = self._shift + self._squares if self._scaled else self._shift
        return vector / (diagonal if isinstance(diagonal, Tensor) else 1.0)

    def minimiser(self, gradient: Tensor, guess: Tensor | None = None) -> Tensor:
        tolerance = self.settings.tolerance
        limit = self.settings.iterations
        # Good factors find the useful part of a step early, long before the residual is small.
        patience = _PATIENCE * (tolerance / CG_TOLERANCE) ** 2 if self._usable_factors else 0.0
        solution, products = conjugate_gradients(
            self._multiply, -gradient, self._precondition, guess, tolerance, limit, patience
        )
        self.iterations += products
        return solution

    def step(self, pull: Tensor | None) -> Tensor:
        gradient = self.problem.gradient if pull is None else self.problem.gradient + pull
        step = self.minimiser(gradient, self.settings.guess)
        self.settings = self.settings.replace(guess=step)
        return step
