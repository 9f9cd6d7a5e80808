"""A run that was stored with an ``lr`` or a decay goes on with the meaning that those had.

Run as a program with a release on the path, this writes that release's missing files.
"""

import copy
import io
import warnings
from pathlib import Path
from typing import NamedTuple

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from torch_gn import GRLM, RGGN, ProxLinear

STORED = Path(__file__).parent / "stored"


class Mixed(nn.Module):
    """A sparse table, a convolution, a complex matrix, and an input side of several blocks."""

    def __init__(self):
        super().__init__()
        self.table = nn.Embedding(16, 4, sparse=True)
        self.convolution = nn.Conv1d(1, 17, 1)
        self.phases = nn.Parameter(torch.randn(8, 4, dtype=torch.complex64) / 4)
        self.unread = nn.Linear(2, 2)
        self.head = nn.Linear(144, 4)

    def forward(self, x):
        codes = (x[:, :4] > 0).long() @ torch.tensor([1, 2, 4, 8])
        waves = (x.to(self.phases.dtype) @ self.phases).abs()
        features = self.convolution(x[:, None]).tanh().flatten(1)
        return self.head(torch.cat([features, waves, self.table(codes)], 1))


def perceptron():
    return nn.Sequential(nn.Linear(8, 24), nn.Tanh(), nn.Linear(24, 4))


def two_groups(parameters):
    *body, weight, bias = parameters
    return RGGN([{"params": body, "lr": 0.1, "momentum": 0.8}, {"params": [weight, bias]}], lr=2.0)


class Case(NamedTuple):
    build: object
    loop: str = "plain"
    model: object = perceptron
    factor: float = 1.0  # On lr in each step


CASES = {
    "plain": Case(RGGN),
    "closure": Case(RGGN, "closure"),
    "bfloat16": Case(RGGN, model=lambda: perceptron().bfloat16()),
    "mixed": Case(RGGN, model=Mixed),
    "low-rate": Case(lambda p: RGGN(p, lr=0.05)),
    "groups": Case(two_groups),
    "decaying-rate": Case(RGGN, factor=0.99),
    "penalty": Case(lambda p: RGGN(p, weight_decay=0.03)),
    "decoupled": Case(lambda p: RGGN(p, weight_decay=1.0, decoupled_weight_decay=True)),
    "exact-rate": Case(lambda p: RGGN(p, weight_decay=0.03, lr=0.3, step_control="paper"), "fixed"),
    "grlm-rate": Case(
        lambda p: GRLM(p, refresh_every=3, c=1.0, lr=0.5), "fixed", lambda: nn.Linear(8, 4)
    ),
    "prox-rate": Case(
        lambda p: ProxLinear(p, proximal_weight=3.0, lr=0.5), "fixed", lambda: nn.Linear(8, 4)
    ),
}

HELD_BACK = ("low-rate", "decaying-rate", "penalty", "decoupled")


def built(name):
    torch.manual_seed(0)
    torch.set_default_dtype(torch.float32)
    model = CASES[name].model()
    return model, CASES[name].build(model.parameters())


def train(name, model, optimizer, seed):
    """Returns the mean loss, the length of the path and the last norm of the weights."""
    case, generator = CASES[name], torch.Generator().manual_seed(seed)
    batches = torch.randn(100, 64, 8, generator=generator, dtype=torch.float32)
    losses, path = [], 0.0
    for x in batches[:1].expand(3, -1, -1) if case.loop == "fixed" else batches:

        def loss(x=x):
            outputs = model(x.bfloat16() if name == "bfloat16" else x).float()
            if case.loop == "fixed":
                return F.mse_loss(outputs, x[:, :4] * x[:, 4:])
            return F.cross_entropy(outputs, (x[:, :4] * x[:, 4:]).argmax(1))

        optimizer.zero_grad()
        if case.loop == "plain":
            losses.append(loss())
            losses[-1].backward()
            optimizer.step()
        else:
            losses.append(optimizer.step(loss))
        path += optimizer.last_step.step_norm
        for group in optimizer.param_groups:
            group["lr"] *= case.factor
    norm = sum(p.detach().abs().float().square().sum() for p in model.parameters()).sqrt()
    return {"loss": sum(losses).item() / len(losses), "path": path, "norm": norm.item()}


@pytest.mark.parametrize("pickled", [False, True], ids=["state_dict", "pickle"])
@pytest.mark.parametrize("name", CASES)
def test_a_run_of_format_three_goes_on_as_it_would_have(name, pickled):
    stored = torch.load(STORED / f"format-3-trained-{name}.pt", weights_only=True)
    model, optimizer = built(name)
    if pickled:
        saved, optimizer = torch.load(io.BytesIO(stored["pickle"].numpy()), weights_only=False)
        for own, parameter in zip(model.named_parameters(), saved, strict=True):
            module, _, attribute = own[0].rpartition(".")
            setattr(model.get_submodule(module), attribute, parameter)
    else:
        optimizer = type(optimizer)([{"params": g["params"]} for g in optimizer.param_groups])
        model.load_state_dict(stored["model"])
        optimizer.load_state_dict(stored["optimizer"])
    found, expected = train(name, model, optimizer, 1), stored["later"]
    if CASES[name].loop == "fixed":
        assert found == pytest.approx(expected, rel=1e-4)
    else:  # Cheap steps follow today's rule, under which free weights grow faster.
        assert found["loss"] <= 1.05 * expected["loss"]
        assert found["path"] > expected["path"] / 2
        if name in HELD_BACK:
            assert found["path"] < 2 * expected["path"]
            assert found["norm"] < 1.25 * expected["norm"]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for case in CASES:
        net, own = built(case)
        train(case, net, own, 0)
        state = copy.deepcopy({"model": net.state_dict(), "optimizer": own.state_dict()})
        target = STORED / f"format-{state['optimizer']['torch_gn']['format']}-trained-{case}.pt"
        if not target.exists():
            torch.save(([*net.parameters()], own), stream := io.BytesIO())
            state["pickle"] = torch.tensor([*stream.getvalue()], dtype=torch.uint8)
            torch.save({**state, "later": train(case, net, own, 1)}, target)
