"""Thousands of context keys: the screen keeps those that would match, and only raises p."""

import numpy as np
import pytest

from tests.marking import PROSE, context_key, marked
from wepa_serve.service import limits
from wepa_serve.service.protocol import Refusal
from wepa_vllm import Detector
from wepa_vllm.detection.common.options import Options
from wepa_vllm.detection.evidence import screening
from wepa_vllm.detection.pipeline import Pipeline
from wepa_vllm.key import entry_of

KEYS = [context_key(seed, main_lane=True) for seed in range(5000)]
ALPHA = 1e-3 / len(KEYS)  # what a key must reach by itself


@pytest.fixture(scope="module")
def detector(demo_model):
    return Detector(KEYS, demo_model, threads=1)


def borderline(number, human):
    """A text under one of the keys. Some come in a spare lane, and some amid human text."""
    tokens = marked(KEYS[97 * number], 70, number, choices=3, repeats=number % 2)
    return human[:400] + tokens + human[400:800] if number % 5 == 0 else tokens


def test_the_screen_loses_no_match_that_the_key_alone_gives(detector, demo_model, tokenizer):
    human = tokenizer.encode(PROSE).ids
    texts = [borderline(number, human) for number in range(50)]
    alone = [
        Detector(KEYS[97 * number], demo_model).detect([text], alpha=ALPHA)[0].key_id
        for number, text in enumerate(texts)
    ]
    assert 10 < sum(map(bool, alone)) < 45
    among_all = [found.key_id for found in detector.detect(texts)]
    assert set(among_all) >= set(alone)
    assert all(found in (None, KEYS[97 * n].id) for n, found in enumerate(among_all))


def test_a_passage_of_short_tokens_amid_english_passes_the_screen(detector, tokenizer):
    """Each of its tokens looks more predictable than the English ones, as in Russian or Greek."""
    human = tokenizer.encode(PROSE).ids
    letters = sorted(set(tokenizer.encode("".join(map(chr, range(0x410, 0x450)))).ids))
    texts = [
        human[:900] + marked(key, 150, pool=letters, choices=3) + human[900:1800]
        for key in KEYS[:4]
    ]
    assert [found.key_id for found in detector.detect(texts)] == [key.id for key in KEYS[:4]]


def test_the_screen_only_raises_p(demo_model, monkeypatch):
    detector = Detector(KEYS[:200], demo_model, threads=1)
    texts = [marked(context_key(9999), 60, nonce, choices=3) for nonce in range(12)]
    screened = [found.p_value for found in detector.detect(texts, alpha=0.5)]
    monkeypatch.setattr(screening, "FEWEST_KEPT", 200)
    full = [found.p_value for found in detector.detect(texts, alpha=0.5)]
    assert np.all(np.array(screened) >= np.array(full) * 0.999)
    assert min(screened) > 1e-3


def test_the_screen_keeps_the_best_keys_and_more_of_them_with_the_model():
    rough_es = np.arange(5000, dtype=np.float32)
    assert screening.best_keys(rough_es, with_model=False).tolist() == list(range(4950, 5000))
    assert screening.best_keys(rough_es, with_model=True).tolist() == list(range(3500, 5000))


def test_a_document_is_found_under_more_keys_than_the_screen_keeps(detector):
    passages = [marked(key, 90, number) for number, key in enumerate(KEYS[:60])]
    (found,) = detector.detect([[token for passage in passages for token in passage]])
    assert set(found.key_ids) == {key.id for key in KEYS[:60]}


def test_a_pool_is_found_whose_texts_are_each_too_weak(detector):
    texts = [marked(KEYS[4321], 24, nonce, choices=2) for nonce in range(30)]
    assert not any(found.watermarked for found in detector.detect(texts))
    assert detector.pool(texts).key_id == KEYS[4321].id


def test_a_call_takes_20000_tokens_and_a_refusal_says_how_many_fit():
    pipeline = Pipeline.of(list(map(entry_of, KEYS)), None)
    options = Options()

    def admit(length):
        item = pipeline.tokenize(list(range(1000)) * (length // 1000))
        return limits.is_long([item], pipeline.work_per_token(options), options, with_model=False)

    assert admit(20_000)
    with pytest.raises(Refusal, match=r"200000 tokens, and about 9\d{4} would fit"):
        admit(200_000)
    assert admit(90_000)
