"""p-values under context keys, on text that owes nothing to them."""

from dataclasses import replace

import numpy as np
import pytest

from tests.detection.validity import accuses, valid
from tests.marking import PROSE, context_key, expect_in_context, view_of
from wepa_kernels.cpu import context_likelihood
from wepa_kernels.cpu.context_proposals import propose
from wepa_kernels.layout import NO_TOKEN
from wepa_kernels.reference import race
from wepa_vllm import Detector
from wepa_vllm.detection.common.view import TOP, ModelView
from wepa_vllm.detection.evidence.context import calibration, restarts, scoring
from wepa_vllm.detection.expectation import components
from wepa_vllm.key import entry_of

SECRET = entry_of(context_key()).automaton.siphash_key


@pytest.fixture(scope="module")
def texts(tokenizer):
    prose = tokenizer.encode(PROSE).ids
    rows = "".join(f"| item {n % 7} | in stock | {n % 3}.00 |\n" for n in range(14))
    letters = "".join(f"Dear {name}, your order has been sent.\n" for name in "ABCDEFGHIJKLMNOP")
    return {
        "prose": prose[:40],
        "one token": [30_000] * 120,
        "a b a b": [30_000, 40_000] * 60,
        "a paragraph again and again": prose[:24] * 8,
        "a table": tokenizer.encode(rows).ids,
        "a template": tokenizer.encode(letters).ids,
    }


REPETITIVE = ["one token", "a b a b", "a paragraph again and again", "a table", "a template"]


def null_evidence(words, expected, count):
    """log E of one lane under `count` keys. Lanes are as unrelated as keys are."""
    noise = context_likelihood.context_words(SECRET, count, words, expected.racers)
    ratios = context_likelihood.ratios(
        context_likelihood.levels(noise, expected.weights), expected.passages
    )
    return context_likelihood.log_evidence(ratios, expected.passages)


@pytest.mark.parametrize("name", ["prose", *REPETITIVE])
def test_p_values_are_valid_over_keys(texts, name):
    detectors = (Detector(context_key(seed), threads=1) for seed in range(500))
    assert valid([each.detect([texts[name]])[0].p_value for each in detectors])


@pytest.mark.parametrize("name", REPETITIVE)
def test_using_no_state_twice_is_what_keeps_e_valid(texts, name):
    states, expected = expect_in_context(texts[name] * 3)
    assert valid(np.exp(-null_evidence(states.words, expected, 2000)))
    always_a_pair = states.words.copy()
    always_a_pair[:, 0, [0, 3, 4]] = 0, NO_TOKEN, NO_TOKEN
    assert accuses(np.exp(-null_evidence(always_a_pair, expected, 2000)))


def test_each_reading_pays_for_the_others(monkeypatch):
    """Short restarts, since in a long one nearly every E is too small to show a fault."""
    monkeypatch.setattr(restarts, "_STRIDE", 8)
    monkeypatch.setattr(restarts, "_SIZE", 16)
    text = range(30_000, 30_600)  # too long for calibration

    def p_values():
        return [Detector(context_key(n), threads=1).detect([text])[0].p_value for n in range(30)]

    assert valid(p_values())
    monkeypatch.setattr(scoring.ContextScore, "log_share", 0.0)
    assert accuses(p_values())


def test_the_prior_has_mass_at_most_one_whatever_the_model_says():
    rng = np.random.default_rng(0)
    tokens = rng.integers(6, size=300)
    logprobs = rng.choice([0, -0.1, -5, -80, -np.inf, np.nan], (300, 1 + TOP)).astype(np.float32)
    edges = race.level_edges()
    every_level = np.tile(np.arange(len(edges) - 1, dtype=np.uint8)[:, None, None], (1, 300, 2))
    for view in (None, ModelView(logprobs, rng.integers(3, size=(300, TOP)), True)):
        _, expected = expect_in_context(tokens, view)
        raced = expected.weights.any(axis=1)[:, None]
        chances = np.where(raced, -np.diff(1 / (1 + edges)), -np.diff(np.exp(-edges)))
        means = np.einsum(
            "tl,ltr->tr", chances, context_likelihood.ratios(every_level, expected.passages)
        )
        assert ((means > 0.999) & (means <= 1)).all()
        flat = np.ones((1, 300, means.shape[1]), np.float32)
        assert -1 < context_likelihood.log_evidence(flat, expected.passages)[0] <= 0


@pytest.fixture(scope="module", params=["own noise", "races"])
def either_kind(request, texts):
    """A function from a length to states and their prior."""

    def with_races(length):
        rng = np.random.default_rng(0)
        logits = rng.normal(0, 1.5, (length, 8))
        tokens = rng.integers(8, size=length)
        tokens[::2] = logits.argmax(1)[::2]
        states, expected = expect_in_context(tokens, view_of(tokens, logits))
        assert expected.weights.any(axis=1).mean() > 0.5
        return states, expected

    if request.param == "races":
        return with_races
    return lambda length: expect_in_context(texts["prose"][:length])


def test_planted_levels_have_the_density_e(either_kind):
    """Planted noise then lands in a set as often as unrelated noise does, weighted by its E."""
    states, expected = either_kind(16)
    text = replace(expected.passages, pauses=20 * expected.passages.pauses)
    expected = replace(expected, passages=text)
    races = expected.weights.any(axis=1)
    rng = np.random.default_rng(1)
    levels = propose(text, components.of_races().cumulative, races, 20_000, rng)
    planted = context_likelihood.log_evidence(context_likelihood.ratios(levels, text), text)
    null = null_evidence(states.words, expected, 100_000)
    for low, high in ((-9, -0.5), (-0.5, 1), (1, 3)):
        share = np.mean(np.exp(null) * ((low < null) & (null <= high)))
        assert ((low < planted) & (planted <= high)).sum() / 20_000 == pytest.approx(
            share, rel=0.07
        )


def test_calibration_is_valid_and_wins_back_most_of_the_slack(either_kind):
    states, expected = either_kind(40)
    by_lane = null_evidence(states.words, expected, 4 * 800).reshape(-1, 4)
    keys = (entry_of(context_key(seed)).automaton for seed in range(800))
    p_values = np.exp(
        [
            calibration.calibrate(context_likelihood, key, expected, lanes.max(), lanes=4)
            for key, lanes in zip(keys, by_lane, strict=True)
        ]
    )
    assert valid(p_values)
    assert accuses(p_values / 4)  # as if the lanes were not paid for
    assert valid(1 / np.exp(by_lane).mean(axis=1) / 4)
