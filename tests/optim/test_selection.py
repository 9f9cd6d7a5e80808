"""Which method a problem gets, and what the user is told."""

import functools
import re
import types
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
import torch.utils.checkpoint

from tests.contract.common import every_optimizer, regression
from tests.helpers import assert_near, flat, mlp, run
from torch_gn import RGGN, ProxLinear, explain
from torch_gn.autograd import replacements
from torch_gn.optim.selection import NAMES, RULES, select
from torch_gn.optim.traits import Traits, Unmeasured
from torch_gn.steps.turns import Turns

MANUAL = Path(__file__).parents[2] / "docs" / "choosing.md"
NETWORK = {
    **dict.fromkeys("half modelless lacks_curvature differential structured biased".split(), False),
    **{"data": "fixed", "size": 5000, "rows": 1000, "network": True, "squares": True},
    **{"equations": 0, "pass_cost": 1e8, "exact": (True, 5e9), "trade_off": (50.0, 0.5)},
}
DEAR = {"exact": (True, 1e12)}
CASES = [
    ({"resting": True}, "none"),
    ({"gradients_only": True}, "kronecker"),
    ({"asked": "kronecker"}, "kronecker"),
    ({"constrained": True, **DEAR}, "exact"),
    ({"unrepeatable": True}, "kronecker"),
    ({"fused": True}, "kronecker"),
    ({"data": "changing", "equations": 2, "sample_price": 10.0}, "exact"),
    ({"asked": "exact", **DEAR}, "exact"),
    ({"open_decay": True, "data": "changing"}, "kronecker"),
    ({"nonsmooth": True, "data": "changing", "kinked": True}, "kronecker"),
    ({"biased": True, "data": "changing"}, "kronecker"),
    ({"nonsmooth": True}, "exact"),
    ({"bounded": True, **DEAR}, "exact"),
    ({"bounded": True, "modelless": True}, "kronecker"),
    ({"modelless": True}, "lbfgs"),
    ({"modelless": True, "half": True}, "kronecker"),
    ({"size": 5, "lacks_curvature": True}, "lbfgs"),
    ({"size": 5, "data": "changing", "network": False}, "exact"),
    ({"structured": True, **DEAR}, "exact"),
    ({"data": "unknown"}, "exact"),
    ({"data": "unknown", **DEAR}, "kronecker"),
    ({"data": "changing", "size": 200, "exact": (True, 1e9)}, "exact"),
    ({"data": "changing", "differential": True, "equations": 2, "stalled": 2}, "kronecker"),
    ({"data": "changing"}, "kronecker"),
    ({}, "exact"),
    (DEAR, "lbfgs"),
    ({"budget": 1e6, **DEAR}, "kronecker"),
]


@pytest.mark.parametrize(("case", "rule"), list(zip(CASES, RULES, strict=True)))
def test_each_rule_decides_its_case(case, rule):
    traits = Traits(**NETWORK | case[0])
    before, plan = traits.known(), select(traits, Turns())
    assert (plan.method, rule.condition in plan.reason) == (case[1], True)
    assert traits.known() == before
    other = select(traits, Turns(exact=plan.method != "exact"))
    assert (other.method != plan.method) == plan.alternates == (len(rule.methods) == 2)


def test_a_rule_that_decides_early_spares_the_measurements():
    assert select(Traits(asked="exact", equations=0), Turns()).method == "exact"
    with pytest.raises(Unmeasured):
        select(Traits(), Turns())


def table():
    rows = [
        f"| {n} | {rule.condition} | {', in turns with '.join(NAMES[m] for m in rule.methods)} |"
        for n, rule in enumerate(RULES, 1)
    ]
    return "\n".join(
        ["<!-- rules -->", "", "| | If | Then |", "| --- | --- | --- |", *rows, "", ""]
    )


def test_the_manual_has_the_table_of_the_code():
    assert table() in MANUAL.read_text(), "Run python -m tests.optim.test_selection"


@every_optimizer
def test_every_step_has_a_reason_that_the_explanation_repeats(build):
    model, _, _, closure = regression()
    optimizer, reasons = build(model.parameters()), set()
    assert "no step yet" in explain(optimizer)
    for _ in range(3):
        optimizer.step(closure)
        reasons.add(optimizer.last_step.reason)
    (resumed := build(model.parameters())).load_state_dict(optimizer.state_dict())
    assert explain(resumed) == explain(types.SimpleNamespace(optimizer=optimizer))
    assert all(" because " in reason and reason in explain(resumed) for reason in reasons)
    assert "Loss: squares." in explain(resumed)


