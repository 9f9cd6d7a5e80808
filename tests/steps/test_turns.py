import pytest

from torch_gn import StepRecord
from torch_gn.steps.turns import Turns


@pytest.mark.parametrize(("noise", "share"), [(0.2, (0, 0)), (0.001, (0.001, 0.1)), (0, (0.9, 1))])
def test_exact_steps_stay_only_while_there_is_no_floor(noise, share):
    turns, exact = Turns(), 0
    for step in range(1, 4001):
        turns = turns.after(bool(turns.exact), StepRecord(loss=noise + step**-2), None)
        exact += bool(turns.exact)
    assert share[0] <= exact / 4000 <= share[1]


@pytest.mark.parametrize(("cheap_gain", "exact_wins"), [(1e-2, False), (1e-4, True), (0, True)])
def test_on_fixed_data_the_kind_that_gains_more_for_its_cost_goes_on(cheap_gain, exact_wins):
    turns, loss = Turns(), 1.0
    for _ in range(400):
        step = StepRecord(loss=loss, new_loss=loss * (0.9 if turns.exact else 1 - cheap_gain))
        turns, loss = turns.after(bool(turns.exact), step, (100.0, 0.3)), step.new_loss
    assert bool(turns.exact) == exact_wins
