import pytest
import torch

from tests.helpers import mlp
from torch_gn import RGGN
from torch_gn.objective.ranks import Ranks
from torch_gn.steps import epochs


@pytest.mark.parametrize(
    "make",
    [lambda n: torch.randn(n, 5), lambda n: torch.arange(n), lambda n: torch.rand(n, 30, 30)],
)
@pytest.mark.parametrize("size", [20, 3000])
def test_the_number_of_distinct_samples_is_estimated(make, size):
    data, seen = make(size), []
    for rows in torch.cat([torch.randperm(size)] * 2).split(100):
        seen = epochs.merge(seen, epochs.sketch(data[rows], Ranks(None, data.device))[1])
    assert epochs.distinct(seen) == pytest.approx(size, rel=0.35)


def test_repeated_noisy_samples_do_not_drive_the_held_out_error_up_under_exact_steps():
    model, x = mlp(4, 32, 32, 1), torch.randn(2200, 4)
    clean = x[:, :1].sin() + x[:, 1:2]
    y, optimizer, errors = (
        clean + 0.3 * torch.randn_like(clean),
        RGGN(model.parameters(), solver="primal"),
        [],
    )
    for _ in range(300):
        for rows in torch.randperm(200).split(50):
            optimizer.step(lambda rows=rows: (model(x[rows]) - y[rows]).square().mean())
        errors.append((model(x[200:]) - clean[200:]).square().mean().item() + 0.3**2)
    assert errors[-1] < 1.15 * errors[29]
