import numpy as np
import pytest
import scipy.stats

from stackjax.analysis.compare import compare
from stackjax.analysis.statistics import mean_interval, round_off_in


@pytest.mark.parametrize(
    ("law", "count", "least"),
    [
        (scipy.stats.norm(), 20, 0.94),
        (scipy.stats.lognorm(1), 20, 0.9),
        (scipy.stats.gamma(0.25), 20, 0.92),
        (scipy.stats.bernoulli(0.25), 20, 0.92),
        (scipy.stats.lognorm(1.5), 600, 0.93),
    ],
)
@pytest.mark.slow
def test_intervals_cover_the_mean_of_skewed_outcomes(law, count, least):
    samples = law.rvs((1500, count), np.random.default_rng(0))
    low, high = np.transpose([mean_interval(sample) for sample in samples])
    assert least <= np.mean((low <= law.mean()) & (law.mean() <= high)) <= 0.985


def test_games_of_one_draw_count_once_in_any_units():
    values = np.random.default_rng(1).exponential(size=30)
    repeated = mean_interval(1e-200 * np.repeat(values, 5), np.repeat(np.arange(30), 5))
    np.testing.assert_allclose(1e200 * np.array(repeated), mean_interval(values))
    student = scipy.stats.ttest_1samp(values, 0).confidence_interval()
    assert mean_interval(values)[0] <= student.low + 1e-12
    assert mean_interval(values)[1] > student.high


def test_no_spread_one_draw_or_no_values_give_no_interval():
    values = np.arange(30.0)
    assert np.isnan([mean_interval(np.ones(9)), mean_interval(values, np.zeros(30)), mean_interval([])]).all()


@pytest.mark.parametrize("values", [np.r_[np.full(7, 0.01), 3.0], np.eye(8)[0]], ids=["costs", "shares"])
def test_a_difference_of_one_sign_is_not_stopped_at_0(values):
    student = scipy.stats.ttest_1samp(values, 0).confidence_interval()
    assert mean_interval(values, is_difference=True)[0] == pytest.approx(student.low)
    assert student.low < 0


def test_a_cost_has_no_negative_limit():
    assert mean_interval(np.r_[np.zeros(19), 3.0])[0] == 0


@pytest.mark.parametrize("draws", [2, 3, 4, 5])
def test_few_draws_of_one_sign_stop_at_0_unless_they_are_differences(draws):
    values = np.r_[np.full(draws - 1, 0.01), 3.0]
    student = scipy.stats.ttest_1samp(values, 0).confidence_interval()
    assert mean_interval(values)[0] == 0
    assert mean_interval(-values)[1] == 0
    assert mean_interval(values, is_difference=True)[0] == pytest.approx(student.low)


def test_a_share_of_all_has_wilsons_interval():
    low, high = mean_interval(np.ones(160, bool))
    wilson = scipy.stats.binomtest(160, 160).proportion_ci(method="wilson")
    assert high == 1
    assert low == pytest.approx(wilson.low, abs=1e-3)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_round_off_makes_no_interval_and_a_small_spread_does(dtype):
    rng = np.random.default_rng(0)
    first, second = (-0.05 * (1 + np.finfo(dtype).eps * rng.integers(-4, 5, (2, 256)))).astype(dtype)
    assert np.ptp(first) > 0
    assert np.isnan(mean_interval(first)).all()
    paired = {"is_difference": True, "round_off": round_off_in(first, second)}
    assert np.isnan(mean_interval(first - second, **paired)).all()
    spread = (np.sqrt(np.finfo(dtype).eps) * 0.05 * rng.normal(size=256)).astype(dtype)
    assert np.isfinite([mean_interval(first + spread), mean_interval(spread, **paired)]).all()


def test_one_large_gain_among_small_ones_shows_no_gain():
    """Through the function that `train` and `stackjax tune` share."""
    before = np.full(12, 10.0)
    after = before - np.r_[0.01 + np.arange(11) * 1e-3, 5.0]
    student = scipy.stats.ttest_rel(after, before).confidence_interval()
    assert compare({"after": after, "before": before}, "after").changes[
        "after - before"
    ].ci_high == pytest.approx(student.high)
    assert student.high > 0
