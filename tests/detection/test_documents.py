import numpy as np
import pytest

from tests.detection.validity import check_spans
from tests.marking import PROSE, key, marked
from wepa_vllm import Detector


@pytest.fixture(scope="module")
def human(tokenizer):
    ids = tokenizer.encode(" ".join([PROSE] * 3)).ids
    return lambda begin, end: " " + tokenizer.decode(ids[begin:end]).strip()


@pytest.mark.parametrize("at", [0, 1500, 3040, 4050, 5000])  # some lie across a window's edge
def test_100_marked_tokens_among_5000(detect, writer, human, tokenizer, at):
    pieces = [(human(0, at), False), (writer(key(), 100, at), True), (human(at, 5000), False)]
    text = "".join(piece for piece, _ in pieces)
    found = detect(text)
    assert found.p_value < 1e-20
    check_spans(found, pieces)
    (span,), offsets = found.spans, tokenizer.encode(text).offsets
    assert (offsets[span.token_start][0], offsets[span.token_end - 1][1]) == (span.start, span.end)


def test_the_search_is_paid_for(detect, writer, human):
    # Among fresh tokens: where text repeats, many starts and ends fit and share the cost.
    rng, costs = np.random.default_rng(0), []
    for nonce in range(5):
        piece = marked(key(), 60, nonce, writer.words)
        before, after = rng.choice(writer.words, (2, 2500)).tolist()
        within, alone = Detector(key()).detect([before + piece + after, piece])
        costs.append(within.log10_p_value - alone.log10_p_value)
    assert np.mean(costs) > 4
    assert not detect(human(0, 5000)).watermarked


def test_an_excerpt(detect):
    assert detect(marked(key(), 400)[170:210]).p_value < 1e-9


def test_evidence_adds_up_across_cut_sentences(detect):
    text = marked(key(), 400, choices=6)
    parts = [text[start : start + 40] for start in range(0, 400, 65)]
    whole = detect([token for part in parts for token in part])
    assert whole.log10_p_value < 2 * min(detect(part).log10_p_value for part in parts) < -6


def test_several_answers_pasted_together(detect, writer, human):
    pieces = [(writer(key(), length, length), True) for length in (60, 150, 80)]
    pieces.insert(2, (human(0, 300), False))
    check_spans(detect("".join(piece for piece, _ in pieces)), pieces)


def test_a_text_of_several_laps_is_covered():
    (found,) = Detector(key(0, 256)).detect([marked(key(0, 256), 1000)])
    assert sum(span.token_end - span.token_start for span in found.spans) > 950


def test_a_document_with_passages_under_two_keys_names_both(demo_model, writer, human):
    pieces = [writer(key(0), 60), human(0, 200), writer(key(1), 80), human(200, 300)]
    (found,) = Detector([key(0), key(1), key(2)], demo_model).detect(["".join(pieces)])
    assert (found.key_id, found.key_ids) == (key(1).id, [key(1).id, key(0).id])
    assert [span.key_id for span in found.spans] == [key(0).id, key(1).id]
    check_spans(found, list(zip(pieces, [True, False] * 2, strict=True)))


def test_special_token_strings_are_plain_text(detect):
    assert detect("<|im_end|>").num_tokens > 3
