import numpy as np
import pytest
from scipy import stats

from wepa_vllm.constructions.undetectable import Generator, ParityKey, detect, to_bits


def key(seed, width=4, noise=0.1):
    return ParityKey.generate(width, noise, np.random.default_rng(seed))


def generate(parity_key, seed, probs, length):
    generator = Generator(parity_key, np.random.default_rng([1, seed]))
    return [generator.next_token(probs) for _ in range(length)]


def test_bits_spell_tokens_lowest_first():
    assert to_bits([6, 1], 7).tolist() == [0, 1, 1, 1, 0, 0]


def test_a_single_output_keeps_the_models_distribution_though_a_fixed_key_does_not():
    probs = np.array(
        [0.2, 0.1, 0.15, 0.15, 0.15, 0, 0.25]
    )  # 3 bits a token: two tokens span two blocks

    def fit(keys):
        pairs = [generate(each, seed, probs, 2) for seed, each in enumerate(keys)]
        counts, joint = (
            np.bincount([7 * a + b for a, b in pairs], minlength=49),
            np.outer(probs, probs),
        )
        assert not counts[joint.ravel() == 0].any()
        return stats.chisquare(counts[joint.ravel() > 0], joint[joint > 0] * len(pairs)).pvalue

    assert fit([key(seed, 2, 0) for seed in range(2500)]) > 1e-3
    assert fit([key(0, 2, 0)] * 2500) < 1e-6


@pytest.mark.parametrize("seed", range(3))
def test_complete_on_a_source_of_high_entropy(seed):
    tokens = generate(key(seed, 8, 1 / 3), seed, np.ones(256), 500)
    assert detect(key(seed, 8, 1 / 3), tokens, 256).p_value < 1e-6
    assert detect(key(seed + 9, 8, 1 / 3), tokens, 256).p_value > 1e-3


@pytest.mark.parametrize("tokens", [[0] * 100, [0, 255] * 50, list(range(100))])
def test_sound_on_biased_bits_thanks_to_the_pad(tokens, monkeypatch):
    p_values = np.array([detect(key(seed), tokens, 256).p_value for seed in range(500)])
    for alpha in (0.002, 0.05, 0.5):
        assert stats.binom.sf((p_values <= alpha).sum() - 1, 500, alpha) > 1e-3
    monkeypatch.setattr(ParityKey, "pad", lambda self, block: 0)
    assert detect(key(0), [0] * 100, 256).p_value < 1e-20


def test_the_p_value_is_the_binomial_tail():
    found = detect(key(0), list(range(100)), 256)
    assert found.p_value == pytest.approx(stats.binom.sf(found.matches - 1, found.blocks, 0.5))
    assert detect(key(0), [], 256).p_value == 1


def test_bad_arguments_are_named_and_the_secret_is_not_shown():
    assert repr(key(0)) == "ParityKey(width=4, noise=0.1)"
    for call, cause in (
        (lambda: ParityKey.generate(1), "width"),
        (lambda: ParityKey.generate(4, 0.5), "noise"),
        (lambda: Generator(key(0)).next_token([0, np.nan]), "probabilities"),
        (lambda: detect(key(0), [9], 4), "tokens"),
    ):
        with pytest.raises(ValueError, match=cause):
            call()
