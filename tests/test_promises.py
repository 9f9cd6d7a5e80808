"""What released programs and stored states rely on.

The files in ``stored`` stand for what users have saved: add to them, and never rewrite one.
``python -m tests.test_promises`` adds new public names to the list of them.
"""

import dataclasses
import functools
import inspect
import json
import subprocess
import sys
from pathlib import Path

import pytest
import scipy.optimize
import torch
import torch.nn.functional as F

import torch_gn
import torch_gn.lightning
from tests.helpers import assert_near, flat, mlp
from torch_gn import GRLM, RGGN, MultipleShootingALM, ProxLinear, rollout

STORED = Path(__file__).parent / "stored"
CASES = {
    "rggn": RGGN,
    "rggn-cg": functools.partial(RGGN, solver="cg"),
    "rggn-minibatch": RGGN,
    "grlm": functools.partial(GRLM, refresh_every=5, c=1.0),
    "prox-linear": functools.partial(ProxLinear, solver="svrg"),
    "multiple-shooting": functools.partial(MultipleShootingALM, weight_decay=0.01),
}
PICKLED = [
    "rggn-paper",
    *(
        name + kind
        for name in ("rggn", "grlm", "prox-linear", "multiple-shooting")
        for kind in ("", "-minibatch")
    ),
]


def check_three_steps(name, model, optimizer, expected, exactly):
    """The papers' rules keep their very iterates. The others must be no worse."""
    x = torch.arange(16.0).sin().view(8, 2)

    def loss(rows):
        kind = F.l1_loss if name.startswith("prox-linear") else F.mse_loss
        return kind(model(rows), rows.prod(1, keepdim=True))

    for step in range(3):
        optimizer.step(functools.partial(loss, x[step::3] if name.endswith("minibatch") else x))
    if exactly:
        assert_near(flat(model.parameters()), expected, 1e-6)
    found = loss(x).item()
    torch.nn.utils.vector_to_parameters(expected, model.parameters())
    assert found <= 1.001 * loss(x).item()


@pytest.mark.parametrize("name", CASES)
def test_a_state_of_format_one_resumes(name):
    stored, model = torch.load(STORED / f"format-1-{name}.pt", weights_only=True), mlp(2, 3, 1)
    kind = getattr(torch_gn, stored["optimizer"]["torch_gn"]["optimizer"])
    optimizer = kind(model.parameters())
    model.load_state_dict(stored["model"])
    optimizer.load_state_dict(stored["optimizer"])
    check_three_steps(name, model, optimizer, stored["three steps later"], name == "grlm")


@pytest.mark.parametrize("name", PICKLED)
def test_a_pickled_optimizer_of_format_one_resumes(name):
    stored = torch.load(STORED / f"format-1-pickled-{name}.pt", weights_only=False)
    assert stored["optimizer"].last_step.accepted
    run = stored["model"], stored["optimizer"], stored["three steps later"]
    check_three_steps(name, *run, exactly=name == "rggn-paper")


def squares(model, x, rows):
    return F.mse_loss(model(x), x.prod(1, keepdim=True))


def equation(model, x, rows):
    x = x.clone().requires_grad_()
    (slope,) = torch.autograd.grad(model(x).sum(), x, create_graph=True)
    return (slope - x.flip(1)).square().mean() + model(x[:2].detach()).square().mean()


def steering(model, x, rows):
    states = rollout(lambda state, push: state + 0.3 * (push + state).sin(), x[0], model[0].weight)
    return (states - 1).square().sum() + model[0].weight.square().sum()


RUNS = {
    "exact": (RGGN, squares),
    "kronecker": (functools.partial(RGGN, solver="kronecker"), squares),
    "cg": (functools.partial(RGGN, solver="cg"), squares),
    "sparse": (functools.partial(RGGN, solver="sparse"), squares),
    "minibatch": (RGGN, lambda model, x, rows: squares(model, x[rows], rows)),
    "no-closure": (RGGN, squares),
    "secant": (RGGN, lambda model, x, rows: (model(x) - x[:, :1]).cosh().mean()),
    "equation": (RGGN, equation),
    "riccati": (lambda p: RGGN([next(p)]), steering),
    "grlm": (GRLM, squares),
    "prox-linear": (ProxLinear, lambda model, x, rows: F.l1_loss(model(x), x[:, :1])),
    "multiple-shooting": (CASES["multiple-shooting"], squares),
}


def train(name, model, optimizer):
    x, loss = torch.arange(64.0).sin().view(32, 2), RUNS[name][1]
    for step in range(4):
        closure = functools.partial(loss, model, x, slice(step % 2, None, 2))
        if name == "no-closure":
            optimizer.zero_grad()
            closure().backward()
        optimizer.step(None if name == "no-closure" else closure)
    return loss(model, x, slice(None)).item()


def built(name, model):
    return RUNS[name][0](model if name == "multiple-shooting" else model.parameters())


