import numpy as np
import pytest
from scipy import stats

from tests.kernels.backends import FAST, kernels
from tests.marking import automaton, key
from wepa_kernels.layout import LEVELS
from wepa_kernels.reference import noise
from wepa_vllm import Key
from wepa_vllm.automata.ring import Ring

PINNED_KEY = Key(bytes(range(32)))
PINNED_STATES, PINNED_TOKENS = [0, 1, 4095], [0, 1, 2, 3, 151_935]
PINNED_WORDS = [
    [0xD5AA3E45, 0x17B0A8FE, 0xFED6F5BA, 0x7362EC64, 0xE2AB3A55],
    [0x14223F28, 0xAED1EFA8, 0xDFC068A1, 0x2887DDF1, 0x18CFCE30],
    [0xB57BE843, 0xA5E16222, 0x3CAE5C70, 0x01CC4C88, 0x61845829],
]


@pytest.mark.parametrize(
    ("counter", "philox_key", "expected"),
    [  # the known answers that come with Random123
        ((0,) * 4, (0, 0), [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]),
        ((0xFFFFFFFF,) * 4, (0xFFFFFFFF,) * 2, [0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD]),
    ],
)
def test_philox_known_answers(counter, philox_key, expected):
    assert noise.philox(counter, philox_key).tolist() == expected


def test_pinned_noise_and_id():
    assert PINNED_KEY.id == "wk-955539419aff8223"
    expected = (np.array(PINNED_WORDS) + 0.5) / 2**32
    assert (PINNED_KEY.noise(PINNED_STATES, PINNED_TOKENS) == expected).all()


def test_pinned_words_on_cpu():
    out = np.empty(4096, np.uint32)
    for token, expected in zip(PINNED_TOKENS, np.transpose(PINNED_WORDS), strict=True):
        kernels("cpu", "noise").token_words(Ring(bytes(range(32))).subkeys, token, out)
        assert (out[PINNED_STATES] == expected).all()


def test_pinned_words_in_triton():
    from tests.kernels.probe import token_words

    columns = Ring(bytes(range(32))).subkeys[:, PINNED_STATES]
    assert token_words(columns, np.array(PINNED_TOKENS)).tolist() == PINNED_WORDS


@pytest.mark.parametrize("backend", FAST)
@pytest.mark.parametrize("bits", [0, 1, 6, 32])
def test_levels_match_the_reference(backend, bits):
    subkeys = np.stack([automaton(seed, 517).subkeys for seed in range(2)])
    tokens = np.array([0, 7, 4, 2, 5, 6, 151_937, 2**31 - 1])
    found = kernels(backend, "noise").levels(subkeys, tokens, bits, threads=2)
    assert (found == noise.levels(subkeys, tokens, bits)).all()


@pytest.mark.parametrize("bits", [0, 2, 6, 12])
def test_levels_have_the_chances_that_the_likelihood_test_assumes(bits):
    found = kernels("cpu", "noise").levels(automaton().subkeys[None], np.arange(500), bits)
    counts = np.bincount(found.ravel(), minlength=LEVELS)
    expected = np.diff(noise.level_edges(bits)) * found.size
    assert not counts[expected == 0].any()
    often = expected > 5
    assert (
        stats.chi2.sf(((counts - expected)[often] ** 2 / expected[often]).sum(), often.sum()) > 1e-3
    )


def test_noise_is_uniform_and_unrelated_between_neighbours():
    u = key().noise(range(300), range(300))
    assert stats.kstest(u.ravel(), "uniform").pvalue > 1e-3
    for a, b in ((u[1:], u[:-1]), (u[:, 1:], u[:, :-1]), (u, key(1).noise(range(300), range(300)))):
        assert abs(np.corrcoef(a.ravel(), b.ravel())[0, 1]) < 4 / 300


def test_bits_give_the_lower_end_of_the_interval():
    full, coarse = (key(bits=bits).noise(range(9), range(9)) for bits in (None, 3))
    assert (coarse == np.floor(full * 8) / 8).all()
