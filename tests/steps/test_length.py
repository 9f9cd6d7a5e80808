import pytest

from torch_gn.steps.contest import NoiseContest, StallContest
from torch_gn.steps.length import StepLength, layer_shape, usual_norm


def after(steps, rate):
    rule = StepLength()
    for step in range(steps):
        rule = rule.after([rate(step)], stochastic=True)
    return rule.length(stochastic=True)


def test_the_length_falls_by_itself_unless_a_scheduler_is_at_work():
    assert after(16_000, lambda _: 1.0) == pytest.approx(after(4000, lambda _: 1.0) / 2, rel=0.02)
    assert after(4000, lambda step: 0.9 ** (step // 100)) > 2 * after(4000, lambda _: 1.0)


def test_a_loss_that_passes_through_zero_does_not_stop_the_steps():
    rule = StepLength(steps=100, slope=1.0)
    for loss in (1.0, -0.5, *[0.0] * 500):
        rule = rule.observed(loss)
    assert rule.length(stochastic=True) == StepLength(steps=100).length(stochastic=True)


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


@pytest.mark.parametrize(
    ("shape", "size", "expected"),
    [
        ((8, 64, 64), 14, (512, 64)),
        ((8, 64, 64), 2.5, (8, 64, 64)),
        ((1, 64, 3, 3), 1, (1, 64, 3, 3)),
        ((96, 3, 16, 16), 14, (96, 3, 16, 16)),
    ],
    ids=["experts", "long kernel", "one channel", "patches"],
)
def test_a_stack_of_matrices_is_told_from_a_kernel(shape, size, expected):
    assert layer_shape(shape, size * usual_norm(shape)) == expected
