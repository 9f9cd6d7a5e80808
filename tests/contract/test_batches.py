import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from tests.contract.common import OPTIMIZERS, every_optimizer, regression
from tests.helpers import assert_near, flat, mlp, run
from torch_gn import GRLM, RGGN, composite

EXACT = {name: build for name, build in OPTIMIZERS.items() if "casimir" not in name}
LOSSES = {
    "mse": F.mse_loss,
    "class weights": lambda z, y: F.cross_entropy(z, y.argmax(1), z.new_tensor([1.0, 3.0])),
    "penalty": lambda z, y: F.huber_loss(z, y) + z[:, 0].square().mean(),
}


@pytest.mark.parametrize("loss", LOSSES.values(), ids=LOSSES)
@pytest.mark.parametrize("samples", [11, 35])
@pytest.mark.parametrize("name", EXACT)
def test_unequal_batches_give_the_full_batch_step(name, samples, loss):
    options = {"inner_tolerance": 1e-11, "inner_iterations": 300} if name == "rggn-cg" else {}
    whole, x, y, _ = regression(samples)
    expected = run(EXACT[name](whole.parameters(), **options), lambda: loss(whole(x), y), 3)
    model = regression()[0]
    loader = DataLoader(TensorDataset(x, y), batch_size=samples // 2)
    optimizer = EXACT[name](model.parameters(), **options)
    found = run(optimizer, lambda batch: loss(model(batch[0]), batch[1]), 3, batches=loader)
    assert_near(found, expected, 1e-7)
    # In float32, rounding can end one of multiple shooting's inner loops an iteration sooner.
    coarse = name == "alm" and x.dtype == torch.float32
    assert_near(flat(model.parameters()), flat(whole.parameters()), 0.05 if coarse else 1e-6)


@pytest.mark.parametrize(
    "loss",
    [
        lambda r, _: r.square().sum() * (1 / (2 * len(r))),
        lambda r, _: 0.5 * r.square().sum(1).mean(),
        lambda r, y: (r.square() * (y > 0)).sum() / (y > 0).sum(),
        lambda r, _: composite(lambda v: v.cosh().mean(), r),
        lambda r, y: F.cross_entropy(r, torch.where(y[:, 0] > 0, 1, -100)),
    ],
)
def test_a_batch_counts_for_what_its_loss_divides_by(loss):
    model, x, y, _ = regression()
    y[:3, 0] = -1
    expected, parts = loss(model(x) - y, y).item(), [slice(3), slice(3, 20), slice(20, None)]
    found = RGGN(model.parameters()).step(lambda i: loss(model(x[i]) - y[i], y[i]), batches=parts)
    assert found.item() == pytest.approx(expected)


def test_a_slowly_changing_loss_on_fixed_data_is_no_mini_batch_but_dropout_is():
    model, x, y, closure = regression()
    optimizer = RGGN(model.parameters())
    for step in range(4):
        optimizer.step(lambda step=step: closure() * 1.001**step)
        assert not optimizer.last_step.stochastic
    optimizer.step(lambda: F.mse_loss(F.dropout(model(x), 0.001), y))
    assert optimizer.last_step.stochastic


def test_summed_losses_count_each_batch_once():
    model, x, y, _ = regression()
    parts = [slice(20), slice(20, None)]
    before = F.mse_loss(model(x), y, reduction="sum").item()
    optimizer = RGGN(model.parameters())
    loss = optimizer.step(
        lambda i: F.mse_loss(model(x[i]), y[i], reduction="sum") / 2, batches=parts
    )
    assert loss.item() == pytest.approx(before / 4)


@every_optimizer
@pytest.mark.parametrize("generator", [None, torch.Generator()])
def test_a_shuffled_loader_is_one_objective(build, generator):
    model, x, y, closure = regression()
    loader = DataLoader(TensorDataset(x, y), batch_size=13, shuffle=True, generator=generator)
    optimizer = build(model.parameters())
    losses = run(optimizer, lambda b: F.mse_loss(model(b[0]), b[1]), 8, batches=loader)
    assert not optimizer.last_step.stochastic
    assert closure() < 0.8 * losses[0]


@every_optimizer
@pytest.mark.parametrize("size", [1, 20])
def test_a_stream_of_noisy_mini_batches_trains(build, size):
    if size == 1 and build is OPTIMIZERS["grlm-fixed"]:
        build = OPTIMIZERS["grlm"]  # The paper's algorithm has no safeguard.
    model, x, y, closure = regression(130)
    noisy = y + 0.1 * torch.randn_like(y)
    optimizer, first = build(model.parameters()), closure().item()
    for _ in range(2 if size == 1 else 12):
        for rows in torch.randperm(130).split(size):
            optimizer.step(lambda rows=rows: F.mse_loss(model(x[rows]), noisy[rows]))
    assert closure() < 0.7 * first


def test_detection_follows_the_data_and_can_be_overridden():
    model, x, y, _ = regression()

    def modes(optimizer, slices):
        found = []
        for rows in slices:
            optimizer.step(lambda rows=rows: F.mse_loss(model(x[rows]), y[rows]))
            found.append(optimizer.last_step.stochastic)
        return found

    a, b = slice(12), slice(12, None)
    assert modes(RGGN(model.parameters()), [a, a, b, b, b, b]) == [
        False,
        False,
        True,
        True,
        False,
        False,
    ]
    assert all(modes(RGGN(model.parameters()), ([a] * 5 + [b] * 5) * 3)[15:])
    assert modes(RGGN(model.parameters(), stochastic=False), [a, b]) == [False, False]
    assert modes(RGGN(model.parameters(), stochastic=True), [a, a]) == [True, True]


def _held_out_error(noise, steps, make):
    torch.manual_seed(0)
    model, x = mlp(2, 16, 16, 1), 2 * torch.rand(steps + 10, 64, 2) - 1
    clean = torch.sin(3 * x[..., :1]) * x[..., 1:]
    y, optimizer = clean + noise * torch.randn_like(clean), make(model.parameters())
    for i in range(steps):

        def closure(i=i):
            optimizer.zero_grad()
            loss = F.mse_loss(model(x[i]), y[i])
            loss.backward()
            return loss

        optimizer.step(closure)
    return F.mse_loss(model(x[steps:]), clean[steps:]).item()


@pytest.mark.parametrize(("noise", "factor"), [(0.3, 1.0), (0.0, 0.01)])
def test_one_default_serves_noisy_and_noise_free_batches(noise, factor):
    adam = min(
        _held_out_error(noise, 400, lambda p, lr=lr: torch.optim.Adam(p, lr))
        for lr in (1e-3, 3e-3, 1e-2)
    )
    assert _held_out_error(noise, 400, RGGN) < factor * adam


@pytest.mark.parametrize("name", ["rggn", "grlm", "prox-linear"])
def test_a_classifier_learns_from_tiny_batches(name):
    labels = torch.randint(10, (300, 4))
    x = 0.3 * torch.randn(10, 100)[labels] + torch.randn(300, 4, 100)
    model = nn.Sequential(nn.Linear(100, 64), nn.ReLU(), nn.Linear(64, 10))
    optimizer = OPTIMIZERS[name](model.parameters())
    for i in range(200):
        optimizer.step(lambda i=i: F.cross_entropy(model(x[i]), labels[i]))
    assert F.cross_entropy(model(x[200:].flatten(0, 1)), labels[200:].flatten()) < 2


def test_small_batches_do_not_suppress_a_rare_class():
    x, model = torch.randn(600, 32, 2), nn.Linear(2, 1)
    y, optimizer = torch.bernoulli((x[..., :1] - 5).sigmoid()), RGGN(model.parameters())
    for i in range(len(x)):
        optimizer.step(lambda i=i: F.binary_cross_entropy_with_logits(model(x[i]), y[i]))
    assert 0.6 < model(x).sigmoid().mean() / y.mean() < 1.5


@pytest.mark.parametrize("kind", [RGGN, GRLM])
@pytest.mark.parametrize(
    ("loss", "mean"),
    [(F.mse_loss, torch.clone), (F.binary_cross_entropy_with_logits, torch.sigmoid)],
)
def test_a_label_that_few_batches_hold_keeps_its_weight(kind, loss, mean):
    x, y = torch.randn(1000, 8, 3), torch.zeros(1000, 8)
    y[29::30, 0] = 1
    w, b = torch.zeros(3, requires_grad=True), torch.tensor(0.5, requires_grad=True)
    optimizer, means = kind([w, b]), []
    for i in range(len(x)):
        optimizer.step(lambda i=i: loss(x[i] @ w + b, y[i]))
        means.append(mean(x[:50] @ w + b).mean().item())
    assert optimizer.last_step.solver != "kronecker"
    assert 0.7 < sum(means[500:]) / 500 / y.mean() < 1.4


def test_grlm_keeps_the_mean_of_rare_counts():
    x, y = torch.randn(1000, 8), torch.poisson(torch.full((1000, 8), 0.0125))
    w = torch.tensor([0.5, 0.0], requires_grad=True)
    optimizer, means = GRLM([w]), []
    for i in range(len(x)):
        optimizer.step(lambda i=i: F.poisson_nll_loss(w[0] + w[1] * x[i], y[i]))
        means.append((w[0] + w[1] * x[:50]).exp().mean().item())
    assert 0.7 < sum(means[400:]) / 600 / y[400:].mean() < 1.4


def test_tall_batches_solve_a_badly_scaled_linear_fit():
    z, model = torch.randn(400, 64, 3), nn.Linear(3, 1)
    x = z * torch.tensor([1, 10, 500]) + torch.tensor([3, 40, 1500])
    y = z @ torch.tensor([[30.0], [-20], [10]]) + 100 + torch.randn(400, 64, 1)
    optimizer = RGGN(model.parameters())
    for i in range(len(x)):
        optimizer.step(lambda i=i: F.mse_loss(model(x[i]), y[i]))
    assert F.mse_loss(model(x), y) < 1.1


def test_mini_batches_move_weights_that_start_at_zero():
    w, x = torch.zeros(3, requires_grad=True), torch.randn(200, 16, 3)
    optimizer = RGGN([w], stochastic=True)
    for batch in x:
        optimizer.step(lambda batch=batch: (batch @ w - batch.sum(1)).square().mean())
    assert_near(w, torch.ones(3), 1e-2)


class Jittered(TensorDataset):
    def __getitem__(self, index):
        x, y = super().__getitem__(index)
        return x + 0.1 * torch.randn_like(x), y


def test_persistent_workers_give_every_pass_the_same_data():
    (model, x, y, _), sums = regression(), []
    loader = DataLoader(Jittered(x, y), 24, shuffle=True, num_workers=1, persistent_workers=True)

    def closure(batch):
        sums.append(float(batch[0].sum()))
        return F.mse_loss(model(batch[0]), batch[1])

    RGGN(model.parameters(), stochastic=False).step(closure, batches=loader)
    assert len(sums) > 2
    assert len(set(sums)) == 1
