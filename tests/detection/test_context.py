"""Finding the mark of a context key."""

import re

import numpy as np
import pytest

from tests.detection.validity import check_spans
from tests.marking import PROSE, context_key, key, marked, raw_scores, view_of, written
from wepa_serve.measuring import handling
from wepa_serve.measuring.edits import edit
from wepa_vllm import Detector
from wepa_vllm.detection.evidence import weights
from wepa_vllm.detection.evidence.context import passages, prior
from wepa_vllm.detection.text.candidates import Candidate
from wepa_vllm.detection.verdict import spans
from wepa_vllm.requests import SamplingRule

KEY = context_key()


@pytest.fixture(scope="module")
def detect(demo_model):
    detector = Detector(KEY, demo_model)
    return lambda text: detector.detect([text])[0]


@pytest.fixture(scope="module")
def human(tokenizer):
    ids = tokenizer.encode(" ".join([PROSE] * 3)).ids
    return lambda begin, end: " " + tokenizer.decode(ids[begin:end]).strip()


def test_a_mark_is_found_under_its_key_alone(detect, writer):
    text = writer(KEY, 40)
    found = detect(text)
    assert (found.key_id, found.spans[0].end) == (KEY.id, len(text))
    assert found.p_value < 1e-12
    assert not detect(writer(context_key(1), 40)).watermarked
    assert not detect(writer(key(), 40)).watermarked  # a ring with the same secret


def test_edits_excerpts_and_another_order_leave_it(detect):
    rng = np.random.default_rng(0)
    text = marked(KEY, 300, choices=4)
    pieces = np.array(text).reshape(-1, 15)
    for changed in (edit(text, 0.2, range(9000), rng)[0], text[200:], rng.permutation(pieces).flat):
        assert detect(list(changed)).p_value < 1e-9


@pytest.mark.parametrize("form", ["wrapped and quoted", "percent escapes", "full-width characters"])
def test_handling_is_undone(detect, writer, form):
    text = writer(KEY, 60)
    found = detect(handling.REVERSIBLE[form](text.strip(), np.random.default_rng(0)))
    assert found.undone
    assert found.log10_p_value < 0.8 * detect(text).log10_p_value


def test_text_that_repeats_its_phrases_still_carries_the_mark(detect):
    assert detect(marked(KEY, 400, pool=range(2000, 2003), choices=3)).p_value < 1e-12


def test_the_models_view_adds_evidence_where_the_sampler_had_few_choices():
    rng = np.random.default_rng(0)
    logits = rng.normal(0, 14, (300, 3000))
    tokens = written(KEY, logits, b"", SamplingRule(0.7, top_p=0.9))

    def log_e(secret_of, view):
        candidate = Candidate(tokens, np.zeros(300, np.uint16), 1.0, view=view)
        (score,) = raw_scores([secret_of], candidate)
        return score.log_e

    view = view_of(tokens, logits)
    assert log_e(KEY, view) > max(2 * log_e(KEY, None), 20)
    assert log_e(context_key(1), view) < 3


@pytest.mark.parametrize("at", [0, 1500, 3040, 4050, 5000])  # some lie across a window's edge
def test_100_marked_tokens_among_5000(detect, writer, human, at):
    pieces = [(human(0, at), False), (writer(KEY, 100, at), True), (human(at, 5000), False)]
    found = detect("".join(piece for piece, _ in pieces))
    assert found.p_value < 1e-20
    check_spans(found, pieces)


def test_an_answer_is_found_after_text_that_has_used_up_its_contexts(detect, monkeypatch):
    pool = range(2000, 2040)
    before = np.random.default_rng(0).choice(pool, 8000).tolist()
    text = before + marked(KEY, 150, pool=pool, choices=5)
    assert detect(text).p_value < 1e-9
    monkeypatch.setattr(prior, "new_answer_within", lambda _, distances: 0 * distances)
    assert not detect(text).watermarked


def test_a_greeting_before_a_weak_mark_is_mostly_left_out_of_its_span(detect, writer, monkeypatch):
    greeting = "Was this written by hand? It came in with the others on Friday.\n\n"
    texts = [greeting + writer(KEY, 150, nonce, choices=2) for nonce in range(100)]

    def taken_in():
        return sum(span.start == 0 for text in texts for span in detect(text).spans)

    assert taken_in() < 30
    monkeypatch.setattr(spans, "_NATS", -np.inf)  # the greeting's paragraph needs no evidence
    monkeypatch.setattr(spans, "_NATS_IF_MIXED", -np.inf)
    assert taken_in() < 40
    monkeypatch.setattr(passages, "_EDGE_ODDS", 1e9)
    assert taken_in() > 55


def test_a_long_answer_is_one_span(detect):
    found = detect(marked(KEY, 9000, pool=range(2000, 2100), choices=10))
    assert sum(span.token_end - span.token_start for span in found.spans) > 8950


def test_answers_in_one_lane_are_told_from_the_human_text_between_them(detect, writer, human):
    """Six nonces in four lanes: some share one."""
    pieces = []
    for nonce in range(6):
        pieces += [(writer(KEY, 70, nonce), True), (human(150 * nonce, 150 * nonce + 150), False)]
    found = detect("".join(piece for piece, _ in pieces))
    assert len(found.spans) == 6
    check_spans(found, pieces)


