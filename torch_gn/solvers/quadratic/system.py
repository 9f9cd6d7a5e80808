"""The damped Gauss-Newton system ``(J^T J + diagonal + damping * metric) v = -gradient``."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from torch_gn.linalg import widest
from torch_gn.objective.batch import Trial
from torch_gn.objective.problem import Problem
from torch_gn.solvers.quadratic.preconditioner import KroneckerFactors
from torch_gn.stored import Stored

CG_TOLERANCE = 1e-3  # A more exact solve is lost on a model that is only linearised.
CG_ITERATIONS = 100  # After so many, a new linearisation gains more.
_ACTIVE_SETS = 20  # They may cycle. A higher damping ends that.
_USUAL = (1e-3, 1e4)  # A constant's curvature over a weight's


@dataclass(frozen=True)
class Settings(Stored, tag="solver"):
    """What a solver may need beside the problem, and what it hands on to the next step.

    Attributes:
        name: One of `SOLVERS`, or ``"auto"``.
        tolerance: The relative residual at which an iterative solve stops.
        iterations: Its limit.
        scaled: Whether the damping has to have Marquardt's scaling.
        adaptive: Whether the step rule is the default one. The papers' rules keep their very
            iterates, so only this gets ``factors``, the sparse solver unasked, and its own metric.
        precise: A factorisation has failed, so rounding limits the accuracy. Matrices then have the
            widest dtype, and where the Jacobian has that too, QR stands in for one that fails.
        guess: The last solution, as a warm start.
        factors: The last preconditioner.
        pattern: The columns of the last sparse Jacobian. Another search might differ in entries
            that are lost in rounding, and a resumed run with it.
        budget: The bytes that a solver may take.
    """

    name: str = "auto"
    tolerance: float = CG_TOLERANCE
    iterations: int = CG_ITERATIONS
    scaled: bool = False
    adaptive: bool = False
    precise: bool = False
    guess: Tensor | None = None
    factors: KroneckerFactors | None = None
    pattern: Tensor | None = None
    budget: float = math.inf

    def dtype(self, like: Tensor) -> torch.dtype:
        """The precision of a direct solver's matrix."""
        return widest(like.device) if self.precise else like.dtype


