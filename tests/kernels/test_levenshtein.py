from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

from testbed.algorithm_2 import algorithm_2
from tests.kernels.backends import kernels
from tests.marking import automaton
from wepa_kernels.reference import levenshtein as reference


def by_definition(costs, degree):
    """The paper's recursion, minimised over every path that could be the best."""
    tokens, states = costs.shape

    @cache
    def distance(token, path):
        if token == tokens or not path:
            return 2.0 * len(path)
        return min(
            distance(token + 1, path),
            distance(token, path[1:]) + 2,
            distance(token + 1, path[1:]) + costs[token, path[0]],
        )

    paths, best = [(state,) for state in range(states)], 0.0
    for _ in range(tokens + (tokens - 1) * (-(-states // degree) - 1)):  # no gap needs a full lap
        best = min(best, *(distance(0, path) for path in paths))
        paths = [(*p, (p[-1] + step) % states) for p in paths for step in range(1, degree + 1)]
    return best


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(
    arrays(
        float,
        st.tuples(st.integers(1, 4), st.integers(2, 4)),
        elements=st.floats(-9, 0),
        fill=st.nothing(),
    ),
    st.integers(1, 2),
)
def test_the_reference_is_the_recursive_definition(costs, degree):
    expected = by_definition(costs, degree)
    assert reference.distance(costs, degree) == pytest.approx(expected)
    baseline = algorithm_2(costs.astype(np.float32), np.arange(len(costs)), degree)
    assert baseline == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(("degree", "bits"), [(1, 0), (2, 6), (3, 0), (4, 1)])
@pytest.mark.parametrize(("backend", "states", "length"), [("cpu", 67, 90), ("triton", 5, 5)])
def test_back_ends_agree(backend, states, length, degree, bits):
    tokens, offsets = (
        np.random.default_rng(degree).integers(9, size=length),
        np.array([0, 1, length]),
    )
    subkeys = np.stack([automaton(seed, states).subkeys for seed in range(19)])
    seeds = np.array([[1, 2**32 - 1], [3, 4]], np.uint32)
    fast = kernels(backend, "levenshtein")
    for name, arguments in (
        ("distances", [subkeys]),
        ("null_distances", [seeds, range(3, 22), states]),
    ):
        expected = getattr(reference, name)(tokens, offsets, *arguments, degree, bits)
        found = getattr(fast, name)(tokens, offsets, *arguments, degree, bits, threads=2)
        np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("text", [[5] * 40, [5, 6] * 20, list(range(40))])
def test_null_keys_are_distributed_as_real_keys(text):
    fast, offsets, seeds = (
        kernels("cpu", "levenshtein"),
        np.array([0, 40]),
        np.ones((1, 2), np.uint32),
    )
    subkeys = np.stack([automaton(seed, 16).subkeys for seed in range(2000)])
    real = fast.distances(np.array(text), offsets, subkeys, 1, 0)[0]

    def likeness(tokens):
        nulls = fast.null_distances(np.array(tokens), offsets, seeds, range(2000), 16, 1, 0)[0]
        return stats.ks_2samp(real, nulls).pvalue

    assert likeness(text) > 1e-3
    if len(set(text)) < 40:  # as if equal tokens did not share their costs
        assert likeness(range(40)) < 1e-6
