"""Converts options, groups and progress from each format to the next."""

from __future__ import annotations

import math
import sys
import types
from typing import Any

from torch import Tensor

from torch_gn.optim.checkpoint import KEY
from torch_gn.optim.groups import REFUSED
from torch_gn.optim.migration import moments
from torch_gn.record import EXACT, KRONECKER
from torch_gn.stored import KIND, tagged

Fields = dict[str, Any]

_AUTHORS_SCALE = 0.01  # What format 1 left unsaid of step_control="authors"
_AUTHORS_RELIEF = 8.0
_MOMENTUM = 0.8  # That of format 2's cheap steps on batches, which was no option

_LATER: dict[str, Fields] = {
    "RGGN": {"momentum": _MOMENTUM, "decoupled_weight_decay": False, "bounds": None},
    "ProxLinear": {"momentum": _MOMENTUM},
    "GRLM": {"momentum": _MOMENTUM},
}
"""Group options that earlier formats may lack, with the values that they stand for there."""

_PICKLED = {
    "control.batches": ["BatchWatch"],
    "linalg": ["Workspace"],
    "objective.problem": ["Context"],
    "optim.base": ["_Progress"],
    **{
        f"optim.{name}": ["_Options", "_Memory"]
        for name in ("rggn", "grlm", "prox_linear", "multiple_shooting")
    },
}
"""The classes that a whole optimizer of format 1 names in its pickle, and that are gone."""

_MOVED = ("contest", "secant", "first_move", "unfused", "length")
_TAGS = {
    "RGGNMemory": ("Gauss-Newton", *_MOVED),
    "GRLMMemory": ("lazy Gram",),
    "ProxLinearMemory": ("prox-linear", *_MOVED),
    "ShootingMemory": ("multiple shooting",),
    "Solver": ("solver",),
    "KroneckerFactors": ("preconditioner",),
    "Spectrum": ("spectrum",),
    "Tuning": ("SVRG tuning",),
    "AdaptiveSearch": ("adaptive search", "drift"),
    "Doubling": ("doubling",),
    "FixedDamping": ("fixed damping",),
    "TunedDamping": ("tuned damping",),
    "Backtracking": ("backtracking",),
    "MinibatchRule": ("mini-batch rule", *"window loss opening_loss epochs seen last_seen".split()),
    "SecantSearch": ("L-BFGS",),
    "Course": ("equations", "begun", "trend", "dear", "term_rows"),
    "Company": ("norm limit",),
    "Balance": ("balance",),
    "BatchWatch": ("watch", "falls", "last"),
    "StepRecord": ("record",),
}
"""Format 2 stored the names of classes. For each: its tag, and the fields that it has lost."""

_FIELDS = {
    "kronecker": "adaptive",
    "wary": "poor_start",
    "course": "equations",
    "company": "limit",
    "troubled": "cut",
}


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


def unpacked(entries: dict[Any, Fields]) -> tuple[Fields, dict[Any, Fields]]:
    """The shared part, and each parameter's state. Formats 2 and 3 kept both in one tuple."""
    pairs = {key: entry[KEY] for key, entry in entries.items() if KEY in entry}
    own: Fields = next((own for _, own in pairs.values() if own is not None), {})
    return own, entries | {key: state for key, (state, _) in pairs.items()}


def upgraded(own: Fields) -> Fields:
    """The package's part of a state, in the present format."""
    own = _format_two(own) if own["format"] == 1 else own
    own = _format_three(own) if own["format"] == 2 else own
    return _format_four(own) if own["format"] == 3 else own


def upgrade_parameters(
    groups: list[Fields], defaults: Fields, states: dict[Tensor, Fields], own: Fields
) -> dict[Tensor, Fields]:
    """Bring the groups up to date in place. Returns the present states of Kronecker steps."""
    later = _LATER.get(own["optimizer"], {})
    # Up to format 3, lr itself multiplied the step. It does so still, under this peak and scale.
    peaks = own["progress"].get("kronecker", {}).get("peaks", ())
    rates = [group.get(name, 0) for group in groups for name in ("lr", "initial_lr", "max_lr")]
    peak = max(1.0, *peaks, *map(float, rates))
    for group in (*groups, defaults):
        group.update(later | group | {KEY: None, "peak_lr": peak, "step_scale": peak})
    if own["format"] < 3:
        for group in groups:
            for name in REFUSED.keys() - {"l1_penalty", "bounds"}:  # They had no effect.
                if name in later:
                    group[name] = later[name]
                else:
                    group.pop(name, None)
    return moments.upgraded(groups, states, own)