def test_the_explanation_names_the_loss_the_costs_and_the_remedy():
    model = mlp(6, 40, 3)
    optimizer = RGGN(model.parameters())
    for x in torch.randn(8, 32, 6):
        optimizer.step(lambda x=x: F.cross_entropy(model(x), x[:, :3].argmax(1)))
    assert all(
        part in explain(optimizer) for part in ("cross-entropy", "Data: changing", "Kronecker")
    )
    assert "stochastic=False" in optimizer.last_step.reason
    run(optimizer := RGGN(model.parameters()), lambda: model(x).square().mean(), 2)
    assert re.search(r"exact step by a factorisation .* passes", explain(optimizer))
    optimizer.step()
    assert "a closure" in optimizer.last_step.reason
    with pytest.raises(TypeError, match="optimizer of torch_gn"):
        explain(torch.optim.SGD(model.parameters()))


def functions_of_torch():
    owners = torch.autograd, torch.utils.checkpoint, torch.utils.checkpoint.CheckpointFunction
    owners += (torch.nn.modules.module,)
    return [{k: v for k, v in vars(owner).items() if callable(v)} for owner in owners]


@pytest.mark.skipif(replacements.BACKWARD_ESCAPES_MODES, reason="this PyTorch needs a replacement")
@pytest.mark.parametrize("solver", ["auto", "primal", "kronecker"])
@pytest.mark.parametrize("batches", [None, [0, 1]])
def test_an_ordinary_step_replaces_no_function_of_torch(solver, batches):
    model, seen = mlp(6, 24, 3), []
    optimizer, expected = RGGN(model.parameters(), solver=solver), functions_of_torch()

    def closure(*_):
        seen.append(functions_of_torch() == expected)
        F.cross_entropy(model(x), x[:, :3].argmax(1)).backward()

    for x in torch.randn(8, 16, 6):  # noqa: B007
        assert optimizer.step(closure, batches=batches) > 0
    assert set(seen) == {True}


@pytest.mark.parametrize("solver", ["primal", "kronecker"])
def test_the_replacement_for_older_releases_gives_the_same_steps(solver, monkeypatch):
    def losses():
        model, _, _, loss = regression()
        return run(
            RGGN(model.parameters(), solver=solver), lambda: torch.autograd.backward(loss()), 3
        )

    expected, real = losses(), torch.autograd.backward
    monkeypatch.setattr(replacements, "BACKWARD_ESCAPES_MODES", True)
    assert (losses(), torch.autograd.backward) == (expected, real)


@pytest.mark.filterwarnings("ignore:None of the inputs")
def test_a_reentrant_checkpoint_around_the_whole_model_is_noticed():
    model, x, y, plain = regression()
    expected, before = run(RGGN(model.parameters()), plain, 3), functions_of_torch()
    model = regression()[0]

    def closure():
        return F.mse_loss(torch.utils.checkpoint.checkpoint(model, x, use_reentrant=True), y)

    assert run(RGGN(model.parameters()), closure, 3) == expected
    assert functions_of_torch() == before


@pytest.mark.parametrize("batches", [None, [0, 1]])
def test_a_reentrant_checkpoint_may_begin_in_the_middle_of_a_run(batches):
    def trained(begins):
        torch.manual_seed(0)
        model = mlp(6, 24, 3)
        optimizer = RGGN(model.parameters())
        for step, x in enumerate(torch.randn(20, 16, 6)):

            def closure(*_, x=x, saving=step >= begins):
                first = functools.partial(
                    torch.utils.checkpoint.checkpoint, model[0], use_reentrant=True
                )
                hidden = first(x.clone().requires_grad_()) if saving else model[0](x)
                return F.cross_entropy(model[1:](hidden), x[:, :3].argmax(1))

            optimizer.step(closure, batches=batches)
        return flat(model.parameters())

    assert_near(trained(10), trained(20))


def test_a_batch_without_a_gradient_is_a_step_that_rests():
    model, x = mlp(6, 24, 1), torch.randn(12, 16, 6)
    optimizer = ProxLinear(model.parameters())
    for step, inputs in enumerate(x):
        margin = 100 if step < 11 else -100
        optimizer.step(lambda _, a=inputs, m=margin: (m - model(a)).relu().mean(), batches=[0, 1])
    assert not optimizer.last_step.accepted
    assert "the gradient is zero" in optimizer.last_step.reason


if __name__ == "__main__":
    pattern = re.compile(r"<!-- rules -->.*?(?=<!-- end -->)", re.DOTALL)
    MANUAL.write_text(pattern.sub(lambda _: table(), MANUAL.read_text()))
