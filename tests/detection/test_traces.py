"""A match whose words the key does not explain gets the note `traces_only`."""

from dataclasses import replace

import numpy as np
import pytest

from tests.marking import context_key, key, marked, view_of, vllm_key, written
from wepa_vllm import Detector
from wepa_vllm.detection.common.options import Options
from wepa_vllm.detection.pipeline import Pipeline
from wepa_vllm.detection.text.candidates import TokenizedInput
from wepa_vllm.detection.verdict import traces
from wepa_vllm.key import entry_of
from wepa_vllm.requests import SamplingRule

KEYS = pytest.mark.parametrize("any_key", [context_key(), vllm_key()], ids=lambda each: each.kind)
NOT_CHECKED = "an imitation can match too, and the check for that was not made"


def logits_of(seed, length=200):
    return np.random.default_rng(seed).normal(0, 4, (length, 300))


def answer(any_key, seed, temperature=0.7):
    logits = logits_of(seed)
    return written(any_key, logits, b"%d" % seed, SamplingRule(temperature)), logits


def imitation(any_key, seed):
    """The tokens have their noise, but stand where the model would have written others."""
    tokens, logits = answer(any_key, seed)
    logits[range(200), tokens] -= 7 * (np.arange(200) % 4 > 0)
    return tokens, logits


def judged(any_key, *parts):
    tokens, logits = map(np.concatenate, zip(*parts, strict=True))
    pipeline = Pipeline.of([entry_of(any_key)], None)
    item = TokenizedInput([replace(pipeline.tokenize(tokens).sent, view=view_of(tokens, logits))])
    (found,) = pipeline.test([item], Options())
    assert found.watermarked
    return found


def codes(found):
    return [note.code for note in found.notes]


@KEYS
def test_an_imitation_gets_the_note_and_an_answer_does_not(any_key):
    for seed in range(5):
        assert codes(judged(any_key, imitation(any_key, seed))) == ["mark_only", "traces_only"]
        for temperature in (0.7, 1.0):
            found = judged(any_key, answer(any_key, seed, temperature))
            assert (codes(found), NOT_CHECKED in found.note) == (["mark_only"], False)


@KEYS
def test_only_the_marked_passages_count(any_key):
    human = np.random.default_rng(0).integers(300, size=400), logits_of(9, 400)
    assert codes(judged(any_key, human, answer(any_key, 0), human)) == ["mark_only"]
    forgeries = imitation(any_key, 1), human, imitation(any_key, 2), human, imitation(any_key, 3)
    assert "traces_only" in codes(judged(any_key, *forgeries))
    assert codes(judged(any_key, *forgeries, human, answer(any_key, 0))) == ["mark_only"]


def test_it_changes_no_p(monkeypatch):
    noted = judged(context_key(), imitation(context_key(), 0))
    monkeypatch.setattr(traces, "_EXPLAINED", 0)
    plain = judged(context_key(), imitation(context_key(), 0))
    assert (codes(plain), plain.p_value, plain.spans) == (["mark_only"], noted.p_value, noted.spans)


def test_a_match_says_when_this_was_not_checked():
    text = marked(context_key(), 60)
    assert NOT_CHECKED in Detector(context_key()).detect([text])[0].note
    assert NOT_CHECKED in Detector(context_key()).pool([text]).note
    assert NOT_CHECKED in judged(key(), answer(key(), 0)).note
