"""Chooses each step's method: the first rule that applies. It has no side effect."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from torch_gn.methods.lbfgs import history_bytes
from torch_gn.methods.method import Plan
from torch_gn.optim.traits import DEAR, DEAR_IF_SMALL, UNKNOWN, Traits
from torch_gn.parameters import FEW_PARAMETERS
from torch_gn.solvers.quadratic.choice import SMALL_COST
from torch_gn.steps.minibatch import TALL
from torch_gn.steps.turns import Turns

EXACT = "exact"
LBFGS = "lbfgs"
KRONECKER = "kronecker"
NONE = "none"
NAMES = {EXACT: "exact steps", LBFGS: "L-BFGS steps", KRONECKER: "Kronecker steps", NONE: "no step"}

_DEAR_SAMPLE = 30.0  # Up to this many passes, an exact step pays on tall batches or fresh points.
# What a first step may waste if the data is likely to come in batches
_MOST_WASTED = SMALL_COST / 5
_TINY = SMALL_COST / 50  # A step that is over before the interpreter's share of it

_CHEAP = 'solver="kronecker" forces cheap steps'
_EXACT = 'solver="primal", "dual" or "cg" forces exact steps'
_SAY = "stochastic=True or False says which at once"
_PRICING = (50, 2)  # Passes that finding an exact step's price can take, and on squares


class Rule(NamedTuple):
    """``methods`` is one, or two that take turns, of which the first begins."""

    methods: tuple[str, ...]
    applies: Callable[[Traits], object]
    condition: str
    remedy: str
    equations: bool = False


def _is_quick(t: Traits) -> bool:
    """Whether an exact first step loses little if batches follow, as they seldom do on squares."""
    allowed = SMALL_COST if t.squares else _MOST_WASTED
    if t.pass_cost > allowed / _PRICING[t.squares]:
        return False  # Even its price would take too long to find.
    return t.affordable and t.cost <= allowed


def _is_within(t: Traits, passes: float) -> bool:
    return t.squares and t.direct and t.price <= passes


def _suits_equations(t: Traits) -> bool:
    if t.equations in (0, t.stalled):
        return False
    return bool(t.asked) or t.sample_price < (float("inf") if t.fixed else _DEAR_SAMPLE)


def _suits_lbfgs(t: Traits) -> bool:
    if t.changing or t.half or not t.modelless:
        return False
    return t.fixed or t.pass_cost < _TINY / 2


def _suits_bounds(t: Traits) -> bool:
    if not t.bounded or t.changing or t.half:
        return False
    return (t.fixed or not t.network) and (t.few or not t.modelless)


def _is_kinked_network(t: Traits) -> bool:
    if not t.nonsmooth or t.fixed or t.few or not t.kinked:
        return False
    return t.changing or t.rows * t.size * min(t.rows, t.size) > _TINY


RULES = (
    Rule(
        (NONE,),
        lambda t: t.resting,
        "the gradient is zero, every lr is zero, or nothing has changed since the run converged",
        "other data, parameters or rates start it again",
    ),
    Rule(
        (KRONECKER,),
        lambda t: t.gradients_only,
        "there is only .grad to go on: no closure, a finished loss, sharded parameters, or a "
        "Trainer that clips or accumulates",
        "a closure that computes the loss allows exact steps",
    ),
    Rule(
        (KRONECKER,),
        lambda t: t.asked == KRONECKER,
        'solver="kronecker" or decoupled weight decay asks for them',
        "without that option RGGN chooses",
    ),
    Rule(
        (EXACT,),
        lambda t: t.constrained,
        "the closure states constraints",
        "each step minimises their augmented Lagrangian, and updates the multipliers",
    ),
    Rule(
        (KRONECKER,),
        lambda t: t.unrepeatable,
        "the closure cannot be repeated: it draws its batch, or uses a graph from outside",
        "exact steps need one that computes the same loss in each call of a step",
    ),
    Rule(
        (KRONECKER,),
        lambda t: t.fused,
        "the network has attention or recurrent layers, and its data may change",
        "stochastic=False allows exact steps at once",
    ),
    Rule(
        (EXACT,),
        lambda t: t.balanced or _suits_equations(t),
        "balance=True is set, or the loss sums squared derivatives and has not stalled, as a "
        f"PINN's does (on changing data, a step may cost {_DEAR_SAMPLE:.0f} passes)",
        "balance=False leaves the terms unweighted",
        equations=True,
    ),
    Rule(
        (EXACT,),
        lambda t: t.asked == EXACT,
        "the optimizer or its options allow no others",
        "RGGN and ProxLinear choose for themselves under their default solver and rules",
    ),
    Rule(
        (KRONECKER,),
        lambda t: t.open_decay and not t.fixed,
        "the data may change, and a network's weight_decay is then taken as AdamW's",
        "decoupled_weight_decay=False makes it a penalty, which allows exact steps",
    ),
    Rule(
        (KRONECKER,),
        _is_kinked_network,
        f"ProxLinear has over {FEW_PARAMETERS} parameters, a kinked loss, and data that may change",
        'solver="exact" or "casimir" keeps the subproblem',
    ),
    Rule(
        (KRONECKER,),
        lambda t: t.changing and t.biased,
        "the data changes, and the loss's curvature depends on the labels or is not known",
        "exact steps would give rare labels too little weight",
    ),
    Rule((EXACT,), lambda t: t.nonsmooth, "ProxLinear can afford them", "RGGN has cheaper ones"),
    Rule(
        (EXACT,),
        _suits_bounds,
        "there are bounds, which L-BFGS cannot keep to, and the data does not change",
        _CHEAP,
    ),
    Rule(
        (KRONECKER,),
        lambda t: t.bounded and not t.changing,
        "there are bounds, and no model of the loss holds or a network's data may change",
        "composite() declares a convex loss",
    ),
    Rule(
        (LBFGS,),
        _suits_lbfgs,
        "the data is fixed and no model of the loss holds: no term is recognised, the closure "
        "edits gradients or parameters, or these are complex",
        "composite() declares a convex loss",
    ),
    Rule(
        (KRONECKER,),
        lambda t: t.half or t.modelless,
        "the parameters have 16 bits, or no model of the loss holds and the data may change",
        "exact steps need 32 bits, and composite() declares a convex loss",
    ),
    Rule(
        (LBFGS, EXACT),
        lambda t: t.few and not t.changing and t.lacks_curvature,
        "there are few parameters, and a term's curvature is missing",
        "composite() declares a convex term",
    ),
    Rule(
        (EXACT,),
        lambda t: (t.few and not (t.changing and t.network)) or not t.rows,
        f"there are only penalties, or up to {FEW_PARAMETERS} parameters that are not a network's "
        "on changing data",
        _CHEAP,
    ),
    Rule(
        (EXACT,),
        lambda t: not t.changing and t.structured,
        "the problem is a rollout, or sparse enough to be factored",
        _CHEAP,
    ),
    Rule(
        (EXACT,),
        lambda t: t.data == UNKNOWN and _is_quick(t),
        "a first step cannot know whether the data changes, and an exact one takes only a moment",
        _SAY,
    ),
    Rule(
        (KRONECKER,),
        lambda t: t.data == UNKNOWN,
        "a first step cannot know whether the data changes, and an exact one would take long",
        _SAY,
    ),
    Rule(
        (EXACT,),
        lambda t: t.changing and _is_within(t, _DEAR_SAMPLE) and t.rows >= TALL * t.size,
        f"the data changes, the loss is a sum of squares with {TALL} outputs for each parameter, "
        f"and an exact step costs up to {_DEAR_SAMPLE:.0f} passes",
        _CHEAP,
    ),
    Rule(
        (KRONECKER,),
        lambda t: t.changing and (t.differential or not _is_within(t, DEAR)),
        "the data changes, and the loss holds derivatives or is no sum of squares, or an exact "
        f"step costs over {DEAR:.0f} passes",
        "if only dropout or a weight in the loss changes, stochastic=False allows exact steps",
    ),
    Rule(
        (KRONECKER, EXACT),
        lambda t: t.changing,
        "the data changes, and exact steps pay only while the loss shows no floor of noise",
        f"{_CHEAP}, and {_EXACT}",
    ),
    Rule(
        (EXACT,),
        lambda t: t.affordable and not t.lacks_curvature,
        f"the data is fixed, no curvature is missing, and a factored step costs up to {DEAR:.0f} "
        f"passes, or up to {DEAR_IF_SMALL:.0f} within a fraction of a second",
        _CHEAP,
    ),
    Rule(
        (LBFGS, EXACT),
        lambda t: not t.network or (history_bytes(t.size) <= t.budget and not t.uneven),
        "the data is fixed, and an exact step is dear or lacks a term's curvature",
        f"{_EXACT}, and composite() declares a convex term",
    ),
    Rule(
        (KRONECKER, EXACT),
        lambda t: True,
        "the data is fixed, an exact step is dear, and the groups of a network differ in lr or "
        "the history of L-BFGS would not fit",
        f"{_EXACT}, and one lr and a larger memory_budget allow L-BFGS",
    ),
)


def select(traits: Traits, turns: Turns) -> Plan:
    """The plan for a step, from what the problem is and whose turn it is."""
    rule = next(rule for rule in RULES if rule.applies(traits))
    method, *others = rule.methods
    if others and turns.exact is not None and turns.exact != (method == EXACT):
        method, *others = reversed(rule.methods)
    turn = "".join(f", in turns with {NAMES[other]} by what each gains" for other in others)
    reason = f"It takes {NAMES[method]}{turn}, because {rule.condition}; {rule.remedy}."
    trade_off = traits.trade_off if others and not traits.changing else None
    return Plan(method, reason, traits.changing, rule.equations, bool(others), trade_off)