@pytest.mark.parametrize("pickled", [False, True], ids=["state_dict", "pickle"])
@pytest.mark.parametrize("name", RUNS)
@pytest.mark.parametrize("release", [2, 3])
def test_a_short_run_resumes_and_is_no_worse(release, name, pickled):
    stored = torch.load(STORED / f"format-{release}-{name}.pt", weights_only=True)
    if pickled:
        path = STORED / f"format-{release}-pickled-{name}.pt"
        model, optimizer = torch.load(path, weights_only=False)
    else:
        optimizer = built(name, model := mlp(2, 6, 1))
        model.load_state_dict(stored["model"])
        optimizer.load_state_dict(stored["optimizer"])
    assert optimizer.last_step.solver == stored["solver"]
    assert train(name, model, optimizer) <= 1.001 * stored["loss four steps later"]


def long_run(model, optimizer, closure):
    """Fresh batches for a hundred steps. Returns the mean loss."""
    generator, losses = torch.Generator().manual_seed(1), []
    for x in torch.randn(100, 64, 8, generator=generator, dtype=torch.float32):

        def loss(x=x):
            outputs = model(x.to(model[0].weight.dtype)).float()
            return F.cross_entropy(outputs, (x[:, :4] * x[:, 4:]).argmax(1))

        optimizer.zero_grad()
        losses.append(optimizer.step(loss) if closure else loss())
        if not closure:
            losses[-1].backward()
            optimizer.step()
    return sum(losses).item() / 100


@pytest.mark.parametrize("name", ["closure", "plain", "bfloat16"])
def test_a_long_run_of_kronecker_steps_of_format_two_trains_on(name):
    stored = torch.load(STORED / f"format-2-trained-{name}.pt", weights_only=True)
    model = mlp(8, 40, 40, 4).to(torch.bfloat16 if name == "bfloat16" else torch.float32)
    model.load_state_dict(stored["model"])
    (optimizer := RGGN(model.parameters())).load_state_dict(stored["optimizer"])
    assert long_run(model, optimizer, name == "closure") <= stored["mean loss of the next steps"]


def interface():
    """Each public name with its arguments: name, kind and default."""
    found = {}
    for module in (torch_gn, torch_gn.losses, torch_gn.lightning):
        for name in module.__all__:
            item = getattr(module, name)
            found[f"{module.__name__}.{name}"] = item
            if inspect.isclass(item) and issubclass(item, torch.optim.Optimizer):
                found[f"{module.__name__}.{name}.step"] = item.step
    found["torch_gn.ProxLinear.restart"] = ProxLinear.restart
    return {name: arguments(item) for name, item in found.items() if callable(item)}


def arguments(item):
    if dataclasses.is_dataclass(item):
        return [field.name for field in dataclasses.fields(item)]
    described = []
    for p in inspect.signature(item).parameters.values():
        default = "" if p.default is p.empty else f"={getattr(p.default, '__name__', p.default)!r}"
        described.append(f"{'*' * (p.kind >= p.KEYWORD_ONLY)}{p.name}{default}")
    return described


# The breaks that docs/upgrading.md lists
KEYWORDS_ONLY = [
    f"torch_gn.{kind.__name__}" for kind in (RGGN, GRLM, ProxLinear, MultipleShootingALM)
]
LIKE_SCIPY = {"torch_gn.least_squares": "least_squares", "torch_gn.curve_fit": "curve_fit"}
UPGRADED = {
    ("torch_gn.MultipleShootingALM", "params=None"): "params",
    ("torch_gn.MultipleShootingALM", "*model=None"): "params",
    ("torch_gn.MultipleShootingALM", "*weight_decay=0.1"): "*weight_decay=0.0",
}


def test_the_core_imports_neither_lightning_nor_scipy():
    names = {"lightning", "pytorch_lightning", "scipy"}
    code = f"import sys, torch_gn; print({names} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_the_public_interface_only_grows():
    promised, current = json.loads((STORED / "interface.json").read_text()), interface()
    assert current.keys() == promised.keys()
    for name, before in promised.items():
        if name in LIKE_SCIPY:
            theirs = inspect.signature(getattr(scipy.optimize, LIKE_SCIPY[name])).parameters
            order = [p.name for p in theirs.values() if p.kind == p.POSITIONAL_OR_KEYWORD]
            assert [x.partition("=")[0] for x in current[name][: len(order)]] == order
            kept = {argument.lstrip("*") for argument in before} - {"fn"}
            assert kept <= {argument.lstrip("*") for argument in current[name]}
            continue
        if name in KEYWORDS_ONLY:
            before = [before[0], *("*" + argument.lstrip("*") for argument in before[1:])]
        before = [UPGRADED.get((name, argument), argument) for argument in before]
        positional = [
            argument for argument in dict.fromkeys(before) if not argument.startswith("*")
        ]
        assert current[name][: len(positional)] == positional
        assert set(before) <= set(current[name])


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    path = STORED / "interface.json"
    known = json.loads(path.read_text()) if path.exists() else {}
    lines = [f" {json.dumps(k)}: {json.dumps(v)}" for k, v in (interface() | known).items()]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")
