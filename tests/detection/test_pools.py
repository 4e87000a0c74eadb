"""One result for many texts."""

import tracemalloc

import numpy as np
import pytest

from tests import tiny_model as tiny
from tests.detection.validity import accuses, valid
from tests.marking import PROSE, context_key, key, marked, scorer, view_of, vllm_key
from wepa_kernels.cpu.claims import Claims
from wepa_serve.measuring import handling
from wepa_vllm import Detector
from wepa_vllm.detection.common.control import UNLIMITED
from wepa_vllm.detection.common.options import Options
from wepa_vllm.detection.evidence import pools
from wepa_vllm.detection.evidence.context import claiming, multiplying
from wepa_vllm.detection.pipeline import Pipeline
from wepa_vllm.detection.text.candidates import Candidate
from wepa_vllm.key import entry_of

KEY = context_key()


def posts(any_key, count, choices=2, length=25):
    return [marked(any_key, length, nonce, choices=choices) for nonce in range(count)]


def human(count):
    return np.random.default_rng(0).integers(2000, 3000, (count, 25)).tolist()


@pytest.mark.parametrize("any_key", [KEY, vllm_key()], ids=lambda each: each.kind)
def test_posts_that_are_each_too_short_are_found_together(any_key):
    detector = Detector([context_key(1), key(), any_key])
    texts = posts(any_key, 30)
    assert sum(each.watermarked for each in detector.detect(texts)) < 10
    found = detector.pool(texts)
    assert (found.key_ids, found.num_tokens, found.spans) == ([any_key.id], 750, [])
    assert found.p_value < 1e-12
    assert "some of them carry the mark" in found.notes[0].text
    assert detector.pool(texts, keys=[context_key(1).id]).outcome == "not_found"


def test_a_pool_is_no_larger_after_its_test():
    """A text's counts of repeats take many times the room of its tokens."""
    pipeline = Pipeline.of([entry_of(KEY)], None, threads=1)
    first, second = (
        pools.Pool.of(pipeline.score(pipeline.tokenize_all(human(1000)), Options()))
        for _ in range(2)
    )
    pipeline.test_pool(first, Options())  # loads the kernels and their tables
    tracemalloc.start()
    found = pipeline.test_pool(second, Options())
    kept_bytes, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert found.outcome == "not_found"
    assert kept_bytes < 8 * second.num_tokens


def test_only_some_need_be_marked():
    assert Detector(KEY).pool(posts(KEY, 10, choices=4) + human(90)).p_value < 1e-9
    assert not Detector(KEY).pool(human(100)).watermarked


def test_the_order_makes_no_difference():
    texts = [marked(KEY, 25, nonce, pool=range(2000, 2012), choices=2) for nonce in range(14)]
    found = Detector(KEY).pool(texts)
    assert 1e-7 < found.p_value < 0.1  # so calibration took part
    assert (
        found == Detector(KEY).pool(texts[::-1]) == Detector(KEY).pool(iter(texts[3:] + texts[:3]))
    )


def test_handling_is_undone_in_each_text(demo_model, writer):
    texts = [writer(KEY, 30, nonce, choices=2).strip() for nonce in range(30)]
    detector = Detector(KEY, demo_model)
    found = detector.pool([handling.wrapped(text, 50, "> ") for text in texts])
    assert found.undone == ["quote marks before lines", "wrapped lines"]
    assert found.log10_p_value < 0.9 * detector.pool(texts).log10_p_value < -6


def test_the_model_and_the_prompt_take_part(tiny_model):
    texts = [marked(KEY, 20, nonce, pool=range(1, tiny.VOCABULARY)) for nonce in range(4)]
    detector = Detector(KEY, model=tiny_model)
    found = [detector.pool(texts, **each) for each in ({"use_model": False}, {}, {"prompt": "A"})]
    assert [each.used_model for each in found] == [False, True, True]
    assert len({each.p_value for each in found if each.watermarked}) == 3


@pytest.mark.parametrize("method", ["likelihood", "levenshtein"])
def test_a_ring_gets_the_evidence_of_its_best_text_less_the_search(method):
    texts = [marked(key(0, 64), 40), *human(4)]
    detector = Detector(key(0, 64))
    best = detector.detect(texts, method, null_keys=19_999)[0].p_value
    found = detector.pool(texts, method, null_keys=19_999)
    assert (found.watermarked, found.p_value) == (True, pytest.approx(10 * best, rel=1e-6, abs=0))


@pytest.mark.parametrize("texts", [[], [[]], [[1, 2]] * 50, [list(range(25))] * 60])
def test_too_little_in_all_is_said(texts):
    assert Detector(KEY).pool(texts).outcome == "too_little_text"


def test_a_pool_over_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr(pools, "MAX_TOKENS", 100)
    assert not Detector(KEY).pool(human(4)).watermarked
    with pytest.raises(ValueError, match="a pool takes at most 100 tokens"):
        Detector(KEY).pool(human(5))


@pytest.fixture(scope="module")
def alike(tokenizer):
    """Pools of human texts that share their phrases, and so their noise."""
    prose = tokenizer.encode(PROSE[600:]).ids
    letter = "Dear {}, thank you for your order of {} boxes, which will leave our depot on Monday."
    return {
        "sixty copies": [prose[:30]] * 60,
        "filled-in templates": [
            tokenizer.encode(letter.format(chr(65 + n), n)).ids for n in range(26)
        ],
        "overlapping excerpts": [prose[start : start + 40] for start in range(30)],
    }


@pytest.mark.parametrize("name", ["sixty copies", "filled-in templates", "overlapping excerpts"])
def test_p_is_valid_unless_the_texts_own_evidence_is_multiplied(alike, name, monkeypatch):
    def p_values(count):
        detectors = (Detector(context_key(seed), threads=1) for seed in range(count))
        return [each.pool(alike[name]).p_value for each in detectors]

    assert valid(p_values(120))
    monkeypatch.setattr(multiplying, "claimed", lambda p, _: claiming.claimed(p, Claims()))
    assert accuses(p_values(40))


def test_a_race_claims_its_rivals_noise_too(monkeypatch):
    """The texts differ in every third token, and there each has the others' for rivals."""
    texts = []
    for choice in range(5):
        tokens = np.arange(10, 70)
        tokens[2::3] = choice
        tokens[3::3] += 100
        logits = np.full((60, 200), -20.0)
        logits[range(60), tokens] = 0
        logits[2::3, :5] = 0
        texts.append(Candidate(tokens, np.zeros(60, np.uint16), 1.0, view=view_of(tokens, logits)))
    priors = []
    monkeypatch.setattr(
        multiplying, "claimed", lambda *a: priors.append(claiming.claimed(*a)) or priors[-1]
    )
    scorer(KEY).pool(texts, UNLIMITED)
    read = [
        (*each.states.words[token, cell], racer)
        for each in priors
        for token, cell in zip(*each.chain.offered.nonzero(), strict=True)
        for racer in each.racers[token][np.append(True, each.weights[token, cell] > 0)]
    ]
    assert len(read) == len(set(read)) > 400
    assert priors[0].chain.offered[5, 0] and not priors[1].chain.offered[5, 0]


@pytest.mark.parametrize("kind", [lambda seed: key(seed, 64), vllm_key], ids=["ring", "vllm"])
def test_p_is_valid_under_the_other_kinds(alike, kind):
    texts = alike["overlapping excerpts"][:8] * 2
    assert valid([Detector(kind(seed), threads=1).pool(texts).p_value for seed in range(150)])
