import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cbwlc_torch.core.moments import Moments
from cbwlc_torch.oracles.neural.cusum import Cusum


def measured(values, arm=None, block=7, alike=False, arms=1):
    moments, values = Moments(arms, [alike]), np.array(values, float)[:, None]
    arm = np.zeros(len(values), int) if arm is None else arm
    for first in range(0, len(values), block):
        moments.add(arm[first : first + block], values[first : first + block])
    return moments.measures


@given(seed=st.integers(0, 999), block=st.integers(1, 50), shift=st.sampled_from([0, 1e9]))
def test_ordinary_outcomes_have_their_plain_moments(seed, block, shift):
    rng = np.random.default_rng(seed)
    values, arm = shift + rng.random(120), np.arange(120) % 3
    values[rng.integers(120)] = np.nan
    seen = measured(values, arm, block, arms=3)
    by_arm = values.reshape(-1, 3) - shift
    assert seen.mean[:, 0] - shift == pytest.approx(np.nanmean(by_arm, 0), abs=1e-5)
    assert (seen.scatter / seen.count)[:, 0] == pytest.approx(np.nanvar(by_arm, 0), abs=1e-5)
    assert seen.spread[0] == pytest.approx(np.nanstd(by_arm), abs=1e-5)


@pytest.mark.parametrize("place", [0, 1, 20, 40])
@pytest.mark.parametrize(("outlier", "stand_in"), [(1e3, 3), (-1e25, 1)])
def test_a_lone_outlier_counts_as_the_next_most_extreme(place, outlier, stand_in):
    values = [1.0, 3.0] * 20
    seen = measured([*values[:place], outlier, *values[place:]])
    assert (seen.mean.item(), seen.low.item(), seen.high.item()) == pytest.approx(
        ((80 + stand_in) / 41, 1, 3)
    )


def test_the_threshold_is_the_root_of_the_rounds_in_deviations():
    """44 rounds and 100 of grace: twelve deviations of 1, about a mean of 2."""
    assert measured([1, 3] * 22 + [13.9]).high.item() == 13.9
    assert measured([1, 3] * 22 + [14.1]).high.item() == 3


def test_a_second_large_outcome_vouches_for_both_and_a_first_click_needs_none():
    assert measured([1, 3] * 20 + [500, 500]).mean.item() == pytest.approx(1080 / 42)
    assert measured([0] * 999 + [1], alike=True).mean.item() == pytest.approx(0.001)


def test_a_lasting_change_is_dated_and_neither_noise_nor_one_surprise_is_one():
    changes, rng = Cusum(arms=2, outcomes=1, horizon=5000), np.random.default_rng(0)
    errors = rng.normal(size=(5000, 1))
    errors[1000], errors[4001::2] = 1e9, errors[4001::2] - 2
    for first in range(0, 5000, 4):
        if found := changes.watch(np.arange(4) % 2, errors[first : first + 4], first):
            break
    assert found == [(1, 0, pytest.approx(4000, abs=12))]
    assert first < 4060
