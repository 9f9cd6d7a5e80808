"""`rollout`: a simulation whose stages an optimizer can see."""

from __future__ import annotations

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from torch_gn.autograd import private
from torch_gn.autograd.graph import vectorised
from torch_gn.autograd.kinds import lacks_memory
from torch_gn.jacobian.stages import Coupled, Stages
from torch_gn.objective.interceptor import Interceptor, Observer
from torch_gn.shooting.trajectory import ACTIVE

Dynamics = Callable[[Tensor, Tensor], Tensor]

_REPEATED = 1e-3  # Stages that differ by more on a second run draw noise or keep a state.


def rollout(dynamics: Dynamics, initial_state: Tensor, controls: Tensor) -> Tensor:
    """Simulate ``state = dynamics(state, control)`` for each control in turn.

    It is an ordinary differentiable function, of the controls, the initial state and any tensor
    that ``dynamics`` uses. If `RGGN` optimises the controls, and the cost is a sum over time, a
    step takes time in proportion to the horizon. To fit ``dynamics`` to a long or unstable
    trajectory, give `MultipleShootingALM` first ``states``.

    Args:
        dynamics: Maps a state ``(n,)`` and a control ``(m,)`` to the next state. It must depend
            on nothing that changes between its calls: put the time into the state.
        initial_state: ``(n,)``, or ``(trajectories, n)``.
        controls: ``(steps, m)``, or ``(trajectories, steps, m)``. Without any, ``m`` is 0.

    Returns:
        The states after each step, ``(steps, n)`` or ``(trajectories, steps, n)``.

    Examples:
        >>> from torch_gn import RGGN
        >>> pushes = torch.zeros(50, 1, requires_grad=True)
        >>> def cost():
        ...     states = rollout(lambda x, u: x + 0.1 * u.tanh(), torch.zeros(1), pushes)
        ...     return (states[-1] - 2).square().sum()
        >>> optimizer = RGGN([pushes])
        >>> while not optimizer.converged:
        ...     _ = optimizer.step(cost)
        >>> cost().item() < 1e-9
        True
    """
    for name, value, dims in (
        ("initial_state", initial_state, (1, 2)),
        ("controls", controls, (2, 3)),
    ):
        if (
            not isinstance(value, Tensor)
            or value.ndim not in dims
            or not all(value.shape[:-1] if name == "controls" else value.shape)
        ):
            found = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
            wanted = "(n,)" if name == "initial_state" else "(steps, m)"
            raise ValueError(
                f"{name} is {found}. Pass a tensor of shape {wanted}, with one more dimension in "
                "front for several trajectories."
            )
    batched = initial_state.ndim == 2 or controls.ndim == 3
    start = torch.atleast_2d(initial_state)
    controls = controls[None] if controls.ndim == 2 else controls
    if len(start) != len(controls) and 1 not in (len(start), len(controls)):
        raise ValueError(
            f"There are {len(start)} initial states and {len(controls)} sequences of controls. "
            "Pass as many of each, or one for all."
        )
    count = max(len(start), len(controls))
    start = start.to(torch.promote_types(start.dtype, controls.dtype)).expand(count, -1)
    controls = controls.expand(count, -1, -1)
    if (trajectory := ACTIVE.get()) is not None:
        step = functools.partial(_all_stages, dynamics, controls=controls)
        lifted = trajectory.rolled_out(step, start, controls.shape[1])
        return lifted if batched else lifted[0]
    watcher = private.innermost_mode()
    if isinstance(watcher, Observer):
        watcher.simulates = True
    states = None
    if isinstance(watcher, Interceptor) and watcher.allows_stages(start, controls):
        with private.without_innermost_mode():  # It would double the time of small operations.
            states = _in_stages(dynamics, start, controls, watcher.values_only)
        watcher.staged |= states is not None
    states = _simulate(dynamics, start, controls) if states is None else states
    return states if batched else states[0]


def _checked(dynamics: Dynamics, state: Tensor, control: Tensor) -> Tensor:
    result = dynamics(state, control)
    if not isinstance(result, Tensor) or result.shape != state.shape:
        found = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
        raise ValueError(
            f"dynamics returned {found} for a state of shape {tuple(state.shape)}. Return the next "
            "state as one tensor of that shape; torch.stack joins its components."
        )
    return result


def _loop(dynamics: Dynamics, state: Tensor, controls: Tensor) -> Tensor:
    first, *others = controls.unbind()
    states = [_checked(dynamics, state, first)]
    for control in others:
        states.append(dynamics(states[-1], control))
    return torch.stack(states)


def _side_by_side(function: Dynamics, states: Tensor, controls: Tensor) -> Tensor | None:
    """Through vmap, or None. A checkpoint there would only fail in the backward pass."""

    def unhooked(state: Tensor, control: Tensor) -> Tensor:
        with torch.autograd.graph.disable_saved_tensors_hooks("They cannot outlive vmap."):
            return function(state, control)

    return vectorised(unhooked, states, controls)


def _all_stages(dynamics: Dynamics, starts: Tensor, controls: Tensor) -> Tensor:
    """One step from each of ``(trajectories, steps)`` states."""
    inputs = (starts.flatten(0, 1), controls.flatten(0, 1))
    generator = torch.get_rng_state()
    if (results := _side_by_side(functools.partial(_checked, dynamics), *inputs)) is None:
        torch.set_rng_state(generator)
        results = torch.stack([dynamics(x, u) for x, u in zip(*inputs, strict=True)])
    return results.view(starts.shape)


def _simulate(dynamics: Dynamics, start: Tensor, controls: Tensor) -> Tensor:
    if len(start) > 1:
        states = _side_by_side(lambda x, u: _loop(dynamics, x, u), start, controls)
        if states is not None:
            return states
    return torch.stack([_loop(dynamics, x, u) for x, u in zip(start, controls, strict=True)])


def _in_stages(
    dynamics: Dynamics, start: Tensor, controls: Tensor, values_only: bool
) -> Tensor | None:
    """Simulate without a graph, and then record all stages at once. None if that cannot be done."""
    generator = torch.get_rng_state()
    try:
        if not (start.requires_grad or controls.requires_grad):
            trained = _checked(dynamics, start[0], controls[0, 0]).requires_grad
            torch.set_rng_state(generator)
            if not trained:
                return None
        with torch.no_grad():
            states = _simulate(dynamics, start.detach(), controls.detach())
    except RuntimeError as failure:  # It takes derivatives itself. A real fault recurs in the loop.
        if lacks_memory(failure):
            raise
        return None
    if values_only:
        return states.requires_grad_().clone()  # The cost's graph keeps its shape.
    starts = torch.cat([start[:, None], states[:, :-1].requires_grad_()], 1)
    results = _all_stages(dynamics, starts, controls)
    error = (results.detach() - states).abs().amax()
    if not results.requires_grad or error > _REPEATED * states.abs().amax():
        torch.set_rng_state(generator)
        return None
    coupled: Tensor = Coupled.apply(results, states, Stages(starts, controls, results))
    return coupled
