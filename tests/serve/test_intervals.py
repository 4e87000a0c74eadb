import numpy as np
import pytest
from scipy import stats

from wepa_serve.measuring import intervals, quality


@pytest.mark.parametrize(("hits", "count"), [(0, 1), (0, 20), (3, 20), (64, 64), (52, 100)])
def test_the_intervals_are_scipys(hits, count):
    expected = stats.binomtest(hits, count).proportion_ci(method="wilson")
    found = intervals.share(np.arange(count) < hits)
    assert (found["low"], found["high"]) == pytest.approx(expected)
    assert intervals.median(range(count))["low"] == max(0, stats.binom.ppf(0.025, count, 0.5) - 1)


@pytest.mark.parametrize("count", [5, 12, 100])
def test_the_interval_of_a_mean_is_students(count):
    values = np.random.default_rng(0).normal(size=count)
    found = intervals.mean(values, 0.005)
    expected = stats.ttest_1samp(values, 0).confidence_interval(0.99)
    assert found["high"] - found["low"] == pytest.approx(expected.high - expected.low, rel=0.02)


def test_the_difference_of_two_shares_is_newcombes_own_example():
    found = intervals.difference_of_shares(np.arange(70) < 56, np.arange(80) < 48, 0.025)
    assert (found["low"], found["high"]) == pytest.approx((0.0524, 0.3339), abs=1e-4)


@pytest.mark.parametrize(
    ("text", "answer", "is_right"),
    [
        ("48 + 24 is $1,072.00.", "1072", True),
        ("72 less 2 is 70", "72", False),
        ("It is PARIS.", "Paris", True),
        ("A comparison", "Paris", False),
    ],
)
def test_which_answers_are_right(text, answer, is_right):
    assert quality.is_right(text, answer) == is_right


def test_which_answers_loop():
    assert quality.loops([*range(30), *[1, 2, 3] * 20])
    assert not quality.loops([*range(30), *range(20)])