def test_passages_under_keys_of_both_kinds_are_named(demo_model, writer, human):
    pieces = [writer(key(1), 60), human(0, 200), writer(KEY, 90), human(200, 300)]
    keys = [key(1), context_key(2), KEY, context_key(3, lanes=8)]
    (found,) = Detector(keys, demo_model).detect(["".join(pieces)])
    assert [span.key_id for span in found.spans] == [key(1).id, KEY.id]
    check_spans(found, list(zip(pieces, [True, False] * 2, strict=True)))


def test_an_answer_after_hidden_reasoning_is_found_as_well_as_one_without(detect):
    def log10_p(nonce, thought, marker):
        rng = np.random.default_rng(nonce)
        logits = np.full((thought + 80, 2031), -np.inf)
        for row in logits:
            row[rng.choice(range(2000, 2030), 5, replace=False)] = 0
        if thought:
            logits[thought - 1, 2030] = 99  # the end of reasoning
        tokens = written(KEY, logits, b"%d" % nonce, SamplingRule(), marker)
        return detect(tokens[thought:].tolist()).log10_p_value

    without, after, unnoticed = (
        np.mean([log10_p(nonce, *case) for nonce in range(12)])
        for case in ((0, [2030]), (2000, [2030]), (2000, []))
    )
    assert after == pytest.approx(without, rel=0.15)
    assert without < 1.3 * unnoticed < 0


def test_the_papers_test_refuses_rather_than_passing_over_a_key():
    detector = Detector([key(), KEY])
    with pytest.raises(ValueError, match=f"only ring keys, and {KEY.id} is a context key"):
        detector.detect([range(30)], "levenshtein")
    (found,) = detector.detect([marked(key(), 30)], "levenshtein", 0.01, 200, keys=[key().id])
    assert found.watermarked


def test_short_answers_in_one_document_add_up(detect, writer):
    posts = [writer(KEY, 25, nonce, choices=3).strip().capitalize() for nonce in range(30)]
    assert np.median([detect(post).log10_p_value for post in posts]) > -3
    assert detect("\n\n".join(posts)).p_value < 1e-20
    assert not Detector(context_key(1)).detect([marked(KEY, 25, choices=3) * 30])[0].watermarked


def test_a_transcript_beats_its_best_turn_and_shows_every_answer(detect, writer, human):
    pieces = []
    for turn in range(4):
        pieces += [(f"User:{human(60 * turn, 60 * turn + 40)}\n\n", False)]
        pieces += [(writer(KEY, 60, turn, choices=5).strip() + "\n\n", True)]
    found = detect("".join(piece for piece, _ in pieces))
    assert found.log10_p_value < 2 * min(detect(text).log10_p_value for text, _ in pieces[1::2])
    assert len(found.spans) == 4
    check_spans(found, pieces)


@pytest.mark.parametrize("any_key", [KEY, key()], ids=lambda each: each.kind)
@pytest.mark.parametrize("joint", ["\n\n", "\n"], ids=["paragraphs", "lines"])
def test_a_span_leaves_out_a_persons_paragraph(demo_model, writer, any_key, joint, monkeypatch):
    """One answer is quoted piece by piece, with a short reply after each."""
    replies = ["Thanks, that helps", "Why is that so?", "No, I doubt it", "Tell me more about it"]
    texts = []
    for nonce in range(10):
        quotes = re.findall(r"(?: \w+){20}", writer(any_key, 100, nonce))
        pieces = [piece for pair in zip(replies, quotes[1:], strict=True) for piece in pair]
        texts.append(joint.join([quotes[0], *pieces]))

    def shown():
        found = zip(texts, Detector(any_key, demo_model).detect(texts), strict=True)
        return "|".join(text[span.start : span.end] for text, each in found for span in each.spans)

    assert len(shown()) > 0.7 * len("".join(texts))
    assert sum(map(shown().count, replies)) <= 2  # of 40; one can have evidence by chance
    monkeypatch.setattr(spans, "_with_evidence", lambda passage, _: [(passage.begin, passage.end)])
    assert sum(map(shown().count, replies)) >= 8


def test_a_seam_may_fall_in_mid_sentence(detect):
    parts = [marked(KEY, 40, nonce, choices=5) for nonce in range(4)]
    whole = detect([token for part in parts for token in part])
    assert whole.log10_p_value < 0.6 * sum(detect(part).log10_p_value for part in parts) < -9


def test_answers_add_up_across_the_windows_of_a_long_text(detect, monkeypatch):
    filler = iter(np.random.default_rng(0).integers(3000, 40_000, (6, 3500)).tolist())
    text = [t for nonce in range(6) for t in marked(KEY, 60, nonce, choices=8) + next(filler)]
    found = detect(text)
    assert len(found.spans) == 6
    monkeypatch.setattr(weights, "_PRODUCT_OF_WINDOWS", 1e-300)
    assert found.log10_p_value < 2.5 * detect(text).log10_p_value