class System(ABC):
    """One step's system. `direction` fixes the damping for `correction`.

    Attributes:
        trace: The trace of ``J^T J``. It may stay on the device until it is needed.
        metric: What the damping multiplies: 1, or a diagonal.
        jacobian: The Jacobian path, for the step record.
        settings: With what the next step should start from.
        fair_start: Whether the start is taken to be near a solution. The damping then has
            Marquardt's scaling, starts low and falls fast.
        iterations: Factorisations or inner iterations so far.
    """

    name: ClassVar[str]
    direct: ClassVar[bool] = True
    """Whether it works on the batches' stored Jacobians."""
    factorises: ClassVar[bool] = True
    """Whether ``iterations`` counts factorisations."""
    corrections: ClassVar[int] = 6
    """How many further solves and trials may gain more in their time than a new system."""
    bends: ClassVar[bool] = True
    """Whether it has a `correction`."""
    checks = True  # Whether `factor` has to read if it has failed
    fair_start = False
    iterations = 0
    damping = 0.0
    metric: Tensor | float = 1.0
    trace: Tensor | float
    jacobian: str

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem = problem
        self.settings = settings
        self._mean: float | None = None

    @abstractmethod
    def column_squares(self) -> Tensor:
        """The diagonal of ``J^T J``."""

    def estimated_squares(self) -> Tensor:
        """An estimate of that, where it is much cheaper."""
        return self.column_squares()

    @abstractmethod
    def factor(self, shift: Tensor | float) -> bool:
        """Prepare for ``J^T J + diag(shift)``. False if rounding makes that indefinite."""

    @abstractmethod
    def minimiser(self, gradient: Tensor) -> Tensor:
        """Minus that matrix's inverse times a gradient."""

    def step(self, pull: Tensor | None) -> Tensor:
        """The model's minimiser, with ``pull`` added to its gradient."""
        gradient = self.problem.gradient
        return self.minimiser(gradient if pull is None else gradient + pull)

    def correction(self, trial: Trial) -> Tensor:
        """Half the geodesic acceleration: what undoes the outputs' bend along a trial move."""
        bend = self.problem.total(lambda batch: batch.jacobian.vjp(batch.deviation(trial)))
        return self.minimiser(bend)

    def direction(self, damping: float, centre: Tensor | None) -> Tensor | None:
        """The step under a damping that pulls towards ``centre`` or zero. None if it fails."""
        self.damping = damping
        if self.factorises:
            self.iterations += 1
        shift = self.problem.diagonal + damping * self.metric
        pull = None if centre is None else -damping * self.metric * centre
        if self.problem.box is not None:
            return self._within_bounds(self.problem.box, shift, pull)
        return self.step(pull) if self.factor(shift) else None

    def _within_bounds(
        self, box: tuple[Tensor, Tensor], shift: Tensor | float, pull: Tensor | None
    ) -> Tensor | None:
        """The primal-dual active set method (Hintermueller, Ito and Kunisch).

        A stiff spring holds each active parameter at its bound, so that every solver serves as it
        is. The parameter stays active for as long as the model presses it past that bound.
        """
        start = self.problem.start
        gradient = self.problem.gradient
        low = box[0] - start
        high = box[1] - start
        below = (low >= 0) & (gradient > 0)
        above = (high <= 0) & (gradient < 0)
        eps = torch.finfo(start.dtype).eps
        curvature = self.column_squares() + shift
        # An iterative solve would spend its tolerance on the pull of the springs.
        for _ in range(_ACTIVE_SETS if self.factorises else 1):
            target = torch.where(below, low, high.where(above, 0))
            # Beside a move that is not zero, what is pressed past must survive the rounding.
            spring = (curvature / eps).where(target == 0, curvature / eps**0.5) * (below | above)
            if not self.factor(shift + spring):
                return None
            move = self.step(-spring * target if pull is None else pull - spring * target)
            if torch.equal(move < low, below) and torch.equal(move > high, above):
                break
            below = move < low
            above = move > high
        return move.clamp(low, high)

    def unchecked_step(self, damping: float) -> Tensor | None:
        """The same without a centre. A failure may show as NaN instead, which spares a read."""
        try:
            self.checks = False
            return self.direction(damping, None)
        finally:
            self.checks = True

    def holds_back(self, damping: float, trial: Trial) -> bool:
        """Whether the damping has kept a move short. Its gain then says little of what is left."""
        held = damping * float(self.metric * trial.move @ trial.move)
        return 2 * held > self.problem.loss - trial.loss

    def report(self) -> dict[str, Any]:
        """The solver's fields of the step record."""
        return {"solver": self.name, "jacobian": self.jacobian, "inner_iterations": self.iterations}

    def scale_by_diagonal(self) -> None:
        """Marquardt's scaling: damp each coordinate in proportion to its own curvature."""
        diagonal = self.column_squares() + self.problem.diagonal
        self.metric = torch.where(diagonal > 0, diagonal, 1)
        self._mean = 1.0

    def assume_poor_start(self) -> bool:
        """Give up the low damping, unless its scaling was asked for. Returns whether it did."""
        if not self.fair_start or self.settings.scaled:
            return False
        self.fair_start = False
        self.metric = 1.0
        self._mean = None
        return True

    def scale_constants(self) -> None:
        """Do so only for an equation's constants, and only if their units are far from usual."""
        problem = self.problem
        constants = self.problem.parameters.constants()
        if not constants:
            return
        loose = torch.zeros_like(problem.start, dtype=torch.bool)
        for at, size in constants.items():
            loose[at : at + size] = True
        squares = self.estimated_squares()
        ratio = squares / squares.where(~loose, 0).mean()
        metric = (ratio / ratio.clamp(*_USUAL)).where(loose & (ratio > 0) & ratio.isfinite(), 1)
        if bool((metric != 1).any()):
            self.metric = metric
            self._mean = float((squares / metric).sum()) / min(problem.rows, problem.size)

    def determined(self) -> float:
        """About how many directions the curvature decides rather than the damping."""
        return min(self.problem.rows, self.problem.size)

    def mean_curvature(self) -> float:
        """A typical non-zero eigenvalue of the undamped matrix, relative to the metric."""
        if self._mean is not None:
            return self._mean
        self.trace = float(self.trace)
        if self.trace > 0:
            return self.trace / min(self.problem.rows, self.problem.size)
        diagonal = self.problem.diagonal
        return float(diagonal.mean()) if isinstance(diagonal, Tensor) else diagonal
