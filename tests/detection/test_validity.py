"""p-values on text that owes nothing to the key."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from tests.marking import PROSE, automaton, key
from wepa_kernels.reference.noise import level_edges
from wepa_vllm import Detector
from wepa_vllm.detection import calibration, prior, scoring
from wepa_vllm.detection.backend import Backend
from wepa_vllm.detection.model.view import TOP, ModelView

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


def valid(p_values):
    """No level is exceeded by more than chance explains."""
    return all(
        stats.binom.sf(sum(p <= alpha for p in p_values) - 1, len(p_values), alpha) > 1e-3
        for alpha in (1e-5, 1e-3, 0.01, 0.05, 0.2, 0.5)
    )


def evidence(shape, tokens, count, change=lambda text: text):
    """log E under `count` keys, in one batch."""
    distinct, rows = np.unique(tokens, return_inverse=True)
    text = change(prior.alignments(shape, [prior.expect(np.array(tokens), None)], rows))
    subkeys = np.random.default_rng(0).integers(2**32, size=(count, 4, shape.states), dtype="u4")
    return prior.log_evidence(
        KERNELS.forward(KERNELS.levels(subkeys, distinct, shape.kernel_bits), text)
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
    assert method == "likelihood" or not valid([p / 2 for p in p_values])


def test_p_values_are_valid_over_the_windows_of_a_long_text(monkeypatch):
    """Short windows, since in a long one nearly every E is too small to show a fault."""
    monkeypatch.setattr(scoring, "_WINDOW", 8)
    monkeypatch.setattr(scoring, "_STRIDE", 6)
    text = range(30_000, 30_600)  # too long for calibration

    def p_values():
        return [Detector(key(n, 16), threads=1).detect([text])[0].p_value for n in range(40)]

    assert valid(p_values())
    monkeypatch.setattr(scoring, "mean_evidence", max)  # the best window, with no correction
    assert not valid(p_values())


@pytest.mark.parametrize("name", ["one token", "a b a b", "laps"])
def test_cutting_the_ring_is_what_keeps_e_valid(texts, name):
    def uncut(text):
        return replace(text, lines=text.lines * [1, 0, 1] + [0, 24 * 20, 0])

    tokens, shape = texts[name] * 3, automaton(0, 24)
    assert valid(np.exp(-evidence(shape, tokens, 3000)))
    assert not valid(np.exp(-evidence(shape, tokens, 1000, uncut)))


@pytest.mark.parametrize(("degree", "bits"), [(1, None), (2, 1), (3, 6), (4, 32)])
def test_the_prior_has_mass_at_most_one_whatever_the_model_says(degree, bits):
    rng, shape = np.random.default_rng(0), automaton(0, 101, degree, bits)
    tokens = rng.integers(200_000, size=300)
    logprobs = rng.choice([0, -0.1, -5, -80, -np.inf, np.nan], (300, 1 + TOP)).astype(np.float32)
    for view in (None, ModelView(logprobs, True)):
        text = prior.alignments(shape, [prior.expect(tokens, view)], np.arange(300))
        means = np.einsum("l,tlr->tr", np.diff(level_edges(shape.kernel_bits)), text.ratios)
        assert ((means > 0.999) & (means <= 1)).all()
        flat = replace(text, components=np.ones_like(text.components))
        log_mass = prior.log_evidence(KERNELS.forward(np.zeros((1, 300, 101), np.uint8), flat))
        assert -4 < log_mass <= 0


def test_planted_keys_have_the_density_e(texts):
    """A planted key then lands in a set as often as unrelated keys do, weighted by their E."""
    shape, tokens = automaton(0, 32), np.array(texts["prose"][:12])
    distinct, rows = np.unique(tokens, return_inverse=True)
    text, rng = (
        prior.alignments(shape, [prior.expect(tokens, None)], rows),
        np.random.default_rng(1),
    )
    draws = [draw for _ in range(6000) if (draw := calibration.plant(shape, text, rng))]
    levels = KERNELS.levels(rng.integers(2**32, size=(len(draws), 4, 32), dtype="u4"), distinct, 0)
    for noise, draw in zip(levels, draws, strict=True):
        noise[draw.rows, draw.states] = draw.levels
    planted, null = (
        prior.log_evidence(KERNELS.forward(levels, text)),
        evidence(shape, tokens, 60_000),
    )
    assert (planted >= np.array([draw.log_weight for draw in draws]) - 1e-3).all()
    for low, high in ((-9, -1), (-1, 0.5), (0.5, 3)):
        expected = np.mean(np.exp(null) * ((low < null) & (null <= high)))
        assert ((low < planted) & (planted <= high)).sum() / 6000 == pytest.approx(
            expected, rel=0.12
        )


def test_calibration_recovers_the_true_tail_and_does_not_undercut_it(texts):
    shape, tokens, threshold = automaton(0, 64), np.array(texts["prose"]), math.log(10)
    true_p = np.mean(evidence(shape, tokens, 40_000) >= threshold)
    expected = prior.expect(tokens, None)
    found = [
        calibration.calibrate(KERNELS, automaton(n, 64), tokens, expected, threshold)
        for n in range(20)
    ]
    assert 0.9 * true_p < np.exp(found).mean() < 1.5 * true_p < 0.1 / 4


@pytest.mark.parametrize("method", ["likelihood", "levenshtein"])
def test_p_pays_for_every_key_tried(texts, method):
    rings = ([key(8 * seed + n, 32, 1 + n % 2) for n in range(8)] for seed in range(150))
    results = [
        Detector(ring, threads=1).detect([texts["prose"]], method, null_keys=199) for ring in rings
    ]
    assert valid([found.p_value for (found,) in results])
    assert not valid([found.p_value / 8 for (found,) in results])
