import pytest

from torch_gn.steps.contest import NoiseContest, StallContest


@pytest.mark.parametrize(("noise", "share"), [(0.2, (0, 0)), (0.001, (0.001, 0.1)), (0, (0.9, 1))])
def test_exact_steps_stay_only_while_there_is_no_floor(noise, share):
    contest, exact = NoiseContest(cheap=True), 0
    for step in range(1, 4001):
        contest = contest.after(noise + step**-2)
        exact += not contest.cheap
    assert share[0] <= exact / 4000 <= share[1]


@pytest.mark.parametrize(("cheap_gain", "exact_wins"), [(1e-2, False), (1e-4, True), (0, True)])
def test_on_fixed_data_the_kind_that_gains_more_for_its_cost_goes_on(cheap_gain, exact_wins):
    contest, loss = StallContest(cheap=True, price=100.0, rival=0.3), 1.0
    for _ in range(400):
        contest = contest.after(loss)
        loss *= 1 - (cheap_gain if contest.cheap else 0.1)
    assert contest.cheap != exact_wins
