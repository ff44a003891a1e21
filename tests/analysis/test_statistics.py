import numpy as np
import pytest
import scipy.stats

from stackjax.analysis.statistics import mean_interval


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
def test_intervals_cover_the_mean_of_skewed_outcomes(law, count, least):
    samples = law.rvs((1500, count), np.random.default_rng(0))
    low, high = np.transpose([mean_interval(sample) for sample in samples])
    assert least <= np.mean((low <= law.mean()) & (law.mean() <= high)) <= 0.985


def test_games_of_one_draw_count_once_in_any_units():
    values = np.random.default_rng(1).exponential(size=30)
    repeated = mean_interval(1e-200 * np.repeat(values, 5), np.repeat(np.arange(30), 5))
    np.testing.assert_allclose(1e200 * np.array(repeated), mean_interval(values))
    student = scipy.stats.ttest_1samp(values, 0).confidence_interval()
    assert mean_interval(values)[0] <= student.low + 1e-12 and mean_interval(values)[1] > student.high
    assert np.isnan([mean_interval(np.ones(9)), mean_interval(values, np.zeros(30)), mean_interval([])]).all()


@pytest.mark.parametrize("values", [np.r_[np.full(7, 0.01), 3.0], np.eye(8)[0]], ids=["costs", "shares"])
def test_a_difference_of_one_sign_is_not_stopped_at_0(values):
    student = scipy.stats.ttest_1samp(values, 0).confidence_interval()
    assert mean_interval(values, is_difference=True)[0] == pytest.approx(student.low) and student.low < 0


def test_a_cost_has_no_negative_limit_and_a_share_of_all_has_an_interval():
    assert mean_interval(np.r_[np.zeros(19), 3.0])[0] == 0
    low, high = mean_interval(np.ones(160, bool))
    wilson = scipy.stats.binomtest(160, 160).proportion_ci(method="wilson")
    assert high == 1 and low == pytest.approx(wilson.low, abs=1e-3)
