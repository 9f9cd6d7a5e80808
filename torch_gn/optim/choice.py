"""Chooses a step's method by the first of eight rules that applies. It changes nothing.

Rules 1 and 2 need no graph. Where they give a Kronecker step, the closure can run untouched.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from torch_gn.objective.problem import Problem
from torch_gn.objective.terms import is_plain_sum
from torch_gn.optim import measuring
from torch_gn.optim.state import Progress
from torch_gn.parameters import FEW_PARAMETERS
from torch_gn.record import EXACT, KRONECKER, LBFGS
from torch_gn.solvers.quadratic.choice import SMALL_COST
from torch_gn.steps.lbfgs import history_bytes
from torch_gn.steps.method import Facts, Plan
from torch_gn.steps.minibatch import TALL

# Prices in gradient evaluations, up to which an exact step pays:
_AFFORDABLE = 100.0  # wherever there is no noise,
_AFFORDABLE_IF_QUICK = 300.0  # there too if it is over in a moment,
_AFFORDABLE_WITH_NOISE = 30.0  # and on tall batches or a PINN's fresh points
_LBFGS_STEP = 20.0  # The fewest gradient evaluations that show what L-BFGS gains
_PROPER_GAIN = 0.5  # The share of the loss that a factored step is expected to remove,
_POOR_GAIN = 0.02  # and one by conjugate gradients, or with curvature missing
_NAMES = {EXACT: "Exact steps", LBFGS: "L-BFGS steps", KRONECKER: "Kronecker steps"}


class Setup(NamedTuple):
    """What the options and the parameters say before the closure has run.

    Attributes:
        named: The method that the options name, if any.
        yields: That method is a mere default, which gives way where it would be biased.
        stochastic: Whether they say that the data changes.
        equations: Whether they ask for the steps of a PINN. None leaves that to the rules.
        nonsmooth: The exact steps are prox-linear ones.
        large_layer: A module has a matrix of more than a few weights.
        half: Some parameters have 16 bits.
        open_decay: A network has a weight decay that may be meant for AdamW.
    """

    named: str | None
    yields: bool
    stochastic: bool | None
    equations: bool | None
    nonsmooth: bool
    budget: float
    size: int
    network: bool
    large_layer: bool
    half: bool
    open_decay: bool

    @property
    def is_huge(self) -> bool:
        """Whether the history of L-BFGS would exceed the memory budget."""
        return self.network and history_bytes(self.size) > self.budget


def _plan(method: str, fact: str, **fields: float) -> Plan:
    return Plan(method, f"{_NAMES[method]}, because {fact}.").replace(**fields)


NO_CLOSURE = _plan(KRONECKER, "there is no closure", stochastic=True)
ONLY_GRAD = _plan(
    KRONECKER,
    "only .grad holds the gradient: the loss was computed before the closure, the parameters are "
    "sharded, or a Trainer clips or accumulates",
    stochastic=True,
)
_RARE_LABELS = _plan(KRONECKER, "the data changes, and some labels may be rare")


def data_changes(setup: Setup, progress: Progress) -> bool | None:
    """None until a second step has shown it."""
    if setup.stochastic is not None:
        return setup.stochastic
    if setup.named == KRONECKER or setup.half or progress.flags.unrepeatable:
        return True
    return progress.detector.changing if progress.detector.compared else None


def without_graph(setup: Setup, progress: Progress) -> Plan | None:
    """The plan for a Kronecker step, if what is known so far settles on one."""
    changing = data_changes(setup, progress)
    plan = _gradient_plan(setup, progress, changing)
    return plan and plan.replace(stochastic=bool(changing))


def _gradient_plan(setup: Setup, progress: Progress, changing: bool | None) -> Plan | None:
    flags = progress.flags
    # 1. An option names the method.
    if setup.named == KRONECKER:
        return _plan(KRONECKER, 'solver="kronecker" or decoupled_weight_decay=True asks for them')
    if setup.named == EXACT or flags.constrained:
        return None
    # 2. There is only a gradient to go on.
    if setup.half:
        return _plan(KRONECKER, "the parameters have 16 bits")
    if flags.unrepeatable:
        return _plan(KRONECKER, "the closure cannot be repeated")
    if progress.plan is not None:  # A later rule has chosen, and that still holds.
        taken_over = progress.plan.hands_over and progress.handover.exact
        return progress.plan if progress.plan.method == KRONECKER and not taken_over else None
    if flags.differentiates or flags.simulates:
        return None
    if changing is None and (setup.network or setup.large_layer):
        return _plan(KRONECKER, "a network's first step cannot know whether its data changes")
    # Reading a network's graph takes memory, so rule 5 waits for the loss to show no noise.
    if changing and setup.network and not progress.handover.exact:
        may_pay = not (flags.fused or setup.is_huge or setup.open_decay)
        return _plan(KRONECKER, "the data changes", hands_over=may_pay)
    return None


def with_graph(problem: Problem, facts: Facts, setup: Setup, changing: bool) -> Plan:
    """The plan for a problem whose graph has been read. It holds while the facts do."""
    return _graph_plan(problem, facts, setup, changing).replace(stochastic=changing, facts=facts)


def _graph_plan(problem: Problem, facts: Facts, setup: Setup, changing: bool) -> Plan:
    few = problem.size <= FEW_PARAMETERS
    pinn = _is_pinn(problem, facts, setup)
    # 1. An option names the method.
    if changing and setup.yields and measuring.is_biased(problem):
        return _RARE_LABELS
    if setup.named == EXACT:
        fact = "the optimizer or its options allow no others"
        return _plan(EXACT, fact, equations=pinn or bool(setup.equations))
    if setup.nonsmooth:
        return _prox_linear_plan(problem, changing)
    # 3. The loss is a PINN's.
    limit = _AFFORDABLE_WITH_NOISE if changing else math.inf
    if pinn and measuring.sample_price(problem, setup.budget) < limit:
        return _plan(
            EXACT, "the loss sums squares of derivatives, as a PINN's does", equations=True
        )
    # 4. There are limits, which L-BFGS cannot keep to.
    if facts.constrained:
        return _plan(EXACT, "the closure states constraints")
    if facts.bounded and not changing:
        if facts.modelless and not few:
            return _plan(KRONECKER, "there are bounds, and no model of the loss holds")
        return _plan(EXACT, "there are bounds, and the data is fixed")
    # 5. The data changes.
    if changing:
        return _changing_plan(problem, facts, setup)
    # 6. No model of the loss holds.
    if facts.modelless:
        fact = "no term of the loss is recognised" if problem.headless else _why_no_model(problem)
        return _plan(LBFGS, fact)
    # 7. The problem is small or has structure, or an exact step is affordable.
    if few and facts.lacks_curvature:
        return _until_stalled(LBFGS, "a term's curvature is missing", _LBFGS_STEP, _POOR_GAIN)
    if few or not problem.rows:
        return _plan(EXACT, "there are few parameters" if few else "the loss only has penalties")
    if solver := measuring.structure(problem):
        return _plan(EXACT, f"the problem is {'a rollout' if solver == 'riccati' else 'sparse'}")
    exact = measuring.exact_cost(problem, setup.budget)
    limit = _AFFORDABLE_IF_QUICK if exact.cost <= SMALL_COST else _AFFORDABLE
    if exact.direct and exact.price <= limit and not facts.lacks_curvature:
        return _plan(EXACT, f"the data is fixed, and {_costs(exact)}")
    # 8. Otherwise L-BFGS runs until it stalls.
    sparse = measuring.sparse_price(problem)
    factored = exact.direct or sparse < math.inf
    proper = factored and not (facts.lacks_curvature or measuring.gradients_suffice(problem))
    fact = "a term's curvature is missing" if facts.lacks_curvature else _costs(exact)
    method = KRONECKER if setup.is_huge or (setup.network and facts.uneven) else LBFGS
    price = max(min(exact.price, sparse), _LBFGS_STEP)
    return _until_stalled(method, fact, price, _PROPER_GAIN if proper else _POOR_GAIN)


def _is_pinn(problem: Problem, facts: Facts, setup: Setup) -> bool:
    if not facts.terms or facts.stalled or facts.modelless or setup.equations is False:
        return False
    return is_plain_sum(problem, squares=True)


def _changing_plan(problem: Problem, facts: Facts, setup: Setup) -> Plan:
    """Exact steps pay where they cost little, and a batch cannot lead them to fit its noise."""
    if setup.open_decay:
        return _plan(KRONECKER, "the data changes, and weight_decay is then taken as AdamW's")
    if facts.modelless or measuring.is_biased(problem):
        fact = "the data changes, and the loss's curvature is unknown or some labels may be rare"
        return _plan(KRONECKER, fact)
    if not problem.rows or (problem.size <= FEW_PARAMETERS and not setup.network):
        return _plan(EXACT, "there are few parameters")
    if not problem.is_least_squares():
        return _plan(KRONECKER, "the data changes, and the loss is no sum of squares")
    exact = measuring.exact_cost(problem, setup.budget)
    if not exact.direct or exact.price > _AFFORDABLE:
        return _plan(KRONECKER, f"the data changes, and {_costs(exact)}")
    if problem.rows >= TALL * problem.size and exact.price <= _AFFORDABLE_WITH_NOISE:
        return _plan(EXACT, "each batch has several outputs for each parameter")
    return _plan(KRONECKER, "the data changes", hands_over=not problem.differential)


def _prox_linear_plan(problem: Problem, changing: bool) -> Plan:
    if not changing:
        return _plan(EXACT, "the data is fixed")
    if measuring.is_biased(problem):
        return _RARE_LABELS
    if problem.size > FEW_PARAMETERS and problem.has_kinks():
        return _plan(KRONECKER, "the data changes, and the loss has kinks")
    return _plan(EXACT, "there are few parameters, or the loss is smooth")


def _until_stalled(method: str, fact: str, price: float, gain: float) -> Plan:
    return _plan(method, fact, hands_over=True, exact_price=price, exact_gain=gain)


def _why_no_model(problem: Problem) -> str:
    if any(p.is_complex() for p in problem.parameters.tensors):
        return "the parameters are complex"
    return "the closure or a hook changes gradients or parameters"


def _costs(exact: measuring.ExactCost) -> str:
    price = float(f"{max(exact.price, 1):.2g}")
    return f"an exact step costs about {price:,.0f} gradient evaluations"


def handed_over(plan: Plan) -> Plan:
    """A plan once exact steps have taken over."""
    if plan.stochastic:
        fact = "the loss on new batches keeps falling, and shows no floor of noise"
    else:
        fact = f"{_NAMES[plan.method]} have stalled"
    return plan.replace(method=EXACT, reason=_plan(EXACT, fact).reason)
