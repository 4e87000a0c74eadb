import numpy as np
import pytest

from tests.marking import context_key, expect_in_context, view_of, written
from wepa_kernels.cpu import context_likelihood
from wepa_kernels.reference import context_likelihood as reference
from wepa_kernels.reference import contexts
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


@pytest.mark.parametrize("different", [1, 2, 3, 8])
def test_the_detector_finds_the_samplers_states_and_offers_none_twice(different):
    tokens = np.random.default_rng(0).integers(different, size=200)
    states, _ = expect_in_context(tokens)
    own = [contexts.next_state(tokens[:length].tolist()) for length in range(len(tokens))]
    assert states.words[:, 0].tolist() == own
    offered = states.words[states.usable]
    assert len(np.unique(offered, axis=0)) == len(offered)


@pytest.mark.parametrize("with_view", [False, True])
@pytest.mark.parametrize("length", [5, 400])  # the longer has more evidence than a float holds
def test_the_evidence_agrees(length, with_view):
    logits = np.random.default_rng(0).normal(0, 1, (length, 5000))
    logits[::3, :3] += 9
    tokens = written(KEY, logits, b"", SamplingRule())
    states, expected = expect_in_context(tokens, view_of(tokens, logits) if with_view else None)
    assert expected.weights.any() == with_view

    def stages(module):
        words = module.context_words(KEY.siphash_key, 4, states.words, expected.racers)
        levels = module.levels(words, expected.weights)
        ratios = module.ratios(levels, expected.passages)
        return words, levels, ratios, module.log_evidence(ratios, expected.passages)

    fast, exact = stages(context_likelihood), stages(reference)
    assert (fast[0] == exact[0]).all()
    assert (fast[1] == exact[1]).all()
    assert fast[2] == pytest.approx(exact[2], rel=2e-6)
    assert fast[3] == pytest.approx(exact[3], abs=1e-3)
    assert length < 400 or exact[3].max() > 710
