"""Runs that hold each class which a release has stored, as a ``state_dict`` and as a pickle.

Run as a program with a release on the path, this writes that release's missing files.
"""

import copy
import functools
import io
import itertools
import warnings
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from torch_gn import GRLM, RGGN, ProxLinear

STORED = Path(__file__).parent / "stored"
TINY, WIDE, DEEP = (2, 6, 1), (2, 40, 1), (2, 24, 24, 1)
FORMAT_TWO_CLASSES = """AdaptiveSearch Backtracking Balance BatchWatch Company Contest Course
    Doubling FixedDamping GRLMMemory KroneckerFactors MinibatchRule NoiseContest Progress
    ProxLinearMemory RGGNMemory Repeats SecantSearch ShootingMemory Solver Spectrum StallContest
    StepLength StepRecord Trend TunedDamping Tuning""".split()


def half_known(z, y):
    return F.mse_loss(z, y) + 0.1 * (z - y).cosh().mean()


def of_means(z, y):
    return F.huber_loss(z.mean(), y.mean() + 1)


def head_alone(parameters):
    return RGGN(list(parameters)[-2:])


SARAH = {"solver": "dual_gradient", "proximal_weight": 30.0, "variance_reduction": True}
# The optimizer, the widths, the loss, whether the batches change, and the steps before storing
CASES = {
    "paper": (functools.partial(RGGN, step_control="paper"), TINY, F.mse_loss, False, 4),
    "authors": (functools.partial(RGGN, step_control="authors"), TINY, F.mse_loss, False, 4),
    "fixed-damping": (functools.partial(GRLM, refresh_every=3, c=1.0), TINY, F.mse_loss, False, 4),
    "wide-spectrum": (GRLM, WIDE, F.mse_loss, False, 4),
    "casimir": (functools.partial(ProxLinear, solver="casimir"), TINY, F.l1_loss, False, 4),
    "sarah": (functools.partial(ProxLinear, **SARAH), TINY, of_means, True, 4),
    "preconditioner": (functools.partial(RGGN, solver="cg"), DEEP, F.mse_loss, False, 4),
    "first-step": (RGGN, WIDE, F.mse_loss, True, 1),
    "noisy-batches": (RGGN, WIDE, F.mse_loss, True, 20),
    "missing-curvature": (RGGN, TINY, half_known, False, 4),
    "beside-sgd": (head_alone, WIDE, F.mse_loss, False, 20),
    "kinked-batches": (ProxLinear, WIDE, F.l1_loss, True, 20),
}
PAPERS = ("paper", "authors", "fixed-damping", "sarah")
NEW_IN_TWO = ("preconditioner", "first-step", "missing-curvature", "beside-sgd")
FILES = [(n, name) for n in (1, 2, 3) for name in CASES if n > 1 or name not in NEW_IN_TWO]


def network(widths):
    layers = [m for a, b in itertools.pairwise(widths) for m in (nn.Linear(a, b), nn.Tanh())]
    return nn.Sequential(*layers[:-1])


def train(name, model, optimizer, steps):
    """Returns the loss on all data."""
    _, _, loss, changing, _ = CASES[name]
    x = (torch.arange(128.0) ** 2).sin().view(64, 2)
    y, body = x.prod(1, keepdim=True), torch.optim.SGD(model[0].parameters(), 1e-3)
    for step in range(steps):
        rows = slice(step % 4, None, 4) if changing else slice(None)
        model.zero_grad()
        optimizer.step(lambda rows=rows: loss(model(x[rows]), y[rows]).backward())
        if name == "beside-sgd":
            body.step()
    return loss(model(x), y).item()


def later(name, model, optimizer):
    """The papers' rules are followed for a few steps, and the others until their paths even out."""
    return train(name, model, optimizer, 4 if name in PAPERS else 40)


@pytest.mark.filterwarnings("ignore:RGGN knows no curvature")
@pytest.mark.parametrize("pickled", [False, True], ids=["state_dict", "pickle"])
@pytest.mark.parametrize(("release", "name"), FILES)
def test_a_stored_run_resumes_and_is_no_worse(release, name, pickled):
    stored = torch.load(STORED / f"format-{release}-class-{name}.pt", weights_only=True)
    if pickled:
        model, optimizer = torch.load(io.BytesIO(stored["pickle"].numpy()), weights_only=False)
    else:
        optimizer = CASES[name][0]((model := network(CASES[name][1])).parameters())
        model.load_state_dict(stored["model"])
        optimizer.load_state_dict(stored["optimizer"])
    start, found = train(name, model, optimizer, 0), later(name, model, optimizer)
    if release == 3 and name.endswith("batches"):  # Today's cheap steps ring at other times.
        found = train(name, model, optimizer, 20)
    if name in PAPERS:
        assert found == pytest.approx(stored["later"], rel=1e-6)
    else:  # Paths that part end at random distances, so a twentieth of the digits gained may lack.
        assert found <= stored["later"] * max(start / stored["later"], 1) ** 0.05


def test_every_class_of_format_two_is_in_a_file():
    def classes(value):
        items = value.values() if isinstance(value, dict) else ()
        return {value.get("kind of") if items else None}.union(*map(classes, items))

    paths = (path for path in STORED.glob("format-2-*") if "pickled" not in path.name)
    assert set(FORMAT_TWO_CLASSES) <= set().union(*(classes(torch.load(path)) for path in paths))


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    warnings.simplefilter("ignore")
    for case, (build, sizes, _, _, before) in CASES.items():
        torch.manual_seed(0)
        own = build((net := network(sizes)).parameters())
        train(case, net, own, before)
        state = copy.deepcopy({"model": net.state_dict(), "optimizer": own.state_dict()})
        number = state["optimizer"]["torch_gn"]["format"]
        target = STORED / f"format-{number}-class-{case}.pt"
        if (number, case) in FILES and not target.exists():
            torch.save((net, own), stream := io.BytesIO())
            state["pickle"] = torch.tensor([*stream.getvalue()], dtype=torch.uint8)
            torch.save({**state, "later": later(case, net, own)}, target)
