"""Network training by multiple shooting, with an augmented Lagrangian."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.optim.optimizer import ParamsT

from torch_gn import checks
from torch_gn.optim.base import GaussNewtonOptimizer
from torch_gn.optim.multiple_shooting.algorithm import MultipleShooting, ShootingOptions
from torch_gn.optim.multiple_shooting.from_states import Chained, FromStates
from torch_gn.shooting.stages import cut, unwrapped
from torch_gn.solvers.quadratic.choice import DEFAULT_BUDGET


class MultipleShootingALM(GaussNewtonOptimizer[ShootingOptions]):
    """Trains a sequential network with every stage's output as a variable of its own.

    The problem is ``minimise f(w, x)`` subject to ``F_j = x_j - stage_j(w_j, x_(j-1)) = 0``.
    A step minimises ``f + multipliers . F + penalty / 2 * |F|^2`` by Gauss-Newton, and then
    updates the multipliers (the paper's lambda) and the penalty (beta). The states are feasible
    only in the limit, so the network's own loss may rise in the first steps.

    It wins on a long or unstable chain whose ``states`` can start at observations, as in fitting
    an ODE. Otherwise they start on the forward pass. On changing batches there are no states to
    keep, and it takes `RGGN`'s exact steps.

    Args:
        params: The model: an ``nn.Sequential``, nested or not, which the closure calls exactly
            once. Its stages must treat samples, the first dimension, independently. Its
            parameters or parameter groups will do too; the model is then found when it is called.
        states: A first guess of every stage's result, ``(samples, stages, ...)`` or
            ``(stages, n)``. The stages are then the steps of the closure's `rollout`, the children
            of the model, or its calls, each on the last one's output. They may share weights, and
            the loss may read all of them. A step returns the loss of one-stage predictions.
        weight_decay: Adds ``weight_decay / 2 * |w|^2`` to the objective.
        solver: ``"elimination"`` removes each sample's states, in time linear in the samples.
            ``"dynamic"`` is the paper's forward dynamic programming, whose time is cubic.
        lr: Only its course counts: a group's step is multiplied by its ``lr`` over the highest
            that any group has had so far.
        step_scale: Multiplies the step. A group may have its own.
        step_control: ``"paper"`` is Algorithm 2. ``"adaptive"`` also damps each direction,
            and its line search moves the gaps and simulates the states. Once the constraints are
            met, it stops raising the penalty. From five stages up, and without ``states`` or
            ``penalty``, it takes the limit of an infinite penalty: `RGGN`'s steps.
        cuts: The positions, among the flattened layers, at which a new stage begins. By default
            that is after each activation, or else before each layer with parameters.
        penalty: The first penalty. By default it comes from the loss's curvature, or for
            ``"paper"`` is a thousandth of the first objective.
        tolerance: `converged` is set when no constraint is violated by more than this, and no
            entry of the Lagrangian's gradient exceeds ``inner_tolerance``. With ``states`` it is
            relative: to their usual move in a stage, and to the Lagrangian.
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

    _name = "MultipleShootingALM"
    _options_type = ShootingOptions

    @checks.keywords_only
    def __init__(
        self,
        params: nn.Module | ParamsT,
        *,
        weight_decay: float = 0.0,
        solver: Literal["elimination", "dynamic"] = "elimination",
        states: Tensor | None = None,
        lr: float = 1.0,
        step_scale: float = 1.0,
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
        if states is not None:
            states = _checked(states)
            stochastic = False
        options = ShootingOptions.among(locals(), cuts=None if cuts is None else list(cuts))
        self._model: Any = params if isinstance(params, nn.Module) else None
        if self._model is not None and states is None:
            self._model = unwrapped(self._model)
            cut(self._model, options.cuts)
        given: Any = params if self._model is None else self._model.parameters()
        defaults = {"lr": lr, "step_scale": step_scale, "weight_decay": weight_decay}
        super().__init__(given, defaults, options, process_group)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_model": self._model}

    @property
    def states(self) -> Tensor | None:
        """The fitted trajectory, if first ``states`` were given."""
        memory = self._progress.exact
        return memory.states.clone() if isinstance(memory, Chained) else None

    def _exact(self) -> MultipleShooting | FromStates:
        kind = MultipleShooting if self._options.states is None else FromStates
        return kind(self._options, self._model)


def _checked(states: Any) -> Tensor:
    if not (isinstance(states, Tensor) and states.is_floating_point() and states.ndim > 1):
        raise TypeError("states is no real tensor with stages. Pass (samples, stages, ...).")
    if not states.isfinite().all():
        raise ValueError("states has NaN or infinity. Fill in a guess where nothing was observed.")
    return states.detach().clone(memory_format=torch.contiguous_format)
