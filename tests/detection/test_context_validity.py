"""p-values under context keys, on text that owes nothing to them."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from tests.detection.validity import accuses, valid
from tests.marking import PROSE, context_key, expect_in_context, view_of
from wepa_kernels.cpu import context_likelihood, context_proposals
from wepa_kernels.cpu.claims import Claims
from wepa_kernels.layout import GUESSES
from wepa_kernels.reference import race
from wepa_vllm import Detector
from wepa_vllm.detection.common.view import TOP, ModelView
from wepa_vllm.detection.evidence import weights, windows
from wepa_vllm.detection.evidence.context import calibration, multiplying
from wepa_vllm.detection.evidence.context.claiming import claimed
from wepa_vllm.detection.evidence.context.combining import combination
from wepa_vllm.detection.evidence.context.compositions import Lanes, in_a_pool, of_a_text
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


EVEN = Lanes(4, False, 6)


def alone(lanes=EVEN):
    return combination(of_a_text(lanes), with_model=False, all_marked=True)


def null_evidence(expected, count, of_key=EVEN):
    """log E under `count` keys. Lanes are as unrelated as keys are."""
    text, lanes = expected.chain, of_key.count
    states = expected.states.words
    noise = context_likelihood.context_words(
        SECRET, count * lanes, states, expected.racers, text.offered
    )
    levels = context_likelihood.levels(noise, expected.weights, text.offered)
    log_es = context_likelihood.log_evidence(levels.reshape(len(levels), count, lanes, -1), text)
    return alone(of_key).log_e(alone(of_key).log_factors(log_es))


def p_values_over_keys(text):
    detectors = (Detector(context_key(seed), threads=1) for seed in range(400))
    return np.array([each.detect([text])[0].p_value for each in detectors])


@pytest.mark.usefixtures("no_first_look")
@pytest.mark.parametrize("name", ["prose", "one token", "a b a b"])
def test_p_values_are_valid_over_keys(texts, name):
    found = p_values_over_keys(texts[name] * 3)
    assert valid(found)
    assert accuses(found / 20)


@pytest.mark.usefixtures("no_first_look")
@pytest.mark.parametrize("name", ["a paragraph again and again", "a table", "a template"])
def test_p_values_are_valid_over_keys_unless_claiming_is_off(texts, name, monkeypatch):
    found = p_values_over_keys(texts[name] * 6)
    assert valid(found)
    assert accuses(found / 20)
    monkeypatch.setattr(multiplying, "claimed", lambda expected, _: expected)
    assert accuses(p_values_over_keys(texts[name] * 6))


@pytest.mark.parametrize("name", REPETITIVE)
def test_reading_no_value_twice_is_what_keeps_e_valid(texts, name):
    assert valid(np.exp(-null_evidence(expect_in_context(texts[name] * 3), 2000)))
    assert accuses(np.exp(-null_evidence(expect_in_context(texts[name] * 3, claims=False), 2000)))


@pytest.mark.usefixtures("no_first_look")
def test_a_long_texts_windows_pay_for_each_other_and_share_no_noise(monkeypatch, texts):
    """Short windows, since in a long one nearly every E is too small to show a fault."""
    monkeypatch.setattr(windows, "SIZE", 16)
    monkeypatch.setattr(windows, "STRIDE", 12)

    def p_values(text, count):
        detectors = (Detector(context_key(n), threads=1) for n in range(count))
        return [each.detect([text], alpha=1e-9)[0].p_value for each in detectors]

    fresh, repeated = range(30_000, 30_900), texts["prose"][:12] * 20
    assert valid(p_values(fresh, 30))
    assert valid(p_values(repeated, 100))
    with monkeypatch.context() as broken:
        broken.setattr(
            weights, "of_windows", lambda *_, **__: (1, 0.4)
        )  # each takes the whole of alpha
        assert accuses(p_values(fresh, 30))
    monkeypatch.setattr(multiplying, "claimed", lambda prior, _: claimed(prior, Claims()))
    assert accuses(p_values(repeated, 100))


def test_the_prior_has_mass_at_most_one_whatever_the_model_says():
    rng = np.random.default_rng(0)
    tokens = rng.integers(6, size=300)
    logprobs = rng.choice([0, -0.1, -5, -80, -np.inf, np.nan], (300, 1 + TOP)).astype(np.float32)
    edges = race.level_edges()
    every_level = np.tile(np.arange(len(edges) - 1, dtype=np.uint8)[:, None], (300, 1, GUESSES))
    for view in (None, ModelView(logprobs, rng.integers(3, size=(300, TOP)), True)):
        expected = expect_in_context(tokens, view)
        text = expected.chain
        raced = expected.weights.any(axis=(1, 2))[:, None]
        chances = np.where(raced, -np.diff(1 / (1 + edges)), -np.diff(np.exp(-edges)))
        means = np.einsum("tl,tlkr->tkr", chances, context_likelihood.ratios(every_level, text))
        assert ((means > 0.999) & (means <= 1)).all()
        flat = replace(text, components=np.ones_like(text.components))
        log_es = context_likelihood.log_evidence(np.zeros((300, 1, 4, GUESSES), np.uint8), flat)
        assert ((log_es > -0.02) & (log_es <= 0)).all()
    for mix, with_model, all_marked in product(
        (of_a_text(EVEN), in_a_pool(EVEN)), *[(False, True)] * 2
    ):
        shares = combination(mix, with_model=with_model, all_marked=all_marked).shares
        assert 0.999 < shares.sum() <= 1


@pytest.fixture(scope="module", params=["own noise", "races"])
def either_kind(request, texts):
    """A function from a length to a prior."""

    def with_races(length, **shape):
        rng = np.random.default_rng(0)
        logits = rng.normal(0, 1.5, (length, 8))
        tokens = rng.integers(8, size=length)
        tokens[::2] = logits.argmax(1)[::2]
        expected = expect_in_context(tokens, view_of(tokens, logits), **shape)
        assert expected.weights.any(axis=(1, 2)).mean() > 0.5
        return expected

    if request.param == "races":
        return with_races
    return lambda length, **shape: expect_in_context(texts["prose"][:length], **shape)


@pytest.mark.parametrize("lanes", [Lanes(2, False, 6), Lanes(2, True, 8)], ids=["even", "main"])
def test_proposals_have_the_density_e(either_kind, lanes):
    """Planted noise then lands in a set as often as unrelated noise does, weighted by its E."""
    expected = either_kind(24, lanes=2, main_lane=lanes.has_main)
    rng = np.random.default_rng(1)
    planted = calibration.proposed_log_es([expected], alone(lanes), 20_000, rng)
    null = null_evidence(expected, 60_000, lanes)
    for low, high in ((-9, -0.5), (-0.5, 1), (1, 3)):
        share = np.mean(np.exp(null) * ((low < null) & (null <= high)))
        assert np.mean((low < planted) & (planted <= high)) == pytest.approx(share, rel=0.07)


def test_calibration_is_valid_and_wins_back_most_of_the_slack(either_kind, monkeypatch):
    expected = either_kind(40)
    log_es = null_evidence(expected, 800)

    def p_values():
        keys = (entry_of(context_key(seed)).automaton for seed in range(800))
        pairs = [(key, log_e) for key, log_e in zip(keys, log_es, strict=True) if log_e > 0]
        found = [
            calibration.calibrate(key, [expected], alone(), log_e, lambda: None)
            for key, log_e in pairs
        ]
        return np.exp(found + [0] * (800 - len(found)))

    honest = p_values()
    assert valid(honest)
    assert (honest <= 0.05).sum() > 25 > 5 > (np.exp(-log_es) <= 0.05).sum()
    monkeypatch.setattr(context_proposals, "plant", lambda *_: None)  # the proposals lack the mark
    assert accuses(p_values())
