"""FSDP2 on real gloo ranks, against one process."""

from pathlib import Path

import pytest
import torch
from torch.distributed.checkpoint.format_utils import dcp_to_torch_save
from torch.distributed.checkpoint.state_dict import set_state_dict

from tests.helpers import assert_near
from tests.integration.shards import (
    KINDS,
    Experts,
    build,
    loss,
    network,
    resumed,
    state_bytes,
    train,
)
from tests.integration.test_distributed import launch
from torch_gn import RGGN


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("shards")


@pytest.fixture(scope="module")
def ranks(folder):
    return launch("tests.integration.shards", 2, folder, "save")


@pytest.fixture
def alone():
    model = network()
    return train(model, optimizer := build(model.parameters()), range(30)), optimizer


@pytest.mark.parametrize("name", ["plain", "closure", "lightning"])
def test_two_ranks_follow_one_process(ranks, alone, name):
    assert_near(ranks[1][name], alone[0], 1e-7)


def test_the_record_is_that_of_the_whole_model(ranks, alone):
    record = alone[1].last_step
    assert ranks[1]["norms"] == pytest.approx((record.gradient_norm, record.step_norm))


def test_each_rank_holds_about_its_share_of_the_moments(ranks, alone):
    shares = [rank["bytes"] / state_bytes(alone[1]) for rank in ranks]
    assert shares == pytest.approx([0.5] * 2, 0.2)


def test_a_rank_may_own_nothing(ranks):
    model = network()
    assert_near(
        ranks[1]["one tensor"],
        train(
            model,
            RGGN([model[2].weight], weight_decay=1e-3, decoupled_weight_decay=False),
            range(14),
        ),
        1e-7,
    )


def test_a_bad_batch_on_one_rank_raises_on_all_and_changes_nothing(ranks):
    for rank in ranks:
        message, weights = rank["bad batch"]
        assert "gradient is nan" in message
        assert torch.equal(weights, rank["plain"])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("optimizer", ["RGGN", "Kronecker"])
def test_every_kind_of_checkpoint_resumes_exactly(ranks, optimizer, kind):
    assert [rank[f"{optimizer} {kind}"] for rank in ranks] == [0, 0]


@pytest.fixture(scope="module")
def four(ranks, folder):
    return launch("tests.integration.shards", 4, folder, "resume")


@pytest.mark.filterwarnings("ignore:torch.distributed is disabled")
def test_a_checkpoint_of_two_ranks_resumes_on_one_and_on_four(four, alone, folder):
    assert_near(resumed(network(), folder / "state"), alone[0], 1e-7)
    assert_near(four[3]["resumed"], alone[0], 1e-7)


@pytest.mark.parametrize("count", [2, 4])
def test_memory_and_traffic_follow_the_manuals_formulas(ranks, four, count):
    found = {2: ranks, 4: four}[count][-1]["traffic"]
    weights, factors, tensors = 2 * 256**2, 2 * 256 * 64, 2
    assert found["mean"] + found["square"] == 8 * weights / count
    assert found["factor"] + found["basis"] == 8 * factors
    assert found["all_reduce"] == 12 / 3 * 4 * factors + 12 * 32 * tensors
    assert found["broadcast"] == 4 * factors


def test_offloaded_replicas_of_shards_follow_one_process_and_resume(four):
    model = Experts()
    assert_near(four[0]["hybrid"], train(model, build(model.parameters()), range(14)), 1e-6)
    assert [rank["hybrid resumes"] for rank in four] == [0] * 4


def test_replicas_that_round_differently_keep_the_same_bases(four):
    assert all(map(torch.equal, four[1]["bases"], four[3]["bases"]))
    assert torch.equal(four[0]["hybrid"], four[3]["hybrid"])


def test_tensor_parallel_shards_train_and_resume(four):
    start, unbroken, again = four[0]["parallel"]
    assert again == unbroken < start / 10


@pytest.mark.filterwarnings("ignore:torch.distributed is disabled")
def test_a_distributed_checkpoint_of_format_three_opens_as_the_manual_says(tmp_path):
    stored = Path(__file__).parents[1] / "stored" / "format-3-distributed"
    dcp_to_torch_save(stored, tmp_path / "whole.pt")
    optimizer = build((model := network()).parameters())
    set_state_dict(model, optimizer, **torch.load(tmp_path / "whole.pt"))
    before = loss(model, 0)
    assert [state["step"] for state in optimizer.state.values() if "basis" in state] == [15] * 6
    train(model, optimizer, range(15, 60))
    assert loss(model, 0) < before
