"""Finding vLLM's own watermark. `tests/engine` holds the noise against vLLM's."""

import numpy as np
import pytest

from tests.detection.validity import accuses, check_spans, valid
from tests.marking import PROSE, context_key, marked, raw_scores, view_of, vllm_key, written
from wepa_kernels.cpu import context_likelihood, vllm_noise
from wepa_kernels.reference import vllm_noise as reference
from wepa_serve.measuring import handling
from wepa_vllm import Detector
from wepa_vllm.detection.evidence.context import multiplying
from wepa_vllm.detection.text.candidates import Candidate
from wepa_vllm.requests import SamplingRule

DUAL = {"algorithm": "dual_key_gumbel"}
SHAPES = [{}, {"context_width": 1}, {"context_width": 9}, DUAL, DUAL | {"alpha": 0.5}]


@pytest.mark.parametrize("width", [1, 3, 4, 5, 8, 17])
def test_the_fast_noise_is_the_references(width):
    rng = np.random.default_rng(width)
    key, contexts = (rng.integers(2**32, size=size, dtype="u4") for size in (2, (50, width)))
    racers = rng.integers(2**31, size=(50, 6))
    assert (vllm_noise.words(key, contexts, racers) == reference.words(key, contexts, racers)).all()


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_a_mark_is_found_under_its_key_alone(shape):
    text = marked(vllm_key(7, **shape), 80)
    (found,) = Detector([vllm_key(7, **shape), vllm_key(8, **shape)]).detect([text])
    assert (found.key_ids, found.p_value < 1e-15) == ([vllm_key(7, **shape).id], True)


def test_tokens_of_the_second_key_count_whatever_alpha_says():
    """Under speculation, the drafter decides how many there are."""
    text = marked(vllm_key(**DUAL, alpha=1), 200)
    assert Detector(vllm_key(**DUAL, alpha=0)).detect([text])[0].p_value < 1e-9


def test_handled_passages_are_found_beside_those_of_our_own_key(demo_model, writer):
    pieces = [PROSE[:3000], writer(vllm_key(), 80), PROSE[3000:5000], writer(context_key(), 80)]
    detector = Detector([context_key(), vllm_key()], demo_model)
    text = "".join(pieces)
    found, quoted = detector.detect([text, handling.wrapped(text, 70, "> ")])
    check_spans(found, list(zip(pieces, [False, True] * 2, strict=True)))
    for each in (found, quoted):
        assert [span.key_id for span in each.spans] == [vllm_key().id, context_key().id]


def log_es(keys, tokens, view):
    candidate = Candidate(np.array(tokens), np.zeros(len(tokens), np.uint16), 1.0, view=view)
    return np.array([score.log_e for score in raw_scores(keys, candidate)])


def test_the_models_view_adds_evidence():
    logits = np.random.default_rng(0).normal(0, 14, (300, 3000))
    tokens = written(vllm_key(), logits, b"", SamplingRule(0.7))
    alone, seen = (log_es([vllm_key()], tokens, view) for view in (None, view_of(tokens, logits)))
    assert seen > max(2 * alone, 20)


@pytest.mark.parametrize("shape", [{}, {"context_width": 1}, DUAL], ids=str)
def test_p_values_are_valid_over_keys_even_small_ones(tokenizer, shape):
    prose = tokenizer.encode(PROSE).ids
    texts = [prose[:40], prose[:24] * 8, [30_000, 40_000] * 60]
    found = [Detector(vllm_key(n, **shape), threads=1).detect(texts) for n in range(400)]
    for results in zip(*found, strict=True):
        assert valid([each.p_value for each in results])


@pytest.mark.parametrize("shape", [{}, DUAL], ids=str)
def test_races_are_valid_unless_a_context_is_scored_twice(shape, monkeypatch):
    logits = np.tile(np.random.default_rng(0).normal(0, 1, (6, 8)), (30, 1))
    tokens = logits.argmax(1)
    keys = [vllm_key(number, **shape) for number in range(2000)]
    assert valid(np.exp(-log_es(keys, tokens, view_of(tokens, logits))))
    never_before = np.full((2, 4, len(tokens) + 1), -1)
    monkeypatch.setattr(context_likelihood, "earlier_by_size", lambda *_: never_before)
    monkeypatch.setattr(multiplying, "claimed", lambda expected, _: expected)
    assert accuses(np.exp(-log_es(keys, tokens, view_of(tokens, logits))))