def _format_four(own: Fields) -> Fields:
    """The method is chosen anew. The schedule has moved into the groups and the rates."""
    gone = ("kronecker", "traits", "first_move", "habits")
    old = own["progress"]
    progress = {name: value for name, value in old.items() if name not in gone}
    progress = _renamed(progress, watch="detector", verdict="check", turns="handover")
    habits = old["habits"]
    flags = {name: habits.get(name, False) for name in ("called", "projects", "checkpoints")}
    traits = old.get("traits", {})
    differentiates = habits["unfused"] or traits.get("differential", False)
    progress["flags"] = tagged(
        "closure flags", **flags, differentiates=differentiates, fused=habits["unfused"]
    )
    if traits.get("data") in ("fixed", "changing"):
        progress["detector"] = progress["detector"] | {"compared": True}
    record = old.get("record") or {}
    if record.get("stochastic") and record.get("method", EXACT) != KRONECKER:
        # Kronecker steps would have to warm up, so exact ones go on until they stall.
        takes_turns = bool(old.get("turns", {}).get("exact")) and traits.get("network", True)
        reason = "Exact steps, because the stored run took them."
        if not (takes_turns or differentiates):
            progress["plan"] = tagged("plan", method=EXACT, reason=reason, stochastic=True)
    return {**own, "format": 4, "progress": progress}


def _retagged(value: Any) -> Any:
    """A value of format 2, with each stored class in its present form."""
    if not (isinstance(value, dict) and value.get(KIND) in _TAGS):
        return value
    tag, *gone = _TAGS[value[KIND]]
    fields = {name: _retagged(x) for name, x in value.items() if name not in (KIND, *gone)}
    if tag == "mini-batch rule" and value.get("steps"):
        window = value["window"]
        levels = (value["loss"],) if value["loss"] else ()
        fields["trend"] = tagged("trend", count=len(window), totals=(sum(window),), levels=levels)
    elif tag == "watch" and "falls" in value:
        fields["trend"] = tagged("trend", levels=(value["last"],), streak=value["falls"])
    elif tag == "equations":
        trend = value["trend"]
        sums = {"count": trend["count"], "totals": trend["sums"], "levels": trend["means"]}
        terms = len(value["term_rows"]) if value["begun"] else 0
        fields |= {"terms": terms, "steps": trend["steps"], "trend": tagged("trend", **sums)}
    return tagged(tag, **_renamed(fields, **_FIELDS))


def _format_three(own: Fields) -> Fields:
    """The traits are measured anew. What the old length rule found lives on in the rates."""
    old = own["progress"]
    memory = own["progress"]["memory"]
    moving = zip(old.get("trained", ()), own["shapes"], strict=False)
    kept = ("watch", "record", "converged", "rates")
    stall = tagged("trend", streak=-old.get("crawl", 0))
    progress = {
        **{name: _retagged(old[name]) for name in kept if name in old},
        "exact": _retagged(memory),
        "lbfgs": _retagged(memory.get("secant", tagged("SecantSearch"))),
        "trained": tuple(math.prod(shape) if moves else 0 for moves, shape in moving),
        "first_move": memory.get("first_move"),
        "verdict": tagged("verdict", first=old.get("first"), trend=stall),
        "habits": tagged(
            "habits", called=bool(old["record"]), unfused=memory.get("unfused", False)
        ),
    }
    if (choice := memory.get("contest")) and choice["stochastic"] is not None:
        progress["traits"] = {"data": "changing" if choice["stochastic"] else "fixed"}
        if choice["stochastic"] and not choice["cheap"]:  # Kronecker steps would have to warm up.
            progress["traits"] |= {"network": False, "kinked": False}
        bar = choice.get("rival", choice.get("goal", 0.0))
        progress["turns"] = tagged("turns", exact=not choice["cheap"], bar=bar)
    return {**own, "format": 3, "progress": tagged("progress", **progress)}


def _format_two(own: Fields) -> Fields:
    old = own["progress"]
    minibatch = _renamed(old["memory"]["minibatch"] or {}, novelty="added")
    memory = _MEMORIES[own["optimizer"]](old["memory"], own["options"])
    if own["optimizer"] in ("RGGN", "ProxLinear") and minibatch:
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
    scale = old["scale"] or options["damping"]
    control = options["step_control"]
    rule = tagged("Doubling", scale=scale)
    if control == "authors":
        rule = tagged("Doubling", scale=scale or _AUTHORS_SCALE, relief=_AUTHORS_RELIEF)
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
    name = options["backtracking"]
    given = options["proximal_weight"]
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
