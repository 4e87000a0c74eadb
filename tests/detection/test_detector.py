import math
from dataclasses import replace

import numpy as np
import pytest

from testbed.inputs import tokenize
from tests.marking import PROSE, entry, key, marked
from wepa_serve.measuring.edits import edit
from wepa_vllm import Detector, Key, Span, keyfile
from wepa_vllm.detection.evidence.ring.levenshtein import tail_bound
from wepa_vllm.detection.text.sizing import TooLong
from wepa_vllm.detection.text.tokenizer import TextTokenizer


@pytest.mark.parametrize("method", ["likelihood", "levenshtein"])
@pytest.mark.parametrize("shape", [(256,), (256, 2), (255, 4), (256, 1, 6), (16, 1, 12)])
def test_edited_text_is_found_under_its_key_only(method, shape):
    text = marked(key(0, *shape), 90, choices=60)
    edited, _ = edit(text, 0.15, range(49_000), np.random.default_rng(0))
    right, wrong = (
        Detector(key(n, *shape)).detect([edited], method, null_keys=999)[0] for n in (0, 1)
    )
    assert (right.watermarked, right.key_id, right.num_tokens) == (
        True,
        key(0, *shape).id,
        len(edited),
    )
    assert (wrong.watermarked, wrong.key_id, wrong.spans) == (False, None, [])
    assert right.log10_p_value == pytest.approx(math.log10(right.p_value))


def test_no_start_on_the_ring_is_unlucky():
    found = Detector(key(0, 128)).detect([marked(key(0, 128), 30, nonce) for nonce in range(200)])
    assert max(each.p_value for each in found) < 1e-6


def test_the_papers_statistics():
    detector = Detector(key(0, 64))
    hit, miss = detector.detect([marked(key(0, 64), 40), range(40)], "levenshtein", null_keys=2000)
    assert hit.p_value == 1 / 2001
    assert hit.distance < miss.distance < 0
    assert hit.z_score < -8 < miss.z_score
    assert hit.p_value_bound == pytest.approx(4 / (9 * (hit.z_score**2 + 1)))
    assert [tail_bound(z) for z in (2, 0, -1)] == pytest.approx([1, 1, 1 / 3])
    assert detector.detect([range(40)], "levenshtein", null_keys=2000) == [miss]
    assert "raise null_keys" in detector.detect([range(40)], "levenshtein", null_keys=10)[0].note


def test_a_result_does_not_depend_on_the_batch_or_threads():
    texts = [marked(key(), length, length) for length in (9, 12, 15, 300)] + [[], list(range(50))]
    together = Detector(key(), threads=2).detect(texts)
    assert any(1e-7 < found.p_value < 0.01 for found in together)  # so calibration took part
    assert together == [Detector(key(), threads=1).detect([text])[0] for text in texts]
    assert Detector(key(), threads=2).detect(texts * 8) == together * 8  # threads take whole texts
    stricter = Detector(key()).detect(texts, alpha=1e-4)
    assert [found.p_value for found in stricter] == [found.p_value for found in together]


def test_several_keys_name_the_match_and_pay_for_the_search():
    keys = [key(0), key(1, 256, 2), key(2)]
    for ring in keys:
        text = marked(ring, 60)
        (alone,), (among,) = Detector(ring).detect([text]), Detector(keys).detect([text])
        assert among.key_id == ring.id
        assert among.p_value == pytest.approx(3 * alone.p_value, rel=1e-6, abs=0)


def test_overwhelming_evidence_keeps_its_logarithm():
    (found,) = Detector(key()).detect([marked(key(), 900, choices=200)])
    assert found.p_value == 0
    assert -5000 < found.log10_p_value < -400
    assert found.spans == [Span(None, None, 0, 900)]


def test_the_triton_path_gives_the_same_verdict():
    text = [marked(key(0, 40), 8, choices=900)]
    (on_cpu,), (on_triton,) = (Detector(key(0, 40), device=d).detect(text) for d in ("cpu", "cuda"))
    assert on_triton.watermarked
    assert on_triton.log10_p_value == pytest.approx(on_cpu.log10_p_value, abs=1e-3)
    assert on_triton.spans == on_cpu.spans


@pytest.mark.parametrize("method", ["likelihood", "levenshtein"])
def test_too_little_text_is_a_result(demo_model, method):
    texts = ["", " ", "\ufeff", "\u200b" * 6, "Hi there, how are you?", []]
    for found in Detector(key(), demo_model).detect(texts, method):
        assert not found.watermarked
        assert found.note.startswith("too little text")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("text",), "list of strings"),
        ((["text"],), "tokenizer"),
        (([1, 2],), "token ids"),
        (([[1, -2]],), "token ids"),
        (([[1.5]],), "token ids"),
        (([[2**70]],), "token ids"),
        (([[1, [2]]],), "token ids"),
        (([None],), "token ids"),
        (([], "other"), "method"),
        (([], "likelihood", math.nan), "alpha"),
        (([], "likelihood", 1), "alpha"),
        (([], "levenshtein", 0.1, 0), "null_keys"),
    ],
)
def test_bad_arguments_are_named(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        Detector(key()).detect(*arguments)


def test_a_wrong_tokenizer_is_named_as_the_cause(demo_model, tiny_model, writer, tmp_path):
    keyfile.create(
        tmp_path / "k", replace(entry(), tokenizers=(TextTokenizer(demo_model).fingerprint,))
    )
    known = Key.load(tmp_path / "k")
    assert "tokenizer mismatch" in Detector(known, tiny_model).detect([writer(key(), 40)])[0].note
    assert Detector(known, demo_model).detect([PROSE[:3000]])[0].note is None


def test_a_tokenizer_without_offsets_serves_too(tokenizer, writer):
    class Bare:
        decode, __len__ = tokenizer.decode, tokenizer.get_vocab_size

        def encode(self, text, add_special_tokens):
            return tokenizer.encode(text).ids

    text = writer(key(), 40)
    assert Detector(key(), Bare()).detect([text])[0].spans == [Span(0, len(text), 0, 40)]


@pytest.mark.parametrize(
    "text", ["7" * 2**22, PROSE * 400, "a " * 200_000 + "7" * 200_000], ids=len
)
def test_a_text_over_the_limit_is_never_tokenized_whole(demo_model, text, monkeypatch):
    tokenizer = TextTokenizer(demo_model)
    sizes = []
    count = tokenizer.count_long
    monkeypatch.setattr(
        tokenizer, "count_long", lambda part: sizes.append(len(part)) or count(part)
    )
    monkeypatch.setattr(tokenizer, "encode", None)
    with pytest.raises(TooLong):
        tokenize(text, tokenizer, max_tokens=2**18)
    assert max(sizes) < 20_000
    assert len(sizes) == 1 or len(text) < 2**20
