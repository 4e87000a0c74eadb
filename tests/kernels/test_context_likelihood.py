import numpy as np
import pytest

from tests.marking import context_key, expect_in_context, view_of, written
from wepa_kernels.cpu import claims, context_likelihood, context_proposals
from wepa_kernels.layout import GUESSES, REGIMES
from wepa_kernels.reference import claims as reference_claims
from wepa_kernels.reference import context_likelihood as reference
from wepa_kernels.reference import context_proposals as reference_proposals
from wepa_kernels.reference import contexts
from wepa_vllm.detection.expectation import components
from wepa_vllm.key import entry_of
from wepa_vllm.requests import SamplingRule

KEY = entry_of(context_key()).automaton


@pytest.mark.parametrize("size", [1, 2, 4, 9])
@pytest.mark.parametrize("length", [0, 1, 3, 500])
def test_counts_of_contexts_agree(size, length):
    tokens = np.random.default_rng(size).choice([0, 1, 2**31 - 1], length)
    assert (
        context_likelihood.earlier(tokens, size).tolist()
        == reference.earlier(tokens, size).tolist()
    )


@pytest.mark.parametrize("different", [1, 3, 30, 1000])
def test_the_counts_of_all_sizes_agree(different):
    tokens = np.random.default_rng(0).integers(different, size=400)
    found = context_likelihood.earlier_by_size(tokens, 4)
    for size in range(1, 5):
        assert found[:, size - 1].tolist() == reference.earlier(np.append(tokens, 0), size).tolist()


@pytest.mark.parametrize("different", [1, 2, 3, 8])
def test_the_detector_finds_the_samplers_states_and_offers_none_twice(different):
    tokens = np.random.default_rng(0).integers(different, size=200)
    states = expect_in_context(tokens).states
    own = [contexts.next_state(tokens[:length].tolist()) for length in range(len(tokens))]
    assert states.words[range(200), states.is_new.argmax(axis=1)].tolist() == own
    offered = states.words[states.is_new]
    assert len(np.unique(offered, axis=0)) == len(offered)


def test_a_later_answers_own_states_are_among_those_offered():
    tokens = np.random.default_rng(0).integers(30, size=400)
    expected = expect_in_context(tokens, claims=False)
    for place in range(304, 400):
        state = contexts.next_state(tokens[300:place].tolist())
        assert state in expected.states.words[place, expected.chain.offered[place]].tolist()


def joined(lengths, with_view):
    """The prior of some answers end to end, in a small vocabulary so that contexts come again."""
    logits = np.random.default_rng(0).normal(0, 1, (sum(lengths), 5000))
    logits[:, :9] += 9 * (np.arange(len(logits))[:, None] % 5 < 3)
    parts = enumerate(np.split(logits, np.cumsum(lengths)[:-1]))
    tokens = np.concatenate([written(KEY, part, b"%d" % n, SamplingRule()) for n, part in parts])
    return tokens, view_of(tokens, logits) if with_view else None


@pytest.mark.parametrize("with_view", [False, True])
@pytest.mark.parametrize("lengths", [[5], [200, 30, 170]])  # more evidence than a float holds
@pytest.mark.parametrize("keys", [2, 17])  # with many, a token's mixtures are worked out at once
def test_the_evidence_agrees(lengths, with_view, keys):
    expected = expect_in_context(*joined(lengths, with_view), main_lane=keys == 2)
    text = expected.chain
    assert expected.weights.any() == with_view

    def stages(module):
        states = expected.states.words
        words = module.context_words(KEY.siphash_key, 8, states, expected.racers, text.offered)
        levels = module.levels(words, expected.weights, text.offered)
        by_key = np.tile(levels, (1, keys, 1))[:, : 4 * keys].reshape(len(levels), keys, 4, -1)
        return words, levels, module.ratios(levels, text), module.log_evidence(by_key, text)

    fast, exact = stages(context_likelihood), stages(reference)
    assert (fast[0] == exact[0]).all()
    assert (fast[1] == exact[1]).all()
    assert fast[2] == pytest.approx(exact[2], rel=2e-6)
    assert fast[3] == pytest.approx(exact[3], abs=1e-3)
    assert len(lengths) == 1 or exact[3].max() > 200


@pytest.mark.parametrize("with_view", [False, True])
def test_the_claims_agree(with_view):
    tokens, view = joined([150, 150], with_view)
    expected = expect_in_context(tokens, view, claims=False)
    words = expected.states.words[:, 0].copy()
    assert claims.digests(words).tolist() == reference_claims.digests(words).tolist()
    fast, exact = claims.Claims(), reference_claims.Claims()
    for part in (slice(0, 10), slice(5, 300), slice(0, 300)):
        arrays = (
            expected.states.digests,
            expected.racers,
            expected.weights,
            expected.chain.offered,
        )
        (got, weights), (right, right_weights) = (
            each.take(*(array[part] for array in arrays)) for each in (fast, exact)
        )
        assert got.tolist() == right.tolist()
        assert weights == pytest.approx(right_weights, abs=1e-6)
        assert got.any() == (part != slice(0, 300))  # by then, all is gone


@pytest.mark.parametrize("with_view", [False, True])
def test_the_same_random_numbers_give_the_same_proposals(with_view):
    text = expect_in_context(*joined([40, 40], with_view), main_lane=True).chain
    cumulative = components.of_races().cumulative
    compositions = len(text.seams.tracks)
    keys = compositions * REGIMES

    def proposals(module):
        rng = np.random.default_rng(0)
        cells = np.count_nonzero(text.offered)
        words = rng.integers(2**32, size=(cells, keys * 4), dtype=np.uint32)
        rows = components.unrelated_rows(np.arange(cells) % 2 == 0)
        unrelated = module.unrelated(words, cumulative, rows, text.offered)
        unrelated = unrelated.reshape(80, keys, 4, GUESSES)
        levels = unrelated.copy()
        draws = np.column_stack([rng.permutation(keys), list(np.ndindex(compositions, REGIMES))])
        words = rng.integers(2**32, size=(80, keys, reference_proposals.WORDS), dtype=np.uint32)
        module.plant(levels, text, cumulative, draws, words)
        assert (levels != unrelated).sum() > 5 * keys
        return levels

    assert (proposals(context_proposals) == proposals(reference_proposals)).all()
