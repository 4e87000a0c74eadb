from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from tests.kernels.backends import ALL, FAST, sample
from tests.marking import automaton
from wepa_kernels.reference import sampling as reference
from wepa_vllm.requests import SamplingRule, SubkeyTable

CUTS = [
    SamplingRule(),
    SamplingRule(0.5),
    SamplingRule(0.8, top_k=7),
    SamplingRule(1.3, top_p=0.8),
    SamplingRule(0.9, min_p=0.15),
    SamplingRule(1.5, top_k=12, top_p=0.7),
    SamplingRule(1.2, min_p=0.08, top_k=20, top_p=0.85),
    SamplingRule(2.0, min_p=0.3, top_p=0.5),
]


def vllm_distribution(logits, cuts):
    """Through vLLM's own code, in its order."""
    import torch
    from vllm.v1.sample.logits_processor import MinPLogitsProcessor
    from vllm.v1.sample.ops.topk_topp_sampler import apply_top_k_top_p_pytorch

    min_p = MinPLogitsProcessor.__new__(MinPLogitsProcessor)
    min_p.min_p_count, min_p.min_p = 1, torch.tensor([[cuts.min_p]])
    top_k = torch.tensor([cuts.top_k]) if cuts.top_k else None
    top_p = torch.tensor([cuts.top_p]) if cuts.top_p < 1 else None
    scaled = min_p.apply(torch.tensor(logits[None]) / cuts.temperature)
    probs = apply_top_k_top_p_pytorch(scaled, top_k, top_p).double().softmax(-1)[0].numpy()
    for value in np.unique(logits):  # which tied tokens top-p keeps is up to an unstable sort
        probs[logits == value] = np.sort(probs[logits == value])
    return probs


def fit(tokens, probs):
    """Chi-square p-value; 0 if a token outside the support was drawn."""
    counts, expected = np.bincount(tokens, minlength=len(probs)), probs * len(tokens)
    if counts[probs == 0].any():
        return 0.0
    bins = np.unique(
        np.where(expected < 5, -1, np.arange(len(probs)))[probs > 0], return_inverse=True
    )[1]
    pooled = (np.bincount(bins, values[probs > 0]) for values in (counts, expected))
    return stats.chisquare(*pooled).pvalue


def draw_over_keys(logits, all_cuts, count, bits=None):
    """[cuts, count]: one batch with the settings mixed, and a key of its own for each draw."""
    keys = [automaton(seed, 2, bits=bits) for seed in range(count)]
    table = SubkeyTable(keys)
    settings = np.array([table.request(k, b"", cuts) for k in keys for cuts in all_cuts])
    rows = np.tile(logits, (len(settings), 1))
    return (
        sample("cpu", rows, settings, table.subkeys, [0] * len(rows)).argmax(1).reshape(count, -1).T
    )


@pytest.mark.parametrize(("ties", "bits"), [(False, None), (True, None), (False, 2)])
def test_tokens_follow_the_distribution_that_vllm_leaves(ties, bits):
    logits = np.random.default_rng(0).normal(0, 1.5, 301).astype(np.float32)
    logits = np.round(logits * 2) / 2 if ties else logits  # as bfloat16 logits have them
    logits[::5] = -np.inf
    for cuts, tokens in zip(CUTS, draw_over_keys(logits, CUTS, 4000, bits), strict=True):
        assert fit(tokens, vllm_distribution(logits, cuts)) > 1e-3, cuts


def test_the_fit_catches_a_wrong_temperature_and_a_wrong_cut():
    logits = np.random.default_rng(0).normal(0, 1.5, 301).astype(np.float32)
    (tokens,) = draw_over_keys(logits, [CUTS[5]], 4000)
    for wrong in (replace(CUTS[5], temperature=1.0), replace(CUTS[5], top_p=0.85)):
        assert fit(tokens, vllm_distribution(logits, wrong)) < 1e-6


def test_the_tail_of_a_large_vocabulary_gets_its_share():
    logits = np.zeros(151_936, np.float32)
    logits[0] = np.log(len(logits) - 1)
    assert (
        stats.binomtest(int((draw_over_keys(logits, [SamplingRule()], 400) == 0).sum()), 400).pvalue
        > 1e-3
    )


@pytest.mark.parametrize(("backend", "rows"), [("cpu", 400), ("triton", 24)])
def test_back_ends_pick_the_same_tokens(backend, rows):
    rng = np.random.default_rng(1)
    keys = [
        automaton(0),
        automaton(1, 37, 2, 5),
        automaton(2, 5, 3),
        automaton(3, 255, 4, 1),
        automaton(4, 64, 1, 32),
    ]
    table = SubkeyTable(keys)
    settings = np.array(
        [table.request(keys[n % 5], b"%d" % n, CUTS[n % 8], origin=n) for n in range(rows)]
    )
    logits = rng.normal(0, rng.choice([0.05, 1, 3], (rows, 1)), (rows, 2051)).astype(np.float32)
    logits[::3] = np.round(logits[::3] * 4) / 4
    logits[rng.random(logits.shape) < 0.1] = -np.inf
    slots = rng.permutation(rows)
    arguments = logits, settings, table.subkeys, slots + rng.integers(0, 1500, rows), slots
    found = sample(backend, *arguments)
    assert (found == sample("reference", *arguments)).all()
    assert (np.isfinite(found).sum(1) == 1).all()


@pytest.mark.parametrize("backend", ALL)
@pytest.mark.parametrize("cuts", [SamplingRule(0.5), SamplingRule(0.01, 1e-30, 3, 1e-30)])
def test_odd_rows(backend, cuts):
    table = SubkeyTable([automaton()])
    settings = np.array([table.request(automaton(), b"", cuts, origin=2)] * 2)
    settings[1] = 0
    logits = np.random.default_rng(0).normal(size=(8, 11)).astype(np.float32)
    logits[0], logits[1] = np.nan, -np.inf
    logits[5, :10], logits[6, 4], logits[7, 6] = np.nan, np.inf, 3e38
    slots, positions = [0, 0, 1, -1, 0, 0, 0, 0], [5, 5, 5, 5, 1, 5, 5, 5]
    found = sample(backend, logits, settings, table.subkeys, positions, slots)
    assert found[:5].tobytes() == logits[:5].tobytes()  # nothing finite, unmarked, or in the prompt
    assert found[5:].argmax(1).tolist() == [10, 4, 6]
    assert (np.isfinite(found[5:]).sum(1) == 1).all()


@pytest.mark.parametrize("backend", FAST)
def test_top_p_splits_an_even_row_as_vllm_does(backend):
    table, cuts = SubkeyTable([automaton()]), SamplingRule(top_k=5, top_p=0.0502)
    settings = np.array([table.request(automaton(), b"", cuts)])
    logits = np.full((2, 1100), 5, np.float32)
    tokens = sample(backend, logits, settings, table.subkeys, range(2), [0] * 2).argmax(1)
    assert vllm_distribution(logits[0], cuts)[tokens].all()


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
def test_walks_start_anywhere_and_take_each_step_equally_often(degree):
    ring = automaton(0, 10, degree)
    settings = [
        SubkeyTable([ring]).request(ring, b"%d" % nonce, SamplingRule()) for nonce in range(300)
    ]
    walks = np.array([reference.walk(setting, 20) for setting in settings])
    assert fit(walks[:, 0], np.full(10, 0.1)) > 1e-3
    steps = np.diff(walks).ravel() % 10
    assert set(steps) == set(range(1, degree + 1))
    assert degree == 1 or fit(steps - 1, np.full(degree, 1 / degree)) > 1e-3
