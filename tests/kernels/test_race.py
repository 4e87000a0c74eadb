import numpy as np
import pytest
from scipy import stats

from tests.kernels.backends import ALL, FAST, kernels
from tests.marking import automaton
from wepa_kernels.cpu.race import _exponential
from wepa_kernels.cpu.runtime import kernel
from wepa_kernels.reference import race as reference

TOKENS = np.array([0, 1, 2, 3, 7, 9, 10, 151_935, 2**31 - 1])
RACERS = np.array([[0, 1, 2], [3, 4, 8], [5, 5, 5], [6, 7, 0]])
WEIGHTS = np.array([[0.5, 0.5], [0.99, 0.01], [0, 0], [1, 0]], np.float32)


def noise(states, keys=2):
    return np.stack([automaton(seed, states).subkeys for seed in range(keys)])


@pytest.mark.parametrize("backend", FAST)
def test_the_fast_paths_agree(backend):
    race, exact = kernels(backend, "race"), reference.exponentials(noise(701), TOKENS)
    np.testing.assert_allclose(race.exponentials(noise(701), TOKENS, threads=2), exact, rtol=2e-6)
    found, expected = (
        each.levels(exact, RACERS, WEIGHTS).astype(int) for each in (race, reference)
    )
    assert np.abs(found - expected).max() <= 1  # rounding may tip a value over an edge
    assert (found != expected).mean() < 1e-3


def test_the_logarithm_holds_at_both_ends():
    words = np.array([0, 1, 2**31, 3_037_000_499, 3_037_000_500, 2**32 - 2, 2**32 - 1], np.uint32)
    compiled = kernel(lambda word: _exponential(word))
    exact = -np.log((words + 0.5) / 2**32)
    np.testing.assert_allclose([compiled(word) for word in words], exact, rtol=2e-6)


@pytest.mark.parametrize("backend", ALL)
def test_under_an_unrelated_key_the_odds_are_those_of_a_uniform_number(backend):
    race, edges = kernels(backend, "race"), reference.level_edges()
    exponentials = race.exponentials(noise(4096, keys=1), TOKENS)

    def fit(weights, row, chances):
        counts = np.bincount(race.levels(exponentials, RACERS, weights)[0, row] // 16, minlength=13)
        expected = 4096 * np.add.reduceat(chances, range(0, len(chances), 16))
        return stats.chi2.sf(((counts - expected) ** 2 / expected)[expected > 5].sum(), 7)

    raced, alone = -np.diff(1 / (1 + edges)), -np.diff(np.exp(-edges))
    assert min(fit(WEIGHTS, row, alone if row == 2 else raced) for row in range(4)) > 1e-3
    assert fit(WEIGHTS * 0.8, 0, raced) < 1e-3  # weights that do not sum to 1
