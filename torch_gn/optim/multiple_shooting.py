"""Network training by multiple shooting, with an augmented Lagrangian."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

from torch import nn
from torch.optim.optimizer import ParamsT

from torch_gn.methods.multiple_shooting import MultipleShooting, ShootingOptions
from torch_gn.optim.base import GaussNewtonOptimizer
from torch_gn.shooting.stages import cut, unwrapped
from torch_gn.solvers.quadratic.choice import DEFAULT_BUDGET


class MultipleShootingALM(GaussNewtonOptimizer[ShootingOptions]):
    """Trains a sequential network with every stage's output as a variable of its own.

    The problem is ``minimise f(w, x)`` subject to ``F_j = x_j - stage_j(w_j, x_(j-1)) = 0``.
    A step minimises ``f + multipliers . F + penalty / 2 * |F|^2`` by Gauss-Newton, and then
    updates the multipliers (the paper's lambda) and the penalty (beta). The states are feasible
    only in the limit, so the network's own loss may rise in the first steps.

    It suits small smooth networks under weight decay. On a changing batch, each step starts
    from feasible states and zero multipliers, and a proximal term holds the weights.

    Args:
        params: The model: an ``nn.Sequential``, nested or not, which the closure calls exactly
            once. Its stages must treat samples, the first dimension, independently. Its
            parameters or parameter groups will do too; the model is then found when it is called.
        weight_decay: Adds ``weight_decay / 2 * |w|^2`` to the objective. The default is the
            paper's, and is strong: lower it for a closer fit.
        solver: ``"elimination"`` removes each sample's states, in time linear in the samples.
            ``"dynamic"`` is the paper's forward dynamic programming, whose time is cubic.
        model: Another name for ``params``.
        lr: Scales the change of the weights.
        step_control: ``"paper"`` is Algorithm 2. ``"adaptive"`` also damps each direction by the
            curvature that the last one missed, which saves most backtracking. Once the constraints
            are met, it stops raising the penalty, and accepts the ordinary objective's gradient as
            proof of stationarity. From five stages up, it starts stiff and damped,
            and its line search moves the gaps and simulates the states.
        cuts: The positions, among the flattened layers, at which a new stage begins. By default
            that is after each activation, or else before each layer with parameters.
        penalty: The first penalty. By default a thousandth of the first objective, unless it
            starts stiff.
        tolerance: `converged` is set when no constraint is violated by more than this, and no
            entry of the Lagrangian's gradient exceeds ``inner_tolerance``.
        inner_tolerance: The limit of the inner solves' tolerance, which halves from 0.1. By
            default it is a thirtieth of the weight decay, kept between 1 and 3 times
            ``tolerance``; ``"adaptive"`` goes down to a tenth of a weak decay. The paper's 0.01
            often stops near a saddle point.
        inner_iterations: The most Gauss-Newton iterations in one step.
        stochastic: Whether the data changes from step to step; None detects that.
        memory_budget: Bytes that the solver's matrices may take.
        process_group: As for `RGGN`.

    Examples:
        >>> import torch
        >>> _ = torch.manual_seed(0)
        >>> model = nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 1))
        >>> x = torch.randn(50, 2)
        >>> optimizer = MultipleShootingALM(model, weight_decay=1e-3)
        >>> while not optimizer.converged:
        ...     _ = optimizer.step(lambda: (model(x) - x[:, :1].sin()).square().mean())
        >>> optimizer.last_step.feasibility <= 1e-3
        True

    Reference:
        Evens, Latafat, Themelis, Suykens and Patrinos: Neural Network Training as an Optimal
        Control Problem.
    """

    _name, _options_type = "MultipleShootingALM", ShootingOptions

    def __init__(
        self,
        params: nn.Module | ParamsT | None = None,
        weight_decay: float = 0.1,
        solver: Literal["elimination", "dynamic"] = "elimination",
        *,
        model: nn.Module | None = None,
        lr: float = 1.0,
        step_control: Literal["adaptive", "paper"] = "adaptive",
        cuts: Sequence[int] | None = None,
        penalty: float | None = None,
        tolerance: float = 1e-3,
        inner_tolerance: float | None = None,
        inner_iterations: int = 50,
        stochastic: bool | None = None,
        memory_budget: float = DEFAULT_BUDGET,
        process_group: Any = None,
    ) -> None:
        options = ShootingOptions(
            solver=solver,
            step_control=step_control,
            cuts=None if cuts is None else list(cuts),
            penalty=penalty,
            tolerance=tolerance,
            inner_tolerance=inner_tolerance,
            inner_iterations=inner_iterations,
            stochastic=stochastic,
            memory_budget=memory_budget,
        )
        if (params is None) == (model is None):
            raise TypeError("MultipleShootingALM takes one model: MultipleShootingALM(model).")
        # LightningCLI fills in the first argument only if it is called params.
        given: Any = model if params is None else params
        self._model = unwrapped(given) if isinstance(given, nn.Module) else None
        if self._model is not None:
            cut(self._model, options.cuts)
            given = self._model.parameters()
        defaults = {"lr": lr, "weight_decay": weight_decay}
        super().__init__(given, defaults, options, process_group)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_model": self._model}

    def _exact(self) -> MultipleShooting:
        return MultipleShooting(self._options, self._model)
