import numpy as np
import pytest

from tests.marking import automaton, expect, marked
from wepa_kernels.cpu import chains
from wepa_kernels.reference import chains as reference
from wepa_kernels.reference.noise import levels

GAPS = np.log([0.02, 0.58, 0.12, 0.21, 0.04])


@pytest.mark.parametrize("nonce", range(6))
@pytest.mark.parametrize("key_seed", [0, 1], ids=["right key", "wrong key"])
def test_the_search_agrees_with_the_reference_and_restores_the_order(nonce, key_seed):
    text = marked(automaton(0, 1024), 60, nonce, choices=200)
    pieces = [text[:9], text[9:22], text[23:33], text[33:44], text[50:]]  # with two gaps
    order = np.random.default_rng(nonce).permutation(len(pieces))
    tokens = np.concatenate([pieces[index] for index in order])
    edges = np.cumsum([0, *(len(pieces[index]) for index in order)])
    expected = expect(tokens)
    (noise,) = levels(automaton(key_seed, 1024).subkeys[None], tokens, 0)

    def search(module):
        table = expected.components(0).ratios
        log_ratios = module.log_ratios(table, expected.chosen, expected.mixtures[:, :, 5])
        scores = module.placements(noise, np.arange(len(tokens)), log_ratios, edges)
        return module.best_chain(scores, np.column_stack([edges[:-1], edges[1:]]), GAPS, -7.0)

    (score, chain), (exact_score, exact_chain) = search(chains), search(reference)
    assert score == pytest.approx(exact_score, abs=1e-3)
    assert chain.tolist() == exact_chain.tolist()
    restored = [order[chain[:, 0]].tolist(), chain[:, 1].tolist()]
    assert (restored == [[0, 1, 2, 3, 4], [0, 0, 1, 0, 6]]) == (key_seed == 0)
