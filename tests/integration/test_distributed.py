"""Two real gloo ranks under torchrun, on the loopback interface."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F

from tests.contract.common import regression
from tests.helpers import assert_near, flat, run
from tests.integration.ranks import DETERMINISTIC, KRONECKER, SHARDS, from_gradients, setup, train
from tests.integration.test_lightning import FOUR
from torch_gn import RGGN


def launch(module, count, folder, *arguments):
    """Run a module on some ranks, and load what each has left in the folder."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "torch.distributed.run", f"--nproc-per-node={count}"]
    command += ["--master-addr=127.0.0.1", f"--master-port={port}"]
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    environment = {**os.environ, "OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": loopback}
    finished = subprocess.run(
        [*command, "-m", module, str(folder), *arguments],
        cwd=Path(__file__).parents[2],
        env=environment,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert finished.returncode == 0, finished.stderr[-6000:]
    return [torch.load(folder / f"{rank}.pt") for rank in range(count)]


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    return launch("tests.integration.ranks", 2, tmp_path_factory.mktemp("ranks"))


def alone(build, loss, samples):
    model, x, y = setup(samples)
    return train(model, build, loss, x, y)


@pytest.mark.parametrize("layout", SHARDS)
@pytest.mark.parametrize("name", DETERMINISTIC)
def test_two_ranks_equal_one_process_on_the_joined_batch(ranks, name, layout):
    assert torch.equal(ranks[0][name, layout], ranks[1][name, layout])
    assert_near(ranks[0][name, layout], alone(*DETERMINISTIC[name], sum(SHARDS[layout])), 1e-8)


@pytest.mark.parametrize("name", ["default", "group", "batches"])
def test_the_default_an_explicit_group_and_unequal_numbers_of_batches(ranks, name):
    assert torch.equal(ranks[0][name], ranks[1][name])
    assert_near(ranks[0][name], alone(RGGN, F.mse_loss, 40), 1e-8)


def test_steps_from_the_gradient_equal_one_process(ranks):
    assert torch.equal(ranks[0]["no closure"], ranks[1]["no closure"])
    assert_near(ranks[0]["no closure"], from_gradients(*setup(40)), 1e-6)


def test_a_state_that_zero_shards_equals_one_optimizer_for_each_ranks_parameters(ranks):
    model, x, y = setup(40)
    parameters = list(model.parameters())
    optimizers = [RGGN([parameters[i] for i in rank["owned"]]) for rank in ranks]
    for _ in range(30):
        model.zero_grad()
        F.mse_loss(model(x), y).backward()
        for optimizer in optimizers:
            optimizer.step()
    assert torch.equal(ranks[0]["sharded state"], ranks[1]["sharded state"])
    assert_near(ranks[0]["sharded state"], flat(parameters), 1e-6)


def test_cheap_steps_with_a_closure_keep_compiled_kernels(ranks):
    values, calls = ranks[0]["compiled"]
    assert calls == 3
    assert_near(values, alone(KRONECKER, F.mse_loss, 40), 1e-8)


def test_cheap_steps_with_a_closure_leave_the_reduction_to_ddp(ranks):
    for rank in ranks:
        (found, calls), (expected, plain_calls) = rank["hook"]
        assert torch.equal(found, expected)
        assert calls == plain_calls == 40


def test_independent_models_are_not_coupled(ranks):
    model, x, y = setup(40)
    assert_near(ranks[1]["alone"], train(model, RGGN, F.mse_loss, x[13:], y[13:]))


@pytest.mark.parametrize("name", ["svrg", "casimir"])
def test_incremental_solvers_keep_the_ranks_together(ranks, name):
    assert torch.equal(ranks[0][name], ranks[1][name])
    assert ranks[0][name][-1] < ranks[0][name][-3]


def test_other_gradients_are_still_reduced(ranks):
    model, x, y = setup(40)
    F.mse_loss(model(x), y).backward()
    assert_near(ranks[1]["foreign"], model[0].weight.grad)
    assert torch.equal(ranks[0]["backward afterwards"], ranks[1]["backward afterwards"])


@pytest.mark.parametrize("name", ["primal", "kronecker", "grlm", "prox-linear", "alm"])
def test_a_failure_on_one_rank_raises_on_all(ranks, name):
    (healthy, restored), (failing, also_restored) = (rank["errors", name] for rank in ranks)
    assert "loss is nan" in healthy[0]
    assert "loss is nan" in failing[0]
    assert all("other rank" in message for message in healthy[1:])
    assert all("KeyError" in message for message in failing[1:])
    assert restored
    assert also_restored


def test_different_or_sharded_parameters_are_refused(ranks):
    assert all("different parameters" in rank["different"] for rank in ranks)
    assert all("FSDP" in rank["fsdp"] for rank in ranks)


@pytest.mark.parametrize("manual", [False, True])
@pytest.mark.parametrize("name", FOUR)
def test_lightning_ddp_equals_one_process(ranks, name, manual):
    model, _, _, closure = regression()
    run(FOUR[name](model.parameters()), closure, 3)
    assert torch.equal(*(rank["lightning", name, manual] for rank in ranks))
    assert_near(ranks[0]["lightning", name, manual], flat(model.parameters()), 1e-8)


@pytest.mark.parametrize("form", ["whole", "batches"])
def test_a_pinn_whose_points_are_dealt_to_the_ranks_is_sampled_and_weighed(ranks, form):
    (first, sizes, weights, error), second = (rank["equations", form] for rank in ranks)
    assert torch.equal(first, second[0])
    assert all(512 <= size < 1000 for size in sizes)
    assert weights[1] >= 100
    assert error < 1e-3  # Neither rank's stretch of time holds the solution alone.
