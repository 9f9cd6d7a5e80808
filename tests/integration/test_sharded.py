"""FSDP2 on real gloo ranks, against one process."""

import pytest
import torch

from tests.helpers import assert_near
from tests.integration.shards import build, network, resumed, state_bytes, train
from tests.integration.test_distributed import launch
from torch_gn import RGGN


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("shards")


@pytest.fixture(scope="module")
def ranks(folder):
    return launch("shards", 2, folder, "save")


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


@pytest.mark.filterwarnings("ignore:torch.distributed is disabled")
@pytest.mark.usefixtures("ranks")
def test_a_checkpoint_of_two_ranks_resumes_on_one_and_on_three(alone, folder):
    assert_near(resumed(network(), folder / "state"), alone[0], 1e-7)
    assert_near(launch("shards", 3, folder, "resume")[2], alone[0], 1e-7)
