"""p-values on text that owes nothing to the key."""

import math
from dataclasses import replace

import numpy as np
import pytest

from tests.detection.validity import accuses, valid
from tests.marking import PROSE, automaton, expect, key, view_of
from wepa_kernels.cpu.ring_proposals import propose
from wepa_kernels.reference import race
from wepa_kernels.reference.noise import level_edges
from wepa_vllm import Detector
from wepa_vllm.automata.shapes import RingShape
from wepa_vllm.detection.common.backend import Backend
from wepa_vllm.detection.common.view import TOP, ModelView
from wepa_vllm.detection.evidence import importance, weights, windows
from wepa_vllm.detection.evidence.ring import calibration, levenshtein, prior
from wepa_vllm.detection.evidence.ring.noise import noise_for

KERNELS = Backend.load("cpu", 1)


@pytest.fixture(scope="module")
def texts(tokenizer):
    prose = tokenizer.encode(PROSE).ids
    return {
        "prose": prose[:30],
        "one token": [30_000] * 60,
        "a b a b": [30_000, 40_000] * 30,
        "laps": prose[:24] * 4,
    }


def null_evidence(shape, tokens, expected, count, change=lambda text: text):
    """log E under `count` keys."""
    evidence = noise_for(KERNELS, np.array(tokens), [expected], shape.kernel_bits)
    text = change(prior.alignments(shape, [expected], evidence.rows))
    subkeys = np.random.default_rng(0).integers(2**32, size=(count, 4, shape.states), dtype="u4")
    parts = np.array_split(subkeys, 1 + count // 2000)
    masses = [KERNELS.forward(evidence.levels(part), text) for part in parts]
    return prior.log_evidence(np.concatenate(masses), expected)


def with_races(length, vocabulary=8):
    """So few tokens that the races of one state share their noise."""
    rng = np.random.default_rng(0)
    logits, tokens = rng.normal(0, 1.5, (length, vocabulary)), rng.integers(vocabulary, size=length)
    tokens[::2] = logits.argmax(1)[::2]
    expected = expect(tokens, view_of(tokens, logits))
    assert expected.rivals.weights.any(axis=1).mean() > 0.5
    return tokens, expected


@pytest.fixture(scope="module", params=["own noise", "races"])
def either_kind(request, texts):
    """A function from a length to tokens and their prior."""
    own = request.param == "own noise"
    return lambda n: (
        (np.array(texts["prose"][:n]), expect(texts["prose"][:n])) if own else with_races(n)
    )


@pytest.mark.parametrize("method", ["likelihood", "levenshtein"])
@pytest.mark.parametrize(
    ("name", "shape"),
    [("prose", (256,)), ("one token", (16,)), ("a b a b", (16, 2)), ("laps", (24, 1, 4))],
)
def test_p_values_are_valid_over_keys(texts, name, shape, method):
    detectors = (Detector(key(seed, *shape), threads=1) for seed in range(500))
    p_values = [each.detect([texts[name]], method, null_keys=199)[0].p_value for each in detectors]
    assert valid(p_values)


def test_every_closer_null_key_must_count(texts, monkeypatch):
    def p_values():
        detectors = (Detector(key(seed, 64), threads=1) for seed in range(300))
        return [
            each.detect([texts["prose"]], "levenshtein", 0.1, 199)[0].p_value for each in detectors
        ]

    assert valid(p_values())
    monkeypatch.setattr(levenshtein, "_TIE", -0.05)  # those that are only a little closer do not
    assert accuses(p_values())


def test_p_values_are_valid_over_the_windows_of_a_long_text(monkeypatch):
    """Short windows, since in a long one nearly every E is too small to show a fault."""
    monkeypatch.setattr(windows, "SIZE", 8)
    monkeypatch.setattr(windows, "STRIDE", 6)
    text = range(30_000, 30_600)  # too long for calibration

    def p_values():
        return [Detector(key(n, 16), threads=1).detect([text])[0].p_value for n in range(40)]

    assert valid(p_values())
    monkeypatch.setattr(weights, "of_windows", lambda *_, **__: (1, 0))  # none pays for the others
    assert accuses(p_values())


@pytest.mark.parametrize("name", ["one token", "a b a b", "laps"])
def test_cutting_the_ring_is_what_keeps_e_valid(texts, name):
    def uncut(text):
        return replace(text, lines=text.lines * [1, 0, 1] + [0, 24 * 20, 0])

    tokens, shape = texts[name] * 3, RingShape(24)
    assert valid(np.exp(-null_evidence(shape, tokens, expect(tokens), 3000)))
    assert accuses(np.exp(-null_evidence(shape, tokens, expect(tokens), 1000, uncut)))


@pytest.mark.parametrize(("degree", "bits"), [(1, None), (2, 1), (3, 6), (4, 32)])
def test_the_prior_has_mass_at_most_one_whatever_the_model_says(degree, bits):
    rng, shape = np.random.default_rng(0), RingShape(101, degree, bits)
    tokens = rng.integers(200_000, size=300)
    logprobs = rng.choice([0, -0.1, -5, -80, -np.inf, np.nan], (300, 1 + TOP)).astype(np.float32)
    for view in (None, ModelView(logprobs, rng.integers(3, size=(300, TOP)), True)):
        expected = expect(tokens, view, bits)
        text = prior.alignments(shape, [expected], np.arange(300))
        chances = np.tile(np.diff(level_edges(shape.kernel_bits)), (300, 1))
        if expected.rivals:
            edges, raced = race.level_edges(), expected.rivals.weights.any(axis=1)[:, None]
            chances = np.where(raced, -np.diff(1 / (1 + edges)), -np.diff(np.exp(-edges)))
        means = np.einsum("tl,tlr->tr", chances, text.ratios)
        assert ((means > 0.999) & (means <= 1)).all()
        flat = replace(text, components=np.ones_like(text.components))
        masses = KERNELS.forward(np.zeros((1, 300, 101), np.uint8), flat)
        assert -4 < prior.log_evidence(masses, expected) <= 0


def test_races_are_valid_unless_a_rival_is_counted_twice():
    tokens, expected = with_races(60)
    assert valid(np.exp(-null_evidence(RingShape(128), tokens, expected, 3000)))
    twice = np.tile(((tokens + 1) % 8)[:, None], TOP)  # which lose to a token far too often
    broken = replace(expected, rivals=replace(expected.rivals, tokens=twice))
    assert accuses(np.exp(-null_evidence(RingShape(128), tokens, broken, 3000)))


def test_planted_keys_have_the_density_e(either_kind):
    """A planted key then lands in a set as often as unrelated keys do, weighted by their E."""
    shape, (tokens, expected), rng = RingShape(32), either_kind(13), np.random.default_rng(1)
    evidence = noise_for(KERNELS, tokens, [expected], 0)

    def first_block(text):
        blocks = calibration.in_blocks(shape, text)
        return replace(blocks, lines=blocks.lines[:, :1])

    block = first_block(prior.alignments(shape, [expected], evidence.rows))
    draws = propose(block, expected.ends, expected.components(0).cumulative, 8000, rng)
    masses = KERNELS.forward(evidence.planted_levels(draws, 32, rng), block)
    planted = prior.log_evidence(masses, expected)
    null = null_evidence(shape, tokens, expected, 80_000, first_block)
    assert (planted >= draws.log_weights - 1e-2).all()
    for low, high in ((-9, -0.5), (-0.5, 1), (1, 3)):
        share = np.mean(np.exp(null) * ((low < null) & (null <= high)))
        assert ((low < planted) & (planted <= high)).sum() / 8000 == pytest.approx(share, rel=0.12)


def test_calibration_is_valid_and_wins_back_most_of_the_slack(either_kind, monkeypatch):
    tokens, expected = either_kind(30)

    def p_values():
        keys = (automaton(seed, 256) for seed in range(400))
        return np.exp([calibration.calibrate(KERNELS, key, tokens, expected) for key in keys])

    assert valid(p_values())
    unpaid = lambda *given, real=importance.log_p: real(*given) - math.log(3)  # noqa: E731
    monkeypatch.setattr(importance, "log_p", unpaid)  # for the choice among three blocks
    assert accuses(p_values())
    # Without calibration, there is so much slack that the same fault would not show.
    assert not accuses(np.exp(-null_evidence(RingShape(256), tokens, expected, 400)) / 3)


@pytest.mark.parametrize("method", ["likelihood", "levenshtein"])
def test_p_pays_for_every_key_tried(texts, method, monkeypatch):
    def p_values():
        rings = ([key(16 * seed + n, 32, 1 + n % 2) for n in range(16)] for seed in range(150))
        detectors = (Detector(keys, threads=1) for keys in rings)
        return [
            each.detect([texts["prose"][:12]], method, 0.1, 199)[0].p_value for each in detectors
        ]

    assert valid(p_values())
    monkeypatch.setattr(weights, "count_pairs", lambda *_: 1)
    assert accuses(p_values())
