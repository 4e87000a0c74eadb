import numpy as np
import pytest
from scipy import stats

from wepa_serve.measuring import intervals


@pytest.mark.parametrize(("hits", "count"), [(0, 1), (0, 20), (3, 20), (64, 64), (52, 100)])
def test_the_intervals_are_scipys(hits, count):
    expected = stats.binomtest(hits, count).proportion_ci(method="wilson")
    found = intervals.share(np.arange(count) < hits)
    assert (found["low"], found["high"]) == pytest.approx(expected)
    assert intervals.median(range(count))["low"] == max(0, stats.binom.ppf(0.025, count, 0.5) - 1)
