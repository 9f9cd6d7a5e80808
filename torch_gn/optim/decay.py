"""Weight decay is a penalty on the objective, or shrinks the weights as AdamW's does.

A group's ``decoupled_weight_decay`` says which. If it is None, Kronecker steps shrink the weights
and all others have the penalty. An optimizer without that option always has the penalty.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_gn.autograd.kinds import is_sharded
from torch_gn.linalg import norms
from torch_gn.objective.problem import Problem
from torch_gn.parameters import is_network

Group = dict[str, Any]

_NEEDED = 10.0  # A layer that passes a signal on needs about this sum of squared weights.
# What those weights cost, as a share of the loss of a flat network: from here on they never pay,
_HOPELESS = 0.75
_HARMLESS = 0.05  # and up to here they are not what keeps a network flat.
_STALL = 1e-3  # A step that lowers the loss by less than this share is near the end.
_FLAT = 0.5  # A network is flat if its matrices take less than this share off the loss.
_FLATTENS = (
    "weight_decay={decay:g} looks like a value for AdamW. On this problem RGGN takes exact or "
    "L-BFGS steps, which add weight_decay / 2 * |w|^2 to the loss, and that would flatten the "
    "network. Leave weight_decay out, or pass decoupled_weight_decay=True for AdamW's kind, or "
    "decoupled_weight_decay=False if you mean the penalty."
)


def kronecker_penalty(group: Group) -> float:
    """The weight of the penalty in a Kronecker step. The rest of the decay shrinks the weights."""
    coupled = group.get("decoupled_weight_decay", False) is False
    return float(group["weight_decay"]) if coupled else 0.0


def _undecided(group: Group) -> float:
    """A decay whose kind follows the step's."""
    left_open = group.get("decoupled_weight_decay", False) is None
    return float(group["weight_decay"]) if left_open and group["lr"] else 0.0


def _moving(group: Group) -> list[Tensor]:
    return [p for p in group["params"] if p.requires_grad]


def may_be_adamws(groups: Sequence[Group]) -> bool:
    """Whether a network has a decay whose kind was left open."""
    if not any(map(_undecided, groups)):
        return False
    return is_network([p for group in groups for p in _moving(group)])


def _price(groups: Sequence[Group]) -> float:
    """The penalty on useful weights in all layers whose decay was left open."""
    layers = (_undecided(group) for group in groups for p in _moving(group) if p.ndim > 1)
    return _NEEDED * sum(layers) / 2


def _flat_loss(problem: Problem) -> float:
    """The data's loss with all matrices at zero."""
    parameters = problem.parameters
    parts = parameters.split(problem.start)
    move = parameters.flatten([-part if part.ndim > 1 else None for part in parts])
    return abs(problem.evaluate(move).loss - problem.penalty_at(problem.start + move))


def _refusal(groups: Sequence[Group]) -> ValueError:
    return ValueError(_FLATTENS.format(decay=max(map(_undecided, groups))))


def refuse_hopeless(groups: Sequence[Group], problem: Problem) -> None:
    """Refuse such a decay as a penalty, if useful weights would cost most of what they gain."""
    price = _price(groups)
    if price > _HOPELESS * abs(problem.data_loss) and price > _HOPELESS * _flat_loss(problem):
        raise _refusal(groups)


def refuse_flattened(groups: Sequence[Group], problem: Problem, new_loss: float | None) -> None:
    """Refuse a lighter one once the steps stall on a network that it keeps flat."""
    loss = abs(problem.data_loss)
    stalls = new_loss is None or problem.loss - new_loss <= _STALL * loss
    if stalls and _price(groups) > _HARMLESS * loss and loss > _FLAT * _flat_loss(problem):
        raise _refusal(groups)


def _norm(tensors: list[Any]) -> float:
    whole = [t.norm().full_tensor() if is_sharded(t) else t for t in tensors]
    return float(torch.linalg.vector_norm(norms(whole)))


def penalty(groups: Sequence[Group]) -> float:
    """The `kronecker_penalty` on the parameters that move."""
    value = 0.0
    for group in groups:
        if (decay := kronecker_penalty(group)) and group["lr"] and (tensors := _moving(group)):
            value += decay * _norm([p.detach() for p in tensors]) ** 2 / 2
    return value
