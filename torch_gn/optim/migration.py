"""Reads what earlier releases stored."""

from __future__ import annotations

import math
import sys
import types
from typing import Any

from torch_gn.optim.checkpoint import KEY
from torch_gn.solvers.quadratic.choice import FEW_PARAMETERS
from torch_gn.stored import tagged

Fields = dict[str, Any]

_PICKLED = {
    "control.batches": ["BatchWatch"],
    "objective.problem": ["Context"],
    "optim.base": ["_Progress"],
    **{
        f"optim.{name}": ["_Options", "_Memory"]
        for name in ("rggn", "grlm", "prox_linear", "multiple_shooting")
    },
}
"""The classes that a whole optimizer of format 1 names in its pickle, and that are gone."""


def serve_old_names() -> None:
    """Let ``pickle`` find those classes, as bags of attributes."""
    for path, names in _PICKLED.items():
        module = sys.modules.setdefault(f"torch_gn.{path}", types.ModuleType(f"torch_gn.{path}"))
        vars(module).update(dict.fromkeys(names, types.SimpleNamespace))


def unpickled(state: Fields, optimizer: str) -> Fields:
    """An optimizer's attributes, with those of format 1 gathered as in a ``state_dict``."""
    if "_progress" not in state:
        return state
    progress = {
        name: vars(value) if hasattr(value, "__dict__") else value
        for name, value in vars(state["_progress"]).items()
    }
    options = vars(state["_options"])
    own = {"format": 1, "optimizer": optimizer, "options": options, "progress": progress}
    own["shapes"] = [list(p.shape) for group in state["param_groups"] for p in group["params"]]
    gone = ("_options", "_progress", "_fresh_memory", "_context", "_guards")
    return {**{k: v for k, v in state.items() if k not in gone}, KEY: own}


def upgraded(own: Fields) -> Fields:
    """The package's part of a state, in the present format."""
    if own["format"] > 1:
        return own
    old = own["progress"]
    minibatch = _renamed(old["memory"]["minibatch"] or {}, novelty="added")
    memory = _MEMORIES[own["optimizer"]](old["memory"], own["options"])
    small = sum(map(math.prod, own["shapes"])) <= FEW_PARAMETERS
    if own["optimizer"] == "RGGN" and minibatch and small:
        # Kronecker steps would have to warm up, and gain little on so small a model.
        memory["contest"] = tagged("Contest", cheap=False, stochastic=True)
    parts = {
        "memory": {**memory, "minibatch": tagged("MinibatchRule", **minibatch)},
        "watch": tagged("BatchWatch", **old["watch"]),
        "record": old["record"] and tagged("StepRecord", **old["record"]),
    }
    return {**own, "format": 2, "progress": tagged("Progress", **{**old, **parts})}


def _renamed(fields: Fields, **names: str) -> Fields:
    return {names.get(key, key): value for key, value in fields.items()}


def _some(fields: Fields, names: str) -> Fields:
    return {name: fields[name] for name in names.split()}


def _rggn(old: Fields, options: Fields) -> Fields:
    scale, control = old["scale"] or options["damping"], options["step_control"]
    rule = tagged("Doubling", scale=scale)
    if control == "authors":
        rule = tagged("Doubling", scale=scale or 0.01, relief=8.0)
    if control == "adaptive":
        kept = _some(old, "gradient_norm ceiling")
        rule = tagged("AdaptiveSearch", scale=scale, geodesic=options["geodesic"], **kept)
    solver = tagged(
        "Solver",
        name=options["solver"],
        tolerance=options["inner_tolerance"],
        iterations=options["inner_iterations"],
        scaled=old["scaled"] or options["diagonal_scaling"],
        kronecker=control == "adaptive" and not options["diagonal_scaling"],
        **_some(old, "precise guess"),
    )
    return tagged("RGGNMemory", solver=solver, rule=rule)


def _grlm(old: Fields, options: Fields) -> Fields:
    tuned = _some(old, "c secants last gain recent_gain")
    rule = tagged("TunedDamping", given_c=options["c"], **tuned)
    if options["c"] and options["refresh_every"]:
        rule = tagged("FixedDamping", c=options["c"], gradient_norm=old["gradient_norm"])
    spectrum = old["spectrum"] and _renamed(old["spectrum"], panels="row_groups")
    spectrum = spectrum and tagged("Spectrum", **spectrum)
    return tagged("GRLMMemory", rule=rule, spectrum=spectrum, age=old["age"])


def _prox_linear(old: Fields, options: Fields) -> Fields:
    name, given = options["backtracking"], options["proximal_weight"]
    name = name if name != "auto" else "weight" if given is None else "none"
    rule = tagged("Backtracking", rule=name, weight=old["weight"] or given)
    tuning = tagged("Tuning", **old["tuning"] or {})
    return tagged("ProxLinearMemory", rule=rule, tuning=tuning, **_some(old, "steps estimate"))


_MEMORIES = {
    "RGGN": _rggn,
    "GRLM": _grlm,
    "ProxLinear": _prox_linear,
    "MultipleShootingALM": lambda old, options: tagged("ShootingMemory", **old),
}
