"""The audit's intervals, for answers that the product's exact sampler drew to a few prompts."""

import numpy as np
import pytest
from scipy import stats

from tests.marking import context_key, written
from wepa_serve.auditing import comparison, conclusion, figures
from wepa_serve.measuring import by_prompt, intervals
from wepa_vllm import Detector
from wepa_vllm.requests import SamplingRule

AUDITS = 40  # each under a key of its own
PROMPTS = 6
REPEATS = 16
VOCABULARY = 300
OPENING = 10  # tokens that a prompt fixes, as with "Sure! Here is a short poem about"


def logprobs_of_a_prompt(rng, length, choices):
    """A model's view of each token of an answer, with so many choices after the opening."""
    logits = np.full((OPENING + length, VOCABULARY), -np.inf)
    for position, row in enumerate(logits):
        count = 1 if position < OPENING else choices
        row[rng.choice(VOCABULARY, count, replace=False)] = rng.normal(size=count)
    return logits - np.logaddexp.reduce(logits, axis=1, keepdims=True)


def drawn(key, logprobs, rng):
    return written(key, logprobs, rng.bytes(8), SamplingRule())


def signs(tokens, logprobs):
    logprob = logprobs[np.arange(len(tokens)), tokens].mean()
    return dict.fromkeys(comparison.SIGNS) | {"logprob": logprob}


def pairs_of_an_audit(seed, prompts=PROMPTS, sharpness=1):
    """With a sharpness other than 1, the marked answers are no exact draws."""
    rng = np.random.default_rng(seed)
    pairs = []
    for prompt in range(prompts):
        logprobs = logprobs_of_a_prompt(rng, length=12, choices=4)
        for _ in range(REPEATS):
            marked = drawn(context_key(seed, lanes=2), sharpness * logprobs, rng)
            unmarked = (logprobs + rng.gumbel(size=logprobs.shape)).argmax(axis=1)
            pairs.append((str(prompt), signs(marked, logprobs), signs(unmarked, logprobs)))
    return pairs


def differs(pairs):
    return comparison.compare(pairs)["logprob"]["differs"]


def test_an_exact_sampler_shows_no_difference_in_quality_though_answers_share_prompts():
    audits = list(map(pairs_of_an_audit, range(AUDITS)))
    assert sum(map(differs, audits)) <= 2  # the interval is of 99%

    as_if_independent = [[(n, a, b) for n, (_, a, b) in enumerate(pairs)] for pairs in audits]
    assert sum(map(differs, as_if_independent)) >= AUDITS / 4


def test_a_biased_sampler_still_shows_one():
    assert differs(pairs_of_an_audit(0, prompts=20, sharpness=3))


def test_one_prompt_shows_nothing_however_many_answers_it_has():
    assert set(comparison.compare(pairs_of_an_audit(0, prompts=1)).values()) == {None}


def results_of_an_audit(seed):
    """Half of all prompts leave the sampler free, and half leave it no choice."""
    rng = np.random.default_rng(seed)
    key = context_key(seed)
    results = []
    for prompt in range(PROMPTS):
        logprobs = logprobs_of_a_prompt(rng, length=30, choices=rng.choice([1, 100]))
        answers = [drawn(key, logprobs, rng).tolist() for _ in range(REPEATS // 2)]
        for found in Detector(key).detect(answers):
            results.append(figures.Result(str(prompt), {"alone": found.watermarked, "model": None}))
    return results


def misses_a_half(results):
    found = figures.shares(results, lambda trials: trials)["alone"]
    return not found["low"] <= 0.5 <= found["high"]


def test_the_interval_of_the_share_found_holds_the_share_in_all_traffic():
    audits = list(map(results_of_an_audit, range(AUDITS)))
    hits = [each.trials["alone"] for results in audits for each in results]
    assert np.mean(hits) == pytest.approx(0.5, abs=0.08)
    assert sum(map(misses_a_half, audits)) <= 4  # the interval is of 95%

    as_if_independent = [
        [figures.Result(str(n), each.trials) for n, each in enumerate(results)]
        for results in audits
    ]
    assert sum(map(misses_a_half, as_if_independent)) >= AUDITS / 4


@pytest.mark.parametrize(("hits", "count"), [(0, 1), (1, 2), (3, 20), (64, 64), (1900, 2000)])
def test_answers_to_different_prompts_have_scipys_exact_interval(hits, count):
    found = by_prompt.share([(prompt, prompt < hits) for prompt in range(count)])
    expected = stats.binomtest(hits, count).proportion_ci(method="exact")
    assert (found["low"], found["high"]) == pytest.approx(expected)


@pytest.mark.parametrize("share", [0.5, 0.8, 0.95, 0.99])
@pytest.mark.parametrize("count", [1, 2, 5, 17, 80])
def test_a_server_that_is_just_at_the_required_share_seldom_gets_a_verdict(share, count):
    chances = dict.fromkeys(["pass", "fail", "too_few_answers"], 0.0)
    for hits in range(count + 1):
        found = by_prompt.share([(prompt, prompt < hits) for prompt in range(count)])
        chances[conclusion.verdict_on(found, share)] += stats.binom.pmf(hits, count, share)
    assert max(chances["pass"], chances["fail"]) <= 0.025


def test_repeating_the_answers_narrows_no_interval():
    once = list(enumerate(np.random.default_rng(0).normal(size=20)))
    assert by_prompt.median(once * 5) == by_prompt.median(once) | {"n": 100}
    hits = [(prompt, value > 0) for prompt, value in once]
    assert by_prompt.share(hits * 5) == pytest.approx(by_prompt.share(hits) | {"n": 100})


@pytest.mark.parametrize(("share", "prompts"), [(0.8, 17), (0.9, 36), (0.95, 72), (0.99, 368)])
def test_how_many_prompts_a_pass_takes(share, prompts):
    assert intervals.trials_to_show(share) == prompts
    lows = [intervals.exact_share(n, n, n)["low"] for n in (prompts - 1, prompts)]
    assert lows[0] < share <= lows[1]
