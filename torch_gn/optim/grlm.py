"""The Gram-reduced Levenberg-Marquardt method."""

from __future__ import annotations

from typing import Any

from torch.optim.optimizer import ParamsT

from torch_gn import checks
from torch_gn.methods.lazy_gram import GRLMOptions, LazyGram
from torch_gn.optim.base import GaussNewtonOptimizer
from torch_gn.solvers.quadratic.choice import DEFAULT_BUDGET


class GRLM(GaussNewtonOptimizer[GRLMOptions]):
    """Levenberg-Marquardt that reuses one Gram matrix for many steps.

    With the Jacobian ``J`` of the last snapshot and the gradient ``g`` of the current point,

        step = -(J^T J + sqrt(c * |g|) * I)^-1 g.

    A snapshot is diagonalised once, so the steps in between cost a gradient and two
    matrix-vector products. This suits systems of equations with hundreds to thousands of
    unknowns, whose Jacobian is dear and changes slowly. For networks, `RGGN` is faster.

    With ``refresh_every`` and ``c`` both given, this is the paper's Algorithm 1, which has no
    safeguard. Whichever is left out is tuned. Then a step that raises the loss is undone, and
    the last ten steps correct the stored matrix by BFGS updates.

    Args:
        params: Parameters, or groups of them with their own ``lr`` and ``weight_decay``.
        refresh_every: Steps per snapshot, the paper's m. 1 gives Mishchenko's method.
        c: The damping's constant. The paper's loss is half the sum of squared residuals.
        lr: Only its course counts: a group's step is multiplied by its ``lr`` over the highest
            that any group has had so far.
        step_scale: Multiplies the step. A group may have its own.
        weight_decay: Adds ``weight_decay / 2 * |w|^2`` to the objective.
        stochastic: Whether the data changes from step to step; None detects that. A Gram matrix
            says little about another batch, so a tuned GRLM then takes exact mini-batch steps.
        memory_budget: Bytes that the Jacobian and the factorisation may take.
        process_group: As for `RGGN`.

    Examples:
        >>> import torch
        >>> x = torch.ones(2, dtype=torch.float64, requires_grad=True)
        >>> optimizer = GRLM([x])
        >>> while not optimizer.converged:
        ...     _ = optimizer.step(lambda: (x.cumprod(0) - 2).square().sum() / 2)
        >>> print(f"{x[0]:.6f} {x[1]:.6f}")
        2.000000 1.000000

    Reference:
        Liu, Luo and Lui: An Enhanced Levenberg-Marquardt Method via Gram Reduction.
    """

    _name = "GRLM"
    _options_type = GRLMOptions

    @checks.keywords_only
    def __init__(
        self,
        params: ParamsT,
        *,
        refresh_every: int | None = None,
        c: float | None = None,
        lr: float = 1.0,
        step_scale: float = 1.0,
        weight_decay: float = 0.0,
        stochastic: bool | None = None,
        memory_budget: float = DEFAULT_BUDGET,
        process_group: Any = None,
    ) -> None:
        defaults = {"lr": lr, "step_scale": step_scale, "weight_decay": weight_decay}
        super().__init__(params, defaults, GRLMOptions.among(locals()), process_group)

    def _exact(self) -> LazyGram:
        return LazyGram(self._options)
