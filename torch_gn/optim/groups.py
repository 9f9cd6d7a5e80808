"""The options of a parameter group: their checks, and what the weight decay adds to the loss."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

from torch_gn import checks
from torch_gn.autograd.kinds import is_sharded
from torch_gn.linalg import norms
from torch_gn.methods.kronecker.method import MOMENTUM
from torch_gn.parameters import bounds_of, coupled_decay

Group = dict[str, Any]
_INHERITED_RATE = 0.03  # Rates for Adam and most for SGD are below this, and no sound lr is.

LATER = {"momentum": MOMENTUM, "decoupled_weight_decay": False}
"""Options that formats 1 and 2 lack. They are stored apart from the groups, because a distributed
checkpoint must have every key that a fresh optimizer's groups have."""

_DECAY = "Use RGGN, whose cheap steps have it."
REFUSED = {
    "l1_penalty": "Use ProxLinear.",
    "bounds": "Use ProxLinear.",
    "maximize": "Negate the loss instead.",
    "decoupled_weight_decay": _DECAY,
    "momentum": _DECAY,
    "betas": 'Leave it out. For the first, give a group of RGGN a "momentum".',
    **dict.fromkeys(
        "alpha amsgrad centered dampening differentiable eps lr_decay nesterov rho".split(),
        "Leave it out.",
    ),
}
"""What other optimizers would act on, with a remedy. The user's own keys, such as a name, pass."""


def check_group(group: Group, defaults: Group, options: Iterable[str], optimizer: str) -> None:
    """Refuse what the optimizer would otherwise ignore, and values that are out of range."""
    for name in ("lr", "weight_decay", "l1_penalty", "momentum"):
        checks.number(name, group.get(name, 0.0), zero=True)
    if group.get("momentum", 0) >= 1:
        raise ValueError(f"momentum={group['momentum']} is not valid. Pass a number below 1.")
    checks.one_of(
        "decoupled_weight_decay", group.get("decoupled_weight_decay", False), (True, False)
    )
    for parameter in group["params"] if group.get("bounds") is not None else ():
        bounds_of(parameter, group["bounds"])
    for name in REFUSED.keys() & group.keys() - defaults.keys():
        if name in ("l1_penalty", "bounds") or group[name]:
            raise ValueError(f"{optimizer} has no option {name}. {REFUSED[name]}")
    for name in group.keys() & options:
        raise ValueError(
            f"{name} cannot be set for one parameter group. Pass it to {optimizer} itself."
        )


def inherited_rate(peaks: Sequence[float]) -> str | None:
    """A warning, if the groups' highest ``lr`` seems to be meant for another optimizer."""
    if not 0 < (peak := max(peaks)) <= _INHERITED_RATE:
        return None
    return (
        f"lr goes up to {peak:g}, which looks like a rate for Adam or SGD. Here lr scales a step "
        "whose length is chosen, so training is slow. Pass lr=1, or give a schedule a peak of 1."
    )


def _norm(tensors: list[Any]) -> float:
    whole = [t.norm().full_tensor() if is_sharded(t) else t for t in tensors]
    return float(norms(whole).norm())


def penalty(groups: Sequence[Group]) -> tuple[float, float]:
    """The L2 penalty on the parameters that move, and the norm of its gradient."""
    value = slope = 0.0
    for group in groups:
        tensors = [p.detach() for p in group["params"] if p.requires_grad]
        if (decay := coupled_decay(group)) and group["lr"] and tensors:
            square = _norm(tensors) ** 2
            value, slope = value + decay * square / 2, slope + decay**2 * square
    return value, math.sqrt(slope)


def check_decay(groups: Sequence[Group], problem: Any) -> None:
    """Warn if the penalty outweighs the loss. Without the loss, their gradients are compared."""
    (value, slope), loss = penalty(groups), problem.data_loss
    gradients = [g for g in problem.data_gradients().values() if g is not None] if value else []
    if gradients and (slope > _norm(gradients) if loss is None else value > abs(loss)):
        warnings.warn(
            "weight_decay adds a penalty to the objective that outweighs the loss"
            f"{' in its gradient' * (loss is None)}. That is as in Adam and SGD. If the value was "
            "meant for AdamW, pass decoupled_weight_decay=True.",
            stacklevel=2,
        )
