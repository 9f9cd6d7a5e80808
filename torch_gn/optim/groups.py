"""The options of a parameter group, and their checks."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from torch_gn import checks
from torch_gn.parameters import bounds_of

Group = dict[str, Any]

_DECAY = "Use RGGN, whose Kronecker steps have it."
REFUSED = {
    "l1_penalty": "Use ProxLinear.",
    "bounds": "Use RGGN or ProxLinear.",
    "maximize": "Negate the loss instead.",
    "decoupled_weight_decay": _DECAY,
    "momentum": _DECAY,
    "betas": 'Pass it to RGGN itself, or give the group a "momentum".',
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
    checks.number("step_scale", group["step_scale"])
    if group.get("momentum", 0) >= 1:
        raise ValueError(f"momentum={group['momentum']} is not valid. Pass a number below 1.")
    decoupled = group.get("decoupled_weight_decay")
    checks.one_of("decoupled_weight_decay", decoupled, (None, True, False))
    if group.get("bounds") is not None:
        for parameter in group["params"]:
            bounds_of(parameter, group["bounds"])
    for name in REFUSED.keys() & group.keys() - defaults.keys():
        if name in ("l1_penalty", "bounds") or group[name]:
            raise ValueError(f"{optimizer} has no option {name}. {REFUSED[name]}")
    for name in group.keys() & options:
        raise ValueError(
            f"{name} cannot be set for one parameter group. Pass it to {optimizer} itself."
        )
