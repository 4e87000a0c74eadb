"""Words in a marked passage that the model would hardly have drawn."""

from dataclasses import replace

import numpy as np
import pytest

from tests.marking import context_key, key, marked, sampled, view_of, vllm_key, written
from wepa_vllm import Detector
from wepa_vllm.detection.common.options import Options
from wepa_vllm.detection.evidence.context.multiplying import Noise
from wepa_vllm.detection.pipeline import Pipeline
from wepa_vllm.detection.text.candidates import TokenizedInput
from wepa_vllm.key import entry_of
from wepa_vllm.requests import SamplingRule


def judged(any_key, tokens, logits):
    """The result for tokens that a model with these logits has read."""
    pipeline = Pipeline.of([entry_of(any_key)], None)
    item = TokenizedInput([replace(pipeline.tokenize(tokens).sent, view=view_of(tokens, logits))])
    return pipeline.test([item], Options())[0]


@pytest.mark.parametrize("any_key", [key(), context_key(), vllm_key()], ids=lambda each: each.kind)
def test_changed_tokens_are_doubted_and_no_others(any_key):
    logits = np.random.default_rng(0).exponential(2, (200, 300))
    logits[logits < np.sort(logits)[:, -3:-2]] = -9  # so every sampler keeps to three tokens
    logits[logits > -9] = np.random.default_rng(1).random((logits > -9).sum())
    tokens = sampled(any_key, logits)
    assert judged(any_key, tokens, logits).doubted == []
    for place in (60, 61, 140):
        tokens[place] = logits[place].argmin()
    found = judged(any_key, tokens, logits)
    assert [(each.token_start, each.token_end) for each in found.doubted] == [(60, 62), (140, 141)]
    assert found.doubted[0].key_id == found.key_id == any_key.id


def test_the_key_excuses_a_rare_token_that_won_its_race(monkeypatch):
    logits = np.full((300, 3000), -9.5)  # together, the rare tokens have a tenth of the chance
    logits[range(300), np.arange(300)] = logits[range(300), np.arange(300) + 300] = 0
    tokens = written(context_key(), logits, b"", SamplingRule())
    with_the_key = len(judged(context_key(), tokens, logits).doubted)
    monkeypatch.setattr(Noise, "gumbel", lambda noise: np.zeros(noise.levels.shape[:2]))
    assert with_the_key <= 3 < 15 < len(judged(context_key(), tokens, logits).doubted)


def test_without_a_model_or_a_match_nothing_is_said(tiny_model):
    text = marked(key(), 60, pool=range(1, 500))
    (alone,) = Detector(key()).detect([text])
    (missed,) = Detector(key(1), model=tiny_model).detect([text])
    assert (alone.watermarked, alone.doubted, missed.doubted) == (True, None, None)
    assert "does not show that each word is the model's" in alone.note
